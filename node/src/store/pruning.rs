//! Deleting the oldest blocks, with their rows of the index.

use std::collections::HashMap;

use pulsar_consensus::{Key, OutPoint, Output, StorageError, decode, encoded_len};

use super::batch::Batch;
use super::history::History;
use super::snapshot::{Snapshot, missing};
use super::table::Table;

/// One atomic write that deletes the oldest blocks. Unspent outputs stay in the index.
pub(crate) struct Pruning<'a> {
    store: &'a Snapshot,
    pub history: History,
    batch: Batch,
    /// The outputs that these blocks made and did not spend, with their heights.
    made: HashMap<OutPoint, (u64, Output)>,
}

impl<'a> Pruning<'a> {
    pub(crate) fn new(store: &'a Snapshot, history: History) -> Self {
        Self { store, history, batch: Batch::default(), made: HashMap::new() }
    }

    /// Deletes the lowest block, and returns its size.
    pub(crate) fn next_block(&mut self) -> Result<usize, StorageError> {
        let Self { store, history, batch, made } = self;
        let height = history.from;
        let entry = store.active(height)?.entry;
        let (block, undo) = (store.block(&entry)?, store.undo(height)?);
        batch.keep_only_header(&entry, &block.header);
        batch.delete(Table::Undo, &height.to_be_bytes());
        for tx in &block.body.transactions {
            let txid = tx.id();
            batch.delete(Table::Transactions, &txid);
            for &input in &tx.body.inputs {
                let (origin, output) =
                    match (made.remove(&input), undo.state.0.get(&Key::Output(input))) {
                        (Some(made_here), _) => made_here,
                        (None, Some(Some(spent))) => {
                            batch.delete(Table::Origins, &input);
                            (store.origin(input, *history)?, decode(spent)?)
                        }
                        _ => {
                            return Err(missing(format_args!(
                                "an output that block {height} spends"
                            )));
                        }
                    };
                batch.delete(Table::Spends, &input);
                batch.index_output(origin, input, &output, false);
            }
            let outputs = (0..).zip(&tx.body.outputs).filter(|_| !tx.is_commitment());
            made.extend(
                outputs.map(|(index, out)| (OutPoint { txid, index }, (height, out.clone()))),
            );
        }
        for (outpoint, output) in undo.payouts {
            batch.delete(Table::Payouts, &outpoint.txid);
            made.insert(outpoint, (height, output));
        }
        history.from += 1;
        Ok(encoded_len(&block))
    }

    pub(crate) fn finish(mut self) -> Batch {
        for (outpoint, (height, _)) in &self.made {
            self.batch.put(Table::Origins, outpoint, height);
        }
        self.batch.put(Table::Meta, "history", &self.history);
        self.batch
    }
}
