//! What the tests of joins, pruning and upgrades do to a simulated node, and ask of it.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use pulsar_consensus::synthetic::Forge;
use pulsar_consensus::{Audit, Checkpoint, OutPoint, SealedBlock, TxId, decode};
use rocksdb::Env;

use super::world::World;
use crate::chain::Record;
use crate::fixtures::busy;
use crate::net::protocol::Fault;
use crate::net::wire::Message;
use crate::notices::alarms;
use crate::store::{Owner, Table, decode_start};

/// What a node has sent.
pub(super) type Transcript = Arc<Mutex<Vec<Message>>>;

pub(super) fn naming(block: &SealedBlock) -> Checkpoint {
    Checkpoint { height: block.header.height, block: block.id() }
}

impl World {
    pub(super) fn restart(&mut self, node: usize) {
        self.crash(node);
        self.start(node);
    }

    /// Restarts a node on an empty disk.
    pub(super) fn wipe(&mut self, node: usize) {
        self.crash(node);
        self.nodes[node].disk = Env::mem_env().unwrap();
        self.start(node);
    }

    /// Restarts a node with a hard checkpoint, so that it leaves that history for no other.
    pub(super) fn set_checkpoint(&mut self, node: usize, block: &SealedBlock) {
        self.nodes[node].network = self.network.with_checkpoints(&[naming(block)]).unwrap();
        self.restart(node);
    }

    /// Has a node change each message before it sends it.
    pub(super) fn alter(
        &mut self,
        node: usize,
        mut lie: impl FnMut(&mut Message) + Send + 'static,
    ) {
        self.nodes[node].tamper = Some(Box::new(move |mut message| {
            lie(&mut message);
            Some(message)
        }));
    }

    pub(super) fn record(&mut self, node: usize) -> Transcript {
        let transcript = Transcript::default();
        let sent = Arc::clone(&transcript);
        self.alter(node, move |message| sent.lock().push(message.clone()));
        transcript
    }

    /// Gives a node new blocks, each in its own slot, so that its peers witness them.
    pub(super) fn produce(&mut self, node: usize, forge: &mut Forge, count: u64) {
        forge.earliest_slot = self.slot();
        for block in busy(forge, count) {
            self.run(block.header.slot.saturating_sub(self.slot()));
            self.add_blocks(node, &[block]);
        }
    }

    pub(super) fn alarms(&self, node: usize) -> Vec<String> {
        alarms(&self.state(node).chain).into_iter().map(|alarm| alarm.kind).collect()
    }

    /// The text of a warning of the peer protocol, if the node has it.
    pub(super) fn warning(&mut self, node: usize, kind: &str) -> Option<String> {
        let all = self.act(node, |state, protocol, now| protocol.warnings(&state.view(), now));
        all.into_iter().find(|warning| warning.kind == kind).map(|warning| warning.message)
    }

    /// Waits for the next ban, which must be of `node` alone.
    #[track_caller]
    pub(super) fn await_ban(&mut self, node: usize) -> Fault {
        self.run_until(30, |world| !world.bans.is_empty());
        let [(banned, fault)] = std::mem::take(&mut self.bans).try_into().unwrap();
        assert_eq!(banned, node, "{fault}");
        fault
    }

    pub(super) fn rows(&self, node: usize, table: Table) -> Vec<Record> {
        self.state(node).chain.store().scan(table, &[], &[]).unwrap().map(Result::unwrap).collect()
    }

    /// Whether a node has the forge's tip, and every record of its state.
    pub(super) fn follows(&self, node: usize, forge: &Forge) -> bool {
        let rows = self.state(node).chain.store().scan(Table::State, &[], &[]).unwrap();
        self.tip(node) == forge.tip.id
            && Audit::of(&forge.network, rows).unwrap()
                == Audit::of_memory(&forge.network, &forge.state).unwrap()
    }

    #[track_caller]
    pub(super) fn assert_reaches(&mut self, node: usize, forge: &Forge) {
        self.run_until(120, |world| world.tip(node) == forge.tip.id);
        assert!(self.follows(node, forge), "node {node} has the right tip, and another state");
    }

    /// A node has a full node's headers, and its index for all that it keeps, and no other row.
    #[track_caller]
    pub(super) fn assert_indexes_like(&self, node: usize, full: usize) {
        let (store, whole) = (self.state(node).chain.store(), self.state(full).chain.store());
        let history = store.history().unwrap();
        let assert_keeps = |table: Table, is_kept: &dyn Fn(&[u8]) -> bool| {
            let mut expected = self.rows(full, table);
            expected.retain(|(_, value)| is_kept(value));
            assert!(self.rows(node, table) == expected, "{table:?} differs");
        };
        for table in
            [Table::State, Table::Buckets, Table::Stake, Table::Heights, Table::Commitments]
        {
            assert_keeps(table, &|_| true);
        }
        assert_keeps(Table::Transactions, &|at| decode_start::<u64>(at).unwrap() >= history.from);
        assert_keeps(Table::Spends, &|by| decode::<(TxId, u64)>(by).unwrap().1 >= history.from);
        for height in 1..=self.state(full).chain.tip().height {
            let entry = whole.active(height).unwrap().entry;
            assert_eq!(store.active(height).unwrap().entry, entry);
            assert_eq!(store.header(&entry), whole.header(&entry));
            let has_block = [store.raw_block(&entry).is_ok(), store.undo(height).is_ok()];
            assert_eq!(has_block, [height >= history.from; 2], "block {height}");
        }

        let received = |node| {
            self.rows(node, Table::Received).into_iter().map(|(key, output)| {
                let (_, height, outpoint): (Owner, _, OutPoint) = decode(&key).unwrap();
                // An output that came in a snapshot is listed at the snapshot's height.
                let height = u64::from_be_bytes(height).max(history.first_state);
                (outpoint, height, key[..33].to_vec(), output)
            })
        };
        let is_kept = |outpoint| whole.spend(outpoint).unwrap().is_none_or(|s| s.1 >= history.from);
        let kept = BTreeSet::from_iter(received(full).filter(|row| is_kept(row.0)));
        assert_eq!(received(node).count(), kept.len());
        assert!(received(node).all(|row| kept.contains(&row)), "Received differs");
        for (outpoint, height, _, output) in kept.into_iter().take(1_000) {
            assert_eq!(store.output(outpoint), Ok(Some((decode(&output).unwrap(), height))));
        }
    }
}
