//! Keeping up with the chain, across reorgs and restarts.

use pulsar_consensus::{
    Block, Evidence, SealedBlock, SignatureCache, StateView, StorageError, Transaction, TxId,
    apply_evidence, decode,
};

use super::admit::Origin;
use super::fee_rate::FeeRate;
use super::refusal::{Refusal, accepted};
use super::{Mempool, Record};

impl Mempool {
    /// Refills the mempool after a restart. `records` are those that [`Self::take_journal`] gave,
    /// in any order, and `disconnected` are the blocks that were disconnected since, lowest first.
    pub(crate) fn restore(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        disconnected: Vec<Block>,
        records: Vec<(TxId, Vec<u8>)>,
    ) -> Result<(), StorageError> {
        let mut kept = Vec::new();
        for (key, record) in records {
            match decode(&record)? {
                Record::Transaction { sequence, tx } => {
                    self.next_sequence = self.next_sequence.max(sequence.saturating_add(1));
                    kept.push((sequence, key, *tx));
                }
                Record::Evidence(evidence) => {
                    self.journal.insert(key);
                    accepted(self.add_evidence(state, *evidence))?;
                }
            }
        }
        self.rebuild(state, cache, disconnected, kept)
    }

    /// Moves to a new tip, whose state is `state`. The blocks that lead to it are lowest first.
    pub(crate) fn follow(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        connected: &[SealedBlock],
    ) -> Result<(), StorageError> {
        let rules = self.network.rules_at(state.tip()?.link.next_height());
        let had_larger_limit = |block: &SealedBlock| {
            self.network.rules_at(block.header.height).block_size > rules.block_size
        };
        if connected.iter().any(had_larger_limit) {
            return self.reorganise(state, cache, Vec::new(), connected);
        }
        self.floor = connected.iter().fold(self.floor, |floor, _| floor.decayed());
        let touched = self.remove_confirmed(connected);
        self.recheck_evidence(state)?;
        self.recheck_operations(state, touched)
    }

    /// Like [`Self::follow`], but checks every transaction again, so `connected` need not be
    /// complete. A reorg can make a time lock apply again or undo a payout, and a smaller block
    /// size can leave a transaction too large.
    pub(crate) fn reorganise(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        disconnected: Vec<Block>,
        connected: &[SealedBlock],
    ) -> Result<(), StorageError> {
        self.remove_confirmed(connected);
        self.recheck_evidence(state)?;
        self.floor = FeeRate::default();
        let entries = std::mem::take(&mut self.graph).into_entries();
        let kept = entries.map(|entry| (entry.sequence, entry.txid, entry.tx)).collect();
        self.rebuild(state, cache, disconnected, kept)
    }

    /// Fills an empty mempool. Transactions from disconnected blocks go first, since the others may
    /// depend on them.
    fn rebuild(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        disconnected: Vec<Block>,
        mut kept: Vec<(u64, TxId, Transaction)>,
    ) -> Result<(), StorageError> {
        let (returned, evidence): (Vec<_>, Vec<_>) =
            disconnected.into_iter().map(|b| (b.body.transactions, b.body.evidence)).unzip();
        for evidence in evidence.into_iter().flatten() {
            accepted(self.add_evidence(state, evidence))?;
        }
        kept.sort_unstable_by_key(|(sequence, ..)| *sequence);
        let txids: Vec<TxId> = kept.iter().map(|(_, txid, _)| *txid).collect();
        let returned = returned.into_iter().flatten().map(|tx| (tx, Origin::Block));
        let kept = kept.into_iter().map(|(sequence, _, tx)| (tx, Origin::Kept(sequence)));
        for result in self.admit(state, cache, returned.chain(kept)) {
            accepted(result)?;
        }
        self.journal.extend(txids.into_iter().filter(|txid| self.graph.get(*txid).is_none()));
        Ok(())
    }

    fn recheck_evidence(&mut self, state: &dyn StateView) -> Result<(), StorageError> {
        let check = |evidence: &Evidence| apply_evidence(&self.network, state, evidence);
        for (pool, evidence) in std::mem::take(&mut self.evidence) {
            if accepted(check(&evidence).map_err(Refusal::from))? {
                self.evidence.insert(pool, evidence);
            } else {
                self.journal.insert(TxId(pool.0));
            }
        }
        Ok(())
    }
}
