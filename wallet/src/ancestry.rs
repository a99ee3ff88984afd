//! How the wallet's pending transactions depend on each other. A node's mempool limits how many
//! unconfirmed ancestors a transaction may have, so coin selection must count them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::TxId;
use pulsar_proto::relay::MAX_ANCESTORS;

use crate::chain::Coin;

/// The pending parents of each pending transaction.
#[derive(Default)]
pub(crate) struct Ancestry(BTreeMap<TxId, BTreeSet<TxId>>);

impl Ancestry {
    /// Notes that a pending transaction spends a coin.
    pub fn note(&mut self, spender: TxId, coin: &Coin) {
        if coin.height.is_none() {
            self.0.entry(spender).or_default().insert(coin.outpoint.txid);
        }
    }

    /// A subset of `coins` that stays within the ancestor limit even if one transaction spends all
    /// of it. Larger coins are taken first.
    pub fn usable(&self, coins: &[Coin]) -> Vec<Coin> {
        let mut coins = coins.to_vec();
        coins.sort_by_key(|coin| Reverse(coin.output.value));
        let mut ancestors = BTreeSet::new();
        coins.retain(|coin| coin.height.is_some() || self.add(&mut ancestors, coin.outpoint.txid));
        coins
    }

    /// Adds a transaction and its ancestors to the set, unless the set would then exceed the limit.
    /// Returns whether it did.
    fn add(&self, ancestors: &mut BTreeSet<TxId>, txid: TxId) -> bool {
        let (mut grown, mut waiting) = (ancestors.clone(), vec![txid]);
        while let Some(txid) = waiting.pop() {
            if grown.insert(txid) {
                waiting.extend(self.0.get(&txid).into_iter().flatten());
            }
            if grown.len() > MAX_ANCESTORS {
                return false;
            }
        }
        *ancestors = grown;
        true
    }
}
