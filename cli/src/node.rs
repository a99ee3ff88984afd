//! `pulsar node`: running a node, and looking at its chain.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use pulsar_consensus::{BlockId, TxId};
use pulsar_node::{Export, Totals};
use pulsar_proto::v1::get_block_request::Block;
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::{required_field, v1};
use serde_json::{Value, json};

use crate::context::Context;
use crate::init;
use crate::input::typed_path;
use crate::report::{Report, wide};
use crate::service::Service::Node;

#[derive(Subcommand)]
pub enum Command {
    /// Run the node until SIGTERM or Ctrl-C
    Run,
    /// Show the tip, the view of Bitcoin, peers and alarms
    Status,
    /// Show a block
    Block {
        /// Its height (0 is genesis) or id; the tip if left out
        #[arg(value_name = "HEIGHT|ID", value_parser = block_name)]
        block: Option<Block>,
    },
    /// Show a transaction of the best chain or the mempool
    Transaction { txid: TxId },
    /// List the transactions that wait for a block, and the fee estimate
    Mempool,
    /// List the connected peers, and this node's own addresses
    Peers,
    /// Check the supply to the atom, and digest the whole state
    Audit,
    /// Write the best chain to a file; the node may be running
    Export { file: PathBuf },
    /// Validate an exported chain in full into this directory, whose node must be stopped
    Import { file: PathBuf },
    /// After Bitcoin has dropped a final block's reference, go back to the last block that stands
    Rewind,
    /// Confirm that the clock is right after it has leapt ahead, so that pools sign again
    ConfirmClock,
}

fn block_name(text: &str) -> Result<Block, &'static str> {
    let id = text.parse::<BlockId>().map(|id| Block::Id(id.to_string()));
    id.or_else(|_| text.trim().parse().map(Block::Height))
        .or(Err("expected a height, or an id of 64 hex digits"))
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    let mut node = context.node()?;
    Ok(match command {
        Command::Run => {
            let (config, network) = (context.config()?.node, context.network()?);
            let (dir, clock) = (context.dir_of(Node), context.clock()?);
            pulsar_node::run(&dir, config, network, clock, context.shutdown()?).await?;
            Value::Null
        }
        Command::Export { file } => totals(pulsar_node::export(
            &context.dir_of(Node),
            &context.network()?,
            &typed_path(&file),
        )?),
        Command::Import { file } => totals(import(context, &typed_path(&file))?),
        Command::Status => status(Node.ask(node.get_status(v1::GetNodeStatusRequest {})).await?)?,
        Command::Block { block: name } => {
            let request = v1::GetBlockRequest { block: name, ..Default::default() };
            block(Node.ask(node.get_block(request)).await?)?
        }
        Command::Transaction { txid } => {
            let request = v1::GetTransactionRequest { txid: txid.to_string() };
            let record = Node.ask(node.get_transaction(request)).await?;
            transaction(record, Node.ask(node.get_status(v1::GetNodeStatusRequest {})).await?)?
        }
        Command::Mempool => mempool(context).await?,
        Command::Peers => peers(Node.ask(node.list_peers(v1::ListPeersRequest {})).await?),
        Command::Audit => audit(Node.ask(node.audit(v1::AuditRequest {})).await?),
        Command::Rewind => {
            let rewound = Node.ask(node.rewind(v1::RewindRequest {})).await?;
            json!({"from_height": rewound.from_height, "height": rewound.to_height})
        }
        Command::ConfirmClock => {
            let mut producer = ProducerClient::new(context.connect(Node)?);
            let status = Node.ask(producer.confirm_clock(v1::ConfirmClockRequest {})).await?;
            json!({"producing": status.paused.is_none(), "paused": status.paused})
        }
    }
    .into())
}

/// An empty directory takes its network from the file.
fn import(context: &Context, file: &Path) -> Result<Totals> {
    let export = Export::open(file)?;
    init::check_same_network(context, export.network())?;
    if context.network_if_any()?.is_none() {
        init::save_network(context, export.network())?;
    }
    let network = context.network()?.with_checkpoints(&context.config()?.node.checkpoints)?;
    let progress = |height| tracing::info!(height, "importing");
    Ok(export.import(&context.dir_of(Node), &network, context.clock()?.now()?, progress)?)
}

fn totals(totals: Totals) -> Value {
    json!({"height": totals.height, "transactions": totals.transactions})
}

fn status(status: v1::NodeStatus) -> Result<Value> {
    let tip = required_field("tip", status.tip)?;
    let notices = |notices: Vec<v1::Notice>| -> Value {
        notices
            .iter()
            .map(|notice| json!({"kind": notice.kind, "message": notice.message}))
            .collect()
    };
    let follows_bitcoin = status.bitcoin.is_some();
    let checkpoint = status.last_checkpoint.map(|checkpoint| {
        json!({"height": checkpoint.height, "txid": checkpoint.txid, "time": checkpoint.bitcoin_time})
    });
    let sync = status.sync.map(
        |sync| json!({"target_height": sync.target_height, "seconds_left": sync.seconds_left}),
    );
    Ok(json!({
        "network": status.network,
        "genesis_id": status.genesis_id,
        "height": tip.height,
        "tip": tip.id,
        "tip_time": tip.slot,
        "final_height": status.final_height,
        "firm_height": status.firm_height,
        "epoch": status.epoch,
        "effective_atoms": wide(status.effective_atoms),
        "bitcoin": status.bitcoin.map(bitcoin_ref),
        "bitcoin_synced": follows_bitcoin.then_some(status.bitcoin_synced),
        "last_checkpoint": checkpoint,
        "unresolved_checkpoints": follows_bitcoin.then_some(status.unresolved_checkpoints),
        "waiting_blocks": follows_bitcoin.then_some(status.waiting_blocks),
        "peers": status.peers,
        "sync": sync,
        "mempool_transactions": status.mempool_transactions,
        "alarms": notices(status.alarms),
        "warnings": notices(status.warnings),
    }))
}

fn bitcoin_ref(block: v1::BitcoinRef) -> Value {
    json!({"height": block.height, "hash": block.hash})
}

/// The API's empty string is JSON's null.
fn present(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

fn block(block: v1::Block) -> Result<Value> {
    let header = required_field("header", block.header)?;
    Ok(json!({
        "id": header.id,
        "parent": present(header.parent),
        "height": header.height,
        "slot": header.slot,
        "pool": present(header.pool),
        "active": block.active,
        "trust": header.trust,
        "size": block.size,
        "bitcoin_ref": header.bitcoin.map(bitcoin_ref),
        "transactions": block.txids,
        "slashed_pools": block.slashed_pools,
        "payouts": outputs(block.payouts),
    }))
}

fn transaction(record: v1::TransactionRecord, status: v1::NodeStatus) -> Result<Value> {
    let transaction = required_field("transaction", record.transaction)?;
    let tip = required_field("tip", status.tip)?;
    let height = record.block.as_ref().map(|block| block.height);
    let input = |input: &v1::OutPoint| json!({"txid": input.txid, "index": input.index});
    Ok(json!({
        "txid": transaction.txid,
        "block": record.block.map(|block| block.id),
        "height": height,
        "confirmations": height.map_or(0, |height| tip.height.saturating_sub(height) + 1),
        "final": height.is_some_and(|height| height <= status.final_height),
        "size": transaction.raw.len(),
        "operation": present(transaction.operation),
        "inputs": transaction.inputs.iter().map(input).collect::<Value>(),
        "outputs": outputs(transaction.outputs),
    }))
}

fn outputs(outputs: Vec<v1::Output>) -> Value {
    let output = |output: v1::Output| {
        json!({
            "address": present(output.address),
            "atoms": wide(output.atoms),
            "locked_until": output.locked_until,
            "swap_hash": output.htlc.map(|htlc| htlc.hash),
        })
    };
    outputs.into_iter().map(output).collect()
}

async fn mempool(context: &Context) -> Result<Value> {
    let mut node = context.node()?;
    let fees = Node.ask(node.estimate_fee(v1::EstimateFeeRequest { blocks: 1 })).await?;
    let (mut transactions, mut page) = (Vec::new(), Vec::new());
    loop {
        let answer =
            Node.ask(node.list_mempool(v1::ListMempoolRequest { limit: 1_000, page })).await?;
        transactions.extend(answer.transactions.iter().map(|entry| {
            json!({"txid": entry.txid, "size": entry.size, "fee_atoms": wide(entry.fee_atoms)})
        }));
        page = answer.next_page;
        if page.is_empty() {
            return Ok(json!({
                "fee_rate": wide(fees.atoms_per_byte),
                "minimum_fee_rate": wide(fees.minimum_atoms_per_byte),
                "transactions": transactions,
            }));
        }
    }
}

fn peers(answer: v1::ListPeersResponse) -> Value {
    let peer = |peer: &v1::Peer| {
        json!({
            "id": peer.id,
            "address": peer.address,
            "inbound": peer.inbound,
            "height": peer.height,
            "penalty": peer.penalty,
            "agent": peer.agent,
        })
    };
    json!({
        "id": answer.own_id,
        "addresses": answer.own_addresses,
        "peers": answer.peers.iter().map(peer).collect::<Value>(),
    })
}

fn audit(report: v1::AuditReport) -> Value {
    json!({
        "height": report.height,
        "state_digest": report.state_digest,
        "supply_ok": report.supply_ok,
        "issued_atoms": wide(report.issued_atoms),
        "output_atoms": wide(report.output_atoms),
        "stake_atoms": wide(report.stake_atoms),
        "cooling_atoms": wide(report.cooling_atoms),
        "undistributed_atoms": wide(report.undistributed_atoms),
        "burned_atoms": wide(report.burned_atoms),
    })
}
