//! Which of a wallet's keys have been paid, and which of them a restore would find.
//!
//! The journal remembers every key that was ever paid. A restore has only the chain, from which a
//! reorg can take payments, so new addresses are chosen by what the chain shows today.

use std::collections::BTreeMap;

use pulsar_consensus::{Destination, Output, PublicKey};

use crate::chain::Coin;
use crate::journal::{Journal, Record, Search, Used};
use crate::keys::{Branch, GAP_LIMIT, KeyPath};
use crate::{Wallet, WalletError};

/// Some of a wallet's public keys.
#[derive(Default)]
pub(crate) struct KeyRing(BTreeMap<PublicKey, KeyPath>);

impl KeyRing {
    pub fn path(&self, key: &PublicKey) -> Option<KeyPath> {
        self.0.get(key).copied()
    }

    pub fn path_of(&self, output: &Output) -> Option<KeyPath> {
        match output.lock.destination()? {
            Destination::Key(key) => self.path(key),
            Destination::Multisig { .. } => None,
        }
    }
}

/// The wallet's keys, as the node sees them.
pub(crate) struct Discovery {
    /// All that may have been paid.
    pub keys: KeyRing,
    /// As far as a restore would follow confirmed payments.
    pub reached: Used,
    /// Up to the last key with a pending payment.
    pub pending: Used,
    pub height: u64,
    pub final_height: u64,
}

impl Discovery {
    /// An unused key, unless that would put it beyond the gap limit.
    pub fn next_change(&self) -> KeyPath {
        let Self { reached, pending, .. } = self;
        let last = reached.change.saturating_add(GAP_LIMIT - 1);
        KeyPath { branch: Branch::Change, index: pending.change.clamp(reached.change, last) }
    }
}

impl Wallet {
    pub(crate) fn key_ring(
        &self,
        paths: impl Iterator<Item = KeyPath>,
    ) -> Result<KeyRing, WalletError> {
        self.account.keys(paths).map(KeyRing)
    }

    /// The addresses of those keys whose paths are `wanted`.
    pub(crate) fn addresses(
        &self,
        keys: &KeyRing,
        wanted: impl Fn(KeyPath) -> bool,
    ) -> Vec<String> {
        let keys = keys.0.iter().filter(|(_, path)| wanted(**path));
        keys.map(|(&key, _)| self.network.address(&Destination::Key(key))).collect()
    }

    /// Where the last search ended. One made for another seed or network is dropped, with
    /// the count of the addresses given out there.
    pub(crate) fn last_search(&self, record: &mut Record) -> Result<Search, WalletError> {
        let wallet = self.network.address(&Destination::Key(self.account.owner_key()?));
        Ok(match &record.search {
            Some(search) if search.wallet == wallet => search.clone(),
            Some(_) => {
                record.issued = 0;
                record.search.insert(Search { wallet, ..Search::default() }).clone()
            }
            None => Search { wallet, reached: record.used, ..Search::default() },
        })
    }

    /// Follows each branch until its keys are unused.
    pub(crate) async fn discover(&self, journal: &mut Journal) -> Result<Discovery, WalletError> {
        let (height, final_height) = self.chain.heights(&self.network).await?;
        let mut search = self.last_search(&mut journal.record)?;
        if search.settled != Used::default()
            && self.chain.block_id(search.settled_at).await? != search.settled_on
        {
            search = Search { wallet: search.wallet, ..Search::default() };
        }
        loop {
            let (known, settled) = (journal.record.used, search.settled);
            let mut keys = self.key_ring(known.paths_after(settled))?;
            let coins = self.chain.coins(&self.addresses(&keys, |_| true), false).await?;
            let paid = |counts: &dyn Fn(&Coin) -> bool| -> Vec<KeyPath> {
                let coins = coins.iter().filter(|coin| counts(coin));
                coins.filter_map(|coin| keys.path_of(&coin.output)).collect()
            };
            let confirmed = paid(&|coin| coin.height.is_some());
            journal.record.used = known.including(&confirmed);
            search.reached = settled.following(confirmed);
            search.settled =
                settled.following(paid(&|coin| coin.height.is_some_and(|at| at <= final_height)));
            if search.settled != settled {
                search.settled_at = final_height;
                search.settled_on = self.chain.block_id(final_height).await?;
            }
            if journal.record.used == known {
                let pending = Used::default().including(&paid(&|coin| coin.height.is_none()));
                let earlier = known.paths().filter(|&path| settled.counts(path));
                keys.0.extend(self.account.keys(earlier)?);
                let reached = search.reached;
                journal.record.search = Some(search);
                // The chain can tell all of this again, so a full disk need not hide the coins.
                journal.save().ok();
                return Ok(Discovery { keys, reached, pending, height, final_height });
            }
        }
    }
}
