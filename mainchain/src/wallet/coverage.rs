//! Which blocks the wallet has read, and what it has learnt in other ways about the rest.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::OutPoint;
use serde::{Deserialize, Serialize};

use crate::BlockRef;

/// The default is for a file of the first release, which kept no such record.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Coverage {
    /// Every block from this height to the wallet's tip is read, or about to be. 0 if unknown.
    pub first_read: u32,
    /// The next block to read, while blocks below the wallet's tip are being read.
    pub rereading: Option<u32>,
    pub search: Search,
    /// Up to this height, a transaction may spend coins of ours that the wallet never saw.
    pub blind_until: u32,
    /// The coins that only a search has shown. BDK holds their outputs.
    pub found: BTreeMap<OutPoint, Found>,
    /// Coins that may have been spent in an unread block. Core is asked about each.
    pub unchecked: BTreeSet<OutPoint>,
    /// Those that were, with the height at which Core said so.
    pub spent_unseen: BTreeMap<OutPoint, u32>,
}

/// Where the search of the UTXO set stands.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Search {
    /// Coins are likely to be missing, so the wallet waits for it.
    Required,
    /// None is known to be missing, so the wallet works meanwhile.
    #[default]
    Advised,
    /// It holds for as long as this block is on the best chain.
    Done(BlockRef),
    /// Every block since the account was made has been read.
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
