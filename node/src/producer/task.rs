//! Running the producer against the real clocks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pulsar_consensus::{BlockIndexEntry, StorageError};
use pulsar_host::system_time;

use super::{Idle, Moment, Producer, Reading};
use crate::core::Core;
use crate::keys::{KeyError, KeyStore};
use crate::shared::{Shared, Unavailable};

/// Often enough to meet every slot near its start.
const POLL: Duration = Duration::from_millis(100);

/// The producer of a running node. Its lock is taken only under the core's.
pub(crate) struct ProducerTask {
    shared: Arc<Shared>,
    producer: Mutex<Producer>,
    started: Instant,
}

impl ProducerTask {
    pub(crate) fn new(shared: Arc<Shared>, keys: KeyStore) -> Result<Arc<Self>, KeyError> {
        let started = Instant::now();
        let producer = Producer::new(shared.network.clone(), keys, read_clocks(started))?;
        Ok(Arc::new(Self { shared, producer: Mutex::new(producer), started }))
    }

    /// Once in every slot: lets time pass for the chain, and produces if asked to.
    pub(crate) async fn run(self: Arc<Self>, produce: bool) {
        let mut last_slot = None;
        loop {
            tokio::time::sleep(POLL).await;
            let slot = self.shared.now().ok();
            if std::mem::replace(&mut last_slot, slot) == slot {
                continue;
            }
            if self.shared.write(|core, now| core.chain.tick(now)).await.is_err() || !produce {
                continue;
            }
            // What lasts beyond this slot is a notice, and is logged once as such.
            if let Ok(Err(idle @ (Idle::Refused(_) | Idle::SignedElsewhere(_)))) =
                self.produce().await
            {
                tracing::error!("could not make a block: {idle}");
            }
        }
    }

    pub(crate) async fn produce(
        self: &Arc<Self>,
    ) -> Result<Result<BlockIndexEntry, Idle>, Unavailable> {
        let task = Arc::clone(self);
        let made = self.shared.write(move |core, now| {
            let moment = task.moment(now);
            task.producer.lock().produce(core, moment)
        });
        Ok(made
            .await?
            .inspect(|link| tracing::info!(link.height, block = %link.id, "made a block")))
    }

    /// Uses the producer, while the chain stands still.
    pub(crate) async fn with<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Producer, &Core, Moment) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let task = Arc::clone(self);
        let result = self.shared.read(move |core| {
            let moment = task.shared.now().map(|now| task.moment(now));
            moment.map_or_else(
                |error| Ok(Err(error)),
                |moment| work(&mut task.producer.lock(), core, moment).map(Ok),
            )
        });
        result.await?
    }

    fn moment(&self, slot: u64) -> Moment {
        let far_behind = self.shared.report.lock().far_behind;
        Moment { slot, clocks: read_clocks(self.started), far_behind }
    }
}

/// The system's own clock, even on regtest, where the network's clock is meant to jump.
fn read_clocks(started: Instant) -> Reading {
    Reading { wall: system_time(), elapsed: started.elapsed() }
}
