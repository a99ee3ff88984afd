//! What the `pulsar node` commands answer.

use anyhow::Result;
use pulsar_node::Totals;
use pulsar_proto::{required_field, v1};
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
}

#[derive(Serialize)]
struct LastCheckpoint {
    height: u64,
    txid: String,
    time: u64,
}

#[derive(Serialize)]
struct SyncProgress {
    target_height: u64,
    seconds_left: Option<u64>,
}

#[derive(Serialize)]
struct Notice {
    kind: String,
    message: String,
}

impl Status {
    pub fn new(status: v1::NodeStatus) -> Result<Self> {
        let tip = required_field("tip", status.tip)?;
        let follows_bitcoin = status.bitcoin.is_some();
        let notice = |notice: v1::Notice| Notice { kind: notice.kind, message: notice.message };
        let checkpoint = status.last_checkpoint.map(|last| LastCheckpoint {
            height: last.height,
            txid: last.txid,
            time: last.bitcoin_time,
        });
        let sync = status.sync.map(|sync| SyncProgress {
            target_height: sync.target_height,
            seconds_left: sync.seconds_left,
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
            bitcoin: status.bitcoin.map(BitcoinRef::from),
            bitcoin_synced: follows_bitcoin.then_some(status.bitcoin_synced),
            last_checkpoint: checkpoint,
            unresolved_checkpoints: follows_bitcoin.then_some(status.unresolved_checkpoints),
            waiting_blocks: follows_bitcoin.then_some(status.waiting_blocks),
            peers: status.peers,
            sync,
            mempool_transactions: status.mempool_transactions,
            alarms: status.alarms.into_iter().map(notice).collect(),
            warnings: status.warnings.into_iter().map(notice).collect(),
        })
    }
}

#[derive(Serialize)]
pub struct BitcoinRef {
    height: u32,
    hash: String,
}

impl From<v1::BitcoinRef> for BitcoinRef {
    fn from(block: v1::BitcoinRef) -> Self {
        Self { height: block.height, hash: block.hash }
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
            bitcoin_ref: header.bitcoin.map(BitcoinRef::from),
            transactions: block.txids,
            slashed_pools: block.slashed_pools,
            payouts: outputs(block.payouts),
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
    inputs: Vec<Input>,
    outputs: Vec<Output>,
}

#[derive(Serialize)]
struct Input {
    txid: String,
    index: u32,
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
        let input = |input: v1::OutPoint| Input { txid: input.txid, index: input.index };
        Ok(Self {
            txid: transaction.txid,
            block: record.block.map(|block| block.id),
            height,
            confirmations: height.map_or(0, |height| tip.height.saturating_sub(height) + 1),
            r#final: height.is_some_and(|height| height <= status.final_height),
            size: transaction.raw.len(),
            operation: present(transaction.operation),
            inputs: transaction.inputs.into_iter().map(input).collect(),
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

/// The fee rates are in atoms a byte.
#[derive(Serialize)]
pub struct Mempool {
    fee_rate: Wide,
    minimum_fee_rate: Wide,
    transactions: Vec<MempoolEntry>,
}

#[derive(Serialize)]
struct MempoolEntry {
    txid: String,
    size: u32,
    fee_atoms: Wide,
}

impl Mempool {
    pub fn new(fees: v1::FeeEstimate, entries: Vec<v1::MempoolEntry>) -> Self {
        let entry = |entry: v1::MempoolEntry| MempoolEntry {
            txid: entry.txid,
            size: entry.size,
            fee_atoms: Wide(entry.fee_atoms),
        };
        Self {
            fee_rate: Wide(fees.atoms_per_byte),
            minimum_fee_rate: Wide(fees.minimum_atoms_per_byte),
            transactions: entries.into_iter().map(entry).collect(),
        }
    }
}

/// The node's own id and addresses, and its peers.
#[derive(Serialize)]
pub struct Peers {
    id: String,
    addresses: Vec<String>,
    peers: Vec<Peer>,
}

#[derive(Serialize)]
struct Peer {
    id: String,
    address: String,
    inbound: bool,
    height: u64,
    penalty: u32,
    agent: String,
}

impl From<v1::ListPeersResponse> for Peers {
    fn from(listed: v1::ListPeersResponse) -> Self {
        let peers = listed.peers.into_iter().map(|peer| {
            let v1::Peer { id, address, inbound, height, penalty, agent } = peer;
            Peer { id, address, inbound, height, penalty, agent }
        });
        Self { id: listed.own_id, addresses: listed.own_addresses, peers: peers.collect() }
    }
}

#[derive(Serialize)]
pub struct Audit {
    height: u64,
    state_digest: String,
    supply_ok: bool,
    issued_atoms: Wide,
    output_atoms: Wide,
    stake_atoms: Wide,
    cooling_atoms: Wide,
    undistributed_atoms: Wide,
    burned_atoms: Wide,
}

impl From<v1::AuditReport> for Audit {
    fn from(report: v1::AuditReport) -> Self {
        Self {
            height: report.height,
            state_digest: report.state_digest,
            supply_ok: report.supply_ok,
            issued_atoms: Wide(report.issued_atoms),
            output_atoms: Wide(report.output_atoms),
            stake_atoms: Wide(report.stake_atoms),
            cooling_atoms: Wide(report.cooling_atoms),
            undistributed_atoms: Wide(report.undistributed_atoms),
            burned_atoms: Wide(report.burned_atoms),
        }
    }
}

/// How much of a chain was exported or imported.
#[derive(Serialize)]
pub struct ChainSize {
    height: u64,
    transactions: u64,
}

impl From<Totals> for ChainSize {
    fn from(totals: Totals) -> Self {
        Self { height: totals.height, transactions: totals.transactions }
    }
}

#[derive(Serialize)]
pub struct Rewound {
    pub from_height: u64,
    pub height: u64,
}

#[derive(Serialize)]
pub struct Producing {
    pub producing: bool,
    /// Why the node's pools sign no blocks.
    pub paused: Option<String>,
}

impl Answer for Status {}
impl Answer for Block {}
impl Answer for Transaction {}
impl Answer for Mempool {}
impl Answer for Peers {}
impl Answer for Audit {}
impl Answer for ChainSize {}
impl Answer for Rewound {}
impl Answer for Producing {}
