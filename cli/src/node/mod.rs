//! `pulsar node`: running a node, and looking at its chain.

mod answers;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use pulsar_consensus::{BlockId, TxId};
use pulsar_node::{Export, Totals};
use pulsar_proto::v1;
use pulsar_proto::v1::get_block_request::Block;
use pulsar_proto::v1::producer_client::ProducerClient;

pub use self::answers::Join;
use self::answers::Outcome::{Copied, Mempool, Peers, Producing, Rewound};
use self::answers::{Status, Transaction};
use crate::context::Context;
use crate::init;
use crate::report::{Report, Wide};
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
    let copied = |Totals { height, transactions, .. }| Report::of(&Copied { height, transactions });
    match command {
        Command::Run => {
            let (config, network) = (context.config()?.node, context.network()?);
            let (dir, clock) = (context.dir_of(Node), context.clock()?);
            pulsar_node::run(&dir, config, network, clock, context.shutdown()?).await?;
            Report::of(&())
        }
        Command::Export { file } => {
            copied(pulsar_node::export(&context.dir_of(Node), &context.network()?, &file)?)
        }
        Command::Import { file } => copied(import(context, &file)?),
        Command::Status => {
            Report::of(&Status::new(Node.ask(node.get_status(v1::GetNodeStatusRequest {})).await?)?)
        }
        Command::Block { block } => {
            let request = v1::GetBlockRequest { block, ..Default::default() };
            Report::of(&answers::Block::new(Node.ask(node.get_block(request)).await?)?)
        }
        Command::Transaction { txid } => {
            let request = v1::GetTransactionRequest { txid: txid.to_string() };
            let record = Node.ask(node.get_transaction(request)).await?;
            let status = Node.ask(node.get_status(v1::GetNodeStatusRequest {})).await?;
            Report::of(&Transaction::new(record, status)?)
        }
        Command::Mempool => {
            let fees = Node.ask(node.estimate_fee(v1::EstimateFeeRequest { blocks: 1 })).await?;
            let fee_rate = Wide(fees.atoms_per_byte);
            let minimum_fee_rate = Wide(fees.minimum_atoms_per_byte);
            let (mut transactions, mut page) = (Vec::new(), Vec::new());
            loop {
                let request = v1::ListMempoolRequest { limit: 1_000, page };
                let listed = Node.ask(node.list_mempool(request)).await?;
                transactions.extend(listed.transactions);
                page = listed.next_page;
                if page.is_empty() {
                    return Report::of(&Mempool { fee_rate, minimum_fee_rate, transactions });
                }
            }
        }
        Command::Peers => {
            let v1::ListPeersResponse { own_id: id, own_addresses: addresses, mut peers } =
                Node.ask(node.list_peers(v1::ListPeersRequest {})).await?;
            // A node of the first release reports neither field, and takes every peer for its like.
            for peer in &mut peers {
                (peer.edition, peer.history_from) = (peer.edition.max(1), peer.history_from.max(1));
            }
            Report::of(&Peers { id, addresses, peers })
        }
        Command::Audit => Report::of(&Node.ask(node.audit(v1::AuditRequest {})).await?),
        Command::Rewind => {
            let rewound = Node.ask(node.rewind(v1::RewindRequest {})).await?;
            Report::of(&Rewound { from_height: rewound.from_height, height: rewound.to_height })
        }
        Command::ConfirmClock => {
            let mut producer = ProducerClient::new(context.connect(Node)?);
            let status = Node.ask(producer.confirm_clock(v1::ConfirmClockRequest {})).await?;
            Report::of(&Producing { producing: status.paused.is_none(), paused: status.paused })
        }
    }
}

/// A directory that has no network file gets the one that the export contains.
fn import(context: &Context, file: &Path) -> Result<Totals> {
    let export = Export::open(file)?;
    init::check_same_network(context, export.network())?;
    if context.network_if_any()?.is_none() {
        init::save_network(context, export.network())?;
    }
    let (config, now) = (context.config()?.node, context.clock()?.now()?);
    let network = context.network()?.with_checkpoints(&config.checkpoints)?;
    let progress = |height| tracing::info!(height, "importing");
    Ok(export.import_with(&context.dir_of(Node), &network, &config, now, progress)?)
}
