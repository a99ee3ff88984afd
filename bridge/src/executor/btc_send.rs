//! Signing and sending a swap's Bitcoin transactions, at the fees that the machine names.

use bitcoin::{Amount, FeeRate, TxOut};
use pulsar_mainchain::{Broadcast, Client, Payment, WalletError};

use super::btc_read::{BitcoinReader, WALLET_WAIT, fee_of, path_in};
use super::leg::{ChainLeg, Round, Spend, unknown_lock_or_secret};
use super::reading::Reading;
use crate::chains::Error;
use crate::chains::btc_payments::Payments;
use crate::chains::btc_wallet::{free_coins, label, lock_payment};
use crate::htlc::{Htlc, Leaf};
use crate::machine::fees::{Bidder, Conditions, Moment};
use crate::machine::inventory::LockCost;
use crate::machine::{Action, Purpose};
use crate::terms::Chain;

#[derive(Default)]
pub struct BitcoinLeg {
    reader: BitcoinReader,
    bidder: Bidder,
}

impl BitcoinLeg {
    async fn conditions<'a>(
        &self,
        Round { chains, record, asked, .. }: Round<'a>,
    ) -> Conditions<'a> {
        let rate = chains.bitcoind.fee_rate(asked).await;
        Conditions { record, now: self.reader.moment, rate, limits: chains.bitcoind.limits }
    }
}

impl ChainLeg for BitcoinLeg {
    const CHAIN: Chain = Chain::Bitcoin;

    async fn read(&mut self, round: Round<'_>) -> Result<Reading, Error> {
        self.reader.read(round).await
    }

    async fn spend(&mut self, round: Round<'_>, spend: Spend) -> Result<(), Error> {
        let Round { chains, record, .. } = round;
        let &(lock, sats) =
            self.reader.locks.get(spend.index).ok_or_else(unknown_lock_or_secret)?;
        let script_pubkey = match spend.payout(record) {
            Some(to) => chains.bitcoind.parse_payout(to).map_err(Error::Other)?.script_pubkey(),
            None => chains.btc_wallet.view.latest().contents.address.script_pubkey(),
        };
        let htlc = Htlc::new(&record.swap.terms)?;
        let paying = |fee: u64| {
            let value = Amount::from_sat(sats.saturating_sub(fee));
            let payout = TxOut { value, script_pubkey: script_pubkey.clone() };
            htlc.spend(
                spend.release.map_or(spend.path.into(), Leaf::Release),
                (lock, sats),
                payout,
                &spend.signer,
            )
        };
        let (core, conditions) = (&chains.bitcoind.client, self.conditions(round).await);
        let send = || {
            let ours = core.mempool_spender(lock)?;
            let ours = ours.filter(|tx| path_in(tx, lock, record) == spend.path);
            let paid = ours.as_ref().map(|tx| fee_of(tx, sats));
            let bid = self.bidder.bid(&conditions, spend.purpose, (lock, sats), paid.unwrap_or(0));
            let required = core.required_fee(&paying(bid.fee)?, FeeRate::ZERO)?.to_sat();
            let replacement = bid.against(required, paid).map(paying).transpose()?;
            let Some(transaction) = replacement.or(ours) else { return Ok(()) };

            let sent = accepted(core.broadcast_at_any_rate(&transaction)?, core, conditions.now);
            if sent.as_ref().err().is_none_or(Error::is_outbid) {
                self.bidder.placed(bid);
            }
            sent
        };
        chains.bitcoind.in_turn(true, send).await
    }

    async fn manage_funding(&mut self, round: Round<'_>, action: Action) -> Result<(), Error> {
        let Round { chains, record, .. } = round;
        let (id, label) = (record.id(), &label(record.id()));
        let payment = chains.btc_wallet.view.latest().contents.payments.get(&id).cloned();
        if matches!(action, Action::Archive | Action::DropFunding) {
            if payment.is_some() {
                chains.btc_wallet.change(WALLET_WAIT, |p| Ok(p.wallet.forget(label)?))?;
            }
            if action == Action::Archive {
                chains.watches.remove(id);
            }
            return Ok(());
        }
        let (conditions, (lock, max_fee)) =
            (self.conditions(round).await, lock_payment(&record.swap.terms)?);
        chains.btc_wallet.change(WALLET_WAIT, |Payments { wallet, core, .. }| match action {
            Action::SignFunding => {
                let (coins, cost) = (free_coins(wallet), LockCost::bitcoin(conditions.rate));
                let pieces = coins.pieces(lock.value.to_sat(), &round.waiting_locks(), cost);
                let script = wallet.address().script_pubkey();
                let piece =
                    |sats| TxOut { value: Amount::from_sat(sats), script_pubkey: script.clone() };
                let outputs =
                    Vec::from_iter([lock.clone()].into_iter().chain(pieces.into_iter().map(piece)));
                let mut pay =
                    |outputs: &[TxOut], rate| wallet.pay(core, label, outputs, rate, max_fee);
                match pay(&outputs, conditions.rate)
                    .or_else(|error| pay(&[lock], conditions.fallback_rate(error)?))
                {
                    Err(WalletError::InsufficientFunds { .. }) if !coins.maturing.is_empty() => {
                        Err(Error::AwaitsChange)
                    }
                    paid => Ok(paid.map(drop)?),
                }
            }
            Action::Revoke => {
                // After a rescue, the payment may know its lock better than the record does.
                let (Payment { transaction, .. }, locked) =
                    payment.ok_or_else(unknown_lock_or_secret)?;
                let input =
                    transaction.input.first().ok_or_else(unknown_lock_or_secret)?.previous_output;
                let sats = locked.as_ref().unwrap_or(&lock).value.to_sat();
                let (rate, max_fee, bid) =
                    self.bidder.revocation(&conditions, (input, sats), transaction.vsize() as u64);
                if locked.is_some() {
                    wallet.pay(core, label, &[], rate, max_fee)?;
                }
                let mut answer = wallet.push(core, label, rate, max_fee)?;
                // Core's guard against absurd fee rates must not leave a pin in place.
                if let (Broadcast::Refused(_), Some(revocation)) = (&answer, wallet.payment(label))
                {
                    answer = core.broadcast_at_any_rate(&revocation.transaction)?;
                }
                self.bidder.placed(bid);
                accepted(answer, core, conditions.now)
            }
            _ => accepted(
                wallet.push(core, label, conditions.lock_rate(), max_fee)?,
                core,
                conditions.now,
            ),
        })
    }

    fn offered(&mut self, purpose: Purpose) -> Option<u64> {
        let now = self.reader.moment;
        self.bidder.offered(purpose, now).then_some(now.height.into())
    }

    fn look_again(&mut self) {
        self.reader.retries_gap = true;
    }
}

/// Judges Core's answer to a transaction that was decided on at the moment `read`.
fn accepted(answer: Broadcast, core: &Client, read: Moment) -> Result<(), Error> {
    let reason = match &answer {
        Broadcast::Accepted => return Ok(()),
        Broadcast::FeeTooLow => return Err(Error::FeeTooLow),
        // A block has just taken it or its rival, which the next reading shows.
        Broadcast::InputsMissing if core.chain_info()?.tip.height != read.height => return Ok(()),
        Broadcast::InputsMissing => "its input is spent",
        Broadcast::NotFinal => "its time lock has not passed",
        Broadcast::Refused(reason) => reason,
    };
    Err(Error::Other(format!("Bitcoin Core refused a transaction: {reason}")))
}
