//! The one thread that changes a running node's state, and publishes views of it.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pulsar_consensus::StorageError;
use pulsar_host::Clock;
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;

use crate::state::{NodeState, NodeView};

/// The node cannot answer now, through no fault of the caller.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unavailable(String);

impl Unavailable {
    pub(crate) fn because(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }

    pub(crate) fn stopping() -> Self {
        Self::because("the node is stopping")
    }
}

impl From<Unavailable> for Status {
    fn from(error: Unavailable) -> Self {
        Self::unavailable(error.0)
    }
}

/// The latest view, or why the node has none any more.
pub(crate) type Published = Result<Arc<NodeView>, Unavailable>;

/// When the writer began the change that it is making, if any.
pub(crate) type BusySince = Arc<Mutex<Option<Instant>>>;

/// Work for the writer. A storage error from it stops the writer.
pub(crate) type Job = Box<dyn FnOnce(&mut Writer) -> Result<(), StorageError> + Send>;

/// What the writer waits for, in order of priority.
pub(crate) struct Queues {
    /// Fires, or is dropped, when the node has stopped.
    pub close: oneshot::Receiver<()>,
    pub urgent: mpsc::UnboundedReceiver<Job>,
    pub normal: mpsc::UnboundedReceiver<Job>,
}

impl Queues {
    async fn next(&mut self) -> Option<Job> {
        tokio::select! {
            biased;
            _ = &mut self.close => None,
            job = self.urgent.recv() => job,
            job = self.normal.recv() => job,
        }
    }
}

pub(crate) struct Writer {
    pub state: NodeState,
    pub clock: Clock,
    pub published: watch::Sender<Published>,
    pub busy_since: BusySince,
}

impl Writer {
    /// Runs one job after another, and then closes the store. After a storage error memory may be
    /// ahead of the disk, so it stops there, and readers get the error too.
    pub(crate) fn run(mut self, mut queues: Queues) -> Result<(), StorageError> {
        let result = std::iter::from_fn(|| futures::executor::block_on(queues.next()))
            .try_for_each(|job| job(&mut self));
        let reason =
            result.as_ref().map_or_else(Unavailable::because, |()| Unavailable::stopping());
        self.publish(Err(reason), true);
        drop(queues);
        result.and(self.state.close())
    }

    /// Makes a change, given the time, and sends its result to `reply`. The new view is published
    /// first, so whoever gets the result can read what it wrote.
    pub(crate) fn apply<T>(
        &mut self,
        change: impl FnOnce(&mut NodeState, u64) -> Result<T, StorageError>,
        reply: oneshot::Sender<Result<T, Unavailable>>,
    ) -> Result<(), StorageError> {
        *self.busy_since.lock() = Some(Instant::now());
        let revision = self.state.revision();
        let result = match self.clock.now().map(|now| change(&mut self.state, now)) {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(error)) => {
                self.publish(Err(Unavailable::because(&error)), true);
                reply.send(Err(Unavailable::because(&error))).ok();
                return Err(error);
            }
            Err(no_time) => Err(Unavailable::because(no_time)),
        };
        self.publish(Ok(Arc::new(self.state.view())), self.state.revision() != revision);
        *self.busy_since.lock() = None;
        reply.send(result).ok();
        Ok(())
    }

    fn publish(&self, mut view: Published, is_news: bool) {
        // The old view is swapped out, so that readers do not wait while its memory is freed.
        self.published.send_if_modified(|published| {
            std::mem::swap(published, &mut view);
            is_news
        });
    }
}
