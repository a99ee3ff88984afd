//! Reading a swap's Bitcoin leg. Locks are found by their script in blocks, so it matters neither
//! who sent one nor under which id.

use std::time::Duration;

use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn};
use pulsar_host::system_time;
use pulsar_mainchain::{BlockRef, Client, Payment, PaymentState, ScriptWatch};

use super::btc_gap::{Gap, missed_claim_advice};
use super::leg::Round;
use super::reading::Reading;
use crate::chains::Error;
use crate::chains::btc_wallet::label;
use crate::htlc::{self, Htlc};
use crate::machine::fees::Moment;
use crate::machine::reading::{BitcoinTips, OwnPayment};
use crate::machine::shortlist::{Candidate, is_worth_refunding, shortlist};
use crate::machine::{Depth, Funding, Leg, LockOutput, Path, Record, SignedLock, Transfer};
use crate::terms::{Chain, Flow};

/// How long a worker waits for the BTC wallet before it goes back to watching its lock.
pub const WALLET_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct BitcoinReader {
    /// The place and the amount of each lock of the last reading.
    pub locks: Vec<(OutPoint, u64)>,
    /// Where Core stood at that reading.
    pub moment: Moment,
    /// The next reading tries the blocks that Core lacked once more.
    pub retries_gap: bool,
    gap: Gap,
}

/// A lock's spend: its path, its depth, and its transaction's id if we know it.
type Spent = (Path, Depth, Option<String>);

impl BitcoinReader {
    pub async fn read(&mut self, round: Round<'_>) -> Result<Reading, Error> {
        let Round { chains, record, asked, .. } = round;
        chains.bitcoind.view.since(asked).await?;
        // Once our lock is in a block, the blocks alone tell all that a claim or a refund needs.
        if record.swap.role.pays_on() == Chain::Bitcoin && record.bitcoin.lock_confirmations == 0 {
            chains.btc_wallet.view.since_or_latest(asked).await;
        }
        let reinstated = reinstate_payment(round);
        let mut reading =
            chains.bitcoind.in_turn(record.is_urgent(), || self.read_leg(round)).await?;

        let (sats, is_second) = (
            record.swap.terms.offer.sats,
            record.swap.terms.offer.second_chain() == Chain::Bitcoin,
        );
        if is_second && record.swap.holds_secret() && reading.leg.principal(sats).is_some() {
            let problem = match chains.bitcoind.estimate.since_or_latest(asked).await {
                Some(rate) if chains.bitcoind.limits.can_afford_spend(rate, sats) => None,
                Some(_) => Some("Bitcoin's fees are too high to claim safely"),
                None => Some("Bitcoin Core has yet to give a fee estimate"),
            };
            reading.leg.fees_too_high = problem.is_some();
            reading.problem = reading.problem.or(problem.map(String::from));
        }
        reading.problem = reading.problem.or(reinstated.err().map(|error| error.to_string()));
        Ok(reading)
    }

    fn read_leg(&mut self, round: Round) -> Result<Reading, Error> {
        let Round { chains, record, .. } = round;
        // A block may have come during the wait for this turn.
        let view = chains.bitcoind.view.latest()?;
        let (core, offer) = (&chains.bitcoind.client, &record.swap.terms.offer);
        let (script, wallet) =
            (Htlc::new(&record.swap.terms)?.script(), chains.btc_wallet.view.latest());
        let payment = wallet.contents.payments.get(&record.id()).map(|(payment, _)| payment);
        // A payment that we have revoked pays ourselves instead.
        let paying = payment.filter(|payment| {
            payment.transaction.output.first().is_some_and(|paid| paid.script_pubkey == script)
        });
        let own_lock = paying.map(|payment| OutPoint::new(payment.transaction.compute_txid(), 0));
        let watch = self.read_blocks(round, &script, view.tip(), paying)?;
        let mut doubt = watch.gap().and_then(|gap| self.gap.doubt(gap));

        let tip = watch.tip().unwrap_or(view.tip());
        self.moment = Moment {
            height: tip.height,
            asked_at: view.read_at,
            read_at: system_time(),
            at_tip: view.obstacle.is_none(),
            expects_blocks: view.status.info.expects_blocks,
            behind_node: view.is_behind(chains.node_bitcoin_height()),
        };
        let is_ours = record.swap.role.pays_on() == Chain::Bitcoin;
        let tips = BitcoinTips { core: view.tip(), watch: tip, wallet: wallet.synced_to };
        let is_first = offer.flow == Flow::PayFirst;
        let leg = Leg {
            current: tips.is_current(&self.moment, is_ours && !record.external),
            refundable: tip.height >= offer.bitcoin_refund_height,
            takes_releases: is_first,
            next_at: tip.height + 1,
            has_gap: watch.gap().is_some(),
            may_have_signed: is_ours
                && (wallet.synced_to.is_none() || wallet.contents.payees.contains(&script)),
            ..Leg::default()
        };
        let mut reading = Reading::new(leg, tip, view.read_at);
        reading.gap_advice = watch.gap().map(missed_claim_advice);
        self.locks.clear();

        let depth = |height| Depth::Blocks(tips.depth(height));
        let spent_by = |tx: &Transaction, lock, depth| -> Spent {
            (path_in(tx, lock, record), depth, Some(tx.compute_txid().to_string()))
        };
        let in_mempool = |lock| -> Result<_, Error> {
            Ok(core.mempool_spender(lock)?.map(|tx| spent_by(&tx, lock, Depth::Mempool)))
        };
        let outputs = watch.outputs().iter();
        let outputs = outputs.filter(|o| is_worth_refunding(Chain::Bitcoin, o.value.to_sat()));
        let candidates = outputs.map(|output| Candidate {
            amount: output.value.to_sat(),
            open: output.spend.is_none(),
            relied_on: Some(output.outpoint) == own_lock
                || Some(output.outpoint.into()) == record.swap.traded,
            output,
        });
        for output in shortlist(candidates, offer.sats, is_ours || is_first) {
            let (lock, lock_depth) = (output.outpoint, depth(output.height));
            let spent = match &output.spend {
                Some((tx, at)) => Some(spent_by(tx, lock, depth(*at))),
                None => match self.gap.spend_of(core, &watch, output, record) {
                    Ok(None) => in_mempool(lock)?,
                    Ok(Some(path)) => Some((path, lock_depth, record.bitcoin.spend_txid.clone())),
                    Err(error) => {
                        doubt = Some(error);
                        continue;
                    }
                },
            };
            let found = LockOutput::new(lock.into(), output.value.to_sat(), lock_depth);
            let found =
                self.add(&mut reading, LockOutput { paid_at: Some(output.height), ..found }, spent);
            // The fee of a spend in a gap is not known.
            let fee = output.spend.as_ref().map_or(0, |(tx, _)| fee_of(tx, found.amount));
            reading.count_spend(&found, is_ours, fee);
        }

        if let Some(payment) = payment {
            let in_block = self.locks.iter().any(|&(lock, _)| Some(lock) == own_lock);
            let own = OwnPayment { state: payment.state, pays_lock: own_lock.is_some(), in_block };
            let funding = tips.funding(own, || can_confirm(core, payment));
            reading.leg.funding = Some(funding);
            let is_mined = in_block || matches!(payment.state, PaymentState::Confirmed(_));
            let locked = paying.and_then(|paid| paid.transaction.output.first());
            let paid = Transfer {
                amount: locked.map_or(0, |lock| lock.value.to_sat()),
                fee: payment.fee.to_sat(),
            };
            reading.paid = Some(if is_mined { paid } else { Transfer::default() });
            reading.funding_txid = own_lock.map(|lock| lock.txid.to_string());
            reading.signed_lock =
                paying.map(|p| SignedLock { transaction: p.transaction.clone(), fee: p.fee });
            // A claim of our unconfirmed lock would pin it in the mempool, but it shows the secret.
            if let Some(lock) = own_lock.filter(|_| funding == Funding::Pending)
                && let Some(spent) = in_mempool(lock)?
            {
                self.add(
                    &mut reading,
                    LockOutput::new(lock.into(), offer.sats, Depth::Mempool),
                    Some(spent),
                );
            }
        } else if reading.leg.locks.is_empty() && record.signed_lock.is_some() {
            // The wallet is out of order, and what it signed may still confirm.
            reading.leg.funding = Some(Funding::Pending);
        }

        if let Some(doubt) = doubt {
            reading.problem = Some(doubt.to_string());
            reading.leg = reading.leg.incomplete().ok_or(doubt)?;
        }
        Ok(reading)
    }

    /// Brings the swap's watch to Core's tip, and adds to it the locks that lie in a gap.
    fn read_blocks(
        &mut self,
        Round { chains, record, .. }: Round,
        script: &ScriptBuf,
        tip: BlockRef,
        paying: Option<&Payment>,
    ) -> Result<ScriptWatch, Error> {
        let (core, watches) = (&chains.bitcoind.client, &chains.watches);
        // Core also says that it lacks a block when it has merely failed to read it.
        let gap = watches.change(record, script, |watch| watch.gap());
        let gap = gap.filter(|_| !record.swap.state.is_final());
        if std::mem::take(&mut self.retries_gap)
            || gap.is_some_and(|gap| matches!(core.block_at(gap.start), Ok(Some(_))))
        {
            watches.change(record, script, ScriptWatch::retry_gap);
            self.gap.reset();
        }
        let watch = watches.sync(record.id(), core, tip)?;

        let seen =
            record.bitcoin.lock_txid.iter().filter(|_| record.bitcoin.lock_confirmations > 0);
        let confirmed = paying.filter(|paid| matches!(paid.state, PaymentState::Confirmed(_)));
        // A bridge pays the lock in its first output.
        let usual = (0, record.swap.terms.offer.sats);
        let (index, sats) = record.bitcoin.lock_output.unwrap_or(usual);
        let mined = seen.filter_map(|txid| Some((OutPoint::new(txid.parse().ok()?, index), sats)));
        let own =
            confirmed.map(|paid| (OutPoint::new(paid.transaction.compute_txid(), 0), usual.1));
        let mined = mined.chain(own);
        for (lock, sats) in self.gap.missing_locks(core, &watch, record, mined) {
            watches
                .change(record, script, |watch| watch.add_from_gap(lock, Amount::from_sat(sats)));
        }
        watches.sync(record.id(), core, tip)
    }

    fn add(&mut self, to: &mut Reading, lock: LockOutput, spent: Option<Spent>) -> LockOutput {
        let (spend, spend_txid) = spent.map(|(path, depth, txid)| ((path, depth), txid)).unzip();
        let lock = LockOutput { spend, ..lock };
        to.add(lock, spend_txid.flatten());
        self.locks.push((lock.id.into(), lock.amount));
        lock
    }
}

/// Gives the record's copy of our payment to a wallet that has lost its file. Only a wallet that
/// knows of the payment can take back a lock that would confirm too late.
fn reinstate_payment(Round { chains, record, .. }: Round) -> Result<(), Error> {
    let is_known = chains.btc_wallet.view.latest().contents.payments.contains_key(&record.id());
    match record.signed_lock.as_ref().filter(|_| record.bitcoin.lock_confirmations == 0) {
        Some(SignedLock { transaction, fee }) if !is_known => {
            chains.btc_wallet.change(WALLET_WAIT, |payments| {
                Ok(payments.wallet.reinstate(&label(record.id()), transaction, *fee)?)
            })
        }
        _ => Ok(()),
    }
}

/// Whether a payment can be relayed, and Core shows all its inputs as unspent.
fn can_confirm(core: &Client, payment: &Payment) -> bool {
    let is_unspent =
        |input: &TxIn| matches!(core.unspent(input.previous_output, false), Ok(Some(_)));
    payment.is_relayable() && payment.transaction.input.iter().all(is_unspent)
}

/// The fee of a transaction whose only input is a lock of `sats`.
pub fn fee_of(spend: &Transaction, sats: u64) -> u64 {
    spend.output.iter().map(|output| output.value.to_sat()).fold(sats, u64::saturating_sub)
}

/// The path by which a transaction spends a Bitcoin lock.
pub fn path_in(spend: &Transaction, lock: OutPoint, record: &Record) -> Path {
    let input = spend.input.iter().find(|input| input.previous_output == lock);
    input.map_or(Path::Refund, |input| htlc::path_of(&input.witness, &record.swap.terms.offer.hash))
}
