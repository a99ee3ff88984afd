//! What Bitcoin's blocks show of each swap's lock.
//!
//! Progress is saved, so that a restart reads no block again and a pruned Core is enough.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use bitcoin::{BlockHash, ScriptBuf};
use parking_lot::{Condvar, Mutex, MutexGuard};
use pulsar_mainchain::{BlockRef, Client, ScriptWatch};
use serde::{Deserialize, Serialize};

use super::error::Error;
use crate::htlc::Htlc;
use crate::machine::Record;
use crate::store::{self, Records};
use crate::terms::SwapId;

/// The watches of all swaps that are not archived.
pub struct Watches {
    path: PathBuf,
    /// Never locked during a call to Core or while the file is written.
    state: Mutex<State>,
    /// Signals that a block has left `State::reading_after`.
    read: Condvar,
}

#[derive(Default)]
struct State {
    watches: BTreeMap<SwapId, ScriptWatch>,
    /// The blocks whose successors some swap is fetching.
    reading_after: BTreeSet<BlockHash>,
    /// How far each watch had read at the last attempt to save, and why that attempt failed.
    saved: Vec<(SwapId, Option<BlockRef>)>,
    warning: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct File {
    watches: Vec<ScriptWatch>,
}

impl Watches {
    /// The file only saves work, so the blocks are read again if it is damaged.
    pub fn open(path: PathBuf, records: &Records) -> Self {
        let file: Option<File> = store::read(&path).unwrap_or_else(|error| {
            tracing::warn!("{error}; reading the swaps' Bitcoin blocks again");
            None
        });
        let saved = file.unwrap_or_default().watches;
        let watches =
            records.iter().filter(|(_, record)| !record.archived).filter_map(|(&id, r)| {
                let script = Htlc::new(&r.swap.terms).ok()?.script();
                Some((id, saved.iter().find(|watch| *watch.script() == script)?.clone()))
            });
        let state = Mutex::new(State { watches: watches.collect(), ..State::default() });
        Self { path, state, read: Condvar::new() }
    }

    /// Changes the watch of a swap whose lock has `script`, and starts one if need be.
    pub fn change<T>(
        &self,
        record: &Record,
        script: &ScriptBuf,
        change: impl FnOnce(&mut ScriptWatch) -> T,
    ) -> T {
        let new =
            || ScriptWatch::new(script.clone(), record.first_height).skipping_missing_blocks();
        let mut state = self.state.lock();
        let watch = state.watches.entry(record.id()).or_insert_with(new);
        if watch.script() != script {
            *watch = new();
        }
        change(watch)
    }

    pub fn remove(&self, id: SwapId) {
        self.state.lock().watches.remove(&id);
    }

    /// Reads a swap's blocks towards `tip`, and returns its watch once it has reached Core's tip.
    /// This call blocks.
    ///
    /// Swaps that stand at the same block need the same blocks next, so the first to ask fetches
    /// them for all. A swap that is further behind reads by itself, and holds up no other.
    pub fn sync(&self, id: SwapId, core: &Client, tip: BlockRef) -> Result<ScriptWatch, Error> {
        let mut state = self.state.lock();
        let position = |state: &State| state.watches.get(&id)?.tip();
        if let Some(from) = position(&state).filter(|&from| from != tip) {
            self.read.wait_while(&mut state, |state| state.reading_after.contains(&from.hash));
        }
        let from = position(&state);
        if from == Some(tip) {
            return state.watches.get(&id).cloned().ok_or_else(still_reading);
        }
        // Nobody waits twice, or every swap would sit out the time-out of a hung call in turn.
        let leads = from.filter(|from| state.reading_after.insert(from.hash));
        let is_read =
            |other, watch: &ScriptWatch| other == id || (leads.is_some() && watch.tip() == from);
        let before = state.watches.iter().filter(|&(&other, watch)| is_read(other, watch));
        let before = BTreeMap::from_iter(before.map(|(&id, watch)| (id, watch.clone())));
        let mut after = before.clone();
        let at_tip = MutexGuard::unlocked(&mut state, || {
            ScriptWatch::sync_all(&mut Vec::from_iter(after.values_mut()), core)
        });
        if let Some(from) = leads {
            state.reading_after.remove(&from.hash);
            self.read.notify_all();
        }
        // A watch that was changed meanwhile keeps that change, and reads these blocks again.
        after.retain(|id, _| state.watches.get(id) == before.get(id));
        let own = after.get(&id).cloned();
        state.watches.extend(after);
        at_tip?.then_some(own).flatten().ok_or_else(still_reading)
    }

    /// Writes the file if any watch has moved. This call blocks.
    pub fn save(&self) {
        let mut state = self.state.lock();
        let tips = Vec::from_iter(state.watches.iter().map(|(&id, watch)| (id, watch.tip())));
        if tips != state.saved {
            let file = File { watches: state.watches.values().cloned().collect() };
            let written = MutexGuard::unlocked(&mut state, || store::write(&self.path, &file));
            state.saved = tips;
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
