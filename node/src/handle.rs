//! How the tasks of a running node read and change its state.
//!
//! A read uses the view that the [`Writer`] published last, and never waits for the writer. A
//! change is queued for the writer, which publishes a new view before it answers.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pulsar_consensus::{BlockId, Network, StorageError};
use pulsar_host::Clock;
use pulsar_proto::v1;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::state::{NodeState, NodeView};
use crate::writer::{BusySince, Job, Published, Queues, Unavailable, Writer};

/// The end of a sync changes no view, so maintenance also looks for work this often.
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);

/// What the peer layer tells the rest of the node.
#[derive(Clone, Debug, Default)]
pub(crate) struct PeerReport {
    pub peers: v1::ListPeersResponse,
    /// Set while peers are delivering a chain that is well ahead of ours. Pools then make no block.
    pub sync: Option<v1::SyncProgress>,
    pub join: Option<v1::JoinProgress>,
    /// The tips that peers claim.
    pub tips: Vec<BlockId>,
    pub warnings: Vec<v1::Notice>,
}

/// Where a change goes in the writer's queue. It never interrupts the one that is being made.
#[derive(Clone, Copy)]
pub(crate) enum Priority {
    /// Ahead of all normal changes. It is for a pool's slot, which passes.
    Urgent,
    Normal,
}

pub(crate) struct NodeHandle {
    pub network: Network,
    pub report: Mutex<PeerReport>,
    pub busy_since: BusySince,
    clock: Clock,
    published: watch::Receiver<Published>,
    urgent: mpsc::UnboundedSender<Job>,
    normal: mpsc::UnboundedSender<Job>,
}

impl NodeHandle {
    /// Starts the writer, which cancels `shutdown` if the store fails.
    ///
    /// The future closes the store, and returns the error that stopped the writer, if any. Dropping
    /// the handle would not do, since the task of a client's stream can outlive the node.
    pub(crate) fn start(
        state: NodeState,
        clock: Clock,
        shutdown: CancellationToken,
    ) -> (Arc<Self>, impl Future<Output = Result<(), StorageError>>) {
        let (publisher, published) = watch::channel(Ok(Arc::new(state.view())));
        let (urgent, urgent_jobs) = mpsc::unbounded_channel();
        let (normal, normal_jobs) = mpsc::unbounded_channel();
        let (close, closed) = oneshot::channel();
        let network = state.chain.network().clone();
        let (report, busy_since) = Default::default();
        let handle =
            Self { network, report, busy_since, clock: clock.clone(), published, urgent, normal };
        let busy_since = Arc::clone(&handle.busy_since);
        let writer = Writer { state, clock, published: publisher, busy_since };
        let thread = tokio::task::spawn_blocking(move || {
            let _stop_the_node = shutdown.drop_guard();
            writer.run(Queues { close: closed, urgent: urgent_jobs, normal: normal_jobs })
        });
        let close = async move {
            drop(close);
            thread.await.unwrap_or_else(|panic| Err(StorageError(panic.to_string())))
        };
        (Arc::new(handle), close)
    }

    /// A receiver that wakes whenever [`NodeState::revision`] has moved.
    pub(crate) fn subscribe(&self) -> watch::Receiver<Published> {
        self.published.clone()
    }

    pub(crate) fn now(&self) -> Result<u64, Unavailable> {
        self.clock.now().map_err(Unavailable::because)
    }

    /// Reads the latest view, off the async threads. The view is only lent, so a stalled client
    /// cannot keep a snapshot of the store, or keep the store from closing.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        look: impl FnOnce(&NodeView) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let published = self.subscribe();
        let read = move || {
            let view = published.borrow().clone()?;
            look(&view).map_err(Unavailable::because)
        };
        blocking(read).await?
    }

    /// Like [`Self::read`], for work that the node cannot do without: a storage error stops the
    /// node.
    pub(crate) async fn read_or_stop<T: Send + 'static>(
        &self,
        look: impl FnOnce(&NodeView) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Unavailable> {
        match self.read(|view| Ok(look(view))).await? {
            Ok(value) => Ok(value),
            Err(error) => self.write(Priority::Urgent, |_, _| Err(error)).await,
        }
    }

    /// Queues a change at once, and returns its result. The change is given the time, and is made
    /// even if the future is dropped.
    pub(crate) fn write<T: Send + 'static, F>(
        &self,
        priority: Priority,
        change: F,
    ) -> impl Future<Output = Result<T, Unavailable>> + use<T, F>
    where
        F: FnOnce(&mut NodeState, u64) -> Result<T, StorageError> + Send + 'static,
    {
        let queue = match priority {
            Priority::Urgent => &self.urgent,
            Priority::Normal => &self.normal,
        };
        let ((reply, result), published) = (oneshot::channel(), self.subscribe());
        queue.send(Box::new(|writer| writer.apply(change, reply))).ok();
        // A writer that has stopped drops the job, and has published why.
        let stopped =
            move |_| Err(published.borrow().clone().err().unwrap_or_else(Unavailable::stopping));
        async { result.await.unwrap_or_else(stopped) }
    }

    /// Prunes, keeps the recent states and does a join's own work, a step at a time, for as long as
    /// the node runs.
    pub(crate) async fn maintain(&self) {
        let mut changed = self.subscribe();
        loop {
            let is_syncing = self.report.lock().sync.is_some();
            let is_due = self.read_or_stop(move |view| view.needs_maintenance(is_syncing)).await;
            let step = move |node: &mut NodeState, now| node.maintain(is_syncing, now);
            if is_due.unwrap_or(false) && self.write(Priority::Normal, step).await.is_ok() {
                continue;
            }
            if let Ok(Err(_)) = tokio::time::timeout(MAINTENANCE_INTERVAL, changed.changed()).await
            {
                return;
            }
        }
    }

    /// Validates rival branches for as long as the node runs. Each step is queued by itself, so
    /// other changes are made between two steps.
    pub(crate) async fn validate_rivals(&self) {
        let mut changed = self.subscribe();
        loop {
            let has_rivals = changed.borrow().as_ref().is_ok_and(|view| view.chain.has_rivals());
            let has_worked = has_rivals
                && self.write(Priority::Normal, NodeState::validate_rivals).await.is_ok();
            if !has_worked && changed.changed().await.is_err() {
                return;
            }
        }
    }
}

/// Runs slow work off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Unavailable> {
    tokio::task::spawn_blocking(work).await.map_err(Unavailable::because)
}
