//! The protocol's basic types: peer keys and time going in, actions and faults coming out.

use pulsar_consensus::{BucketError, HeaderError, ProofError, StorageError, Violation};

use crate::net::wire::{Malformed, Message};

/// Identifies one connection. A key is never reused.
pub(in crate::net) type PeerKey = u64;

/// The current time, on both of the clocks that the protocol uses.
#[derive(Clone, Copy, Debug)]
pub(in crate::net) struct Now {
    /// The network's clock, which can jump or stand still.
    pub slot: u64,
    /// Monotonic time, which every timeout uses.
    pub millis: u64,
}

/// What the protocol asks the connection manager to do.
#[derive(Debug)]
pub(in crate::net) enum Action {
    Send(PeerKey, Message),
    /// Close the connection. The protocol has already forgotten the peer.
    Drop(PeerKey, Fault),
    /// Close the connection, if it is still open, and ban the peer.
    Ban(PeerKey, Fault),
}

/// What a peer did wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(in crate::net) enum Fault {
    #[error("it sent a bad message: {0}")]
    Malformed(Malformed),
    #[error("it sent something that was not asked for")]
    Unasked,
    #[error("its chain is invalid: {0}")]
    InvalidChain(Violation),
    #[error("its headers are invalid: {0}")]
    InvalidHeaders(HeaderError),
    #[error("its manifest is not the committed one")]
    FalseManifest,
    #[error("its bucket {0} is false: {1}")]
    FalseBucket(u16, BucketError),
    #[error("its proof of a checkpoint is false: {0}")]
    FalseCheckpoint(ProofError),
    #[error("it relayed something invalid: {0}")]
    InvalidItem(Violation),
    /// The item is invalid on our tip, but the peer is on another. There, a staking payout that the
    /// item spends may have a different value, so the peer may be honest.
    #[error("it keeps relaying what is invalid: {0}")]
    DoubtfulItem(Violation),
    #[error("it keeps withholding blocks that it announced")]
    Withheld,
    #[error("it stopped answering")]
    Silent,
}

/// Why handling a peer failed: it misbehaved, or our own store failed.
pub(super) enum PeerError {
    Fault(Fault),
    Storage(StorageError),
}

impl From<Fault> for PeerError {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<StorageError> for PeerError {
    fn from(error: StorageError) -> Self {
        Self::Storage(error)
    }
}
