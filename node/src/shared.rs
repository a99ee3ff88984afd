//! The [`Core`] behind a lock, for the tasks of a running node.

use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use pulsar_consensus::{Network, StorageError};
use pulsar_host::Clock;
use pulsar_proto::v1;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::core::Core;

/// What the peer layer tells the rest of the node.
#[derive(Clone, Debug, Default)]
pub(crate) struct PeerReport {
    pub peers: v1::ListPeersResponse,
    pub sync: Option<v1::SyncProgress>,
    /// Peers have shown, not merely claimed, a chain well ahead of ours. Pools hold back.
    pub far_behind: bool,
}

/// The node cannot answer now, through no fault of the caller.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unavailable(String);

impl Unavailable {
    fn stopped() -> Self {
        Self("the node is stopping".into())
    }
}

impl From<Unavailable> for Status {
    fn from(error: Unavailable) -> Self {
        Self::unavailable(error.0)
    }
}

pub(crate) struct Shared {
    pub network: Network,
    pub report: Mutex<PeerReport>,
    /// `None` once it is closed.
    core: RwLock<Option<Core>>,
    clock: Clock,
    changed: watch::Sender<()>,
    failure: OnceLock<StorageError>,
    shutdown: CancellationToken,
}

impl Shared {
    pub(crate) fn new(core: Core, clock: Clock, shutdown: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            network: core.chain.network().clone(),
            report: Mutex::default(),
            core: RwLock::new(Some(core)),
            clock,
            changed: watch::Sender::new(()),
            failure: OnceLock::new(),
            shutdown,
        })
    }

    /// Wakes whenever [`Core::revision`] has moved.
    pub(crate) fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub(crate) fn now(&self) -> Result<u64, Unavailable> {
        self.clock.now().map_err(|error| Unavailable(error.to_string()))
    }

    /// The error that stopped the node.
    pub(crate) fn failure(&self) -> Option<&StorageError> {
        self.failure.get()
    }

    /// Looks at the core, off the async threads.
    pub(crate) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        look: impl FnOnce(&Core) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let shared = Arc::clone(self);
        blocking(move || {
            let core = shared.core.read();
            shared.check_sound()?;
            look(core.as_ref().ok_or_else(Unavailable::stopped)?)
                .map_err(|error| Unavailable(error.to_string()))
        })
        .await?
    }

    /// Changes the core, off the async threads. See [`Self::write_blocking`].
    pub(crate) async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Core, u64) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let shared = Arc::clone(self);
        blocking(move || shared.write_blocking(change)).await?
    }

    /// Changes the core, given the time. A storage error stops the node, since memory may then be
    /// ahead of the disk.
    pub(crate) fn write_blocking<T>(
        &self,
        change: impl FnOnce(&mut Core, u64) -> Result<T, StorageError>,
    ) -> Result<T, Unavailable> {
        let mut core = self.core.write();
        self.check_sound()?;
        let core = core.as_mut().ok_or_else(Unavailable::stopped)?;
        let revision = core.revision();
        let result = change(core, self.now()?).map_err(|error| {
            self.shutdown.cancel();
            Unavailable(self.failure.get_or_init(|| error).to_string())
        });
        if core.revision() != revision {
            self.changed.send_replace(());
        }
        result
    }

    /// Validates rival branches for as long as the node runs. The lock is free between two steps.
    pub(crate) async fn validate_rivals(self: &Arc<Self>) {
        let mut changed = self.subscribe();
        loop {
            let has_rivals = self.read(|core| Ok(core.chain.has_rivals())).await.unwrap_or(false);
            let has_worked = has_rivals && self.write(Core::validate_rivals).await.is_ok();
            if !has_worked && changed.changed().await.is_err() {
                return;
            }
        }
    }

    /// Finishes the last write and closes the store. Dropping `self` would not do, since the task
    /// of a client's stream can outlive the node.
    pub(crate) async fn close(self: &Arc<Self>) {
        let shared = Arc::clone(self);
        let close = move || {
            let core = shared.core.write().take();
            if let Some(Err(error)) = core.map(|core| core.chain.store().wait_for_disk()) {
                shared.failure.get_or_init(|| error);
            }
        };
        blocking(close).await.ok();
    }

    fn check_sound(&self) -> Result<(), Unavailable> {
        self.failure().map_or(Ok(()), |error| Err(Unavailable(error.to_string())))
    }
}

/// Runs slow work off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Unavailable> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Unavailable(error.to_string()))
}
