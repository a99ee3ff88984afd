//! What stands in a bridge's way, for its status and its log.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pulsar_proto::v1 as wire;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::chains::Obstacle;
use crate::maker::Maker;
use crate::services::Services;

/// How long a status waits for the chains. A monitor must be able to tell a slow Core from a
/// bridge that hangs.
const STATUS_WAIT: Duration = Duration::from_secs(6);

pub struct Health {
    pub services: Services,
    pub maker: Arc<Maker>,
    /// What went wrong at the start, and stands until a restart.
    pub startup_warnings: Vec<String>,
    /// What is wrong with the files of the private API. Its server logs that itself.
    pub server_warnings: watch::Receiver<Vec<String>>,
    /// The obstacles and warnings that stand, and that the log has named.
    pub logged: Mutex<BTreeSet<String>>,
}

impl Health {
    /// Logs what each of the executor's polls has found.
    pub async fn run(self: Arc<Self>) {
        loop {
            let asked = Instant::now();
            tokio::time::sleep(self.services.chains.poll_interval()).await;
            timeout(STATUS_WAIT, self.services.chains.refresh(asked)).await.ok();
            self.log();
        }
    }

    pub async fn status(&self) -> wire::BridgeStatus {
        let Services { chains, admission, executor, .. } = &self.services;
        let slow = timeout(STATUS_WAIT, chains.catch_up()).await.err();
        let slow =
            slow.map(|_| Obstacle::passing("Bitcoin Core or the Pulsar node is slow to answer"));
        self.log();
        let open = executor.records().values().filter(|r| !r.swap.state.is_final()).count();
        let obstacles = admission.obstacles();
        let obstacle = obstacles.first().cloned().or(slow);
        let unlogged = [chains.bitcoind.client.warnings(), self.server_warnings.borrow().clone()];
        wire::BridgeStatus {
            obstacle_lasts: obstacle.as_ref().is_some_and(|obstacle| obstacle.lasts),
            obstacle: obstacle.map(|obstacle| obstacle.cause),
            open_swaps: open as u32,
            warnings: [self.warnings(&obstacles), unlogged.concat()].concat(),
        }
    }

    /// Whatever needs the operator besides the first of the `obstacles`.
    fn warnings(&self, obstacles: &[Obstacle]) -> Vec<String> {
        let Services { chains, executor, .. } = &self.services;
        let further = obstacles.iter().skip(1).filter(|obstacle| obstacle.lasts);
        let wallet = chains.btc_wallet.view.latest();
        let lost = wallet.contents.pending_locks().filter(|&(id, _)| executor.record(id).is_err());
        let lost = lost.map(|(id, _)| {
            format!("swap {id} is lost, and its BTC lock is pending; run `pulsar swap recover`")
        });
        let told = wallet.obstacle.as_ref().map_or("", |obstacle| &obstacle.cause);
        let of_wallet = wallet.contents.warnings.iter().filter(|warning| !told.ends_with(*warning));
        further
            .map(|obstacle| obstacle.cause.clone())
            .chain(lost)
            .chain(of_wallet.cloned())
            .chain(chains.watches.warning())
            .chain(self.startup_warnings.iter().cloned())
            .chain(self.services.admission.warning())
            .chain(self.maker.warnings())
            .chain(wallet.resend_failure.clone())
            .collect()
    }

    /// Names each obstacle and warning when it appears, and not again while it stands.
    fn log(&self) {
        let mut logged = self.logged.lock();
        let obstacles = self.services.admission.obstacles();
        let warnings = BTreeSet::from_iter(self.warnings(&obstacles));
        for warning in warnings.difference(&logged) {
            tracing::warn!("{warning}");
        }
        let line = obstacles.first().map_or("ready to swap", |obstacle| &obstacle.cause);
        match obstacles.first() {
            _ if logged.contains(line) => {}
            Some(_) => tracing::warn!("no new swap can start: {line}"),
            None => tracing::info!("{line}"),
        }
        *logged = warnings.into_iter().chain([line.into()]).collect();
    }
}
