//! The Bitcoin leg. Every call blocks.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use bitcoin::{Address, Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut};
use pulsar_mainchain::{BlockRef, Broadcast, Client, PaymentState, ScriptWatch, Wallet};
use secp256k1::Keypair;
use serde::Deserialize;
use serde_json::json;

use super::shortlist::{Candidate, shortlist};
use super::{Error, Seen};
use crate::config::Config;
use crate::escalation;
use crate::htlc::{self, Htlc, SPEND_VBYTES};
use crate::observation::{Depth, Funding, Lock, Path};
use crate::store::{Purpose, Record};
use crate::terms::{Role, SwapId};

/// A smaller output to a swap's script could not pay for its own refund.
const NEGLIGIBLE: Amount = Amount::from_sat(2_000);

/// A Core that has just been woken does not know that it is behind, but its tip's age shows it.
const STALE_SECONDS: u64 = 90 * 60;

/// Blocks within which a swap's transactions aim to confirm.
const FEE_TARGET: u16 = 2;

/// Bitcoin Core, and the participant's BTC wallet.
pub struct Btc {
    pub core: Client,
    pub network: bitcoin::Network,
    pub(super) wallet: Wallet,
    pub(super) floor: FeeRate,
    pub(super) cap: FeeRate,
    /// As of the last refresh. An error says why Core cannot be read.
    pub view: Result<View, String>,
    watches: Watches,
}

type Watches = BTreeMap<SwapId, (Htlc, ScriptWatch)>;

#[derive(Clone, Copy)]
pub struct View {
    pub tip: BlockRef,
    /// The tip's time. An idle regtest chain is not stale, so it has none.
    time: Option<u64>,
    stale: bool,
    pub wallet_synced: bool,
}

impl Btc {
    pub fn new(core: Client, network: bitcoin::Network, wallet: Wallet, config: &Config) -> Self {
        Self {
            core,
            network,
            wallet,
            floor: FeeRate::from_sat_per_vb_u32(config.min_sats_per_vbyte),
            cap: FeeRate::from_sat_per_vb_u32(config.max_sats_per_vbyte),
            view: Err("Bitcoin Core has not been reached yet".into()),
            watches: BTreeMap::new(),
        }
    }

    pub fn refresh(&mut self, now: u64) {
        self.view = self.read_view(now).map_err(|error| error.to_string());
    }

    fn read_view(&mut self, now: u64) -> Result<View, Error> {
        #[derive(Deserialize)]
        struct Header {
            time: u64,
        }
        let info = self.core.chain_info()?;
        if info.syncing {
            return Err(Error::Other("Bitcoin Core is still downloading the chain".into()));
        }
        let time = match self.view {
            Ok(view) if view.tip == info.tip => view.time,
            _ if self.network == bitcoin::Network::Regtest => None,
            _ => Some(self.core.call::<Header>("getblockheader", &[json!(info.tip.hash)])?.time),
        };
        // Claims and refunds need nothing from the wallet, so its troubles must not stop them.
        let wallet_synced = self.wallet.tip() == info.tip
            || self.wallet.sync(&self.core).unwrap_or_else(|error| {
                tracing::warn!("cannot update the BTC wallet: {error}");
                false
            });
        let stale = time.is_some_and(|time| now.saturating_sub(time) > STALE_SECONDS);
        Ok(View { tip: info.tip, time, stale, wallet_synced })
    }

    /// Why nothing should be committed on this view, if the node has seen Bitcoin reach `known`.
    pub fn obstacle(&self, known: u32) -> Option<String> {
        match &self.view {
            Err(cause) => Some(cause.clone()),
            Ok(view) if view.stale => Some("Bitcoin Core has had no block for 90 minutes".into()),
            Ok(_) if self.is_behind(known) => Some("Bitcoin Core is behind".into()),
            Ok(view) if !view.wallet_synced => Some("the BTC wallet is catching up".into()),
            Ok(_) => None,
        }
    }

    /// Whether Core is over a block short of the height that the node has seen.
    pub fn is_behind(&self, known: u32) -> bool {
        self.height() + 1 < known
    }

    pub fn height(&self) -> u32 {
        self.view.as_ref().map_or(0, |view| view.tip.height)
    }

    /// Reads new blocks once for many swaps. Whatever fails here, `observe` retries and reports.
    pub fn read_blocks<'a>(&mut self, records: impl Iterator<Item = &'a Record>) {
        let Ok(View { tip, .. }) = self.view else { return };
        for record in records {
            watch_for(&mut self.watches, record).ok();
        }
        let watches = self.watches.values_mut().map(|(_, watch)| watch);
        let mut behind = Vec::from_iter(watches.filter(|watch| watch.tip() != Some(tip)));
        ScriptWatch::sync_all(&mut behind, &self.core).ok();
    }

    /// Locks are found by script in blocks, so it matters neither who sent one nor under which id.
    pub fn observe(&mut self, record: &Record, known: u32) -> Result<Seen<OutPoint>, Error> {
        let tip = self.view.clone().map_err(Error::Other)?.tip;
        let current = self.obstacle(known).is_none();
        let (htlc, watch) = watch_for(&mut self.watches, record)?;
        if watch.tip() != Some(tip) && !watch.sync(&self.core)? {
            return Err(Error::Other("still reading Bitcoin's blocks".into()));
        }
        let height = watch.tip().unwrap_or(tip).height;
        let depth = |at: u32| (height + 1).saturating_sub(at);
        let offer = &record.swap.terms.offer;
        let mut seen =
            Seen::new(height >= offer.bitcoin_refund_height, current && height == tip.height);

        let in_mempool = |lock| -> Result<_, Error> {
            Ok(self.core.mempool_spender(lock)?.map(|tx| (Arc::new(tx), Depth::Mempool)))
        };
        let payment = self.wallet.payment(&label(record.id()));
        let own_txid = payment.as_ref().map(|payment| payment.transaction.compute_txid());
        let outputs = watch.outputs().iter().filter(|output| output.value >= NEGLIGIBLE);
        let candidates = outputs.map(|output| Candidate {
            amount: output.value.to_sat(),
            open: output.spend.is_none(),
            paid_by_us: Some(output.outpoint.txid) == own_txid,
            output,
        });
        for output in shortlist(candidates, offer.sats, record.swap.role == Role::Buyer) {
            let spend = match &output.spend {
                Some((tx, at)) => Some((tx.clone(), Depth::Blocks(depth(*at)))),
                None => in_mempool(output.outpoint)?,
            };
            let depth = Depth::Blocks(depth(output.height));
            seen.add(record, output.outpoint, output.value.to_sat(), depth, spend);
        }

        let Some(payment) = payment else { return Ok(seen) };
        let lock = OutPoint::new(payment.transaction.compute_txid(), 0);
        let pays_lock = pays(&payment.transaction, &htlc.script());
        seen.funding_txid = pays_lock.then(|| lock.txid.to_string());
        seen.leg.funding = Some(match payment.state {
            PaymentState::Pending => Funding::Pending,
            PaymentState::Confirmed(_) if pays_lock => Funding::Mined,
            PaymentState::Confirmed(at) => Funding::Displaced(depth(at)),
            PaymentState::Unfunded => Funding::Displaced(u32::MAX),
        });
        // A claim of our unconfirmed lock would pin it in the mempool, but it shows the secret.
        if payment.state == PaymentState::Pending
            && pays_lock
            && !seen.outpoints.contains(&lock)
            && let Some(spend) = in_mempool(lock)?
        {
            seen.add(record, lock, offer.sats, Depth::Mempool, Some(spend));
        }
        Ok(seen)
    }

    /// Stops watching for a swap, and frees the wallet of its payment.
    pub fn forget(&mut self, id: SwapId) -> Result<(), Error> {
        self.unwatch(id);
        if self.wallet.payment(&label(id)).is_some() {
            self.wallet.forget(&label(id))?;
        }
        Ok(())
    }

    /// Makes the next observation start afresh from the record.
    pub fn unwatch(&mut self, id: SwapId) {
        self.watches.remove(&id);
    }

    /// Today's rate for a swap's transactions.
    pub fn fee_rate(&self) -> Result<FeeRate, Error> {
        Ok(self.core.fee_rate(FEE_TARGET, self.floor, self.cap)?)
    }

    /// Whether today's fee is within the cap, and leaves room to double within half of the lock.
    pub fn can_afford_spend(&self, sats: u64) -> Result<bool, Error> {
        let rate = self.core.fee_rate(FEE_TARGET, self.floor, FeeRate::MAX)?;
        Ok(rate <= self.cap && htlc::spend_fee(rate) <= sats / 4)
    }

    /// Signs and saves the payment of our lock, without sending it.
    pub fn sign_funding(&mut self, record: &Record) -> Result<(), Error> {
        let value = Amount::from_sat(record.swap.terms.offer.sats);
        let lock = TxOut { value, script_pubkey: Htlc::new(&record.swap.terms)?.script() };
        let rate = self.fee_rate()?;
        self.wallet.pay(&self.core, &label(record.id()), &[lock], rate, value / 4)?;
        Ok(())
    }

    /// Sends that payment. Nothing is at risk while it waits, so its fee climbs only fourfold.
    pub fn fund(&mut self, record: &Record) -> Result<(), Error> {
        let (offer, safety) = (&record.swap.terms.offer, &record.swap.safety);
        let deadline = offer.bitcoin_refund_height.saturating_sub(2 * safety.margin);
        let rate = self.urgent_rate(record, Purpose::Fund, deadline, 4)?;
        let max_fee = Amount::from_sat(offer.sats / 4);
        accepted(self.wallet.push(&self.core, &label(record.id()), rate, max_fee)?)
    }

    /// Replaces that payment with one to ourselves.
    pub fn revoke(&mut self, record: &Record) -> Result<(), Error> {
        let (offer, label) = (&record.swap.terms.offer, label(record.id()));
        let rate =
            self.urgent_rate(record, Purpose::Revoke, offer.bitcoin_refund_height, u64::MAX)?;
        let max_fee = Amount::from_sat(offer.sats / 2);
        let rate = rate.min(FeeRate::from_sat_per_kwu(max_fee.to_sat() / SPEND_VBYTES * 250));
        let script = Htlc::new(&record.swap.terms)?.script();
        if self.wallet.payment(&label).is_some_and(|payment| pays(&payment.transaction, &script)) {
            self.wallet.pay(&self.core, &label, &[], rate, max_fee)?;
        }
        accepted(self.wallet.push(&self.core, &label, rate, max_fee)?)
    }

    /// Claims or refunds a lock, outbidding whatever spends it in the mempool.
    pub fn spend(
        &mut self,
        record: &Record,
        path: Path,
        (lock, sats): (OutPoint, u64),
        signer: &Keypair,
    ) -> Result<(), Error> {
        let (offer, margin) = (&record.swap.terms.offer, record.swap.safety.margin);
        let (purpose, deadline) = match path {
            Path::Claim(_) => (Purpose::Claim, offer.bitcoin_refund_height),
            Path::Refund => (Purpose::Refund, offer.pulsar_refund_height.saturating_sub(margin)),
        };
        let script_pubkey = match record.payout.as_deref().filter(|_| purpose == Purpose::Claim) {
            Some(address) => self.parse_address(address).map_err(Error::Other)?.script_pubkey(),
            None => self.wallet.address().script_pubkey(),
        };
        let htlc = Htlc::new(&record.swap.terms)?;
        let paying = |fee: u64| {
            let value = Amount::from_sat(sats.saturating_sub(fee));
            let payout = TxOut { value, script_pubkey: script_pubkey.clone() };
            htlc.spend(path, (lock, sats), payout, signer)
        };
        let ceiling = sats / 2;
        let rate = self.urgent_rate(record, purpose, deadline, u64::MAX)?;
        let wanted = htlc::spend_fee(rate).min(ceiling);
        let fee = self.core.required_fee(&paying(wanted)?, FeeRate::ZERO)?.to_sat().max(wanted);

        let ours = self.core.mempool_spender(lock)?.filter(|tx| path_in(tx, lock, record) == path);
        let paid = |tx: &Transaction| {
            tx.output.iter().fold(sats, |left, output| left.saturating_sub(output.value.to_sat()))
        };
        let transaction = match ours {
            Some(ours) if wanted <= paid(&ours) || fee > ceiling => ours,
            _ => paying(fee.min(ceiling))?,
        };
        accepted(self.core.broadcast(&transaction)?)
    }

    pub fn parse_address(&self, text: &str) -> Result<Address, String> {
        let address: Address<_> = text.trim().parse().map_err(|_| {
            "not a Bitcoin address: it is mistyped, cut short or of another chain; copy it again"
        })?;
        address.require_network(self.network).map_err(|_| {
            format!(
                "this address is not for Bitcoin's {} network; ask for one that is",
                self.network
            )
        })
    }

    /// Climbs from today's rate, at the first attempt, to `factor` times that at the deadline.
    fn urgent_rate(
        &self,
        record: &Record,
        purpose: Purpose,
        deadline: u32,
        factor: u64,
    ) -> Result<FeeRate, Error> {
        let base = self.fee_rate()?.to_sat_per_kwu();
        let ceiling = base.saturating_mul(factor).min(self.cap.to_sat_per_kwu());
        let first = record.waiting_since.get(&purpose).and_then(|&first| u32::try_from(first).ok());
        let first = first.unwrap_or(self.height());
        let (waited, window) =
            (self.height().saturating_sub(first), deadline.saturating_sub(first));
        Ok(FeeRate::from_sat_per_kwu(escalation::fee(base, ceiling, waited, window)))
    }
}

impl Seen<OutPoint> {
    fn add(
        &mut self,
        record: &Record,
        lock: OutPoint,
        amount: u64,
        depth: Depth,
        spend: Option<(Arc<Transaction>, Depth)>,
    ) {
        let spend_txid = spend.as_ref().map(|(tx, _)| tx.compute_txid().to_string());
        let spend = spend.map(|(tx, depth)| (path_in(&tx, lock, record), depth));
        self.leg.locks.push(Lock { amount, depth, spend });
        self.outpoints.push(lock);
        self.txids.push((lock.txid.to_string(), spend_txid));
    }
}

fn watch_for<'a>(
    watches: &'a mut Watches,
    record: &Record,
) -> Result<&'a mut (Htlc, ScriptWatch), Error> {
    Ok(match watches.entry(record.id()) {
        Entry::Occupied(entry) => entry.into_mut(),
        Entry::Vacant(entry) => {
            let htlc = Htlc::new(&record.swap.terms)?;
            let watch = ScriptWatch::new(htlc.script(), record.first_height);
            entry.insert((htlc, watch))
        }
    })
}

fn label(id: SwapId) -> String {
    format!("swap/{id}")
}

fn pays(transaction: &Transaction, script: &ScriptBuf) -> bool {
    transaction.output.first().is_some_and(|output| output.script_pubkey == *script)
}

fn path_in(spend: &Transaction, lock: OutPoint, record: &Record) -> Path {
    let input = spend.input.iter().find(|input| input.previous_output == lock);
    input.map_or(Path::Refund, |input| htlc::path_of(&input.witness, &record.swap.terms.offer.hash))
}

pub(super) fn accepted(answer: Broadcast) -> Result<(), Error> {
    let reason = match &answer {
        Broadcast::Accepted => return Ok(()),
        Broadcast::FeeTooLow => "its fee is too low for now",
        Broadcast::InputsMissing => "its input is spent",
        Broadcast::NotFinal => "its time lock has not passed",
        Broadcast::Refused(reason) => reason,
    };
    Err(Error::Other(format!("Bitcoin Core refused a transaction: {reason}")))
}
