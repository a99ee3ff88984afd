//! The first stage of verification: is this the block that its producer signed?
//!
//! It needs no ledger. A failure here does not make the block's id invalid, because anyone can
//! alter a body or a signature in transit. A failure in a later stage does.

use std::sync::Arc;

use crate::{
    Block, BlockId, Hash, Header, Network, SignatureCache, TxId, encoded_len, merkle_root,
};

/// Why a header or block is not the one that its producer signed. The caller should drop it, and
/// must not mark its id invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    /// The owner's signature fails.
    #[error("the certificate is not signed by the owner that it names")]
    CertificateSignature,
    /// The KES key has no period for the slot.
    #[error("the slot is outside the life of the KES key")]
    KesPeriod,
    /// The block's own signature fails.
    #[error("the KES signature is wrong")]
    KesSignature,
    /// Items were added, dropped or changed.
    #[error("the body does not match the transaction root")]
    TransactionRoot,
    /// Signatures in the body were changed.
    #[error("the body does not match the witness root")]
    WitnessRoot,
}

impl Header {
    /// Section 2: the owner signed the certificate, and its KES key signed the header in the
    /// slot's period.
    pub fn check_seal(&self, network: &Network, cache: &SignatureCache) -> Result<(), SealError> {
        let grant = &self.certificate.grant;
        let period = grant.period_at(network, self.slot).ok_or(SealError::KesPeriod)?;
        if !grant.kes_key.verifies(period, &self.signing_hash(network), &self.signature) {
            return Err(SealError::KesSignature);
        }
        if !cache.verify(&self.certificate.check(network, self.pool)) {
            return Err(SealError::CertificateSignature);
        }
        Ok(())
    }
}

/// A block whose signatures are valid and whose body matches its header. Cheap to clone.
#[derive(Clone, Debug)]
pub struct SealedBlock(Arc<Sealed>);

#[derive(Debug)]
struct Sealed {
    block: Block,
    id: BlockId,
    item_ids: Vec<Hash>,
    size: usize,
}

impl SealedBlock {
    /// Checks the header's seal, and that the body matches both roots.
    pub fn new(block: Block, network: &Network, cache: &SignatureCache) -> Result<Self, SealError> {
        block.header.check_seal(network, cache)?;
        let items = || {
            let ids = block.body.item_ids();
            (merkle_root(&ids), ids)
        };
        let ((transaction_root, item_ids), witness_root) =
            rayon::join(items, || block.body.witness_root());
        if transaction_root != block.header.transaction_root {
            return Err(SealError::TransactionRoot);
        }
        if witness_root != block.header.witness_root {
            return Err(SealError::WitnessRoot);
        }
        let (id, size) = (block.header.id(), encoded_len(&block));
        Ok(Self(Arc::new(Sealed { block, id, item_ids, size })))
    }

    /// The block's id.
    pub fn id(&self) -> BlockId {
        self.0.id
    }

    /// The ids of its transactions, in order.
    pub fn txids(&self) -> impl ExactSizeIterator<Item = TxId> + '_ {
        self.0.item_ids.iter().take(self.body.transactions.len()).map(|id| TxId(id.0))
    }

    /// The leaves of its transaction root.
    pub(crate) fn item_ids(&self) -> &[Hash] {
        &self.0.item_ids
    }

    /// Its encoded size in bytes.
    pub fn size(&self) -> usize {
        self.0.size
    }
}

impl std::ops::Deref for SealedBlock {
    type Target = Block;

    fn deref(&self) -> &Block {
        &self.0.block
    }
}
