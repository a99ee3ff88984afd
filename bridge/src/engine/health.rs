//! What stands in a bridge's way, for its status and its log.

use std::collections::BTreeSet;

use pulsar_proto::v1 as wire;

use super::Engine;
use crate::obstacle::Obstacle;

impl Engine {
    pub fn status(&self) -> wire::BridgeStatus {
        let open = self.store.records().filter(|record| !record.swap.state.is_final()).count();
        let obstacle = self.obstacle();
        let logged_elsewhere = [self.btc.core.warnings(), self.server_warnings.borrow().clone()];
        let warnings = self.warnings().chain(logged_elsewhere.concat()).collect();
        wire::BridgeStatus {
            obstacle_lasts: obstacle.as_ref().is_some_and(|obstacle| obstacle.lasts),
            obstacle: obstacle.map(|obstacle| obstacle.cause),
            open_swaps: open as u32,
            warnings,
        }
    }

    /// Why no new swap can start.
    pub fn obstacle(&self) -> Option<Obstacle> {
        self.obstacles().into_iter().next()
    }

    /// Those that need the operator come first.
    fn obstacles(&self) -> Vec<Obstacle> {
        let all = [
            self.btc.obstacle(self.coins.bitcoin_height()),
            self.btc.wallet_obstacle.clone(),
            self.coins.obstacle(),
            self.store.obstacle().map(Obstacle::lasting),
        ];
        let mut obstacles = Vec::from_iter(all.into_iter().flatten());
        obstacles.sort_by_key(|obstacle| !obstacle.lasts);
        obstacles
    }

    /// Whatever needs the operator besides [`Self::obstacle`].
    fn warnings(&self) -> impl Iterator<Item = String> {
        let further = self.obstacles().into_iter().skip(1).filter(|obstacle| obstacle.lasts);
        let locks = self.btc.pending_locks().into_keys();
        let orphans = locks.filter(|&id| self.store.get(id).is_none()).map(|id| {
            format!("swap {id} is lost, and its BTC lock is pending; run `pulsar swap recover`")
        });
        further
            .map(|obstacle| obstacle.cause)
            .chain(orphans)
            .chain(self.btc.warnings())
            .chain(self.store.warnings.iter().cloned())
            .chain(self.maker.warnings())
            .chain(self.payment_problem.clone())
    }

    /// Names each obstacle and warning when it appears, and not again while it stands.
    pub(super) fn log_health(&mut self) {
        let readiness = self.obstacle().map(|obstacle| obstacle.cause);
        let warnings = BTreeSet::from_iter(self.warnings());
        for warning in warnings.difference(&self.logged) {
            tracing::warn!("{warning}");
        }
        let line = readiness.clone().unwrap_or_else(|| "ready to swap".into());
        match readiness {
            _ if self.logged.contains(&line) => {}
            Some(cause) => tracing::warn!("no new swap can start: {cause}"),
            None => tracing::info!("{line}"),
        }
        self.logged = warnings.into_iter().chain([line]).collect();
    }
}
