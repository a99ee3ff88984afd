//! Which of a wallet's keys have been paid, and which of them a restore would find.
//!
//! The journal remembers every key that was ever paid. A restore from the words sees only the
//! chain, and a reorg can remove payments from that. The gap limit for new addresses is therefore
//! counted from the last payment that the chain shows today.

use pulsar_consensus::{Destination, PublicKey};

use crate::chain::Coin;
use crate::error::Result;
use crate::journal::{Journal, KeyCounts, Record, Search};
use crate::keys::{Branch, GAP_LIMIT, KeyPath};
use crate::wallet::KeyRing;
use crate::{Wallet, WalletError};

/// The wallet's keys, as the node sees them.
pub(crate) struct Discovery {
    /// Every key that may have been paid.
    pub keys: KeyRing,
    /// The keys that a restore from the words would find to be paid, by confirmed payments.
    pub reached: KeyCounts,
    /// The keys up to the last one that has a pending payment.
    pub pending: KeyCounts,
    pub height: u64,
    pub final_height: u64,
}

impl Discovery {
    /// The key for the next change output. It is an unused one, unless the gap limit forces reuse.
    pub fn next_change(&self) -> KeyPath {
        let Self { reached, pending, .. } = self;
        let last = reached.change.saturating_add(GAP_LIMIT - 1);
        KeyPath { branch: Branch::Change, index: pending.change.clamp(reached.change, last) }
    }
}

impl Wallet {
    /// The key to be paid at. It stays the same until a payment to it confirms, or `fresh` asks for
    /// the next. Without a node it goes by what the wallet last saw.
    pub async fn receive_key(&self, fresh: bool) -> Result<PublicKey> {
        let mut journal = Journal::lock(&self.dir).await?;
        let unpaid = match self.discover(&mut journal).await {
            Ok(found) => found.reached.receive,
            Err(WalletError::Node(_) | WalletError::OtherNetwork(_)) => {
                self.last_search(&mut journal.record)?.reached.receive
            }
            Err(error) => return Err(error),
        };
        let mut index = unpaid.max(journal.record.issued.saturating_add(fresh.into()));
        if index - unpaid >= GAP_LIMIT {
            if fresh {
                return Err(WalletError::GapLimit(GAP_LIMIT));
            }
            // A reorg has removed the payments before the last address given out, so go back.
            index = unpaid;
        }
        journal.record.issued = journal.record.issued.max(index);
        // Only a fresh key must be on disk. Any other can be worked out again from the chain.
        journal.save().or_else(|error| if fresh { Err(error) } else { Ok(()) })?;
        self.account.key(KeyPath { branch: Branch::Receive, index })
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

    /// Where the last search ended. If that was for another seed or network, it is discarded, and
    /// so is the count of addresses given out.
    fn last_search(&self, record: &mut Record) -> Result<Search> {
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

    /// Asks the node about each branch's keys, until it reaches a long enough run of unpaid ones.
    pub(crate) async fn discover(&self, journal: &mut Journal) -> Result<Discovery> {
        let (height, final_height) = self.chain.heights(&self.network).await?;
        let mut search = self.last_search(&mut journal.record)?;
        if search.settled != KeyCounts::default()
            && self.chain.block_id(search.settled_at).await? != search.settled_on
        {
            search = Search { wallet: search.wallet, ..Search::default() };
        }
        loop {
            let (known, settled) = (journal.record.used, search.settled);
            let mut keys = KeyRing(self.account.keys(known.paths_after(settled))?);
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
                let pending = KeyCounts::default().including(&paid(&|coin| coin.height.is_none()));
                let earlier = known.paths().filter(|&path| settled.counts(path));
                keys.0.extend(self.account.keys(earlier)?);
                let reached = search.reached;
                journal.record.search = Some(search);
                // This is only a cache of the chain, so a failed write must not fail the search.
                journal.save().ok();
                return Ok(Discovery { keys, reached, pending, height, final_height });
            }
        }
    }
}
