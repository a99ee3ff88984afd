//! Keeps every swap moving. It observes, saves and performs, and `machine` decides.
//!
//! Each swap has two workers, one for each chain. In a round, a worker reads its own leg, waits
//! briefly for the other worker's reading, steps the machine, saves, and performs the actions on
//! its own chain. So a slow chain holds up neither the other chain nor another swap: the machine is
//! told that the leg is missing, and then claims and refunds but commits to nothing new.

mod active;
mod btc_gap;
mod btc_read;
mod btc_send;
mod leg;
mod pulsar_gap;
mod pulsar_read;
mod pulsar_send;
mod reading;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pulsar_proto::v1 as wire;
use tokio::task::{JoinSet, block_in_place};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::active::ActiveSwap;
use self::btc_send::BitcoinLeg;
use self::leg::ChainLeg;
use self::pulsar_send::PulsarLeg;
use self::worker::{Memory, Worker};
use crate::chains::{Chains, Error};
use crate::htlc::Htlc;
use crate::keys::Keys;
use crate::machine::recovery::{self, IdInUse};
use crate::machine::vetting::Refusal;
use crate::machine::{FirstLock, Reason, Record, SecretIsOut, State, Swap};
use crate::notice::News;
use crate::store::{Records, Store};
use crate::terms::{Role, SwapId};

/// Why the executor did not do what it was asked to do with a swap.
#[derive(Debug, thiserror::Error)]
pub enum SwapError {
    #[error("there is no swap {0}; `pulsar swap list` shows the ids")]
    NotFound(SwapId),
    #[error("{}", Refusal::RepeatedHash)]
    Exists,
    #[error(transparent)]
    IdInUse(#[from] IdInUse),
    #[error(transparent)]
    CannotCancel(#[from] SecretIsOut),
    #[error("{0}")]
    NoRefund(String),
    #[error(
        "a refund may not have gone out yet, and the bridge keeps trying (see `pulsar swap show \
         {0}`): {1}"
    )]
    RefundPending(SwapId, String),
    #[error(transparent)]
    Failed(#[from] Error),
}

pub struct Executor {
    chains: Arc<Chains>,
    store: Arc<Store>,
    keys: Arc<Keys>,
    /// The swaps that have workers. The lock is held only to look one up.
    active: Mutex<BTreeMap<SwapId, Arc<Handle>>>,
    workers: Mutex<JoinSet<Option<()>>>,
}

/// A swap's workers run for as long as this exists.
struct Handle {
    swap: Arc<ActiveSwap>,
    _stop: DropGuard,
}

impl Executor {
    pub fn new(chains: Arc<Chains>, store: Arc<Store>, keys: Arc<Keys>) -> Self {
        Self { chains, store, keys, active: Mutex::default(), workers: Mutex::default() }
    }

    /// At every poll, asks for a round of each open swap. One that is unpaid or has ended gets one
    /// whenever a chain has moved, since only a lock or a reorg can change it.
    pub async fn run(self: Arc<Self>) {
        loop {
            let (asked, tips) = (Instant::now(), self.chains.tips());
            self.chains.request(asked);
            for record in self.records().values().filter(|record| !record.archived) {
                let swap = &self.activate(record.id()).swap;
                if !(record.waits_for_blocks() && swap.is_up_to_date(&tips)) {
                    swap.rounds.iter().for_each(|rounds| rounds.request(asked));
                }
            }
            // A handle that is in use stays, so that no swap ever has two sets of workers.
            self.active.lock().retain(|&id, handle| {
                Arc::strong_count(handle) > 1 || self.store.get(id).is_some_and(|r| !r.archived)
            });
            while let Some(ended) = self.workers.lock().try_join_next() {
                ended.unwrap_or_else(|crash| std::panic::resume_unwind(crash.into_panic()));
            }
            self.chains.watches.retain(|id| self.store.get(id).is_some());
            block_in_place(|| self.chains.watches.save());
            tokio::time::sleep(self.chains.poll_interval()).await;
        }
    }

    /// Ends all workers, and waits for those that are in a call to Core.
    pub async fn stop(&self) {
        let mut workers = std::mem::take(&mut *self.workers.lock());
        workers.shutdown().await;
    }

    fn activate(&self, id: SwapId) -> Arc<Handle> {
        let start = || {
            let swap = Arc::new(ActiveSwap::new(id, self.store.clone()));
            let stop = CancellationToken::new();
            self.spawn::<BitcoinLeg>(&swap, &stop);
            self.spawn::<PulsarLeg>(&swap, &stop);
            Arc::new(Handle { swap, _stop: stop.drop_guard() })
        };
        self.active.lock().entry(id).or_insert_with(start).clone()
    }

    fn spawn<L: ChainLeg>(&self, swap: &Arc<ActiveSwap>, stop: &CancellationToken) {
        let worker = Worker::<L> {
            swap: swap.clone(),
            chains: self.chains.clone(),
            store: self.store.clone(),
            keys: self.keys.clone(),
            memory: Memory::default(),
        };
        self.workers.lock().spawn(stop.clone().run_until_cancelled_owned(worker.run()));
    }

    pub fn records(&self) -> Records {
        self.store.records()
    }

    pub fn record(&self, id: SwapId) -> Result<Arc<Record>, SwapError> {
        self.store.get(id).ok_or(SwapError::NotFound(id))
    }

    /// Why a swap's last rounds could not do all that was due.
    pub fn problem(&self, id: SwapId) -> Option<String> {
        self.active.lock().get(&id)?.swap.problem()
    }

    /// Returns once both of a swap's workers have looked at their chains, and acted on what they saw.
    pub async fn advance(&self, id: SwapId) -> Result<(), SwapError> {
        if !self.record(id)?.archived {
            let (handle, asked) = (self.activate(id), Instant::now());
            let [pulsar, bitcoin] = &handle.swap.rounds;
            tokio::join!(pulsar.since(asked), bitcoin.since(asked));
        }
        Ok(())
    }

    /// Saves a swap that has just been agreed.
    pub fn insert(&self, mut record: Record) -> Result<(), SwapError> {
        record.note_state(record.created, self.chains.height());
        self.replace(record.id(), false, |old| old.map_or(Ok(record), |_| Err(SwapError::Exists)))
    }

    /// Saves a change to a swap, and has its workers act on that without waiting for them.
    pub fn change(
        &self,
        id: SwapId,
        change: impl FnOnce(&mut Record) -> Result<(), SwapError>,
    ) -> Result<(), SwapError> {
        self.replace(id, false, |old| {
            let mut record = old.ok_or(SwapError::NotFound(id))?.clone();
            change(&mut record).map(|()| record)
        })?;
        let asked = Instant::now();
        self.activate(id).swap.rounds.iter().for_each(|rounds| rounds.request(asked));
        Ok(())
    }

    /// Acts on the other side's notice. Whatever is invalid in it is passed over.
    pub fn receive(&self, record: &Record, notice: &wire::SwapNotice) -> Result<(), SwapError> {
        let news = News::read(&self.chains.node.network, record, notice);
        if record.archived || news == News::default() {
            return Ok(());
        }
        self.change(record.id(), |current| {
            // A maker may have forgotten the swap meanwhile, and opened another under its id.
            if current.swap.terms == record.swap.terms {
                news.apply(current);
            }
            Ok(())
        })
    }

    /// Deletes a swap, if [`Record::may_be_forgotten`] still holds.
    pub fn forget(&self, id: SwapId) -> Result<(), SwapError> {
        Ok(block_in_place(|| self.activate(id).swap.forget())?)
    }

    /// Takes up a swap that was found in a rescue file or in the chains.
    pub async fn recover(&self, found: Record) -> Result<SwapId, SwapError> {
        let id = found.id();
        self.replace(id, true, |old| {
            let record = recovery::merge(found, old)?;
            if old.is_none_or(|old| old.first_height != record.first_height) {
                self.chains.watches.remove(id);
            }
            Ok(record)
        })?;
        self.advance(id).await.map(|()| id)
    }

    pub async fn cancel(&self, id: SwapId) -> Result<(), SwapError> {
        self.advance(id).await?;
        self.change(id, |record| Ok(record.swap.cancel(Reason::Cancelled)?))?;
        self.advance(id).await
    }

    /// Refunds are sent unasked, so this only takes a swap out of the archive, looks at the chains
    /// afresh, and fails with the reason if no refund has gone out.
    pub async fn refund(&self, id: SwapId) -> Result<(), SwapError> {
        self.replace(id, true, |old| {
            Ok(Record { archived: false, ..old.ok_or(SwapError::NotFound(id))?.clone() })
        })?;
        self.advance(id).await?;
        if let Some(problem) = self.problem(id) {
            return Err(SwapError::RefundPending(id, problem));
        }
        let record = self.record(id)?;
        let Swap { state, role, terms, .. } = record.swap;
        // A swap that was completed can still have a repeated payment to take back.
        let is_stray =
            |lock: &FirstLock| record.swap.is_initiator() && !lock.is_principal && !lock.is_spent;
        let strays = Vec::from_iter(record.first_locks.iter().filter(|lock| is_stray(lock)));
        let is_due = |lock: &&FirstLock| {
            record.release_of(lock.id, lock.amount).is_some()
                || self.chains.height() >= terms.offer.refund_height(role.pays_on())
        };
        let (offer, height) = (terms.offer, self.chains.height());
        let opens = match role {
            Role::Buyer => offer.bitcoin_refund_height.to_string(),
            Role::Seller => {
                format!("{}, plus {} Pulsar blocks", offer.pulsar_refund_height, offer.grace)
            }
        };
        Err(SwapError::NoRefund(match state {
            State::Refunding | State::Refunded => return Ok(()),
            State::Cancelled => "nothing of ours is locked, so there is nothing to refund".into(),
            _ if strays.iter().any(is_due) => return Ok(()),
            State::Claiming | State::Completed | State::Lost if strays.is_empty() => {
                "the secret is out, so our lock belongs to the other side".into()
            }
            _ => format!(
                "the refund opens at Bitcoin height {opens}, and Bitcoin is at {height}; keep the \
                 bridge running, and it refunds by itself"
            ),
        }))
    }

    /// See [`ActiveSwap::replace`]. Terms that make no Bitcoin script are never saved.
    fn replace(
        &self,
        id: SwapId,
        reopens: bool,
        replace: impl FnOnce(Option<&Record>) -> Result<Record, SwapError>,
    ) -> Result<(), SwapError> {
        let checked = |old: Option<&Record>| {
            let record = replace(old)?;
            Htlc::new(&record.swap.terms).map_err(Error::from)?;
            Ok(record)
        };
        block_in_place(|| self.activate(id).swap.replace(reopens, checked))
    }
}
