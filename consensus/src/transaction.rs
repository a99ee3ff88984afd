//! Transactions and the staking operations that they carry (section 4).

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::{
    Amount, DelegationId, Destination, Hash, OutPoint, Output, PoolId, PublicKey, Ratio, Signature,
    TxId, VrfPublicKey, encoded_len, tagged_hash,
};

/// The version of every transaction that moves coins.
pub const TRANSACTION_VERSION: u8 = 1;

/// What a pool is created with.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct PoolTerms {
    /// The cold key, which signs certificates and the pool's operations.
    pub owner: PublicKey,
    /// The key that the pool uses in leader election.
    pub vrf_key: VrfPublicKey,
    /// The owner's own stake.
    pub pledge: Amount,
    /// What the owner takes first from each epoch's reward.
    pub fixed_cost: Amount,
    /// The owner's part of the rest, at most 1.
    pub margin: Ratio,
}

/// How much of a delegation leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Portion {
    /// The whole delegation, including deposits that are not shares yet. The delegation ends.
    All,
    /// This many shares.
    Shares(u128),
}

/// A change to stake. It is signed by the owner of the pool or delegation that it acts on, and
/// cannot be replayed, because its transaction spends an output.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[expect(missing_docs, reason = "the fields repeat their variant's description")]
pub enum Operation {
    /// Opens a pool, whose id is [`PoolId::created_by`] the transaction.
    CreatePool(PoolTerms),
    /// Adds to the owner's stake.
    RaisePledge { pool: PoolId, amount: Amount },
    /// Replaces a pool's VRF key from the next snapshot on.
    ReplaceVrfKey { pool: PoolId, vrf_key: VrfPublicKey },
    /// Supersedes every certificate with a lower counter.
    RevokeCertificates { pool: PoolId, counter: u32 },
    /// Closes a pool. The pledge is paid out after the cool-down.
    Decommission { pool: PoolId, to: Destination },
    /// Opens a delegation, whose id is [`DelegationId::created_by`] the transaction.
    Delegate { pool: PoolId, owner: PublicKey, amount: Amount },
    /// Adds to a delegation.
    AddToDelegation { delegation: DelegationId, amount: Amount },
    /// Takes stake out. It is paid after the cool-down.
    Unstake { delegation: DelegationId, portion: Portion, to: Destination },
}

impl Operation {
    /// The coins that it takes from the transaction's inputs.
    pub fn deposit(&self) -> Amount {
        match self {
            Self::CreatePool(terms) => terms.pledge,
            Self::RaisePledge { amount, .. }
            | Self::Delegate { amount, .. }
            | Self::AddToDelegation { amount, .. } => *amount,
            Self::ReplaceVrfKey { .. }
            | Self::RevokeCertificates { .. }
            | Self::Decommission { .. }
            | Self::Unstake { .. } => Amount::ZERO,
        }
    }
}

impl PoolId {
    /// The id of the pool that this transaction creates.
    pub fn created_by(txid: TxId) -> Self {
        Self(tagged_hash("pool", &txid).0)
    }
}

impl DelegationId {
    /// The id of the delegation that this transaction creates.
    pub fn created_by(txid: TxId) -> Self {
        Self(tagged_hash("delegation", &txid).0)
    }
}

/// Unlocks one input.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Witness {
    /// For one key.
    Key(Signature),
    /// Exactly the required signatures, each with its key's index, in ascending order. On an HTLC
    /// it is a [release](Self::release).
    Multisig(Vec<(u8, Signature)>),
    /// Claims an HTLC.
    Claim {
        /// The preimage of the HTLC's hash.
        secret: [u8; 32],
        /// By the claim key.
        signature: Signature,
    },
    /// Refunds an HTLC.
    Refund(Signature),
}

impl Witness {
    /// Refunds an HTLC before its time-out, in edition 2. `release` is the claim key's signature
    /// over [`release_hash`](crate::release_hash), and `refund` the refund key's usual one.
    pub fn release(release: Signature, refund: Signature) -> Self {
        Self::Multisig(vec![(0, release), (1, refund)])
    }

    /// The two signatures of [`Self::release`], if it has that form.
    pub fn as_release(&self) -> Option<(Signature, Signature)> {
        let Self::Multisig(signatures) = self else { return None };
        let [(0, release), (1, refund)] = signatures[..] else { return None };
        Some((release, refund))
    }
}

/// What a transaction does. Its id covers this and nothing else.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct TransactionBody {
    /// [`TRANSACTION_VERSION`].
    pub version: u8,
    /// The outputs that it spends: at least one.
    pub inputs: Vec<OutPoint>,
    /// The outputs that it creates. What the inputs hold beyond these and the operation's deposit
    /// is the fee.
    pub outputs: Vec<Output>,
    /// A change to stake.
    pub operation: Option<Operation>,
}

impl TransactionBody {
    /// A body of the current version.
    pub fn new(inputs: Vec<OutPoint>, outputs: Vec<Output>, operation: Option<Operation>) -> Self {
        Self { version: TRANSACTION_VERSION, inputs, outputs, operation }
    }

    /// The transaction's id.
    pub fn id(&self) -> TxId {
        TxId(tagged_hash("transaction", self).0)
    }
}

/// A body with its signatures.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Transaction {
    /// What it does.
    pub body: TransactionBody,
    /// One for each input.
    pub witnesses: Vec<Witness>,
    /// The owner's signature, exactly when there is an operation.
    pub authorization: Option<Signature>,
}

impl Transaction {
    /// Its id, which no change of a signature can alter.
    pub fn id(&self) -> TxId {
        self.body.id()
    }

    /// Its encoded size in bytes.
    pub fn size(&self) -> usize {
        encoded_len(self)
    }

    /// The hash of the witnesses and the authorization, which the id does not cover.
    pub fn witness_hash(&self) -> Hash {
        tagged_hash("witnesses", &(&self.witnesses, &self.authorization))
    }
}
