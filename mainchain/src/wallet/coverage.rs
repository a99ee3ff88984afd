//! Which blocks the wallet has read, and what it has learnt in other ways about the rest.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::OutPoint;
use serde::{Deserialize, Serialize};

use crate::BlockRef;

/// How much of the chain the wallet has seen. The default is for a file of the first release, which
/// kept no such record.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Coverage {
    /// Every block from this height to the wallet's tip is read, or about to be. 0 if unknown.
    pub first_read: u32,
    /// The next block to read, while blocks below the wallet's tip are being read.
    pub rereading: Option<u32>,
    pub search: Search,
    /// Up to this height, a transaction may spend coins of ours that the wallet never saw.
    #[serde(rename = "blind_until")]
    pub unseen_coins_until: u32,
    /// The coins that were found by a search and not in a block. BDK holds their outputs.
    pub found: BTreeMap<OutPoint, Found>,
    /// Coins that may have been spent in an unread block. Core is asked about each.
    pub unchecked: BTreeSet<OutPoint>,
    /// The coins that were spent in an unread block, with the wallet's height when it noticed.
    pub spent_unseen: BTreeMap<OutPoint, u32>,
}

/// The state of the search of the UTXO set.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Search {
    /// Coins are likely to be missing, so the wallet waits for it.
    Required,
    /// No coin is known to be missing, so the wallet works while the search runs.
    #[default]
    Advised,
    /// It was done at this block, and is valid for as long as the block is on the best chain.
    Done(BlockRef),
    /// No search is needed, because every block since the account was made has been read.
    Needless,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Found {
    pub height: u32,
    pub coinbase: bool,
}

impl Coverage {
    /// For an account of which nothing is known.
    pub fn restoring() -> Self {
        Self { first_read: 1, search: Search::Required, ..Self::default() }
    }

    /// For an account that was never paid below `birthday`.
    pub fn new_at(birthday: u32) -> Self {
        Self { first_read: birthday, search: Search::Needless, ..Self::default() }
    }

    /// Forgets what was learnt of the blocks above `height`.
    pub fn rewind(&mut self, height: u32) {
        self.rereading.take_if(|next| *next > height);
        if self.found.extract_if(.., |_, found| found.height > height).count() > 0 {
            self.search = Search::Required;
        }
        let in_doubt = self.spent_unseen.extract_if(.., |_, noticed| *noticed > height);
        self.unchecked.extend(in_doubt.map(|(coin, _)| coin));
    }
}
