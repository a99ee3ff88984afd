//! What the `pulsar node` commands answer. A gRPC message whose fields already are the JSON keys
//! is printed as it is.

use anyhow::Result;
use pulsar_proto::required_field;
use pulsar_proto::v1::{self, BitcoinRef, MempoolEntry, Notice, OutPoint, Peer, SyncProgress};
use serde::Serialize;

use crate::report::{Answer, Wide};

/// The fields about Bitcoin are null on a network that does not follow Bitcoin.
#[derive(Serialize)]
pub struct Status {
    network: String,
    genesis_id: String,
    height: u64,
    tip: String,
    tip_time: u64,
    final_height: u64,
    firm_height: u64,
    epoch: u64,
    effective_atoms: Wide,
    bitcoin: Option<BitcoinRef>,
    bitcoin_synced: Option<bool>,
    last_checkpoint: Option<LastCheckpoint>,
    unresolved_checkpoints: Option<u32>,
    waiting_blocks: Option<u32>,
    peers: u32,
    sync: Option<SyncProgress>,
    mempool_transactions: u32,
    alarms: Vec<Notice>,
    warnings: Vec<Notice>,
    edition: u32,
    history_from: u64,
    bitcoin_blocks_from_peers: Option<u32>,
    join: Option<Join>,
}

/// `done` and `total` are bytes in the stage `state`, and heights in the others.
#[derive(Serialize)]
pub struct Join {
    pub stage: String,
    done: u64,
    total: u64,
    pub percent: u64,
    pub seconds_left: Option<u64>,
}

impl From<v1::JoinProgress> for Join {
    fn from(v1::JoinProgress { stage, done, total, seconds_left }: v1::JoinProgress) -> Self {
        let percent = done.saturating_mul(100).checked_div(total).unwrap_or(0).min(100);
        Self { stage, done, total, percent, seconds_left }
    }
}

#[derive(Serialize)]
struct LastCheckpoint {
    height: u64,
    txid: String,
    time: u64,
}

impl Status {
    pub fn new(status: v1::NodeStatus) -> Result<Self> {
        let tip = required_field("tip", status.tip)?;
        let follows_bitcoin = status.bitcoin.is_some();
        let checkpoint = status.last_checkpoint.map(|last| LastCheckpoint {
            height: last.height,
            txid: last.txid,
            time: last.bitcoin_time,
        });
        Ok(Self {
            network: status.network,
            genesis_id: status.genesis_id,
            height: tip.height,
            tip: tip.id,
            tip_time: tip.slot,
            final_height: status.final_height,
            firm_height: status.firm_height,
            epoch: status.epoch,
            effective_atoms: Wide(status.effective_atoms),
            bitcoin: status.bitcoin,
            bitcoin_synced: follows_bitcoin.then_some(status.bitcoin_synced),
            last_checkpoint: checkpoint,
            unresolved_checkpoints: follows_bitcoin.then_some(status.unresolved_checkpoints),
            waiting_blocks: follows_bitcoin.then_some(status.waiting_blocks),
            peers: status.peers,
            sync: status.sync,
            mempool_transactions: status.mempool_transactions,
            alarms: status.alarms,
            warnings: status.warnings,
            // A node of the first release reports 0 for both.
            edition: status.edition.max(1),
            history_from: status.history_from.max(1),
            bitcoin_blocks_from_peers: follows_bitcoin.then_some(status.bitcoin_blocks_from_peers),
            join: status.join.map(Join::from),
        })
    }
}

#[derive(Serialize)]
pub struct Block {
    id: String,
    parent: Option<String>,
    height: u64,
    slot: u64,
    pool: Option<String>,
    active: bool,
    trust: String,
    size: u32,
    bitcoin_ref: Option<BitcoinRef>,
    transactions: Vec<String>,
    slashed_pools: Vec<String>,
    payouts: Vec<Output>,
    threshold: Option<String>,
    /// Listed apart from `transactions`, which scripts take for payments.
    commitment: Option<String>,
}

impl Block {
    pub fn new(block: v1::Block) -> Result<Self> {
        let header = required_field("header", block.header)?;
        Ok(Self {
            id: header.id,
            parent: present(header.parent),
            height: header.height,
            slot: header.slot,
            pool: present(header.pool),
            active: block.active,
            trust: header.trust,
            size: block.size,
            bitcoin_ref: header.bitcoin,
            transactions: block
                .txids
                .into_iter()
                .filter(|txid| *txid != block.commitment)
                .collect(),
            slashed_pools: block.slashed_pools,
            payouts: outputs(block.payouts),
            threshold: present(header.threshold),
            commitment: present(block.commitment),
        })
    }
}

#[derive(Serialize)]
pub struct Transaction {
    txid: String,
    block: Option<String>,
    height: Option<u64>,
    confirmations: u64,
    r#final: bool,
    size: usize,
    operation: Option<String>,
    inputs: Vec<OutPoint>,
    outputs: Vec<Output>,
}

#[derive(Serialize)]
struct Output {
    address: Option<String>,
    atoms: Wide,
    locked_until: Option<u64>,
    swap_hash: Option<String>,
}

impl Transaction {
    pub fn new(record: v1::TransactionRecord, status: v1::NodeStatus) -> Result<Self> {
        let transaction = required_field("transaction", record.transaction)?;
        let tip = required_field("tip", status.tip)?;
        let height = record.block.as_ref().map(|block| block.height);
        Ok(Self {
            txid: transaction.txid,
            block: record.block.map(|block| block.id),
            height,
            confirmations: height.map_or(0, |height| tip.height.saturating_sub(height) + 1),
            r#final: height.is_some_and(|height| height <= status.final_height),
            size: transaction.raw.len(),
            operation: present(transaction.operation),
            inputs: transaction.inputs,
            outputs: outputs(transaction.outputs),
        })
    }
}

fn outputs(outputs: Vec<v1::Output>) -> Vec<Output> {
    let output = |output: v1::Output| Output {
        address: present(output.address),
        atoms: Wide(output.atoms),
        locked_until: output.locked_until,
        swap_hash: output.htlc.map(|htlc| htlc.hash),
    };
    outputs.into_iter().map(output).collect()
}

/// The gRPC API sends an empty string where JSON has null.
fn present(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

/// The answer of each command that has only a few fields. In JSON it is an object with the
/// variant's fields. Fee rates are in atoms a byte, and `paused` says why pools sign no blocks.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Outcome {
    Mempool { fee_rate: Wide, minimum_fee_rate: Wide, transactions: Vec<MempoolEntry> },
    Peers { id: String, addresses: Vec<String>, peers: Vec<Peer> },
    Copied { height: u64, transactions: u64 },
    Rewound { from_height: u64, height: u64 },
    Producing { producing: bool, paused: Option<String> },
}

impl Answer for Status {}
impl Answer for Block {}
impl Answer for Transaction {}
impl Answer for Outcome {}
impl Answer for v1::AuditReport {}
