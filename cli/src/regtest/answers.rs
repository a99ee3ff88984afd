//! What the `pulsar regtest` commands answer.

use std::path::PathBuf;

use bitcoin::Txid;
use pulsar_mainchain::BlockRef;
use pulsar_regtest_network::{Backend, Overview, ParticipantOverview, Pids};
use serde::Serialize;

use crate::report::Answer;

/// The answer of each command that does not show the whole network. In JSON it is an object with
/// the variant's fields.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Outcome {
    DemoPassed { ok: bool, backend: Backend },
    Done {},
    Generated { height: u64, tip: String },
    Mined(BlockRef),
    Pruned { prune_height: u32 },
    Funded { txid: Txid },
    Clock { time: u64 },
    Joined { dir: PathBuf },
}

impl Answer for Outcome {
    /// A demo has already printed its lines, and `Done` has nothing to show.
    fn text(&self) -> Option<String> {
        matches!(self, Self::DemoPassed { .. } | Self::Done {}).then(String::new)
    }
}

impl Answer for Overview {
    fn text(&self) -> Option<String> {
        let pid = |pid: Option<i32>| pid.map_or("stopped".into(), |pid| format!("pid {pid}"));
        let bitcoin = &self.bitcoin;
        let blocks = match self.manual {
            true => "only on `pulsar regtest generate` and `pulsar regtest mine`".into(),
            false => format!("come by themselves (miner {})", pid(self.miner_pid)),
        };
        let mut lines = vec![
            format!("bitcoin  {} at {} ({})", bitcoin.backend, bitcoin.rpc_url, pid(bitcoin.pid)),
            format!("cookie   {}", bitcoin.cookie_file.display()),
            format!("blocks   {blocks}"),
        ];
        for (index, ParticipantOverview { dir, pids }) in self.nodes.iter().enumerate() {
            let Pids { node, anchor, bridge } = *pids;
            let pids =
                format!("node {}, anchor {}, bridge {}", pid(node), pid(anchor), pid(bridge));
            lines.push(format!("node{index:<4} {} ({pids})", dir.display()));
        }
        if let Some(dashboard) = &self.dashboard {
            lines.push(format!("browse   {} (dashboard {})", dashboard.url, pid(dashboard.pid)));
        }
        Some(lines.join("\n"))
    }
}
