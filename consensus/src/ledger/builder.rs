//! Making a block that the rules accept.

use super::Ledger;
use crate::{
    BitcoinRef, Block, Body, Certificate, Changes, Commitment, Evidence, Hash, Header,
    KesSecretKey, KesSignature, LedgerError, Network, PoolId, StateView, Transaction, Violation,
    VrfProof, encoded_len, merkle_root,
};

/// A slot that a pool has won, and what else its header needs.
#[derive(Clone, Copy, Debug)]
pub struct WonSlot {
    /// The pool.
    pub pool: PoolId,
    /// The slot.
    pub slot: u64,
    /// From [`LeaderElection::prove`](crate::LeaderElection::prove).
    pub vrf: VrfProof,
    /// Of the KES key that will sign.
    pub certificate: Certificate,
    /// The Bitcoin block to reference.
    pub bitcoin: Option<BitcoinRef>,
}

/// The next block, filled one item at a time. An item that is refused leaves the block unchanged.
///
/// It checks every rule but the transactions' signatures, which the mempool has verified.
pub struct BlockBuilder<'a> {
    network: &'a Network,
    state: &'a dyn StateView,
    changes: Changes,
    block: Block,
    room: usize,
}

impl<'a> BlockBuilder<'a> {
    /// Starts a block on the tip of `state`, with only its commitment, if it needs one.
    pub fn new(
        network: &'a Network,
        state: &'a dyn StateView,
        won: WonSlot,
    ) -> Result<Self, LedgerError> {
        let tip = state.tip()?;
        let rules = network.rules_at(tip.link.next_height());
        let header = Header {
            version: rules.header_version,
            parent: tip.link.id,
            height: tip.link.next_height(),
            slot: won.slot,
            pool: won.pool,
            threshold: tip.threshold,
            vrf: won.vrf,
            transaction_root: Hash::ZERO,
            witness_root: Hash::ZERO,
            bitcoin: won.bitcoin,
            certificate: won.certificate,
            signature: KesSignature::BLANK,
        };
        let commitment = Commitment::due(network, state)?;
        let transactions = commitment.iter().map(Commitment::transaction).collect();
        let body = Body { transactions, evidence: Vec::new() };
        let block = Block { header: header.clone(), body };
        let room = rules.block_size.saturating_sub(encoded_len(&block));
        let mut builder = Self { network, state, changes: Changes::default(), block, room };
        builder.add(0, |ledger| ledger.apply_header(&header).map(drop))?;
        Ok(builder)
    }

    /// The bytes that are still free.
    pub fn room(&self) -> usize {
        self.room
    }

    /// Adds a transaction. Transactions are applied before evidence, so add the evidence last, and
    /// pass its size as `reserve` to keep room for it.
    pub fn add_transaction(&mut self, tx: &Transaction, reserve: usize) -> Result<(), LedgerError> {
        let fits =
            self.block.body.evidence.is_empty() && tx.size().saturating_add(reserve) <= self.room;
        Violation::BlockTooLarge.unless(fits)?;
        self.add(tx.size(), |ledger| ledger.apply_transaction(tx.id(), tx).map(drop))?;
        self.block.body.transactions.push(tx.clone());
        Ok(())
    }

    /// Adds evidence. No transaction can be added after it.
    pub fn add_evidence(&mut self, evidence: &Evidence) -> Result<(), LedgerError> {
        Violation::SelfEvidence.unless(evidence.pool() != self.block.header.pool)?;
        self.add(encoded_len(evidence), |ledger| ledger.apply_evidence(evidence).map(drop))?;
        self.block.body.evidence.push(evidence.clone());
        Ok(())
    }

    /// Signs the block. The key must be at the slot's period.
    pub fn sign(mut self, key: &KesSecretKey) -> Block {
        self.block.seal(self.network, key);
        self.block
    }

    fn add(
        &mut self,
        size: usize,
        apply: impl FnOnce(&mut Ledger<'_>) -> Result<(), LedgerError>,
    ) -> Result<(), LedgerError> {
        let room = self.room.checked_sub(size).ok_or(Violation::BlockTooLarge)?;
        let so_far = self.changes.over(self.state);
        let mut ledger = Ledger::open(self.network, &so_far, Some(self.block.header.slot))?;
        apply(&mut ledger)?;
        let (delta, _) = ledger.close()?;
        self.changes.extend(delta.changes);
        self.room = room;
        Ok(())
    }
}

impl Block {
    /// Sets the header's roots from the body, and signs the header.
    pub fn seal(&mut self, network: &Network, key: &KesSecretKey) {
        self.header.transaction_root = merkle_root(&self.body.item_ids());
        self.header.witness_root = self.body.witness_root();
        self.header.signature = key.sign(&self.header.signing_hash(network));
    }
}
