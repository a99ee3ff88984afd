//! Running the producer against the real clocks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pulsar_consensus::{BlockIndexEntry, StorageError};
use pulsar_host::system_time;
use tokio::task::JoinSet;

use super::{ClockReading, Idle, Moment, Producer, produce};
use crate::handle::{NodeHandle, Priority};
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
    producer: Mutex<Producer>,
    started: Instant,
}

impl ProducerTask {
    pub(crate) fn new(node: Arc<NodeHandle>, keys: KeyStore) -> Result<Arc<Self>, KeyError> {
        let started = Instant::now();
        let producer = Producer::new(node.network.clone(), keys, read_clocks(started))?;
        Ok(Arc::new(Self { node, producer: Mutex::new(producer), started }))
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
    /// imports: letting time pass for the chain, and making the block.
    ///
    /// The block is signed only by the writer, on the tip that it has then. In the middle of a
    /// reorg the view still shows the losing chain, and a block on that would waste the slot for
    /// good, since no slot may be signed twice.
    pub(crate) async fn start_slot(
        self: Arc<Self>,
        slot: u64,
        may_produce: bool,
    ) -> impl Future<Output = Result<(), Unavailable>> {
        let search = self.with(move |producer, view, moment| {
            let leaders = producer.find_leaders(&view.chain, Moment { slot, ..moment })?;
            Ok((view.chain.tip().id, leaders.is_ok_and(|leaders| !leaders.is_empty())))
        });
        let searched = if may_produce { search.await.ok() } else { None };
        let task = Arc::clone(&self);
        self.node.write(Priority::Urgent, move |node, now| {
            node.chain.tick(now)?;
            // On another tip the election may have another result.
            let may_lead = searched.is_some_and(|(tip, leads)| leads || tip != node.chain.tip().id);
            // The other reasons last beyond this slot, and are logged once, as notices.
            if may_lead
                && (slot..=slot.saturating_add(MAX_DELAY)).contains(&now)
                && let Err(idle @ (Idle::Refused(_) | Idle::SignedElsewhere(_))) =
                    task.make_block(node, slot)?
            {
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
        self.node.write(Priority::Urgent, move |node, now| task.make_block(node, now)).await
    }

    /// Uses the producer together with the latest view.
    pub(crate) async fn with<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Producer, &NodeView, Moment) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let task = Arc::clone(self);
        // The clock is read after the view is taken, so it is never behind a block made here.
        let result = self.node.read(move |view| match task.node.now() {
            Ok(now) => work(&mut task.producer.lock(), view, task.moment(now)).map(Ok),
            Err(error) => Ok(Err(error)),
        });
        result.await?
    }

    fn make_block(
        &self,
        node: &mut NodeState,
        slot: u64,
    ) -> Result<Result<BlockIndexEntry, Idle>, StorageError> {
        let made = produce(self.producer.lock(), node, self.moment(slot))?;
        Ok(made.inspect(
            |tip| tracing::info!(link.height = tip.height, block = %tip.id, "made a block"),
        ))
    }

    fn moment(&self, slot: u64) -> Moment {
        let far_behind = self.node.report.lock().sync.is_some();
        Moment { slot, clocks: read_clocks(self.started), far_behind }
    }
}

/// The system's own clock, even on regtest, where the network's clock is meant to jump.
fn read_clocks(started: Instant) -> ClockReading {
    ClockReading { wall: system_time(), elapsed: started.elapsed() }
}
