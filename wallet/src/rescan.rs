//! Finding coins beside a pruning node, to which an emptied key looks like an unused one.
//!
//! A run of keys that seem unpaid then no longer shows where the wallet ends. So a wallet that has
//! missed blocks which are now pruned, as a restored one has, searches far beyond its last known key.

use crate::Wallet;
use crate::error::Result;
use crate::journal::{Journal, KeyCounts, Record, Rescan};
use crate::keys::{Branch, GAP_LIMIT, KeyPath, SEARCH_LIMIT};
use crate::wallet::KeyRing;

/// A rescan ends after this many keys in a row that show no payment, unless it is told otherwise.
pub const RESCAN_KEYS: u32 = 10_000;

/// The blocks after which a rescan is repeated. An address far out may have been given to someone
/// who has yet to pay, and another copy of the wallet may be in use.
const RESCAN_INTERVAL: u64 = 30;

/// How many keys are derived between two calls to the node.
const BATCH: u32 = 1_000;

/// How many addresses are passed over in case they were emptied. With the gap limit on top, a
/// restore beside a full node still reaches those that follow.
const SKIP: u32 = SEARCH_LIMIT - 2 * GAP_LIMIT;

/// What a [rescan](Wallet::rescan) has covered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rescanned {
    /// How many receiving keys, counted from the first.
    pub receiving_keys: u32,
    /// How many change keys.
    pub change_keys: u32,
}

impl Wallet {
    /// Searches each branch until `keys` keys in a row show no payment, and remembers what it finds.
    pub async fn rescan(&self, keys: u32) -> Result<Rescanned> {
        let mut journal = Journal::lock(&self.dir).await?;
        let rescan = self.discover_within(&mut journal, Some(keys)).await?.rescan;
        journal.save()?;
        let KeyCounts { receive, change } = rescan.map(|rescan| rescan.keys).unwrap_or_default();
        Ok(Rescanned { receiving_keys: receive, change_keys: change })
    }

    /// Goes on where a search that found `used` has stopped. Returns the keys that it finds paid,
    /// and how many it has covered.
    pub(crate) async fn search_beyond(
        &self,
        used: KeyCounts,
        range: u32,
    ) -> Result<(Vec<KeyPath>, KeyCounts)> {
        let mut paid = Vec::new();
        let receive = self.search_branch(Branch::Receive, used.receive, range, &mut paid).await?;
        let change = self.search_branch(Branch::Change, used.change, range, &mut paid).await?;
        Ok((paid, KeyCounts { receive, change }))
    }

    async fn search_branch(
        &self,
        branch: Branch,
        mut used: u32,
        range: u32,
        paid: &mut Vec<KeyPath>,
    ) -> Result<u32> {
        let mut next = used.saturating_add(SEARCH_LIMIT);
        while next < used.saturating_add(range) {
            let end = used.saturating_add(range).min(next.saturating_add(BATCH));
            let keys = self.account.keys((next..end).map(|index| KeyPath { branch, index }))?;
            let keys = KeyRing(keys);
            let listing = self.chain.coins(&self.addresses(&keys, |_| true), false).await?;
            for path in listing.coins.iter().filter_map(|coin| keys.path_of(&coin.output)) {
                used = used.max(path.index + 1);
                paid.push(path);
            }
            next = end;
        }
        Ok(next)
    }
}

impl Rescan {
    pub fn is_due(self, height: u64) -> bool {
        height.abs_diff(self.height) >= RESCAN_INTERVAL
    }

    /// What the owner should know about the coins that were found.
    pub fn note(self) -> String {
        let Self { height, keys: KeyCounts { receive, change } } = self;
        format!(
            "The node has pruned blocks that this wallet never saw, and cannot tell an emptied key \
             from an unused one. At block {height} the wallet searched its first {receive} \
             receiving and {change} change keys. `pulsar wallet rescan --keys N` searches further."
        )
    }
}

impl Record {
    /// Moves on from the addresses that may have been paid and emptied in blocks that were missed.
    /// `reached` counts the receiving keys that are known to be paid.
    pub fn skip_addresses(&mut self, reached: u32) {
        if (1..=self.issued).contains(&self.skipped) {
            // This copy gives out the addresses, so only the last one is in doubt. A long skip at
            // every absence would thin the keys out, until a rescan no longer found them.
            self.issued = self.issued.saturating_add(1);
        } else {
            self.skipped = reached.saturating_add(SKIP);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skips_do_not_add_up_beyond_the_reach_of_a_restore() {
        let mut record = Record::default();
        for reached in [3, 3, 7] {
            record.skip_addresses(reached);
        }
        assert_eq!((record.skipped, record.issued), (107, 0));
        record.issued = record.skipped;
        record.skip_addresses(7);
        assert_eq!((record.skipped, record.issued), (107, 108));
        let furthest = KeyPath { branch: Branch::Receive, index: record.skipped + GAP_LIMIT };
        assert!(KeyCounts { receive: 7, change: 0 }.finds(furthest));
    }
}
