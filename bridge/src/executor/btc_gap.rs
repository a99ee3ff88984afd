//! Following a Bitcoin lock across blocks that Core lacks, as after pruning. The swap's record and
//! the UTXO set stand in for them. Every call blocks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::thread::{self, JoinHandle};

use bitcoin::OutPoint;
use pulsar_mainchain::{Client, ScriptWatch, WatchedOutput};

use crate::chains::Error;
use crate::chains::watches::still_reading;
use crate::machine::{Path, Record, recovery};

const REMEDY: &str = "fetch them with `bitcoin-cli getblockfrompeer` or use an unpruned Core, \
                      then run `pulsar swap refund` on this swap";

/// What one swap has found out about its gap.
#[derive(Default)]
pub struct Gap {
    scan: Scan,
    /// The path of each spend that lies in the gap.
    spends: BTreeMap<OutPoint, Path>,
}

/// The search of the UTXO set for locks that were paid in the gap.
#[derive(Default)]
enum Scan {
    /// It starts once there is a gap, unless the swap has ended.
    #[default]
    Idle,
    /// It starts once there is a gap.
    Wanted,
    Running(JoinHandle<Result<Vec<WatchedOutput>, pulsar_mainchain::Error>>),
    Failed(String),
    Done,
}

impl Gap {
    /// Forgets what was found, so that the UTXO set is searched once more.
    pub fn reset(&mut self) {
        self.spends.clear();
        if !matches!(self.scan, Scan::Running(_)) {
            self.scan = Scan::Wanted;
        }
    }

    /// The locks that were paid in the gap and that `watch` lacks. `mined` are those that we know
    /// to be in a block. The scan finds any other.
    pub fn missing_locks(
        &mut self,
        core: &Client,
        watch: &ScriptWatch,
        record: &Record,
        mined: impl Iterator<Item = (OutPoint, u64)>,
    ) -> Vec<(OutPoint, u64)> {
        let Some(gap) = watch.gap() else { return Vec::new() };
        let is_unknown = |(lock, _): &(OutPoint, u64)| {
            watch.outputs().iter().all(|o| o.outpoint.txid != lock.txid)
        };
        let mut locks = Vec::from_iter(mined.filter(is_unknown));
        self.scan = match std::mem::take(&mut self.scan) {
            Scan::Idle if record.swap.state.is_final() => Scan::Done,
            Scan::Idle | Scan::Wanted => {
                let (core, scripts) = (core.clone(), [watch.script().clone()]);
                let started =
                    thread::Builder::new().spawn(move || core.unspent_outputs_to(&scripts));
                started.map_or_else(|error| Scan::Failed(error.to_string()), Scan::Running)
            }
            Scan::Running(scan) if scan.is_finished() => match scan.join() {
                Ok(Ok(outputs)) => {
                    let in_gap = outputs.iter().filter(|output| gap.contains(&output.height));
                    locks.extend(in_gap.map(|output| (output.outpoint, output.value.to_sat())));
                    Scan::Done
                }
                Ok(Err(error)) => Scan::Failed(error.to_string()),
                Err(panic) => std::panic::resume_unwind(panic),
            },
            unchanged => unchanged,
        };
        locks
    }

    /// Why a lock may still be missing.
    pub fn doubt(&self, gap: Range<u32>) -> Option<Error> {
        let lacks = format!("Bitcoin Core lacks {}", blocks(gap));
        Some(Error::Other(match &self.scan {
            Scan::Idle | Scan::Wanted | Scan::Done => return None,
            Scan::Running(_) => format!("{lacks}, so its UTXO set is being searched for the lock"),
            Scan::Failed(cause) => format!(
                "{lacks}, which may hold the lock; {REMEDY}. Its UTXO set could not be searched \
                 instead: {cause}"
            ),
        }))
    }

    /// For a lock whose spend no block has shown: the path of that spend, if it lies in the gap.
    pub fn spend_of(
        &mut self,
        core: &Client,
        watch: &ScriptWatch,
        lock: &WatchedOutput,
        record: &Record,
    ) -> Result<Option<Path>, Error> {
        let Some(gap) = watch.gap().filter(|gap| lock.height < gap.end) else { return Ok(None) };
        if let Some(&path) = self.spends.get(&lock.outpoint) {
            return Ok(Some(path));
        }
        if core.unspent(lock.outpoint, false)?.is_some() {
            return Ok(None);
        }
        // The spend may be in a block that came just now.
        if Some(core.chain_info()?.tip) != watch.tip() {
            return Err(still_reading());
        }
        let path = recovery::path_of_unseen_spend(record).ok_or_else(|| {
            Error::Other(format!(
                "the BTC lock was claimed or refunded in {}, which Bitcoin Core lacks and which may \
                 show the secret; {REMEDY}",
                blocks(gap)
            ))
        })?;
        self.spends.insert(lock.outpoint, path);
        Ok(Some(path))
    }
}

/// For a buyer that sees no lock, though it may have paid one.
pub fn missed_claim_advice(gap: Range<u32>) -> String {
    format!(
        "if you paid this swap, its lock was claimed in {}, which Bitcoin Core lacks and which show \
         the secret; {REMEDY}",
        blocks(gap)
    )
}

fn blocks(gap: Range<u32>) -> String {
    format!("blocks {} to {}", gap.start, gap.end - 1)
}
