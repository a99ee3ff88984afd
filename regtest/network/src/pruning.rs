//! Pruning Bitcoin's blocks, once the running services have read them.

use anyhow::{Context, Result, ensure};

use crate::network::Network;
use crate::service::{Role, Service};

impl Network {
    /// Prunes every Bitcoin block that exists now, and returns the height of the first that is
    /// kept. Bitcoin never prunes its last 288 blocks, so this mines empty ones first.
    pub fn prune(&self) -> Result<u32> {
        ensure!(self.manifest.prune, "only a network made with `regtest up --prune` can prune");
        let bitcoin = self.bitcoin()?;
        let last = bitcoin.tip()?.height;
        bitcoin.mine_until_prunable()?;
        self.await_bitcoin_views()?;
        for index in 0..self.manifest.participants {
            let read = self.host.retry().until(|| self.check_wallets(index));
            read.context("nothing was pruned; stop a service that should fall behind")?;
        }
        bitcoin.prune_past(last)
    }

    fn check_wallets(&self, index: usize) -> Result<()> {
        if self.runs(Service::Participant(index, Role::Anchor))? {
            // The anchor marks its status as stale while its wallet is still reading blocks.
            let status = self.anchor_status(index)?;
            ensure!(!status.stale, "the anchor of node{index} is still reading Bitcoin");
        }
        if self.runs(Service::Participant(index, Role::Bridge))? {
            self.check_bridge_synced(index)?;
        }
        Ok(())
    }
}
