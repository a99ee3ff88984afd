//! What Bitcoin's blocks show of each swap's lock.
//!
//! Progress is saved, so that a restart reads no block again and a pruned Core is enough.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use bitcoin::{BlockHash, ScriptBuf};
use parking_lot::{Mutex, MutexGuard};
use pulsar_mainchain::{BlockRef, Client, ScriptWatch};
use serde::{Deserialize, Serialize};

use super::error::Error;
use crate::htlc::Htlc;
use crate::machine::Record;
use crate::store::{self, Records};
use crate::terms::SwapId;

/// Watches that start again together share their blocks if they start within the same span of this
/// many heights, so that no claim waits for more than a day's blocks that it does not need.
const SHARED_SPAN: u32 = 144;

/// The watches of all swaps that are not archived.
pub struct Watches {
    path: PathBuf,
    /// Never locked during a call to Core or while the file is written.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    watches: BTreeMap<SwapId, Watch>,
    /// The groups for which some swap is fetching blocks. Each cell is set when that has ended.
    fetching: BTreeMap<Group, Arc<OnceLock<()>>>,
    /// What each watch had read at the last attempt to save, and why that attempt failed.
    saved: Vec<(SwapId, u32, Option<BlockRef>)>,
    warning: Option<String>,
}

#[derive(Clone, PartialEq)]
struct Watch {
    blocks: ScriptWatch,
    /// That of the record when the watch was started. A rescue can lower the record's.
    first_height: u32,
    /// The file lacked this watch, and it has yet to catch up.
    was_lost: bool,
}

/// Watches that need the same blocks next.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    /// Those that have read up to this block.
    After(BlockHash),
    /// Those that were lost, and start in this [`SHARED_SPAN`].
    Lost(u32),
}

impl Watch {
    fn new(&Record { first_height, .. }: &Record, script: ScriptBuf) -> Self {
        let blocks = ScriptWatch::new(script, first_height).skipping_missing_blocks();
        Self { blocks, first_height, was_lost: false }
    }

    /// `None` for a watch that has just been started, or that is past `tip` and so needs no block.
    fn group(&self, tip: BlockRef) -> Option<Group> {
        match self.blocks.tip() {
            Some(read) if read == tip || read.height > tip.height => None,
            _ if self.was_lost => Some(Group::Lost(self.first_height / SHARED_SPAN)),
            read => read.map(|read| Group::After(read.hash)),
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct File {
    watches: Vec<ScriptWatch>,
    /// [`Watch::first_height`], by script.
    #[serde(default)]
    first_heights: BTreeMap<ScriptBuf, u32>,
}

impl Watches {
    /// The file only saves work, so the blocks are read again if it is damaged.
    pub fn open(path: PathBuf, records: &Records) -> Self {
        let file: Option<File> = store::read(&path).unwrap_or_else(|error| {
            tracing::warn!("{error}; reading the swaps' Bitcoin blocks again");
            None
        });
        let File { watches: saved, first_heights } = file.unwrap_or_default();
        let load = |record: &Record| {
            let new = Watch::new(record, Htlc::new(&record.swap.terms).ok()?.script());
            Some(match saved.iter().find(|blocks| blocks.script() == new.blocks.script()) {
                Some(blocks) => Watch {
                    blocks: blocks.clone(),
                    first_height: *first_heights.get(blocks.script()).unwrap_or(&new.first_height),
                    was_lost: false,
                },
                None => Watch { was_lost: true, ..new },
            })
        };
        let watched = records.values().filter(|record| !record.archived);
        let watches = watched.filter_map(|record| Some((record.id(), load(record)?))).collect();
        Self { path, state: Mutex::new(State { watches, ..State::default() }) }
    }

    /// Changes the watch of a swap whose lock has `script`. It starts a new one if there is none,
    /// or if a rescue has given the swap another script or a lower first height.
    pub fn change<T>(
        &self,
        record: &Record,
        script: &ScriptBuf,
        change: impl FnOnce(&mut ScriptWatch) -> T,
    ) -> T {
        let new = || Watch::new(record, script.clone());
        let mut state = self.state.lock();
        let watch = state.watches.entry(record.id()).or_insert_with(new);
        if watch.blocks.script() != script || watch.first_height > record.first_height {
            *watch = new();
        }
        change(&mut watch.blocks)
    }

    pub fn remove(&self, id: SwapId) {
        self.state.lock().watches.remove(&id);
    }

    /// Starts the watch of a swap that nobody can have paid up to `tip`. A stranger can open such
    /// swaps for nothing, and must not make us read blocks for each.
    pub fn start_after(&self, record: &Record, script: ScriptBuf, tip: BlockRef) {
        let new = Watch::new(record, script);
        let watch = Watch { blocks: new.blocks.starting_after(tip), ..new };
        self.state.lock().watches.entry(record.id()).or_insert(watch);
    }

    /// Drops the watches of swaps that no longer exist.
    pub fn retain(&self, exists: impl Fn(SwapId) -> bool) {
        self.state.lock().watches.retain(|&id, _| exists(id));
    }

    /// Reads a swap's blocks towards `tip`, and returns its watch once it has reached Core's tip.
    /// This call blocks.
    ///
    /// The first swap of a [`Group`] to ask fetches the blocks for all of them. It holds up no swap
    /// outside that group.
    pub fn sync(&self, id: SwapId, core: &Client, tip: BlockRef) -> Result<ScriptWatch, Error> {
        let mut state = self.state.lock();
        let group = |state: &State| state.watches.get(&id)?.group(tip);
        let if_at_tip = |state: &State| {
            state.watches.get(&id).map(|w| &w.blocks).filter(|b| b.tip() == Some(tip)).cloned()
        };
        // Nobody waits twice, or every swap would sit out the time-out of a hung call in turn.
        if let Some(ended) = group(&state).and_then(|group| state.fetching.get(&group)).cloned() {
            MutexGuard::unlocked(&mut state, || ended.wait());
        }
        if let Some(watch) = if_at_tip(&state) {
            return Ok(watch);
        }
        // If another swap has begun the next fetch, this one reads by itself, unless that is a lot.
        let leads = group(&state).filter(|group| !state.fetching.contains_key(group));
        if leads.is_none() && matches!(group(&state), Some(Group::Lost(_))) {
            return Err(still_reading());
        }
        state.fetching.extend(leads.map(|group| (group, Arc::default())));
        let is_read =
            |other, watch: &Watch| other == id || (leads.is_some() && watch.group(tip) == leads);
        let before = state.watches.iter().filter(|&(&other, watch)| is_read(other, watch));
        let before = BTreeMap::from_iter(before.map(|(&id, watch)| (id, watch.clone())));
        let mut after = before.clone();
        let mut blocks = Vec::from_iter(after.values_mut().map(|watch| &mut watch.blocks));
        let at_tip = MutexGuard::unlocked(&mut state, || ScriptWatch::sync_all(&mut blocks, core));
        if let Some(ended) = leads.and_then(|group| state.fetching.remove(&group)) {
            ended.set(()).ok();
        }
        // A watch that was changed meanwhile keeps that change, and reads these blocks again.
        after.retain(|id, _| state.watches.get(id) == before.get(id));
        // After an error each goes its own way, since the block may be one that only some need.
        for watch in after.values_mut() {
            watch.was_lost &= matches!(at_tip, Ok(false)) && watch.blocks.tip() != Some(tip);
        }
        let own = after.get(&id).map(|watch| watch.blocks.clone());
        state.watches.extend(after);
        // Another swap may have brought this watch to the tip meanwhile.
        if let Some(watch) = if_at_tip(&state) {
            return Ok(watch);
        }
        at_tip?.then_some(own).flatten().ok_or_else(still_reading)
    }

    /// Writes the file if any watch has moved. This call blocks.
    pub fn save(&self) {
        let mut state = self.state.lock();
        let read = state.watches.iter().map(|(&id, w)| (id, w.first_height, w.blocks.tip()));
        let read = Vec::from_iter(read);
        if read != state.saved {
            let mut file = File::default();
            for Watch { blocks, first_height, .. } in state.watches.values() {
                file.first_heights.insert(blocks.script().clone(), *first_height);
                file.watches.push(blocks.clone());
            }
            let written = MutexGuard::unlocked(&mut state, || store::write(&self.path, &file));
            state.saved = read;
            state.warning = written.err().map(|error| {
                format!("a restart would read the swaps' Bitcoin blocks again: {error}")
            });
        }
    }

    pub fn warning(&self) -> Option<String> {
        self.state.lock().warning.clone()
    }
}

pub fn still_reading() -> Error {
    Error::Other("still reading Bitcoin's blocks".into())
}

#[cfg(test)]
mod tests;
