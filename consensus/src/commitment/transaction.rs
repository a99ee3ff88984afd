//! The transaction that carries a commitment. It uses the encoding of edition 1, so that every
//! release can decode a block that holds one.

use crate::{Amount, Hash, Output, PublicKey, Transaction, TransactionBody};

/// The version of a commitment's transaction. It is valid nowhere but first in an epoch's first
/// block, so no mempool accepts it.
pub const COMMITMENT_VERSION: u8 = 2;

/// The two roots to which an epoch's first block commits, as they stood after its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Commitment {
    /// See [`Leaders::root`](crate::Leaders::root).
    pub leaders: Hash,
    /// See [`Manifest::root`](crate::Manifest::root).
    pub state: Hash,
}

impl Commitment {
    /// It has no input, and two outputs of no value with the roots in place of their keys. The
    /// outputs do not enter the state.
    pub fn transaction(&self) -> Transaction {
        let outputs = [self.leaders, self.state];
        let outputs = outputs.map(|root| Output::to_key(Amount::ZERO, PublicKey(root.0))).into();
        let body = TransactionBody {
            version: COMMITMENT_VERSION,
            inputs: Vec::new(),
            outputs,
            operation: None,
        };
        Transaction { body, witnesses: Vec::new(), authorization: None }
    }

    /// Reads a transaction that has exactly the form of a commitment.
    pub fn in_transaction(tx: &Transaction) -> Option<Self> {
        let root = |output: &Output| Some(Hash(output.lock.destination()?.keys().first()?.0));
        let [leaders, state] = tx.body.outputs.as_slice() else { return None };
        let commitment = Self { leaders: root(leaders)?, state: root(state)? };
        (commitment.transaction() == *tx).then_some(commitment)
    }
}

impl Transaction {
    /// Whether it has the version of a commitment. In a valid block it then is one, and moves no
    /// coins.
    pub fn is_commitment(&self) -> bool {
        self.body.version == COMMITMENT_VERSION
    }
}
