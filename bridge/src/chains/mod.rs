//! The bridge's connections to the two chains, and its two wallets.
//!
//! Each thing that every swap needs to know (a tip, the fee estimate, a wallet's state) is read by
//! one task and published through a [`Poller`](crate::poller::Poller). A call that hangs therefore
//! stops only that task, and a flood of requests costs one further call.

pub mod bitcoind;
pub mod btc_payments;
pub mod btc_wallet;
pub mod coin_wallet;
mod error;
pub mod node;
#[cfg(test)]
mod scripted_core;
pub mod watches;

use std::sync::Arc;
use std::time::{Duration, Instant};

use pulsar_host::Clock;
use pulsar_mainchain::BlockRef;
use tokio::task::JoinSet;

use self::bitcoind::Bitcoind;
use self::btc_wallet::BtcWallet;
use self::coin_wallet::CoinWallet;
pub use self::error::{Error, Obstacle};
use self::node::Node;
use self::watches::Watches;
use crate::terms::Flow;

/// A wallet that has been catching up for longer is reported, and no command waits for it.
const WALLET_WAIT: Duration = Duration::from_secs(20);

pub struct Chains {
    pub bitcoind: Arc<Bitcoind>,
    pub btc_wallet: BtcWallet,
    pub watches: Watches,
    pub node: Node,
    pub coin_wallet: CoinWallet,
    pub clock: Clock,
}

/// The tips of Core, the BTC wallet and the node. While they stand, no confirmation changes.
pub type Tips = (Option<BlockRef>, Option<BlockRef>, Option<String>);

impl Chains {
    /// Starts the tasks that answer the pollers.
    pub fn spawn_pollers(self: &Arc<Self>, tasks: &mut JoinSet<()>) {
        self.repeat(tasks, async |chains| chains.bitcoind.poll_tip(|| chains.now()).await);
        self.repeat(tasks, async |chains| chains.bitcoind.poll_estimate().await);
        self.repeat(tasks, async |chains| chains.btc_wallet.poll().await);
        self.repeat(tasks, async |chains| chains.node.poll(|| chains.now()).await);
        self.repeat(tasks, async |chains| chains.coin_wallet.poll().await);
    }

    fn repeat<F: Future<Output = ()> + Send>(
        self: &Arc<Self>,
        tasks: &mut JoinSet<()>,
        poll: impl Fn(Arc<Self>) -> F + Send + 'static,
    ) {
        let chains = self.clone();
        tasks.spawn(async move {
            loop {
                poll(chains.clone()).await;
            }
        });
    }

    /// Asks for both tips and for a sync of the BTC wallet, without waiting.
    pub fn request(&self, asked: Instant) {
        self.node.view.request(asked);
        self.bitcoind.view.request(asked);
        self.btc_wallet.view.request(asked);
    }

    /// Waits until both tips and the BTC wallet have been read after `asked`.
    pub async fn refresh(&self, asked: Instant) {
        self.request(asked);
        self.node.view_since(asked).await.ok();
        self.btc_wallet.view.since(asked).await;
        // The node may have heard of a block that came just after Core was asked.
        if self.node_bitcoin_height() > self.core_height() {
            self.bitcoind.view.since(Instant::now()).await.ok();
        }
    }

    /// The same for one of the owner's commands, so that its answer is never behind a block. It
    /// also waits for a wallet that has only begun to catch up.
    pub async fn catch_up(&self) {
        loop {
            self.refresh(Instant::now()).await;
            let since = self.btc_wallet.view.latest().catching_up_since;
            if since.is_none_or(|since| since.elapsed() > WALLET_WAIT) {
                return;
            }
            tokio::time::sleep(self.poll_interval()).await;
        }
    }

    /// Why nothing should be locked or revealed now.
    pub fn obstacles(&self) -> impl Iterator<Item = Obstacle> {
        let core = self.bitcoind.view.latest().map_or_else(Some, |view| {
            let behind = view.is_behind(self.node_bitcoin_height());
            view.obstacle.or(behind.then(|| Obstacle::passing("Bitcoin Core is behind")))
        });
        let node = self.node.view.latest();
        let node = node.map_or_else(Some, |view| view.obstacle(self.core_has(view.bitcoin_tip)));
        [core, self.btc_wallet.view.latest().obstacle, node].into_iter().flatten()
    }

    /// Whether `block` is Core's tip or the block before it.
    pub fn core_has(&self, block: BlockRef) -> bool {
        self.bitcoind.view.latest().is_ok_and(|view| view.agrees_with(block))
    }

    /// The greatest Bitcoin height that either chain shows.
    pub fn height(&self) -> u32 {
        self.core_height().max(self.node_bitcoin_height())
    }

    fn core_height(&self) -> u32 {
        self.bitcoind.view.latest().map_or(0, |view| view.tip().height)
    }

    pub fn node_bitcoin_height(&self) -> u32 {
        self.node.view.latest().map_or(0, |view| view.bitcoin_tip.height)
    }

    /// Whether the first lock of a swap with this flow could be released now.
    pub fn takes_releases(&self, flow: Flow) -> bool {
        flow == Flow::PayFirst || self.node.view.latest().is_ok_and(|view| view.takes_releases)
    }

    pub fn tips(&self) -> Tips {
        let (core, node) = (self.bitcoind.view.latest().ok(), self.node.view.latest().ok());
        (core.map(|view| view.tip()), self.btc_wallet.view.latest().synced_to, node.map(|v| v.tip))
    }

    /// A clock that cannot be read makes both chains look stale and every quote expired.
    pub fn now(&self) -> u64 {
        self.clock.now().unwrap_or(u64::MAX)
    }

    pub fn poll_interval(&self) -> Duration {
        Duration::from_millis(if self.node.network.is_regtest() { 250 } else { 2_000 })
    }
}
