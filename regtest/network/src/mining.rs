//! Mining and pruning Bitcoin blocks, and waiting until the services have seen them.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bitcoin::{Address, Amount, TxOut, Txid};
use pulsar_mainchain::BlockRef;

use crate::network::Network;
use crate::service::{Role, Service};

/// The time between Bitcoin blocks on a network that runs by itself.
const MINING_INTERVAL: Duration = Duration::from_secs(5);
const CLOCK_INTERVAL: Duration = Duration::from_millis(250);

impl Network {
    /// Mines Bitcoin blocks, which leave the mempool alone if `empty`, and returns the new tip.
    pub fn mine(&self, count: u32, empty: bool) -> Result<BlockRef> {
        let bitcoin = self.bitcoin()?;
        let tip = if empty { bitcoin.mine_empty(count) } else { bitcoin.mine(count) }?;
        self.await_bitcoin_views().map(|()| tip)
    }

    /// Replaces the last `depth` Bitcoin blocks with one more, all empty, and returns the new tip.
    pub fn reorg(&self, depth: u32) -> Result<BlockRef> {
        let tip = self.bitcoin()?.reorg(depth, self.start_height()?)?;
        self.await_bitcoin_views().map(|()| tip)
    }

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

    /// Pays from the faucet. The payment waits in the mempool for the next block.
    pub fn fund(&self, address: &Address, value: Amount) -> Result<Txid> {
        self.bitcoin()?.pay(vec![TxOut { value, script_pubkey: address.script_pubkey() }])
    }

    /// Mines at a steady rate and keeps Bitcoin's mock time current, until it is interrupted. It
    /// carries on when Bitcoin restarts.
    pub fn run_miner(&self) {
        let mut last_block = Instant::now();
        while !self.host.interrupt.is_cancelled() {
            thread::sleep(CLOCK_INTERVAL);
            if last_block.elapsed() < MINING_INTERVAL {
                self.update_mock_time();
                continue;
            }
            last_block = Instant::now();
            match self.bitcoin().and_then(|bitcoin| bitcoin.mine(1)) {
                Ok(tip) => tracing::info!(height = tip.height, "mined a Bitcoin block"),
                Err(error) => tracing::warn!("cannot mine: {error:#}"),
            }
        }
    }

    /// Waits until every running node has seen Bitcoin's tip. A node learns of Bitcoin from its
    /// anchor, so one whose anchor is stopped is not waited for.
    pub(crate) fn await_bitcoin_views(&self) -> Result<()> {
        let bitcoin = self.bitcoin()?;
        for node in self.running_nodes()? {
            let seen = self.host.retry().until(|| {
                let listens = node.runs(Role::Node)? && node.runs(Role::Anchor)?;
                if listens { node.check_bitcoin_view(&bitcoin) } else { Ok(()) }
            });
            seen.context("Bitcoin has moved on, but not every node has followed")?;
        }
        Ok(())
    }

    /// Fails unless the Bitcoin wallets of the running services have read every block.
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
