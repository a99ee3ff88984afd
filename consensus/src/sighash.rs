//! The message that a transaction's signatures cover. It includes the genesis id, so a signature is
//! valid on one network only, and the spent outputs, so an offline signer can trust the fee.

use crate::{Hash, Network, Output, TransactionBody, TxId, tagged_hash};

impl TransactionBody {
    /// What every witness and the operation's owner sign. `spent` is in the order of the inputs.
    pub fn signing_hash(&self, network: &Network, spent: &[Output]) -> Hash {
        signing_hash(network, self.id(), spent)
    }
}

pub(crate) fn signing_hash(network: &Network, txid: TxId, spent: &[Output]) -> Hash {
    tagged_hash("spend", &(network.genesis_id(), txid, spent))
}
