//! Reading the Bitcoin leg. Every call blocks.

use std::collections::BTreeMap;
use std::time::Instant;

use bitcoin::policy::MAX_STANDARD_TX_WEIGHT;
use bitcoin::{Address, Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxIn};
use pulsar_mainchain::{
    BlockRef, Broadcast, ChainStatus, Client, Payment, PaymentRequest, PaymentState, Wallet,
    WalletError,
};

use super::btc_spend::LastOffer;
use super::shortlist::{Candidate, shortlist};
use super::{Error, Seen, Watches};
use crate::config::Config;
use crate::htlc;
use crate::machine::Swap;
use crate::observation::{Depth, Funding, Leg, Lock, Path};
use crate::obstacle::Obstacle;
use crate::store::Record;
use crate::terms::{Role, SwapId};

/// A smaller output to a swap's script could not pay for its own refund.
const NEGLIGIBLE: Amount = Amount::from_sat(2_000);

/// A Core that has just been woken does not know that it is behind, but its tip's age shows it.
const STALE_SECONDS: u64 = 90 * 60;

/// Starts the wallet's label for the payment of a lock.
pub(super) const LABEL_PREFIX: &str = "swap/";

/// Bitcoin Core, and the participant's BTC wallet.
pub struct Btc {
    pub core: Client,
    pub network: bitcoin::Network,
    pub(super) wallet: Wallet,
    pub(super) floor: FeeRate,
    pub(super) cap: FeeRate,
    /// As of the last refresh. An error says why Core cannot be read.
    pub view: Result<View, String>,
    pub watches: Watches,
    pub(super) offers: BTreeMap<(SwapId, OutPoint), LastOffer>,
    /// Why nothing should be locked or revealed on this view. Refunds go out all the same.
    core_obstacle: Option<Obstacle>,
    /// Why the wallet is not at Core's tip. Claims and refunds need nothing from it.
    pub wallet_obstacle: Option<Obstacle>,
    /// Since when the wallet has been catching up, with nothing wrong.
    pub catching_up_since: Option<Instant>,
}

#[derive(Clone, Copy)]
pub struct View {
    pub tip: BlockRef,
    /// The tip's time. An idle regtest chain is not stale, so it has none.
    time: Option<u64>,
    /// Core knows of blocks beyond its tip.
    pub expects_blocks: bool,
}

/// How a lock is opened, how firmly, and by which transaction if we know it.
type Spend = (Path, Depth, Option<String>);

impl Btc {
    pub fn new(
        core: Client,
        network: bitcoin::Network,
        wallet: Wallet,
        watches: Watches,
        config: &Config,
    ) -> Self {
        let unreached = "Bitcoin Core has not been reached yet";
        let cap = FeeRate::from_sat_per_vb_u32(config.max_sats_per_vbyte);
        Self {
            core,
            network,
            wallet: wallet.outbidding_up_to(cap),
            floor: FeeRate::from_sat_per_vb_u32(config.min_sats_per_vbyte),
            cap,
            view: Err(unreached.into()),
            watches,
            offers: BTreeMap::new(),
            core_obstacle: Some(Obstacle::passing(unreached)),
            wallet_obstacle: None,
            catching_up_since: None,
        }
    }

    pub fn refresh(&mut self, now: u64) {
        match self.core.chain_status() {
            Ok(status) if !status.info.syncing => self.read_view(status, now),
            Ok(_) => {
                self.lose_view(Obstacle::passing("Bitcoin Core is still downloading the chain"))
            }
            Err(error) => self.lose_view(Obstacle::lasting(error)),
        }
        let catching_up = self.wallet_obstacle.as_ref().is_some_and(|obstacle| !obstacle.lasts);
        self.catching_up_since =
            catching_up.then(|| self.catching_up_since.unwrap_or_else(Instant::now));
    }

    fn lose_view(&mut self, obstacle: Obstacle) {
        self.view = Err(obstacle.cause.clone());
        (self.core_obstacle, self.wallet_obstacle) = (Some(obstacle), None);
    }

    fn read_view(&mut self, status: ChainStatus, now: u64) {
        let tip = status.info.tip;
        let time = self.time_of(tip);
        let known_time = time.as_ref().ok().copied().flatten();
        self.core_obstacle = if let Err(error) = self.core.check_calls().and(time) {
            Some(Obstacle::lasting(error))
        } else if status.lags() {
            Some(Obstacle::passing("Bitcoin Core is behind its headers"))
        } else if known_time.is_some_and(|time| now.saturating_sub(time) > STALE_SECONDS) {
            Some(Obstacle::passing("Bitcoin Core has had no block for 90 minutes"))
        } else {
            None
        };
        self.wallet_obstacle = match self.wallet.sync(&self.core) {
            Ok(true) => None,
            Ok(false) => Some(Obstacle::passing("the BTC wallet is catching up")),
            Err(WalletError::Core(error)) if error.is_scan_in_progress() => {
                Some(Obstacle::passing(format!("the BTC wallet is waiting: {error}")))
            }
            Err(error) => Some(Obstacle::lasting(format!("cannot update the BTC wallet: {error}"))),
        };
        self.view = Ok(View { tip, time: known_time, expects_blocks: status.info.expects_blocks });
    }

    fn time_of(&self, tip: BlockRef) -> Result<Option<u64>, pulsar_mainchain::Error> {
        Ok(match self.view {
            _ if self.network == bitcoin::Network::Regtest => None,
            Ok(view) if view.tip == tip && view.time.is_some() => view.time,
            _ => Some(self.core.block_time(tip.hash)?),
        })
    }

    /// Why nothing should be committed on this view, if the node has seen Bitcoin reach `known`.
    pub fn obstacle(&self, known: u32) -> Option<Obstacle> {
        let behind = || self.is_behind(known).then(|| Obstacle::passing("Bitcoin Core is behind"));
        self.core_obstacle.clone().or_else(behind)
    }

    /// What needs the operator, and does not keep a swap from starting.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let obstacle = self.wallet_obstacle.as_ref().map_or("", |obstacle| &obstacle.cause);
        let mut warnings = self.wallet.warnings();
        warnings.retain(|warning| !obstacle.ends_with(warning));
        warnings.into_iter().chain(self.payment_warnings()).chain(self.watches.warning.clone())
    }

    /// Whether Core is over a block short of the height that the node has seen.
    pub fn is_behind(&self, known: u32) -> bool {
        self.height() + 1 < known
    }

    pub fn height(&self) -> u32 {
        self.view.as_ref().map_or(0, |view| view.tip.height)
    }

    /// The height up to which a swap's blocks are read. It can be above the view's.
    pub fn height_for(&self, id: SwapId) -> u32 {
        self.watches.tip(id).map_or(self.height(), |tip| tip.height)
    }

    /// Reads new blocks once for all swaps, and saves how far they are.
    pub fn read_blocks(&mut self) {
        if let Ok(View { tip, .. }) = self.view {
            self.watches.read_blocks(&self.core, tip);
            self.watches.save();
        }
    }

    /// Locks are found by script in blocks, so it matters neither who sent one nor under which id.
    pub fn observe(&mut self, record: &Record, known: u32) -> Result<Seen<OutPoint>, Error> {
        let tip = self.view.clone().map_err(Error::Other)?.tip;
        let (offer, buying) = (&record.swap.terms.offer, record.swap.role == Role::Buyer);
        // Only a buyer pays from the wallet.
        let current = self.obstacle(known).is_none() && !(buying && self.wallet_obstacle.is_some());
        let payment = self.wallet.payment(&label(record.id()));
        let (core, watch) = (&self.core, self.watches.of(record)?);
        let paying = payment.as_ref().filter(|paid| pays(&paid.transaction, watch.blocks.script()));
        let own_lock = paying.map(|payment| OutPoint::new(payment.transaction.compute_txid(), 0));

        if !record.swap.state.is_final() {
            watch.retry_if_gap_is_readable(core);
        }
        watch.sync(core, tip)?;
        let sighted =
            record.bitcoin.lock_txid.iter().filter(|_| record.bitcoin.lock_confirmations > 0);
        let confirmed = paying.filter(|paid| matches!(paid.state, PaymentState::Confirmed(_)));
        let mined = sighted.filter_map(|txid| txid.parse().ok());
        let mined = mined.chain(confirmed.map(|paid| paid.transaction.compute_txid()));
        let mut doubt = watch.fill_gap(core, mined, offer.sats);
        watch.sync(core, tip)?;

        let height = watch.blocks.tip().unwrap_or(tip).height;
        let depth = |at: u32| (height + 1).saturating_sub(at);
        let mut seen =
            Seen::new(height >= offer.bitcoin_refund_height, current && height == tip.height);
        let spend_by = |tx: &Transaction, lock, depth| -> Spend {
            (path_in(tx, lock, record), depth, Some(tx.compute_txid().to_string()))
        };
        let in_mempool = |lock| -> Result<_, Error> {
            Ok(core.mempool_spender(lock)?.map(|tx| spend_by(&tx, lock, Depth::Mempool)))
        };
        let outputs = watch.blocks.outputs().iter().filter(|output| output.value >= NEGLIGIBLE);
        let candidates = outputs.map(|output| Candidate {
            amount: output.value.to_sat(),
            open: output.spend.is_none(),
            paid_by_us: Some(output.outpoint) == own_lock,
            output: output.clone(),
        });
        for output in shortlist(candidates, offer.sats, buying) {
            let (lock, lock_depth) = (output.outpoint, Depth::Blocks(depth(output.height)));
            let spend = match &output.spend {
                Some((tx, at)) => Some(spend_by(tx, lock, Depth::Blocks(depth(*at)))),
                None => match watch.spend_in_gap(core, &output, record) {
                    Ok(None) => in_mempool(lock)?,
                    Ok(Some(path)) => Some((path, lock_depth, record.bitcoin.spend_txid.clone())),
                    Err(error) => {
                        doubt = Some(error);
                        continue;
                    }
                },
            };
            seen.add(lock, output.value.to_sat(), lock_depth, spend);
        }

        if let Some(Payment { state, transaction, .. }) = payment {
            // The blocks may be ahead of the wallet.
            let in_block = own_lock.is_some_and(|lock| seen.outpoints.contains(&lock));
            let funding = match state {
                _ if in_block => Funding::Mined,
                PaymentState::Pending => Funding::Pending,
                PaymentState::Confirmed(_) if own_lock.is_some() => Funding::Mined,
                PaymentState::Confirmed(at) => Funding::Displaced(depth(at)),
                // A wallet that is behind, or half restored, may not know the payment's own coins.
                PaymentState::Unfunded
                    if self.wallet_obstacle.is_some() || can_confirm(core, &transaction) =>
                {
                    Funding::Pending
                }
                PaymentState::Unfunded => Funding::Displaced(u32::MAX),
            };
            seen.leg.funding = Some(funding);
            seen.funding_txid = own_lock.map(|lock| lock.txid.to_string());
            // A claim of our unconfirmed lock would pin it in the mempool, but it shows the secret.
            if let Some(lock) = own_lock.filter(|_| funding == Funding::Pending)
                && let Some(spend) = in_mempool(lock)?
            {
                seen.add(lock, offer.sats, Depth::Mempool, Some(spend));
            }
        }

        if seen.leg.funding.is_none() && seen.leg.locks.is_empty() && record.signed_lock.is_some() {
            // The wallet is out of order, and what it signed may still confirm.
            seen.leg.funding = Some(Funding::Pending);
        }

        // Half a picture serves to move money, but must not decide how the swap has ended.
        let may_move =
            seen.leg.funding == Some(Funding::Pending) || seen.leg.locks.iter().any(Lock::is_open);
        match doubt {
            Some(doubt) if !may_move => Err(doubt),
            doubt => {
                seen.leg.current &= doubt.is_none();
                Ok(Seen { problem: doubt, ..seen })
            }
        }
    }

    /// Fails if a buyer may have paid a lock that the seller has claimed in blocks that Core lacks.
    /// Nothing then shows that lock, and the swap would seem never to have been funded.
    pub fn check_for_unseen_claim(&mut self, record: &Record, leg: &Leg) -> Result<(), Error> {
        let Swap { role, state, may_fund, learned, .. } = record.swap;
        let may_have_paid = role == Role::Buyer && !may_fund && !state.is_final();
        if may_have_paid && learned.is_none() && leg.locks.is_empty() && leg.funding.is_none() {
            self.watches.of(record)?.require_every_block()?;
        }
        Ok(())
    }

    /// Stops watching for a swap, and frees the wallet of its payment.
    pub fn forget(&mut self, id: SwapId) -> Result<(), Error> {
        if self.wallet.payment(&label(id)).is_some() {
            self.wallet.forget(&label(id))?;
        }
        self.watches.remove(id);
        self.offers.retain(|(swap, _), _| *swap != id);
        Ok(())
    }

    /// Where the proceeds of a sale are to go.
    pub fn parse_payout(&self, text: &str) -> Result<Address, String> {
        let request = PaymentRequest::parse(text).map_err(|error| error.to_string())?;
        if request.amount.is_some() {
            return Err("a swap cannot pay a URI's exact amount; give its address alone".into());
        }
        request.address_on(self.network).map_err(|error| error.to_string())
    }
}

impl Seen<OutPoint> {
    fn add(&mut self, lock: OutPoint, amount: u64, depth: Depth, spend: Option<Spend>) {
        let (spend, spend_txid) = spend.map(|(path, depth, txid)| ((path, depth), txid)).unzip();
        self.leg.locks.push(Lock { amount, depth, spend });
        self.outpoints.push(lock);
        self.txids.push((lock.txid.to_string(), spend_txid.flatten()));
    }
}

/// Whether a transaction is small enough to relay, and Core shows all its inputs as unspent.
fn can_confirm(core: &Client, transaction: &Transaction) -> bool {
    let is_unspent =
        |input: &TxIn| matches!(core.unspent(input.previous_output, false), Ok(Some(_)));
    transaction.weight().to_wu() <= MAX_STANDARD_TX_WEIGHT.into()
        && transaction.input.iter().all(is_unspent)
}

pub(super) fn label(id: SwapId) -> String {
    format!("{LABEL_PREFIX}{id}")
}

pub(super) fn pays(transaction: &Transaction, script: &ScriptBuf) -> bool {
    transaction.output.first().is_some_and(|output| output.script_pubkey == *script)
}

pub(super) fn path_in(spend: &Transaction, lock: OutPoint, record: &Record) -> Path {
    let input = spend.input.iter().find(|input| input.previous_output == lock);
    input.map_or(Path::Refund, |input| htlc::path_of(&input.witness, &record.swap.terms.offer.hash))
}

pub(super) fn accepted(answer: Broadcast) -> Result<(), Error> {
    let reason = match &answer {
        Broadcast::Accepted => return Ok(()),
        Broadcast::FeeTooLow => return Err(Error::FeeTooLow),
        Broadcast::InputsMissing => "its input is spent",
        Broadcast::NotFinal => "its time lock has not passed",
        Broadcast::Refused(reason) => reason,
    };
    Err(Error::Other(format!("Bitcoin Core refused a transaction: {reason}")))
}

#[cfg(test)]
mod tests;
