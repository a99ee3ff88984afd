//! The chain against real blocks, on a store in memory.

mod bitcoin;
mod bounds;
mod commitments;
mod cost;
mod crash;
mod deep;
pub(crate) mod history;
mod pin;
mod reorg;
mod retained;
mod rivals;

use std::path::Path;

use pulsar_consensus::synthetic::{Forge, network_file};
use pulsar_consensus::{
    Amount, Audit, BitcoinHash, BitcoinNetwork, BitcoinRef, Checkpoint, Mainchain, Network,
    Parameters, SealedBlock, tagged_hash,
};
use rocksdb::Env;

use super::replay::STEP_BYTES;
use super::{BitcoinBlock, Chain, ChainUpdate, Feed, Refusal};
use crate::store::{Store, Table};

const MAX_REORG: u64 = 10;
const START: BitcoinRef = BitcoinRef { height: 100, hash: BitcoinHash([1; 32]) };

/// A step of three small blocks.
const SMALL_STEP: usize = 3_000;

/// Three equal pools on a network that follows Bitcoin, with a short window and short epochs.
fn forge() -> Forge {
    forge_with(Parameters {
        max_reorg: MAX_REORG,
        epoch: 30,
        cool_down: 70,
        ..Parameters::regtest()
    })
}

fn forge_with(parameters: Parameters) -> Forge {
    let bitcoin = Mainchain { network: BitcoinNetwork::Regtest, start: START };
    Forge::new(network_file(parameters, &[Amount::coins(100_000); 3], Some(bitcoin))).unwrap()
}

/// Blocks that each come after a gap of at least `gap` seconds.
fn sparse(forge: &mut Forge, count: u64, gap: u64) -> Vec<SealedBlock> {
    let next = |_| {
        forge.earliest_slot = forge.tip.slot + gap;
        forge.extend(Vec::new()).unwrap().block
    };
    (0..count).map(next).collect()
}

fn checkpoint(block: &SealedBlock) -> Checkpoint {
    Checkpoint { height: block.header.height, block: block.id() }
}

/// A Bitcoin block. Blocks with the same name have the same hash.
fn bitcoin_block(name: &str, time: u64, checkpoints: &[Checkpoint]) -> BitcoinBlock {
    let txid = |checkpoint: &Checkpoint| BitcoinHash(tagged_hash("test", checkpoint).0);
    BitcoinBlock {
        hash: BitcoinHash(tagged_hash("test", name).0),
        time,
        checkpoints: checkpoints.iter().map(|checkpoint| (txid(checkpoint), *checkpoint)).collect(),
    }
}

fn rows(node: &Node, table: Table) -> Vec<(Vec<u8>, Vec<u8>)> {
    node.chain.store().scan(table, &[], &[]).unwrap().map(Result::unwrap).collect()
}

struct Node {
    env: Env,
    chain: Chain,
    now: u64,
}

impl Node {
    /// A node that joins long after every block of the test was made.
    fn new(forge: &Forge) -> Self {
        Self::with_steps(forge, STEP_BYTES)
    }

    fn with_steps(forge: &Forge, step_bytes: usize) -> Self {
        let now = forge.tip.slot + 10_000_000;
        Self::open(Env::mem_env().unwrap(), forge.network.clone(), step_bytes, now)
    }

    fn open(env: Env, network: Network, step_bytes: usize, now: u64) -> Self {
        let store = Store::open_in(&env, Path::new("/chain"), &network).unwrap();
        let mut chain = Chain::open_with_steps(store, network, step_bytes, now).unwrap();
        chain.set_feed(Feed::Synced);
        Self { env, chain, now }
    }

    fn restart(self) -> Self {
        let network = self.chain.network().clone();
        self.restart_with(network)
    }

    fn restart_with(self, network: Network) -> Self {
        let step_bytes = self.chain.step_bytes;
        drop(self.chain);
        Self::open(self.env, network, step_bytes, self.now)
    }

    fn offer(&mut self, blocks: &[SealedBlock]) -> (Vec<Result<(), Refusal>>, ChainUpdate) {
        self.chain.add_blocks(blocks.to_vec(), self.now).unwrap()
    }

    fn add(&mut self, blocks: &[SealedBlock]) -> ChainUpdate {
        let (results, update) = self.offer(blocks);
        assert_eq!(results, vec![Ok(()); blocks.len()]);
        update
    }

    /// Does the background work to its end.
    fn validate_rivals(&mut self) {
        while self.chain.has_rivals() {
            self.chain.validate_rivals(self.now).unwrap();
        }
    }

    /// Adds each block in its own slot, as a node that was there would.
    fn witness(&mut self, blocks: &[SealedBlock]) {
        for block in blocks {
            self.now = block.header.slot;
            self.add(std::slice::from_ref(block));
        }
    }

    /// Mines on the view's tip, and returns the new tip.
    fn mine(&mut self, block: BitcoinBlock) -> BitcoinRef {
        self.reorg_bitcoin(self.chain.bitcoin().tip().unwrap(), &[block]);
        self.chain.bitcoin().tip().unwrap()
    }

    fn reorg_bitcoin(&mut self, base: BitcoinRef, blocks: &[BitcoinBlock]) -> ChainUpdate {
        self.chain.update_bitcoin(base, blocks, self.now).unwrap()
    }

    #[track_caller]
    fn assert_stores_the_chain_of(&self, other: &Self) {
        for table in [
            Table::Active,
            Table::Heights,
            Table::Undo,
            Table::Transactions,
            Table::Received,
            Table::Spends,
            Table::Stake,
            Table::Overlay,
        ] {
            assert_eq!(rows(self, table), rows(other, table), "{table:?}");
        }
    }

    /// The tip, and every record of the state, are those of a chain that never saw another block.
    #[track_caller]
    fn assert_follows(&self, forge: &Forge) {
        assert_eq!(self.chain.tip(), forge.tip);
        let records = self.chain.store().scan(Table::State, &[], &[]).unwrap();
        let audit = Audit::of(&forge.network, records).unwrap();
        assert_eq!(audit, Audit::of_memory(&forge.network, &forge.state).unwrap());
        assert!(audit.supply_ok());
    }
}
