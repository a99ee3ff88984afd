//! A transaction that is still gathering signatures, like Bitcoin's PSBT.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    Amount, Destination, Network, Operation, OutOfRange, Output, PublicKey, SecretKey, Signature,
    Transaction, TransactionBody, TxId, Witness,
};
use serde::{Deserialize, Serialize};

use crate::{WalletError, stored};

/// All that a signer needs to judge and sign a transaction, without a node.
///
/// Signatures cover `spent`. If someone misstates those outputs to hide the real fee from a signer,
/// the signatures are not valid on the chain.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PartlySignedTransaction {
    /// Its inputs, outputs and staking operation.
    #[serde(with = "stored::encoded")]
    pub body: TransactionBody,
    /// The outputs that its inputs name.
    #[serde(with = "stored::encoded")]
    pub spent: Vec<Output>,
    /// Who must sign its operation.
    pub owner: Option<PublicKey>,
    /// The signatures gathered so far. Every key signs the same message.
    pub signatures: BTreeMap<PublicKey, Signature>,
}

impl PartlySignedTransaction {
    /// The id that the transaction will have.
    pub fn id(&self) -> TxId {
        self.body.id()
    }

    /// What the inputs hold beyond the outputs and the deposit.
    pub fn fee(&self) -> Result<Amount, OutOfRange> {
        let deposit = self.body.operation.as_ref().map(Operation::deposit);
        let paid = Amount::sum(self.body.outputs.iter().map(|output| output.value).chain(deposit))?;
        Amount::sum(self.spent.iter().map(|output| output.value))?.minus(paid)
    }

    /// The keys whose signatures would bring it nearer to complete.
    pub fn awaited_keys(&self) -> BTreeSet<PublicKey> {
        let owner = self.owner.map(Destination::Key);
        let signature = |key: &PublicKey| self.signatures.get(key).copied();
        let destinations = self.spent.iter().filter_map(|output| output.lock.destination());
        destinations
            .chain(&owner)
            .filter(|destination| witness(destination, signature).is_none())
            .flat_map(Destination::keys)
            .filter(|key| !self.signatures.contains_key(key))
            .copied()
            .collect()
    }

    /// Whether every signature so far is good for this transaction and network.
    pub fn verifies(&self, network: &Network) -> bool {
        let message = self.body.signing_hash(network, &self.spent);
        self.signatures.iter().all(|(key, signature)| key.verifies(&message, signature))
    }

    /// The transaction, once enough keys have signed.
    pub fn finish(&self) -> Result<Transaction, WalletError> {
        self.assemble(|key| self.signatures.get(key).copied()).ok_or(WalletError::Unsigned)
    }

    /// Takes the signatures from another copy, so that signers need not take turns with one file.
    /// Returns false, and takes none, if the copy is another transaction or names other `spent`
    /// outputs, because its signatures are then for another message.
    #[must_use]
    pub fn merge(&mut self, copy: Self) -> bool {
        let is_copy = self.body == copy.body && self.spent == copy.spent;
        if is_copy {
            self.signatures.extend(copy.signatures);
        }
        is_copy
    }

    /// Whether it pays the lock of a swap.
    pub fn is_swap(&self) -> bool {
        self.body.outputs.iter().any(|output| output.lock.destination().is_none())
    }

    pub(crate) fn sign(&mut self, network: &Network, keys: &[SecretKey]) {
        let message = self.body.signing_hash(network, &self.spent);
        self.signatures.extend(keys.iter().map(|key| (key.public_key(), key.sign(&message))));
    }

    /// The size in bytes that it will have when signed.
    pub(crate) fn signed_size(&self) -> u64 {
        self.assemble(|_| Some(Signature::ZERO)).map_or(0, |signed| signed.size() as u64)
    }

    fn assemble(&self, signature: impl Fn(&PublicKey) -> Option<Signature>) -> Option<Transaction> {
        let unlock = |output: &Output| witness(output.lock.destination()?, &signature);
        Some(Transaction {
            body: self.body.clone(),
            witnesses: self.spent.iter().map(unlock).collect::<Option<_>>()?,
            authorization: match &self.owner {
                Some(owner) => Some(signature(owner)?),
                None => None,
            },
        })
    }
}

pub(crate) fn witness(
    to: &Destination,
    signature: impl Fn(&PublicKey) -> Option<Signature>,
) -> Option<Witness> {
    match to {
        Destination::Key(key) => signature(key).map(Witness::Key),
        Destination::Multisig { required, keys } => {
            let signed =
                (0..=u8::MAX).zip(keys).filter_map(|(at, key)| Some((at, signature(key)?)));
            let signed: Vec<_> = signed.take(usize::from(*required)).collect();
            (signed.len() == usize::from(*required)).then_some(Witness::Multisig(signed))
        }
    }
}
