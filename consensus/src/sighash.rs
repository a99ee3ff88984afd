//! The message that a transaction's signatures cover. It includes the genesis id, so a signature is
//! valid on one network only, and the spent outputs, so an offline signer can trust the fee.

use crate::{Hash, Network, OutPoint, Output, TransactionBody, TxId, tagged_hash};

impl TransactionBody {
    /// What every witness and the operation's owner sign. `spent` is in the order of the inputs.
    pub fn signing_hash(&self, network: &Network, spent: &[Output]) -> Hash {
        signing_hash(network, self.id(), spent)
    }
}

pub(crate) fn signing_hash(network: &Network, txid: TxId, spent: &[Output]) -> Hash {
    tagged_hash("spend", &(network.genesis_id(), txid, spent))
}

/// What an HTLC's claim key signs to release it (section 9). It names the output and not the
/// refund, so the refunder may choose the fee, and raise it.
pub fn release_hash(network: &Network, outpoint: OutPoint, htlc: &Output) -> Hash {
    tagged_hash("release", &(network.genesis_id(), outpoint, htlc))
}
