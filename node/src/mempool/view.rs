//! The ledger state against which the mempool checks a transaction.

use std::collections::BTreeMap;

use pulsar_consensus::{Key, OutPoint, StateView, StorageError, Transaction, TxId, encode};

use super::graph::Graph;

/// The state at the tip, plus the outputs of pending transactions. An output that a pending
/// transaction spends still shows as unspent, because a new spender may replace that transaction.
pub(super) struct View<'a> {
    state: &'a dyn StateView,
    pub graph: &'a Graph,
    /// The transactions that applied earlier in the current run, and are not yet in the graph.
    pub run: BTreeMap<TxId, &'a Transaction>,
    /// The encoded tip record. It is cached because every transaction reads it twice.
    tip: Option<Vec<u8>>,
    pub next_height: u64,
}

impl<'a> View<'a> {
    pub(super) fn new(state: &'a dyn StateView, graph: &'a Graph) -> Result<Self, StorageError> {
        let (tip, next_height) = (state.read(&Key::Tip)?, state.tip()?.link.next_height());
        Ok(Self { state, graph, run: BTreeMap::new(), tip, next_height })
    }

    pub(super) fn pending(&self, txid: TxId) -> Option<&Transaction> {
        self.graph.get(txid).map(|entry| &entry.tx).or_else(|| self.run.get(&txid).copied())
    }
}

impl StateView for View<'_> {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        match key {
            Key::Tip => Ok(self.tip.clone()),
            Key::Output(OutPoint { txid, index }) => match self.pending(*txid) {
                Some(tx) => Ok(tx.body.outputs.get(*index as usize).map(encode)),
                None => self.state.read(key),
            },
            _ => self.state.read(key),
        }
    }
}
