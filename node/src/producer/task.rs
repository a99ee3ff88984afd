//! Running the producer against the real clocks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use pulsar_consensus::{BlockIndexEntry, PoolId, StorageError};
use pulsar_host::system_time;
use tokio::task::JoinSet;

use super::{ClockReading, Idle, Moment, Producer, produce};
use crate::chain::ChainView;
use crate::handle::{NodeHandle, Priority, blocking};
use crate::keys::{KeyError, KeyStore};
use crate::state::{NodeState, NodeView};
use crate::writer::Unavailable;

/// How often the clock is read, so that every slot is noticed near its start.
const POLL: Duration = Duration::from_millis(100);

/// For how many seconds a slot is kept while the writer is busy, as it is during a long reorg. To
/// peers, the block then looks like one that the network has delayed.
pub(crate) const MAX_DELAY: u64 = 60;

/// The producer of a running node.
pub(crate) struct ProducerTask {
    node: Arc<NodeHandle>,
    /// Locked for as long as it takes to build a block, or to sync key files.
    producer: Mutex<Producer>,
    /// A copy of `producer` after its last change. Readers use it, and so never wait for that lock.
    published: Mutex<Arc<Producer>>,
    started: Instant,
}

impl ProducerTask {
    pub(crate) fn new(node: Arc<NodeHandle>, keys: KeyStore) -> Result<Arc<Self>, KeyError> {
        let started = Instant::now();
        let producer = Producer::new(node.network.clone(), keys, read_clocks(started))?;
        let published = Mutex::new(Arc::new(producer.clone()));
        Ok(Arc::new(Self { node, producer: Mutex::new(producer), published, started }))
    }

    /// Handles every slot. Each gets a task of its own, so that a slot which waits for the writer
    /// does not make the node miss the next.
    pub(crate) async fn run(self: Arc<Self>, may_produce: bool) {
        let (mut last_slot, mut slots) = (None, JoinSet::new());
        loop {
            tokio::time::sleep(POLL).await;
            while slots.try_join_next().is_some() {}
            let Ok(slot) = self.node.now() else { continue };
            if last_slot.replace(slot) != Some(slot) {
                let task = Arc::clone(&self);
                slots.spawn(async move { task.start_slot(slot, may_produce).await.await });
            }
        }
    }

    /// Searches the latest view for a leader of `slot`, and queues the slot's work ahead of all
    /// imports: letting time pass for the chain, evolving the keys, and making the block.
    ///
    /// The block is signed only by the writer, on the tip that it has then. In the middle of a
    /// reorg the view still shows the losing chain, and a block on that would waste the slot for
    /// good, since no slot may be signed twice.
    pub(crate) async fn start_slot(
        self: Arc<Self>,
        slot: u64,
        may_produce: bool,
    ) -> impl Future<Output = Result<(), Unavailable>> {
        // The tip on which no pool here leads the slot. In any other case, a pause or an error
        // included, the writer searches again, since it may be changing the answer right now.
        let search = self.read(move |producer, view, moment| {
            let leaders = producer.find_leaders(&view.chain, Moment { slot, ..moment })?;
            Ok(leaders.is_ok_and(|leaders| leaders.is_empty()).then(|| view.chain.tip().id))
        });
        let lost_on = if may_produce { search.await.unwrap_or_default() } else { None };
        let task = Arc::clone(&self);
        self.node.write(Priority::Urgent, move |node, now| {
            node.chain.tick(now)?;
            // If the clock has been set back meanwhile, the keys must not follow it to `slot`.
            if !may_produce || now < slot {
                return Ok(());
            }
            let moment = Moment { slot, ..task.moment(&node.chain, now) };
            if lost_on == Some(node.chain.tip().id) || now - slot > MAX_DELAY {
                task.apply(task.producer.lock(), |producer| producer.evolve_keys(moment));
            } else if let Err(idle @ (Idle::Refused(_) | Idle::SignedElsewhere(_))) =
                task.make_block(node, moment)?
            {
                // The other reasons last beyond this slot, and are logged once, as notices.
                tracing::error!("could not make a block: {idle}");
            }
            Ok(())
        })
    }

    /// Makes the block of the present slot, if a pool here leads it.
    pub(crate) async fn produce(
        self: &Arc<Self>,
    ) -> Result<Result<BlockIndexEntry, Idle>, Unavailable> {
        let task = Arc::clone(self);
        let make = move |node: &mut NodeState, now| {
            let moment = task.moment(&node.chain, now);
            task.make_block(node, moment)
        };
        self.node.write(Priority::Urgent, make).await
    }

    /// Reads the producer together with the latest view. It waits for no change of either.
    pub(crate) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        look: impl FnOnce(&Producer, &NodeView, Moment) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let task = Arc::clone(self);
        let result = self.node.read(move |view| {
            let producer = Arc::clone(&task.published.lock());
            // The clock is read last, so it is never behind a slot that was signed here.
            match task.node.now() {
                Ok(now) => look(&producer, view, task.moment(&view.chain, now)).map(Ok),
                Err(error) => Ok(Err(error)),
            }
        });
        result.await?
    }

    /// Changes the producer, off the async threads. Reads show the change once this has returned.
    pub(crate) async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Producer, ClockReading) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        let (task, clocks) = (Arc::clone(self), read_clocks(self.started));
        blocking(move || task.apply(task.producer.lock(), |producer| change(producer, clocks)))
            .await
    }

    /// Starts [`Producer::retry_files`] in the background. It is skipped if the producer is busy,
    /// so that retries do not pile up behind a stuck disk.
    pub(crate) fn retry_files(self: &Arc<Self>, pools: Vec<PoolId>) {
        let task = Arc::clone(self);
        tokio::task::spawn_blocking(move || {
            if let Some(producer) = task.producer.try_lock() {
                task.apply(producer, |producer| producer.retry_files(&pools));
            }
        });
    }

    /// Makes a change and publishes it. That also drops the copy of any KES secret that it erased.
    fn apply<T>(
        &self,
        mut producer: MutexGuard<'_, Producer>,
        change: impl FnOnce(&mut Producer) -> T,
    ) -> T {
        let result = change(&mut producer);
        let copy = Arc::new(producer.clone());
        *self.published.lock() = copy;
        result
    }

    fn make_block(
        &self,
        node: &mut NodeState,
        moment: Moment,
    ) -> Result<Result<BlockIndexEntry, Idle>, StorageError> {
        let made = self.apply(self.producer.lock(), |producer| produce(producer, node, moment))?;
        Ok(made.inspect(
            |tip| tracing::info!(link.height = tip.height, block = %tip.id, "made a block"),
        ))
    }

    fn moment(&self, chain: &ChainView, now: u64) -> Moment {
        // The peer layer's report lags a little behind the import that ends a sync.
        let far_behind = self.node.report.lock().sync.is_some() && chain.has_old_tip(now);
        Moment { slot: now, now, clocks: read_clocks(self.started), far_behind }
    }
}

/// The system's own clock, even on regtest, where the network's clock is meant to jump.
fn read_clocks(started: Instant) -> ClockReading {
    ClockReading { wall: system_time(), elapsed: started.elapsed() }
}
