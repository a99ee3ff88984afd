//! The tables of the database, and the column families that hold them.

use borsh::BorshSerialize;
use pulsar_consensus::{StorageError, encode};
use rocksdb::{ColumnFamily, DB};

/// A kind of record. The number is the first byte of its keys, and must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    /// Single records, by name.
    Meta = 0,
    /// The ledger's state at the tip.
    State = 1,
    /// Height → the active chain's block.
    Active = 2,
    /// Id → height, for the active chain.
    Heights = 3,
    /// Height and id → block, active or not.
    Blocks = 4,
    /// Height → its undo record.
    Undo = 5,
    /// Id → a block of a side branch.
    Side = 6,
    /// Height → a block of Bitcoin's best chain.
    Bitcoin = 7,
    /// A block that has left Bitcoin's best chain → nothing.
    StaleBitcoin = 8,
    /// Txid → where it is on the active chain.
    Transactions = 9,
    /// Owner, height and outpoint → the output.
    Received = 10,
    /// Outpoint → the txid and height of its spend.
    Spends = 11,
    /// Owner and state key of a pool, delegation or payout → nothing.
    Stake = 12,
    /// Txid → the mempool's record.
    Mempool = 13,
    /// The txid of a block's payouts → its height.
    Payouts = 14,
    /// Id → index entry, for every block that was ever disconnected. A client whose last block is
    /// one of these can then be told the way back to the active chain.
    DisconnectedEntries = 15,
    /// Height and id → the header of a block that has transactions, or whose body is gone.
    Headers = 16,
    /// Height and id → a disconnected block, until the mempool has saved its transactions.
    DisconnectedBlocks = 17,
    /// An overlay's number and a state key → its value on a branch that is being validated.
    Overlay = 18,
    /// A bucket of the state → the sum of its records.
    Buckets = 19,
    /// Height → the proof of what the active block commits to.
    Commitments = 20,
    /// Height → the manifest of the state that a recent active block commits to.
    Manifests = 21,
    /// The id of the last block before an epoch, and a state key → its value after that block.
    Retained = 22,
    /// Outpoint → the height of the pruned block that made it, until its spend is pruned too.
    Origins = 23,
    /// Height → what checks the proofs of a Bitcoin block that our own Core could not read.
    UnreadBitcoin = 24,
    /// A Bitcoin block's hash and a transaction's index → the proof of its checkpoint.
    CheckpointProofs = 25,
    /// A run's number and a height → a header of a chain whose blocks the node does not have.
    CheckedHeaders = 26,
}

/// Tables are grouped by how they are written and read, so that each group compacts on its own.
pub(super) const FAMILIES: [&str; 4] = ["default", "state", "blocks", "index"];

impl Table {
    fn family(self) -> &'static str {
        match self {
            Self::State | Self::Overlay | Self::Retained => "state",
            Self::Blocks | Self::Undo | Self::Manifests => "blocks",
            Self::Transactions
            | Self::Received
            | Self::Spends
            | Self::Stake
            | Self::Payouts
            | Self::Origins => "index",
            _ => "default",
        }
    }

    pub(super) fn family_in(self, db: &DB) -> Result<&ColumnFamily, StorageError> {
        let name = self.family();
        db.cf_handle(name).ok_or_else(|| StorageError(format!("it has no `{name}` family")))
    }

    pub(super) fn key(self, key: &(impl BorshSerialize + ?Sized)) -> Vec<u8> {
        encode(&(self as u8, key))
    }
}
