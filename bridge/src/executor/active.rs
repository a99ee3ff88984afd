//! What the two workers of one swap share: their readings, and the right to change its record.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pulsar_host::system_time;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::reading::Reading;
use crate::chains::{Chains, Error, Tips};
use crate::machine::pruned::hides_outcome;
use crate::machine::{Action, Observation, Record};
use crate::poller::{OPTIONAL_WAIT, Poller};
use crate::store::Store;
use crate::terms::{Chain, SwapId};

/// Arrays are indexed by `Chain as usize`.
pub struct ActiveSwap {
    pub id: SwapId,
    store: Arc<Store>,
    /// A request makes that chain's worker go through one round.
    pub rounds: [Poller<Report>; 2],
    readings: watch::Sender<[Option<Posted>; 2]>,
    /// Counts how often the swap was reopened, perhaps with other terms, which voids all earlier
    /// readings. Its lock is held while the record is changed and saved, and never across a call.
    generation: Mutex<u64>,
}

/// How a worker's last round went. No decision of the state machine rests on it.
#[derive(Clone, Default)]
pub struct Report {
    /// The tips at its start, if it saw both legs.
    pub tips: Option<Tips>,
    /// What could not be saved or sent, and what could not be read.
    pub failure: Option<String>,
    pub doubt: Option<String>,
}

/// The end of a worker's reading.
#[derive(Clone)]
pub struct Posted {
    /// `None` if it failed.
    pub reading: Option<Arc<Reading>>,
    pub generation: u64,
    pub asked: Instant,
    pub finished: Instant,
}

/// One step of the state machine, after the attempt to save it.
pub struct Step {
    pub record: Record,
    pub seen: Observation,
    pub actions: Vec<Action>,
    pub saved: Result<(), Error>,
    /// Whether the machine took each leg as unread, because of a gap in its blocks.
    pub unread: [bool; 2],
}

impl ActiveSwap {
    pub fn new(id: SwapId, store: Arc<Store>) -> Self {
        let rounds = Chain::BOTH.map(|_| Poller::new(Report::default()));
        Self { id, store, rounds, readings: watch::Sender::default(), generation: Mutex::new(0) }
    }

    /// The record and its generation, unless the swap is archived.
    pub fn record(&self) -> Option<(Arc<Record>, u64)> {
        let generation = block_in_place(|| self.generation.lock());
        Some((self.store.get(self.id).filter(|record| !record.archived)?, *generation))
    }

    /// Hands a reading to the other worker, and waits briefly for that worker's own.
    pub async fn exchange(&self, chain: Chain, posted: Posted) {
        let asked = posted.asked;
        self.readings.send_modify(|readings| readings[chain as usize] = Some(posted));
        let mut readings = self.readings.subscribe();
        let is_there = |readings: &[Option<Posted>; 2]| {
            readings[chain.other() as usize].as_ref().is_some_and(|other| other.asked >= asked)
        };
        timeout(OPTIONAL_WAIT, readings.wait_for(is_there)).await.ok();
    }

    /// Steps the state machine on the readings that were finished after `asked`, and saves the
    /// result. A chain that has not answered since then is missing from the observation.
    pub fn step(&self, chains: &Chains, asked: Instant, generation: u64) -> Option<Step> {
        let current = self.generation.lock();
        let before = self.store.get(self.id).filter(|r| !r.archived && *current == generation)?;
        let ([pulsar, bitcoin], is_late) = fresh(&self.readings.borrow(), asked, generation);
        let leg = |reading: &Reading, chain| {
            let age = system_time().abs_diff(reading.read_at);
            before
                .marked(reading.leg.clone().aged(age, chains.core_has(reading.bitcoin_tip)), chain)
        };
        let seen = Observation {
            height: chains.height(),
            is_late,
            bitcoin: bitcoin.as_deref().map(|reading| leg(reading, Chain::Bitcoin)),
            pulsar: pulsar.as_deref().map(|reading| leg(reading, Chain::Pulsar)),
        };

        let mut record = Record::clone(&before);
        let mut unread = [hides_outcome(&before.swap, &seen), false];
        unread[before.swap.role.pays_on() as usize] |= before.swap.may_have_missed_claim(&seen);
        let mut actions = record.step(&seen);
        for (chain, reading) in Chain::BOTH.into_iter().zip([pulsar, bitcoin]) {
            if let Some(reading) = reading.filter(|_| !unread[chain as usize]) {
                reading.note(&mut record, chain);
            }
        }
        if record.swap.state != before.swap.state {
            record.note_state(chains.now(), seen.height);
        }
        let saved = self.store.save(&record);
        if let Err(error) = &saved {
            record.swap.after_failed_save(&before.swap, &mut actions);
            self.store.keep_unsaved(record.clone(), error);
        } else if record.swap.state != before.swap.state {
            tracing::info!(swap = %self.id, state = ?record.swap.state, "swap moved");
        }
        Some(Step { record, seen, actions, saved: saved.map_err(Error::from), unread })
    }

    /// Notes in the record what a worker has done, unless the swap was reopened meanwhile. If that
    /// cannot be saved, the next step tries again and reports it.
    pub fn note(&self, generation: u64, change: impl FnOnce(&mut Record)) {
        let current = self.generation.lock();
        let Some(old) = self.store.get(self.id).filter(|_| *current == generation) else { return };
        let mut record = Record::clone(&old);
        change(&mut record);
        if record != *old
            && let Err(error) = self.store.save(&record)
        {
            self.store.keep_unsaved(Record { archived: false, ..record }, &error);
        }
    }

    /// Saves what `replace` makes of the record, or of there being none. On an error nothing has
    /// changed. With `reopens`, the workers forget what they have read so far.
    pub fn replace<E: From<Error>>(
        &self,
        reopens: bool,
        replace: impl FnOnce(Option<&Record>) -> Result<Record, E>,
    ) -> Result<(), E> {
        let mut generation = self.generation.lock();
        self.store.save(&replace(self.store.get(self.id).as_deref())?).map_err(Error::from)?;
        *generation += u64::from(reopens);
        Ok(())
    }

    /// Deletes the swap, if [`Record::may_be_forgotten`] still holds.
    pub fn forget(&self) -> Result<(), Error> {
        let mut generation = self.generation.lock();
        if self.store.get(self.id).is_some_and(|record| record.may_be_forgotten()) {
            self.store.remove(self.id)?;
            *generation += 1;
        }
        Ok(())
    }

    /// Why the last rounds could not do all that was due.
    pub fn problem(&self) -> Option<String> {
        let [pulsar, bitcoin] = self.rounds.each_ref().map(Poller::latest);
        bitcoin.failure.or(pulsar.failure).or(bitcoin.doubt).or(pulsar.doubt)
    }

    /// Whether both workers have seen both legs at these tips, and had no trouble.
    pub fn is_up_to_date(&self, tips: &Tips) -> bool {
        let at_tips = |round: &Poller<Report>| round.latest().tips.as_ref() == Some(tips);
        self.rounds.iter().all(at_tips) && self.problem().is_none()
    }
}

/// The readings that ended after `asked`, and whether a missing one is only late. An earlier
/// failure says nothing of the reading that is now under way.
fn fresh(
    posted: &[Option<Posted>; 2],
    asked: Instant,
    generation: u64,
) -> ([Option<Arc<Reading>>; 2], bool) {
    let is_fresh = |posted: &Posted| posted.generation == generation && posted.finished >= asked;
    let posted = posted.clone().map(|posted| posted.filter(is_fresh));
    let has_failed = posted.iter().flatten().any(|posted| posted.reading.is_none());
    let is_late = !has_failed && posted.iter().any(Option::is_none);
    (posted.map(|posted| posted?.reading), is_late)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bitcoin::BlockHash;
    use bitcoin::hashes::Hash;
    use pulsar_mainchain::BlockRef;

    use super::*;

    #[test]
    fn a_leg_is_late_until_a_reading_of_this_round_has_ended() {
        let (earlier, tip) = (Instant::now(), BlockRef { height: 1, hash: BlockHash::all_zeros() });
        let asked = earlier + Duration::from_secs(1);
        let reading = Some(Arc::new(Reading::new(Default::default(), tip, Duration::ZERO)));
        let good = Posted { reading, generation: 1, asked, finished: asked };
        let failed = Posted { reading: None, ..good.clone() };
        let is_read_and_late = |other| {
            let ([other, _], is_late) = fresh(&[other, Some(good.clone())], asked, 1);
            (other.is_some(), is_late)
        };
        assert_eq!(is_read_and_late(None), (false, true));
        assert_eq!(is_read_and_late(Some(good.clone())), (true, false));
        assert_eq!(is_read_and_late(Some(failed.clone())), (false, false));
        for posted in [good.clone(), failed] {
            let old = Posted { finished: earlier, ..posted.clone() };
            assert_eq!(is_read_and_late(Some(old)), (false, true));
            assert_eq!(is_read_and_late(Some(Posted { generation: 0, ..posted })), (false, true));
        }
    }
}
