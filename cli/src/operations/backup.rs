//! `pulsar backup` and `pulsar restore`.

use std::path::Path;

use anyhow::Result;
use pulsar_consensus::PoolId;
use pulsar_operations::{backup, date};
use pulsar_wallet::voiding_counter;
use serde::Serialize;

use crate::context::Context;
use crate::report::{Answer, Noted, Report, Wide};

#[derive(Serialize)]
struct BackedUp<'a> {
    dir: &'a Path,
    time: u64,
    files: usize,
    bytes: Wide,
}

impl Answer for BackedUp<'_> {}

#[derive(Serialize)]
struct Restored<'a> {
    dir: &'a Path,
    time: u64,
    pools: Vec<PoolId>,
}

impl Answer for Restored<'_> {}

pub async fn create(context: &Context, to: &Path) -> Result<Report> {
    let made = backup::create(context, to).await?;
    let open_seed = "The seed has no password, so whoever reads this backup can spend.";
    let mut notes = Vec::from_iter(made.has_open_seed.then(|| open_seed.into()));
    for service in made.remote_services {
        notes.push(format!("The {service} is on another machine; back it up there."));
    }
    let (time, files, bytes) = (made.time, made.files, Wide(made.bytes));
    Report::of(&Noted(BackedUp { dir: &made.dir, time, files, bytes }, notes))
}

pub fn restore(context: &Context, from: &Path) -> Result<Report> {
    let backup::Restored { time, pools, has_bridge } = backup::restore(context, from)?;
    let mut notes = vec!["Stop the old machine for good, then run `pulsar run`.".to_owned()];
    notes.extend(pools.iter().map(|&(pool, counter)| rekeying_note(pool, counter)));
    if has_bridge {
        notes.push(format!(
            "Run `pulsar swap recover` for swaps begun after {}. A market is closed until `pulsar \
             maker open`.",
            date(time)
        ));
    }
    let pools = pools.into_iter().map(|(pool, _)| pool).collect();
    Report::of(&Noted(Restored { dir: context.dir(), time, pools }, notes))
}

/// The backup does not know what the old machine signed afterwards, perhaps with a fast clock. A
/// revocation makes all of that harmless, so it comes before the new key.
fn rekeying_note(pool: PoolId, counter: u32) -> String {
    format!(
        "Once the node is synced, void the old machine's key: `pulsar pool revoke {pool} --counter \
         {}`, or far higher if the pool has come near that counter since the backup. When that is \
         in a block, give the pool a new key: `pulsar pool certify {pool}`. If no other pool makes \
         blocks, see \"Moving to another machine\" in docs/pools.md.",
        voiding_counter(counter)
    )
}
