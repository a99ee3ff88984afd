//! A snapshot join beside a full sync of the same full blocks, from the same peer.

use anyhow::Result;
use pulsar_node::SyncMode;

use super::mainchain::Core;
use super::newcomer::Source;
use crate::chains::ChainFile;
use crate::context::Bench;
use crate::figure::Figure;

impl Bench<'_> {
    pub(super) fn join_full_blocks(&self, chain: &ChainFile) -> Result<Vec<Figure>> {
        let source = Source::prepare(self, chain, None)?;
        let snapshot = source.join(SyncMode::Snapshot, Core::Full)?;
        let full = source.join(SyncMode::Full, Core::Full)?;

        let [join, sync] = ["snapshot join", "full sync"]
            .map(|how| format!("{how} of {} full blocks", chain.height));
        let mut figures = vec![
            Figure::new(&join, snapshot.seconds, "s"),
            Figure::new(&sync, full.seconds, "s").against("the snapshot join", snapshot.seconds),
            Figure::new(format!("validated in full, {join}"), snapshot.validated as f64, "blocks"),
        ];
        for (name, megabytes) in [(join, snapshot.megabytes), (sync, full.megabytes)] {
            let figure = |peak| Figure::new(format!("peak memory, {name}"), peak, "MB");
            figures.extend(megabytes.map(figure));
        }
        Ok(figures)
    }
}
