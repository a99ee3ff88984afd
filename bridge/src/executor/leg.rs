//! What a worker needs of a chain: a reading of one swap's leg, and a way to act on it.

use std::sync::Arc;
use std::time::Instant;

use secp256k1::Keypair;
use secp256k1::schnorr::Signature;

use super::reading::Reading;
use crate::chains::{Chains, Error};

use crate::machine::{Action, Path, Purpose, Record};
use crate::store::Store;
use crate::terms::Chain;

/// What one round of a worker works on.
#[derive(Clone, Copy)]
pub struct Round<'a> {
    pub chains: &'a Chains,
    pub store: &'a Store,
    pub record: &'a Record,
    /// When the round was asked for. What the pollers read before then is out of date.
    pub asked: Instant,
}

impl Round<'_> {
    /// If we are this swap's maker, the amounts of the other second locks that we have promised on
    /// the same chain, to takers who have locked.
    pub fn waiting_locks(&self) -> Vec<u64> {
        let chain = self.record.swap.role.pays_on();
        let waits = |other: &&Arc<Record>| {
            let is_like =
                other.maker && other.swap.role.pays_on() == chain && !other.swap.is_initiator();
            is_like
                && other.has_coins_promised()
                && other.summary(chain.other()).lock_confirmations > 0
        };
        let records = self.store.records();
        let others =
            records.values().filter(|other| self.record.maker && other.id() != self.record.id());
        others.filter(waits).map(|other| other.swap.terms.offer.amount(chain)).collect()
    }
}

/// A claim or a refund.
pub struct Spend {
    /// The index of the lock in the last reading.
    pub index: usize,
    pub path: Path,
    /// The other side's signature, for a refund before the time-out.
    pub release: Option<Signature>,
    pub purpose: Purpose,
    pub signer: Keypair,
}

impl Spend {
    /// The outside address that this pays, if any.
    pub fn payout<'a>(&self, record: &'a Record) -> Option<&'a str> {
        if self.purpose == Purpose::Claim {
            record.payout.as_deref()
        } else {
            record.refund_to.as_deref()
        }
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

pub fn unknown_lock_or_secret() -> Error {
    Error::Other("a lock or the secret is not known".into())
}
