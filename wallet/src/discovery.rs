//! Which of a wallet's keys have been paid, and which of them a restore would find.
//!
//! The journal remembers every key that was ever paid. A restore from the words sees only the
//! chain, and a reorg can remove payments from that. The gap limit for new addresses is therefore
//! counted from the last payment that the chain shows today. Where the node has pruned blocks that no
//! search has seen, the journal's word is taken for them, and a [rescan](crate::rescan) follows.

use pulsar_consensus::{Destination, PublicKey};

use crate::chain::{Coin, Extent, Listing};
use crate::error::Result;
use crate::journal::{Journal, KeyCounts, Record, Rescan, Search};
use crate::keys::{Branch, GAP_LIMIT, KeyPath};
use crate::wallet::KeyRing;
use crate::{RESCAN_KEYS, Wallet, WalletError};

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
    /// See [`Extent::may_lack_chain`].
    pub may_lack_chain: bool,
    /// The last rescan, if one was asked for or the wallet rests on one.
    pub rescan: Option<Rescan>,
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
        let unpaid = unpaid.max(journal.record.skipped);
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
    /// so are the counts of keys.
    fn last_search(&self, record: &mut Record) -> Result<Search> {
        let wallet = self.network.address(&Destination::Key(self.account.owner_key()?));
        Ok(match &record.search {
            Some(search) if search.wallet == wallet => search.clone(),
            Some(_) => {
                (record.used, record.issued, record.skipped) = Default::default();
                record.search.insert(Search { wallet, ..Search::default() }).clone()
            }
            None => Search { wallet, reached: record.used, ..Search::default() },
        })
    }

    /// Asks the node about each branch's keys, until it reaches a long enough run of unpaid ones.
    pub(crate) async fn discover(&self, journal: &mut Journal) -> Result<Discovery> {
        self.discover_within(journal, None).await
    }

    /// With a `range`, it also rescans that many keys, whether or not a rescan is due.
    pub(crate) async fn discover_within(
        &self,
        journal: &mut Journal,
        range: Option<u32>,
    ) -> Result<Discovery> {
        let Extent { height, final_height, may_lack_chain, .. } =
            self.chain.extent_on(&self.network).await?;
        let mut search = self.last_search(&mut journal.record)?;
        if search.settled_on.is_some() || search.settled != KeyCounts::default() {
            let settled_on = self.chain.block_id(search.settled_at).await?;
            if settled_on != search.settled_on {
                search = Search { wallet: search.wallet, ..Search::default() };
            }
        }
        let record = &mut journal.record;
        let mut round = self.follow_payments(record, &mut search, final_height).await?;

        let has_missed_blocks = round.history_from > search.settled_at.saturating_add(1);
        if has_missed_blocks {
            let outputs = record.entries.iter().flat_map(|entry| &entry.tx.body.outputs);
            let own = Vec::from_iter(outputs.filter_map(|output| round.keys.path_of(output)));
            record.used = record.used.including(&own);
            search.settled = record.used;
            round = self.follow_payments(record, &mut search, final_height).await?;
        }
        // A node with every block has shown the search all that there is.
        search.rescan = search.rescan.filter(|_| round.history_from > 1);
        let is_due = has_missed_blocks || search.rescan.is_some_and(|last| last.is_due(height));
        let mut rescan = search.rescan;
        if let Some(range) = range.or(is_due.then_some(RESCAN_KEYS)) {
            let (paid, keys) = self.search_beyond(record.used, range).await?;
            rescan = Some(Rescan { height, keys });
            record.used = record.used.including(&paid);
            if has_missed_blocks || search.rescan.is_some() {
                search.rescan = rescan;
                search.settled = search.settled.including(&paid);
            }
            round = self.follow_payments(record, &mut search, final_height).await?;
        }
        if has_missed_blocks {
            record.skip_addresses(search.reached.receive);
        }

        let settled_at = final_height.max(round.history_from - 1);
        if search.settled_on.is_none() || search.settled_at != settled_at {
            search.settled_at = settled_at;
            search.settled_on = self.chain.block_id(settled_at).await?;
        }
        let Round { mut keys, pending, skipped, .. } = round;
        keys.0.extend(self.account.keys(record.used.paths().filter(|&path| skipped.counts(path)))?);
        let reached = search.reached;
        record.search = Some(search);
        // This is only a cache of the chain, so a failed write must not fail the search.
        journal.save().ok();
        Ok(Discovery { keys, reached, pending, height, final_height, may_lack_chain, rescan })
    }

    /// Moves the counts on past the settled keys, for as long as further ones turn out to be paid.
    async fn follow_payments(
        &self,
        record: &mut Record,
        search: &mut Search,
        final_height: u64,
    ) -> Result<Round> {
        loop {
            let (known, settled) = (record.used, search.settled);
            let keys = KeyRing(self.account.keys(known.paths_after(settled))?);
            let Listing { coins, history_from } =
                self.chain.coins(&self.addresses(&keys, |_| true), false).await?;
            let paid = |counts: &dyn Fn(&Coin) -> bool| -> Vec<KeyPath> {
                let coins = coins.iter().filter(|coin| counts(coin));
                coins.filter_map(|coin| keys.path_of(&coin.output)).collect()
            };
            let confirmed = paid(&|coin| coin.height.is_some());
            record.used = known.including(&confirmed);
            search.reached = settled.following(confirmed);
            search.settled =
                settled.following(paid(&|coin| coin.height.is_some_and(|at| at <= final_height)));
            if record.used == known {
                let pending = KeyCounts::default().including(&paid(&|coin| coin.height.is_none()));
                return Ok(Round { keys, skipped: settled, pending, history_from });
            }
        }
    }
}

/// The last question that a search put to the node.
struct Round {
    /// The keys that it asked about, which follow those that it `skipped`.
    keys: KeyRing,
    skipped: KeyCounts,
    pending: KeyCounts,
    history_from: u64,
}
