//! What a worker needs of a chain: a reading of one swap's leg, and a way to act on it.

use std::time::{Duration, Instant};

use pulsar_mainchain::BlockRef;
use secp256k1::Keypair;

use crate::chains::{Chains, Error};
use crate::machine::pruned::SeenSpend;
use crate::machine::{
    Action, Depth, Leg, LegSummary, LockOutput, Path, Purpose, Record, SignedLock,
};
use crate::terms::Chain;

/// What one round of a worker works on.
#[derive(Clone, Copy)]
pub struct Round<'a> {
    pub chains: &'a Chains,
    pub record: &'a Record,
    /// When the round was asked for. What the pollers read before then is out of date.
    pub asked: Instant,
}

/// A claim or a refund.
pub struct Spend {
    /// The index of the lock in the last reading.
    pub index: usize,
    pub path: Path,
    pub purpose: Purpose,
    pub signer: Keypair,
}

impl Spend {
    /// The outside address that this pays, if any. A refund always goes to our own wallet.
    pub fn payout<'a>(&self, record: &'a Record) -> Option<&'a str> {
        record.payout.as_deref().filter(|_| self.purpose == Purpose::Claim)
    }
}

/// One swap's leg on one chain. It decides nothing.
pub trait ChainLeg: Default + Send + 'static {
    const CHAIN: Chain;

    fn read(&mut self, round: Round) -> impl Future<Output = Result<Reading, Error>> + Send;

    /// Outbids whatever spends the lock in the mempool.
    fn spend(
        &mut self,
        round: Round,
        spend: Spend,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Performs one of the other actions, which all concern the wallet's payment of our lock.
    fn manage_funding(
        &mut self,
        round: Round,
        action: Action,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Notes that a transaction has reached the mempool, whether or not it was taken. Returns the
    /// height from which its wait counts, if that can start now.
    fn offered(&mut self, purpose: Purpose) -> Option<u64>;

    /// Forgets what earlier readings have cached, because the user has asked for a new look.
    fn look_again(&mut self);
}

/// A leg, with what the state machine need not know.
pub struct Reading {
    pub leg: Leg,
    /// The Bitcoin tip on which its depths rest, and the system time at which that was read.
    pub bitcoin_tip: BlockRef,
    pub read_at: Duration,
    /// The ids of each lock's transaction and of its spend.
    txids: Vec<(String, Option<String>)>,
    /// The id of our own payment, which is shown until the lock appears.
    pub funding_txid: Option<String>,
    /// The BTC wallet's payment of our lock, of which the record keeps a copy.
    pub signed_lock: Option<SignedLock>,
    /// What could not be read, and was not needed to act.
    pub problem: Option<String>,
    /// What to tell the user if the leg's gap may hide a claim or a refund.
    pub gap_advice: Option<String>,
}

impl Reading {
    pub fn new(refundable: bool, current: bool, bitcoin_tip: BlockRef, read_at: Duration) -> Self {
        let leg = Leg { refundable, current, ..Leg::default() };
        let (txids, funding_txid, signed_lock, problem, gap_advice) = Default::default();
        Self { leg, bitcoin_tip, read_at, txids, funding_txid, signed_lock, problem, gap_advice }
    }

    pub fn add(&mut self, lock: LockOutput, txid: impl ToString, spend_txid: Option<String>) {
        self.leg.locks.push(lock);
        self.txids.push((txid.to_string(), spend_txid));
    }

    /// Brings the record up to date with the Pulsar leg, but keeps what a pruning node forgets.
    pub fn note_pulsar(&self, record: &mut Record) {
        let summary = self.summary(record, Chain::Pulsar);
        match self.leg.principal(record.swap.terms.offer.atoms) {
            Some((_, lock)) => {
                let txids = summary.lock_txid.clone().zip(summary.spend_txid.clone());
                let is_deep = summary.spend_confirmations >= record.swap.safety.pulsar_depth;
                let is_claim = lock.claim().is_some();
                record.pulsar_spend =
                    txids.map(|(lock_txid, txid)| SeenSpend { lock_txid, txid, is_claim, is_deep });
            }
            None if self.leg.has_gap && record.pulsar.lock_confirmations > 0 => return,
            None => {}
        }
        record.pulsar = summary;
    }

    /// What to show of this leg. On our own, a lock of the wrong amount is worth showing too.
    pub fn summary(&self, Record { swap, .. }: &Record, chain: Chain) -> LegSummary {
        let count = |reached| match reached {
            Depth::Mempool => 0,
            Depth::Blocks(blocks) => swap.safety.depth(chain).min(blocks),
        };
        let stray = self.leg.locks.iter().enumerate().next();
        let stray = stray.filter(|_| chain == swap.role.pays_on());
        let shown = self.leg.principal(swap.terms.offer.amount(chain)).or(stray);
        match shown.and_then(|(index, lock)| Some((lock, self.txids.get(index)?.clone()))) {
            Some((lock, (lock_txid, spend_txid))) => LegSummary {
                lock_txid: Some(lock_txid),
                lock_confirmations: count(lock.depth),
                spend_txid,
                spend_confirmations: lock.spend.map_or(0, |(_, depth)| count(depth)),
            },
            None => LegSummary { lock_txid: self.funding_txid.clone(), ..LegSummary::default() },
        }
    }
}

pub fn unknown_lock_or_secret() -> Error {
    Error::Other("a lock or the secret is not known".into())
}
