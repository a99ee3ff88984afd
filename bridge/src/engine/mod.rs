//! Joins the state machine, the drivers and the store, and keeps every swap moving.

mod health;
mod maker;
mod report;
mod rescue;
mod search;
mod step;
mod taker;
mod vetting;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pulsar_consensus::Network;
use pulsar_host::{Clock, system_time};
use tokio::sync::{Mutex, MutexGuard, watch};
use tokio::task::block_in_place;

pub use self::maker::Maker;
pub use self::search::search_chains;
use self::step::Pass;
pub use self::taker::{Taker, quote, start};
use crate::config::Config;
use crate::driver::{Btc, Coins, Error};
use crate::htlc::Htlc;
use crate::keys::Keys;
use crate::store::{Record, Store};
use crate::terms::{Safety, SwapId};

/// How far below the tip the search for a new swap's Bitcoin lock starts, in case of a reorg.
const REORG_ROOM: u32 = 12;

/// A wallet that has been catching up for longer is reported, and no command waits for it.
const WALLET_WAIT: Duration = Duration::from_secs(20);

/// One lock guards all of a bridge, so no two swaps or payments can pick the same coin.
pub type Shared = Arc<Mutex<Engine>>;

pub struct Engine {
    pub dir: PathBuf,
    pub config: Config,
    pub network: Network,
    pub clock: Clock,
    pub keys: Arc<Keys>,
    pub store: Store,
    pub btc: Btc,
    pub coins: Coins,
    pub maker: Maker,
    pub taker: Taker,
    /// The system time of the last refresh.
    pub refreshed: Duration,
    pub passes: BTreeMap<SwapId, Pass>,
    /// Why the wallet's own pending payments could not be sent again.
    pub payment_problem: Option<String>,
    /// What is wrong with the files of the private API. Its server logs that itself.
    pub server_warnings: watch::Receiver<Vec<String>>,
    /// The obstacles and warnings that stand, and that the log has named.
    pub logged: BTreeSet<String>,
}

type Tips = (Option<pulsar_mainchain::BlockRef>, Option<String>);

/// Polls both chains and moves every swap on, for ever.
pub async fn run(engine: Shared) -> std::convert::Infallible {
    let mut pushed_at = None;
    loop {
        let (due, interval) = {
            let engine = &mut *engine.lock().await;
            engine.refresh().await;
            block_in_place(|| engine.btc.read_blocks());
            (engine.due(), engine.poll_interval())
        };
        // Swaps keep the lock for as long as they waited for it, so quotes cannot starve them.
        let mut due = due.into_iter();
        while due.len() > 0 {
            let asked = Instant::now();
            let mut engine = engine.lock().await;
            let until = Instant::now() + asked.elapsed();
            for id in due.by_ref() {
                engine.advance(id).await;
                if Instant::now() >= until {
                    break;
                }
            }
        }
        // The wallet's own payments have no deadline, so they come last.
        {
            let engine = &mut *engine.lock().await;
            let tip = engine.tips().0;
            if tip.is_some() && (tip != pushed_at || engine.payment_problem.is_some()) {
                let failure = block_in_place(|| engine.btc.push_payments()).err();
                engine.payment_problem =
                    failure.map(|error| format!("cannot send a pending BTC payment: {error}"));
                pushed_at = tip;
            }
        }
        tokio::time::sleep(interval).await;
    }
}

/// The engine for one of the owner's commands, with both chains just read. It waits for a wallet
/// that has only begun to catch up, and swaps move on meanwhile.
pub async fn fresh(engine: &Shared) -> MutexGuard<'_, Engine> {
    loop {
        let mut engine = engine.lock().await;
        engine.refresh().await;
        if engine.btc.catching_up_since.is_none_or(|since| since.elapsed() > WALLET_WAIT) {
            return engine;
        }
        let interval = engine.poll_interval();
        drop(engine);
        tokio::time::sleep(interval).await;
    }
}

impl Engine {
    /// Reads the tips of both chains.
    pub async fn refresh(&mut self) {
        let now = self.now();
        block_in_place(|| self.btc.refresh(now));
        self.refreshed = system_time();
        self.coins.refresh(now, &self.btc).await;
        self.log_health();
    }

    /// The lowest block in which the Bitcoin lock of a swap agreed now can turn up.
    fn first_height(&self) -> u32 {
        self.height().saturating_sub(REORG_ROOM)
    }

    /// Saves a new or changed record, and acts on it at once.
    async fn commit(&mut self, record: &Record) -> Result<(), Error> {
        Htlc::new(&record.swap.terms)?;
        block_in_place(|| self.store.save(record))?;
        self.passes.remove(&record.id());
        self.advance(record.id()).await;
        Ok(())
    }

    fn safety(&self, sats: u64) -> Safety {
        self.config.safety(self.network.is_regtest(), sats)
    }

    fn height(&self) -> u32 {
        self.btc.height().max(self.coins.bitcoin_height())
    }

    fn tips(&self) -> Tips {
        (self.btc.view.as_ref().ok().map(|view| view.tip), self.coins.tip_id())
    }

    /// A clock that cannot be read makes both chains look stale and every quote expired.
    fn now(&self) -> u64 {
        self.clock.now().unwrap_or(u64::MAX)
    }

    fn poll_interval(&self) -> Duration {
        Duration::from_millis(if self.network.is_regtest() { 250 } else { 2_000 })
    }
}
