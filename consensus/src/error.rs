//! What can go wrong in the ledger, sorted by what the caller does next.

use crate::{Amount, DecodeError, OutOfRange, OutPoint, SealError};

/// Why a block, transaction or piece of evidence was not applied.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LedgerError {
    /// It breaks a rule: refuse it.
    #[error(transparent)]
    Invalid(#[from] Violation),
    /// It may be fine, but this software cannot tell: stop, and blame nobody.
    #[error("the network moves to rules {0}, which this version does not know; upgrade pulsar")]
    UnknownRules(u16),
    /// Our own fault: stop, and blame nobody.
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// The state could not be read or written, or is damaged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the chain store failed: {0}")]
pub struct StorageError(pub String);

impl From<DecodeError> for StorageError {
    fn from(error: DecodeError) -> Self {
        Self(format!("a record is damaged: {error}"))
    }
}

impl From<OutOfRange> for LedgerError {
    fn from(_: OutOfRange) -> Self {
        Violation::AmountOutOfRange.into()
    }
}

/// A broken rule. Each message states its rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum Violation {
    // Headers and blocks.
    #[error("the header's version is not the one scheduled for its height")]
    HeaderVersion,
    /// A block of edition 2 that starts an epoch names its parent twice: by id, and by the
    /// commitment to the state after it.
    #[error(
        "the block does not build on the given parent, or lacks the true commitment to its state"
    )]
    WrongParent,
    #[error("the height is not one more than the parent's")]
    WrongHeight,
    #[error("the slot is not later than the parent's")]
    SlotNotLater,
    #[error("a block references Bitcoin exactly when its network follows Bitcoin")]
    BitcoinReferenceKind,
    #[error("the Bitcoin reference is lower than the parent's")]
    BitcoinReferenceLower,
    #[error("the block is larger than the limit")]
    BlockTooLarge,
    #[error("the threshold is not the one that the chain demands")]
    WrongThreshold,
    #[error("the pool is not in this epoch's snapshot")]
    NotInSnapshot,
    #[error("the pool has been slashed")]
    PoolSlashed,
    #[error("the certificate is not from the pool's owner")]
    WrongOwner,
    #[error("the certificate has been superseded")]
    CertificateSuperseded,
    #[error("the VRF output does not win the slot")]
    NotLeader,
    #[error("the VRF proof is wrong")]
    VrfProof,

    // Transactions.
    #[error("the transaction's version is unknown")]
    TransactionVersion,
    #[error("a transaction needs an input")]
    NoInputs,
    #[error("a transaction needs an output or an operation")]
    NoEffect,
    #[error("a transaction needs one witness for each input")]
    WitnessCount,
    #[error("the transaction spends one output twice")]
    DuplicateInput,
    #[error("an output or deposit needs at least one atom")]
    ZeroAmount,
    #[error("an amount is out of range")]
    AmountOutOfRange,
    #[error("a multisig needs from 1 to all of at most 15 keys, in ascending order")]
    MalformedMultisig,
    #[error("a stand-alone chain has no HTLCs")]
    HtlcWithoutBitcoin,
    #[error("an HTLC needs a grace of at least one block")]
    ZeroGrace,
    #[error("output {}:{} is spent or does not exist", .0.txid, .0.index)]
    MissingInput(OutPoint),
    #[error("the transaction pays out more than its inputs hold")]
    Overspend,
    #[error("a witness does not fit the output that it spends")]
    WitnessMismatch,
    #[error("an input is locked until height {0}")]
    TimeLocked(u64),
    #[error("the secret does not match the HTLC's hash")]
    WrongSecret,
    #[error("the HTLC's refund is not open yet")]
    RefundTooEarly,
    #[error("a signature is wrong")]
    BadSignature,

    // Operations.
    #[error("a transaction carries an authorization exactly when it has an operation")]
    AuthorizationMismatch,
    #[error("the pledge is below the minimum of {0} coins")]
    PledgeTooSmall(Amount),
    #[error("the margin is above 1")]
    MarginTooLarge,
    #[error("the VRF key is not valid")]
    InvalidVrfKey,
    #[error("there is no such pool")]
    UnknownPool,
    #[error("the pool is closed")]
    PoolClosed,
    #[error("the counter must be above the pool's highest, {0}")]
    CounterNotHigher(u32),
    #[error("there is no such delegation")]
    UnknownDelegation,
    #[error("the delegation holds fewer shares; a deposit becomes shares after its next epoch")]
    NotEnoughShares,
    #[error("it would leave no open pool")]
    LastOpenPool,

    // Evidence.
    #[error("this network does not slash")]
    SlashingOff,
    #[error("evidence is two headers of one pool and slot, in strictly ascending order of id")]
    NotEquivocation,
    #[error("a header in the evidence is not signed: {0}")]
    EvidenceSeal(SealError),
    #[error("the pool's pledge has cooled down")]
    EvidenceExpired,
    #[error("a block cannot hold evidence against its own pool")]
    SelfEvidence,
    #[error("it would leave no pool to lead this epoch or the next")]
    LastLeader,
}

impl Violation {
    /// Whether a loose transaction or piece of evidence with this fault is bad on every chain, so
    /// that no honest peer relays it. The other faults can come from a different tip.
    pub fn holds_on_every_chain(&self) -> bool {
        matches!(
            self,
            Self::TransactionVersion
                | Self::NoInputs
                | Self::NoEffect
                | Self::WitnessCount
                | Self::DuplicateInput
                | Self::ZeroAmount
                | Self::AmountOutOfRange
                | Self::MalformedMultisig
                | Self::HtlcWithoutBitcoin
                | Self::ZeroGrace
                | Self::AuthorizationMismatch
                | Self::PledgeTooSmall(_)
                | Self::MarginTooLarge
                | Self::InvalidVrfKey
                | Self::Overspend
                | Self::WitnessMismatch
                | Self::WrongSecret
                | Self::BadSignature
                | Self::SlashingOff
                | Self::NotEquivocation
                | Self::EvidenceSeal(_)
                | Self::WrongOwner
        )
    }

    pub(crate) fn unless(self, rule_holds: bool) -> Result<(), Self> {
        if rule_holds { Ok(()) } else { Err(self) }
    }
}
