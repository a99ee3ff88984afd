//! Pruning Bitcoin's blocks, once the running services have read them.

use anyhow::{Context, Result, ensure};
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::{GetAnchorStatusRequest, GetBitcoinBalanceRequest};

use crate::Network;
use crate::service::{Role, Service};

impl Network {
    /// Prunes every Bitcoin block that exists now, and returns the height of the first that is
    /// kept. Bitcoin never prunes its last 288 blocks, so this mines empty ones first.
    pub fn prune(&self) -> Result<u32> {
        ensure!(self.manifest.prune, "only a network made with `regtest up --prune` can prune");
        let bitcoin = self.bitcoin()?;
        let last = bitcoin.tip()?.height;
        bitcoin.bury()?;
        self.await_views()?;
        for index in 0..self.manifest.participants {
            let read = self.host.patience().until(|| self.check_wallets(index));
            read.context("nothing was pruned; stop a service that should fall behind")?;
        }
        bitcoin.prune_past(last)
    }

    fn check_wallets(&self, index: usize) -> Result<()> {
        if self.runs(Service::Participant(index, Role::Anchor))? {
            // A status that is not stale comes after the anchor's wallet has had its turn to read.
            let mut anchor = AnchorClient::new(self.connect(index, Role::Anchor)?);
            let status = self.host.ask(anchor.get_status(GetAnchorStatusRequest {}))?;
            ensure!(!status.stale, "the anchor of node{index} is still reading Bitcoin");
        }
        if self.runs(Service::Participant(index, Role::Bridge))? {
            let mut bridge = BridgeClient::new(self.connect(index, Role::Bridge)?);
            let balance = self.host.ask(bridge.get_bitcoin_balance(GetBitcoinBalanceRequest {}))?;
            ensure!(balance.synced, "the bridge of node{index} is still reading Bitcoin");
        }
        Ok(())
    }
}
