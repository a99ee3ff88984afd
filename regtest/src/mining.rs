//! Moving Bitcoin and the clock on, and waiting until the nodes have noticed.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bitcoin::{Address, Amount, TxOut, Txid};
use pulsar_mainchain::BlockRef;

use crate::Network;
use crate::service::Role;

/// The time between Bitcoin blocks on a network that runs by itself.
const MINING_INTERVAL: Duration = Duration::from_secs(5);
const CLOCK_INTERVAL: Duration = Duration::from_millis(250);

impl Network {
    /// Mines Bitcoin blocks, which leave the mempool alone if `empty`, and returns the new tip.
    pub fn mine(&self, count: u32, empty: bool) -> Result<BlockRef> {
        let bitcoin = self.bitcoin()?;
        let tip = if empty { bitcoin.mine_empty(count) } else { bitcoin.mine(count) }?;
        self.await_views().map(|()| tip)
    }

    /// Replaces the last `depth` Bitcoin blocks with one more, all empty, and returns the new tip.
    pub fn reorg(&self, depth: u32) -> Result<BlockRef> {
        let tip = self.bitcoin()?.reorg(depth, self.start_height()?)?;
        self.await_views().map(|()| tip)
    }

    /// Pays from the faucet. The payment waits in the mempool for the next block.
    pub fn fund(&self, address: &Address, value: Amount) -> Result<Txid> {
        self.bitcoin()?.pay(vec![TxOut { value, script_pubkey: address.script_pubkey() }])
    }

    /// Moves the clock ahead, and returns the time.
    pub fn advance_clock(&self, seconds: u32) -> Result<u64> {
        let later = |now: u64| now.saturating_add(seconds.into());
        let fits = u32::try_from(later(self.change_clock(|clock| clock)?)).is_ok();
        ensure!(fits, "Bitcoin's timestamps end in the year 2106; advance by less");
        let time = self.change_clock(|clock| clock.showing(later(clock.now())))?;
        self.tell_bitcoin_the_time();
        Ok(time)
    }

    /// Keeps Bitcoin's time and mines, until interrupted. It outlasts Bitcoin's restarts.
    pub fn run_miner(&self) {
        let mut last_block = Instant::now();
        while !self.host.interrupt.is_cancelled() {
            thread::sleep(CLOCK_INTERVAL);
            if last_block.elapsed() < MINING_INTERVAL {
                self.tell_bitcoin_the_time();
                continue;
            }
            last_block = Instant::now();
            match self.bitcoin().and_then(|bitcoin| bitcoin.mine(1)) {
                Ok(tip) => tracing::info!(height = tip.height, "mined a Bitcoin block"),
                Err(error) => tracing::warn!("cannot mine: {error:#}"),
            }
        }
    }

    /// Bitcoin may be stopped or stuck. It is told again when it starts, and before it mines.
    pub(crate) fn tell_bitcoin_the_time(&self) {
        self.bitcoin().and_then(|bitcoin| bitcoin.set_time()).ok();
    }

    /// Waits for every node that can hear of Bitcoin: one whose anchor is stopped cannot.
    pub(crate) fn await_views(&self) -> Result<()> {
        let bitcoin = self.bitcoin()?;
        for node in self.running_nodes()? {
            let seen = self.host.patience().until(|| {
                let listens = node.runs(Role::Node)? && node.runs(Role::Anchor)?;
                if listens { node.check_view(&bitcoin) } else { Ok(()) }
            });
            seen.context("Bitcoin has moved on, but not every node has followed")?;
        }
        Ok(())
    }
}
