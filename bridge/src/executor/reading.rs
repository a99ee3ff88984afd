//! One look at a leg, and what the swap's record keeps of it.

use std::time::Duration;

use pulsar_mainchain::BlockRef;

use crate::machine::pruned::SeenSpend;
use crate::machine::{
    Depth, FirstLock, Leg, LegSummary, LockOutput, Record, SignedLock, Tally, Transfer,
};
use crate::terms::Chain;

/// A leg, with what the state machine need not know.
pub struct Reading {
    pub leg: Leg,
    /// The Bitcoin tip on which its depths rest, and the system time at which that was read.
    pub bitcoin_tip: BlockRef,
    pub read_at: Duration,
    /// The id of each lock's spend.
    spend_txids: Vec<Option<String>>,
    /// The id of our own payment, which is shown until the lock appears.
    pub funding_txid: Option<String>,
    /// The BTC wallet's payment of our lock, of which the record keeps a copy.
    pub signed_lock: Option<SignedLock>,
    /// What our payment has cost in a block. `None` if the wallet knows of no payment.
    pub paid: Option<Transfer>,
    /// What our claims and refunds in blocks have brought.
    received: Transfer,
    /// What could not be read, and was not needed to act.
    pub problem: Option<String>,
    /// What to tell the user if the leg's gap may hide a claim or a refund.
    pub gap_advice: Option<String>,
}

impl Reading {
    pub fn new(leg: Leg, bitcoin_tip: BlockRef, read_at: Duration) -> Self {
        let (spend_txids, funding_txid, signed_lock, paid, received, problem, gap_advice) =
            Default::default();
        Self {
            leg,
            bitcoin_tip,
            read_at,
            spend_txids,
            funding_txid,
            signed_lock,
            paid,
            received,
            problem,
            gap_advice,
        }
    }

    pub fn add(&mut self, lock: LockOutput, spend_txid: Option<String>) {
        self.leg.locks.push(lock);
        self.spend_txids.push(spend_txid);
    }

    /// Counts `lock` as received, less `fee`, if a block holds a spend of it that only we can sign.
    pub fn count_spend(&mut self, lock: &LockOutput, is_our_leg: bool, fee: u64) {
        let ours = if is_our_leg { lock.refund() } else { lock.claim() };
        if ours.is_some_and(Depth::is_mined) {
            self.received.add(lock.amount, fee);
        }
    }

    /// Brings the record up to date with the leg on `chain`, but keeps what a pruning node forgets.
    pub fn note(&self, record: &mut Record, chain: Chain) {
        let leg = record.marked(self.leg.clone(), chain);
        let principal = record.swap.principal(&leg, chain);
        if chain == record.swap.terms.offer.first_chain() {
            let mined = leg.locks.iter().filter(|lock| lock.depth.is_mined());
            let seen = |lock: &LockOutput| FirstLock {
                id: lock.id,
                amount: lock.amount,
                is_principal: principal.is_some_and(|(_, principal)| principal.id == lock.id),
                is_spent: !lock.is_open(),
            };
            record.first_locks = mined.map(seen).collect();
        }
        let summary = self.summary(record, chain, principal);
        match (chain, principal) {
            (Chain::Bitcoin, _) => {
                record.signed_lock = self.signed_lock.clone().or(record.signed_lock.take());
                record.bitcoin = summary;
            }
            (Chain::Pulsar, Some((_, lock))) => {
                let txids = summary.lock_txid.clone().zip(summary.spend_txid.clone());
                let is_deep = summary.spend_confirmations >= record.swap.safety.pulsar_depth;
                let is_claim = lock.claim().is_some();
                record.pulsar_spend =
                    txids.map(|(lock_txid, txid)| SeenSpend { lock_txid, txid, is_claim, is_deep });
                record.pulsar = summary;
            }
            (Chain::Pulsar, None) if leg.has_gap && record.pulsar.lock_confirmations > 0 => {}
            (Chain::Pulsar, None) => record.pulsar = summary,
        }
    }

    /// What to show of this leg. On our own, a lock of the wrong amount is worth showing too.
    fn summary(
        &self,
        record: &Record,
        chain: Chain,
        principal: Option<(usize, &LockOutput)>,
    ) -> LegSummary {
        let (swap, tally) = (&record.swap, Some(self.tally(record, chain)));
        let count = |reached| match reached {
            Depth::Mempool => 0,
            Depth::Blocks(blocks) => swap.safety.depth(chain).min(blocks),
        };
        let stray = self.leg.locks.iter().enumerate().next();
        let Some((index, lock)) = principal.or(stray.filter(|_| chain == swap.role.pays_on()))
        else {
            return LegSummary {
                lock_txid: self.funding_txid.clone(),
                tally,
                ..LegSummary::default()
            };
        };
        let usual = (0, swap.terms.offer.amount(chain));
        LegSummary {
            lock_txid: Some(lock.id.txid()),
            lock_confirmations: count(lock.depth),
            spend_txid: self.spend_txids.get(index).cloned().flatten(),
            spend_confirmations: lock.spend.map_or(0, |(_, depth)| count(depth)),
            lock_output: Some((lock.id.index, lock.amount)).filter(|&output| output != usual),
            tally,
        }
    }

    /// A wallet forgets old payments, and a pruned chain old spends, so the record's word stands in.
    fn tally(&self, record: &Record, chain: Chain) -> Tally {
        let old = record.summary(chain).tally.unwrap_or_default();
        let is_partial = self.leg.has_gap
            && self.received.amount <= old.received.amount
            && self.received.fee < old.received.fee;
        // The first release kept no tally, and its wallet may have forgotten the payment by now.
        let agreed = record.swap.terms.offer.amount(chain);
        let has_paid =
            chain == record.swap.role.pays_on() && !record.swap.may_fund && !record.external;
        let is_locked = self.leg.principal(agreed).is_some_and(|(_, lock)| lock.depth.is_mined());
        let assumed = Transfer {
            amount: if has_paid && is_locked { agreed } else { old.paid.amount },
            ..old.paid
        };
        Tally {
            paid: self.paid.unwrap_or(assumed),
            received: if is_partial { old.received } else { self.received },
        }
    }
}
