//! Bitcoin Core's tip and its fee estimate. Each is polled by a task of its own, so that a slow
//! estimate does not hide a new block.

use std::time::{Duration, Instant};

use bitcoin::{Address, BlockHash, FeeRate, Network};
use pulsar_host::system_time;
use pulsar_mainchain::{BlockRef, ChainStatus, Client, PaymentRequest};
use tokio::sync::Semaphore;
use tokio::task::block_in_place;

use super::error::Obstacle;
use crate::machine::fees::FeeLimits;
use crate::poller::Poller;

/// A Core that has just been woken does not know that it is behind, but its tip's age shows it.
const STALE_SECONDS: u64 = 90 * 60;

/// Blocks within which a swap's transactions aim to confirm.
const FEE_TARGET: u16 = 2;

/// How many urgent swaps call Core at once, and again how many others. Core 28 turns callers away
/// once twenty are waiting.
const MAX_CALLERS: usize = 7;

pub struct Bitcoind {
    /// Every call blocks.
    pub client: Client,
    pub network: Network,
    pub limits: FeeLimits,
    /// An error says why Core cannot be read.
    pub view: Poller<Result<BitcoinView, Obstacle>>,
    /// At least the floor, but not held to the cap. `None` until Core has first been asked.
    pub estimate: Poller<Option<FeeRate>>,
    /// By whether the caller is urgent.
    callers: [Semaphore; 2],
}

#[derive(Clone)]
pub struct BitcoinView {
    pub status: ChainStatus,
    /// The system time at which Core was asked.
    pub read_at: Duration,
    /// Why nothing should be locked or revealed on this view. Refunds go out all the same.
    pub obstacle: Option<Obstacle>,
    parent: Option<BlockHash>,
    /// The tip's time. An idle regtest chain is not stale, so it has none.
    time: Option<u64>,
}

impl BitcoinView {
    pub fn tip(&self) -> BlockRef {
        self.status.info.tip
    }

    /// Whether `block` is Core's tip or the block before it.
    pub fn agrees_with(&self, block: BlockRef) -> bool {
        block == self.tip() || Some(block.hash) == self.parent
    }

    /// Whether Core is over a block short of the height that the node has seen.
    pub fn is_behind(&self, node_height: u32) -> bool {
        self.tip().height + 1 < node_height
    }
}

impl Bitcoind {
    pub fn new(client: Client, network: Network, limits: FeeLimits) -> Self {
        let view = Poller::new(Err(Obstacle::passing("Bitcoin Core has not been reached yet")));
        let callers = [MAX_CALLERS; 2].map(Semaphore::new);
        Self { client, network, limits, view, estimate: Poller::new(None), callers }
    }

    /// Makes one swap's blocking calls once it is their turn. Urgent calls have a queue of their
    /// own, so that the swaps which a stranger can open for free do not get ahead of a claim.
    pub async fn in_turn<T>(&self, is_urgent: bool, calls: impl FnOnce() -> T) -> T {
        let _permit = self.callers[usize::from(is_urgent)].acquire().await;
        block_in_place(calls)
    }

    /// Answers one request for the view. `now` reads the clock by which a tip is stale.
    pub async fn poll_tip(&self, now: impl Fn() -> u64) {
        let asked = self.view.requested().await;
        self.view.publish(asked, block_in_place(|| self.read_view(now())));
    }

    /// Answers one request for the estimate.
    pub async fn poll_estimate(&self) {
        let asked = self.estimate.requested().await;
        let estimate = || self.client.fee_rate(FEE_TARGET, self.limits.floor, FeeRate::MAX).ok();
        self.estimate.publish(asked, block_in_place(estimate));
    }

    /// The rate at which a swap's transactions start. It does not wait long for a slow estimate.
    pub async fn fee_rate(&self, asked: Instant) -> FeeRate {
        let estimate = self.estimate.since_or_latest(asked).await;
        estimate.unwrap_or(self.limits.floor).min(self.limits.cap)
    }

    fn read_view(&self, now: u64) -> Result<BitcoinView, Obstacle> {
        let read_at = system_time();
        let status = self.client.chain_status().map_err(Obstacle::lasting)?;
        if status.info.syncing {
            return Err(Obstacle::passing("Bitcoin Core is still downloading the chain"));
        }
        let tip = status.info.tip;
        let known = self.view.latest().ok().filter(|known| known.tip() == tip);
        let parent = known.as_ref().and_then(|known| known.parent);
        let parent = parent.or_else(|| self.client.block_hash(tip.height.checked_sub(1)?).ok()?);
        let dated = match known.and_then(|known| known.time) {
            None if self.network != Network::Regtest => self.client.block_time(tip.hash).map(Some),
            time => Ok(time),
        };
        let time = dated.as_ref().ok().copied().flatten();
        let obstacle = if let Err(error) = self.client.check_calls().and(dated) {
            Some(Obstacle::lasting(error))
        } else if status.lags() {
            Some(Obstacle::passing("Bitcoin Core is behind its headers"))
        } else if time.is_some_and(|time| now.saturating_sub(time) > STALE_SECONDS) {
            Some(Obstacle::passing("Bitcoin Core has had no block for 90 minutes"))
        } else {
            None
        };
        Ok(BitcoinView { status, read_at, obstacle, parent, time })
    }

    /// Reads the address to which the proceeds of a sale are to go.
    pub fn parse_payout(&self, text: &str) -> Result<Address, String> {
        let request = PaymentRequest::parse(text).map_err(|error| error.to_string())?;
        if request.amount.is_some() {
            return Err("a swap cannot pay a URI's exact amount; give its address alone".into());
        }
        request.address_on(self.network).map_err(|error| error.to_string())
    }
}

#[cfg(test)]
mod tests;
