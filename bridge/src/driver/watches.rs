//! What Bitcoin's blocks show of each swap's lock. Every call blocks.
//!
//! Progress is saved, so that a restart reads no block again and a pruned Core is enough. Where
//! Core lacks blocks all the same, the swap's record and the UTXO set fill the gap.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};

use bitcoin::{Amount, OutPoint, Txid};
use pulsar_mainchain::{BlockRef, Client, ScriptWatch, WatchedOutput};
use serde::{Deserialize, Serialize};

use super::Error;
use crate::htlc::Htlc;
use crate::machine::{State, Swap};
use crate::observation::Path;
use crate::store::{self, Record};
use crate::terms::{Role, SwapId};

const GAP_REMEDY: &str = "fetch them with `bitcoin-cli getblockfrompeer` or use an unpruned Core, \
                          then run `pulsar swap refund` on this swap";

/// The watches of all swaps that are not archived.
pub struct Watches {
    path: PathBuf,
    watches: BTreeMap<SwapId, Watch>,
    /// How far each had read at the last attempt to save.
    saved: Vec<(SwapId, Option<BlockRef>)>,
    /// Why that attempt failed.
    pub warning: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct File {
    watches: Vec<ScriptWatch>,
}

pub struct Watch {
    pub blocks: ScriptWatch,
    scan: Scan,
    /// How each lock was opened that the gap hides the spend of.
    spent_in_gap: BTreeMap<OutPoint, Path>,
}

/// The search of the UTXO set for locks that were paid in the gap.
enum Scan {
    /// It starts once there is a gap.
    Wanted,
    Running(JoinHandle<Result<Vec<WatchedOutput>, pulsar_mainchain::Error>>),
    Failed(String),
    /// Done, or of no use because the swap has ended.
    Over,
}

impl Watches {
    /// The file only saves work, so the blocks are read again if it is damaged.
    pub fn open<'a>(path: PathBuf, records: impl Iterator<Item = &'a Record>) -> Self {
        let file: Option<File> = store::read(&path).unwrap_or_else(|error| {
            tracing::warn!("{error}; reading the swaps' Bitcoin blocks again");
            None
        });
        let saved = file.unwrap_or_default().watches;
        let mut watches = Self { path, watches: BTreeMap::new(), saved: Vec::new(), warning: None };
        for record in records {
            if let Ok(watch) = watches.of(record)
                && let Some(saved) = saved.iter().find(|old| old.script() == watch.blocks.script())
            {
                watch.blocks = saved.clone();
            }
        }
        watches
    }

    pub fn of(&mut self, record: &Record) -> Result<&mut Watch, Error> {
        Ok(match self.watches.entry(record.id()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let script = Htlc::new(&record.swap.terms)?.script();
                entry.insert(Watch {
                    blocks: ScriptWatch::new(script, record.first_height).skipping_missing_blocks(),
                    scan: if record.swap.state.is_final() { Scan::Over } else { Scan::Wanted },
                    spent_in_gap: BTreeMap::new(),
                })
            }
        })
    }

    /// The last block read for a swap.
    pub fn tip(&self, id: SwapId) -> Option<BlockRef> {
        self.watches.get(&id)?.blocks.tip()
    }

    pub fn remove(&mut self, id: SwapId) {
        self.watches.remove(&id);
    }

    /// Reads new blocks once for all swaps. Whatever fails here, [`Watch::sync`] meets again.
    pub fn read_blocks(&mut self, core: &Client, tip: BlockRef) {
        let blocks = self.watches.values_mut().map(|watch| &mut watch.blocks);
        let mut behind = Vec::from_iter(blocks.filter(|blocks| blocks.tip() != Some(tip)));
        ScriptWatch::sync_all(&mut behind, core).ok();
    }

    /// Writes the file if any watch has moved.
    pub fn save(&mut self) {
        let tips = Vec::from_iter(self.watches.iter().map(|(&id, watch)| (id, watch.blocks.tip())));
        if tips != self.saved {
            let watches = self.watches.values().map(|watch| watch.blocks.clone()).collect();
            let failure = store::write(&self.path, &File { watches }).err();
            self.warning = failure.map(|error| {
                format!("a restart would read the swaps' Bitcoin blocks again: {error}")
            });
            self.saved = tips;
        }
    }
}

impl Watch {
    /// Reads up to `tip`, or fails until it has.
    pub fn sync(&mut self, core: &Client, tip: BlockRef) -> Result<(), Error> {
        let at_tip = self.blocks.tip() == Some(tip) || self.blocks.sync(core)?;
        if at_tip { Ok(()) } else { Err(still_reading()) }
    }

    /// Tries the blocks that Core lacked, and the UTXO set, once more.
    pub fn look_again(&mut self) {
        self.blocks.retry_gap();
        self.spent_in_gap.clear();
        if !matches!(self.scan, Scan::Running(_)) {
            self.scan = Scan::Wanted;
        }
    }

    /// Core also says that it lacks a block when it has merely failed to read it.
    pub fn retry_if_gap_is_readable(&mut self, core: &Client) {
        if self.blocks.gap().is_some_and(|gap| matches!(core.block_at(gap.start), Ok(Some(_)))) {
            self.look_again();
        }
    }

    /// Adds the locks that were paid in the gap, if there is one. `mined` are the transactions that
    /// we know to have paid `sats` to the lock in a block. Returns why one may still be missing.
    pub fn fill_gap(
        &mut self,
        core: &Client,
        mined: impl Iterator<Item = Txid>,
        sats: u64,
    ) -> Option<Error> {
        let gap = self.blocks.gap()?;
        for txid in mined {
            if self.blocks.outputs().iter().all(|output| output.outpoint.txid != txid) {
                // A bridge pays the lock in its first output. The scan finds any other.
                self.blocks.add_from_gap(OutPoint::new(txid, 0), Amount::from_sat(sats));
            }
        }
        self.scan = match std::mem::replace(&mut self.scan, Scan::Over) {
            Scan::Wanted => {
                let (core, scripts) = (core.clone(), [self.blocks.script().clone()]);
                let started =
                    thread::Builder::new().spawn(move || core.unspent_outputs_to(&scripts));
                started.map_or_else(|error| Scan::Failed(error.to_string()), Scan::Running)
            }
            Scan::Running(scan) if scan.is_finished() => match scan.join() {
                Ok(Ok(outputs)) => {
                    for output in outputs.iter().filter(|output| gap.contains(&output.height)) {
                        self.blocks.add_from_gap(output.outpoint, output.value);
                    }
                    Scan::Over
                }
                Ok(Err(error)) => Scan::Failed(error.to_string()),
                Err(panic) => std::panic::resume_unwind(panic),
            },
            unchanged => unchanged,
        };
        let lacks = format!("Bitcoin Core lacks blocks {} to {}", gap.start, gap.end - 1);
        Some(Error::Other(match &self.scan {
            Scan::Wanted | Scan::Over => return None,
            Scan::Running(_) => format!("{lacks}, so its UTXO set is being searched for the lock"),
            Scan::Failed(cause) => format!(
                "{lacks}, which may hold the lock; {GAP_REMEDY}. Its UTXO set could not be \
                 searched instead: {cause}"
            ),
        }))
    }

    /// For a buyer that sees no lock, though it may have paid one.
    pub fn require_every_block(&self) -> Result<(), Error> {
        self.blocks.gap().map_or(Ok(()), |gap| {
            Err(Error::Other(format!(
                "if you paid this swap, its lock was claimed in blocks {} to {}, which Bitcoin Core \
                 lacks and which show the secret; {GAP_REMEDY}",
                gap.start,
                gap.end - 1
            )))
        })
    }

    /// How a lock whose spend no block has shown was opened, if that happened in the gap.
    pub fn spend_in_gap(
        &mut self,
        core: &Client,
        lock: &WatchedOutput,
        record: &Record,
    ) -> Result<Option<Path>, Error> {
        let Some(gap) = self.blocks.gap().filter(|gap| lock.height < gap.end) else {
            return Ok(None);
        };
        if let Some(&path) = self.spent_in_gap.get(&lock.outpoint) {
            return Ok(Some(path));
        }
        if core.unspent(lock.outpoint, false)?.is_some() {
            return Ok(None);
        }
        // The spend may be in a block that came just now.
        if Some(core.chain_info()?.tip) != self.blocks.tip() {
            return Err(still_reading());
        }
        let path = recorded_path(record).ok_or_else(|| {
            Error::Other(format!(
                "the BTC lock was claimed or refunded in blocks {} to {}, which Bitcoin Core lacks \
                 and which may show the secret; {GAP_REMEDY}",
                gap.start,
                gap.end - 1
            ))
        })?;
        self.spent_in_gap.insert(lock.outpoint, path);
        Ok(Some(path))
    }
}

/// How the Bitcoin lock must have been opened, if the record leaves no doubt that matters.
fn recorded_path(record: &Record) -> Option<Path> {
    let Swap { state, role, revealed, learned, .. } = record.swap;
    let claim = learned.map(Path::Claim);
    match (state, role) {
        (State::Refunded | State::Cancelled, _) | (State::Lost, Role::Seller) => Some(Path::Refund),
        (_, Role::Seller) if !revealed => Some(Path::Refund),
        _ if record.bitcoin.spend_confirmations > 0 => claim.or(Some(Path::Refund)),
        (State::Completed, _) | (_, Role::Buyer) => claim,
        _ => None,
    }
}

fn still_reading() -> Error {
    Error::Other("still reading Bitcoin's blocks".into())
}
