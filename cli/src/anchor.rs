//! `pulsar anchor`: following Bitcoin, checkpoints and proofs.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::Subcommand;
use pulsar_anchor::{Proof, Proven, Setup};
use pulsar_consensus::{BitcoinNetwork, TxId};
use pulsar_proto::bitcoin_network;
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::{Connection, MAX_MESSAGE_SIZE, v1};
use pulsar_wallet::BitcoinAccount;
use serde_json::{Value, json};

use crate::arguments::sats_per_kvb;
use crate::context::{Context, NETWORK_FILE};
use crate::input;
use crate::report::{Report, date, wide};
use crate::service::Service::{Anchor, Node};

#[derive(Subcommand)]
pub enum Command {
    /// Stream Bitcoin to the node, and post checkpoints while there are funds
    Run {
        /// Never post, and leave the seed unread
        #[arg(long)]
        watch_only: bool,
    },
    /// Show the funding address, the funds, and the pending checkpoint
    Status,
    /// Checkpoint the tip now
    Post,
    /// Pay out all of the anchor's BTC. Run it again to raise the fee
    Sweep {
        /// A Bitcoin address or `bitcoin:` URI
        address: String,
        /// In sat/vB, such as 1.5 [default: as for a checkpoint]
        #[arg(long, value_name = "RATE")]
        fee_rate: Option<String>,
    },
    /// List everyone's checkpoints on Bitcoin's best chain, oldest first
    List,
    /// Write a file that ties a transaction to a Bitcoin block
    Prove {
        txid: TxId,
        /// Where to write it [default: TXID.proof]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Check such a file, with only a Bitcoin node
    Verify {
        file: PathBuf,
        /// mainnet, testnet4, signet or regtest [default: that of network.toml, or else mainnet]
        #[arg(long, value_parser = chain_name)]
        chain: Option<BitcoinNetwork>,
    },
}

fn chain_name(name: &str) -> serde_json::Result<BitcoinNetwork> {
    serde_json::from_value(name.into())
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    match command {
        Command::Run { watch_only } => serve(context, watch_only).await,
        Command::Status => Ok(status(
            Anchor.ask(client(context)?.get_status(v1::GetAnchorStatusRequest {})).await?,
        )),
        Command::Post => {
            let request = v1::PostCheckpointRequest {};
            Ok(posted(Anchor.ask(client(context)?.post_checkpoint(request)).await?).into())
        }
        Command::Sweep { address, fee_rate } => {
            let sats_per_kvb = fee_rate.as_deref().map(sats_per_kvb).transpose()?;
            let request = v1::SweepFundsRequest { address, sats_per_kvb };
            let swept = Anchor.ask(client(context)?.sweep_funds(request)).await?;
            let (amount, fee) = (wide(swept.amount_sats), wide(swept.fee_sats));
            Ok(json!({"txid": swept.txid, "amount_sats": amount, "fee_sats": fee}).into())
        }
        Command::List => list(context).await,
        Command::Prove { txid, out } => {
            let out = out.unwrap_or_else(|| format!("{txid}.proof").into());
            prove(context, txid, &crate::input::typed_path(&out)).await
        }
        Command::Verify { file, chain } => verify(context, &file, chain),
    }
}

fn client(context: &Context) -> Result<AnchorClient<Connection>> {
    Ok(AnchorClient::new(context.connect(Anchor)?).max_decoding_message_size(MAX_MESSAGE_SIZE))
}

async fn serve(context: &Context, watch_only: bool) -> Result<Report> {
    let (network, config) = (context.network()?, context.config()?);
    let chain = network.bitcoin_network().ok_or(pulsar_anchor::Error::StandAlone)?;
    let account = if watch_only || !context.wallet_dir().exists() {
        None
    } else {
        let seed =
            context.seed().context("the anchor needs the seed, unless it runs --watch-only")?;
        Some(seed.bitcoin_account(bitcoin_network(chain), BitcoinAccount::Anchor)?)
    };
    let setup = Setup {
        dir: context.dir_of(Anchor),
        config: config.anchor,
        bitcoin: config.bitcoin,
        network,
        clock: context.clock()?,
        account,
        node: context.target(Node)?,
    };
    pulsar_anchor::run(setup, context.shutdown()?).await?;
    Ok(Value::Null.into())
}

fn status(status: v1::AnchorStatus) -> Report {
    let funds = status.funds.as_ref();
    Report::from(json!({
        "bitcoin": status.bitcoin.map(|tip| json!({"height": tip.height, "hash": tip.hash})),
        "following_obstacle": status.following_obstacle,
        "watch_only": funds.is_none_or(|funds| funds.balance_sats == 0),
        "address": funds.map(|funds| &funds.address),
        "balance_sats": funds.map(|funds| wide(funds.balance_sats)),
        "fees_paid_sats": funds.map(|funds| wide(funds.fees_paid_sats)),
        "fees_paid_today_sats": funds.map(|funds| wide(funds.fees_paid_today_sats)),
        "fees_incomplete": funds.map(|funds| funds.fees_incomplete),
        "daily_budget_sats": funds.map(|funds| wide(funds.daily_budget_sats)),
        "days_left": funds.map(|funds| funds.days_left),
        "pending": status.pending.map(posted),
        "next_due_time": status.next_due,
        "posting_obstacle": status.posting_obstacle,
        "stale": status.stale,
        "warnings": status.warnings,
    }))
}

fn posted(checkpoint: v1::PostedCheckpoint) -> Value {
    json!({
        "txid": checkpoint.txid,
        "height": checkpoint.height,
        "block": checkpoint.block,
        "fee_sats": wide(checkpoint.fee_sats),
        "vsize": checkpoint.vsize,
    })
}

async fn list(context: &Context) -> Result<Report> {
    /// A stranger's checkpoint can name any height.
    const MAX_EXACT: u64 = 1 << 53;
    let mut node = context.node()?;
    let (mut checkpoints, mut page) = (Vec::new(), Vec::new());
    loop {
        let request = v1::ListCheckpointsRequest { limit: 1_000, page };
        let answer = Node.ask(node.list_checkpoints(request)).await?;
        checkpoints.extend(answer.checkpoints.into_iter().map(|checkpoint| {
            let height = checkpoint.height;
            json!({
                "txid": checkpoint.txid,
                "height": if height <= MAX_EXACT { height.into() } else { wide(height) },
                "block": checkpoint.block,
                "counts": checkpoint.counts,
                "bitcoin_height": checkpoint.bitcoin.map(|block| block.height),
            })
        }));
        page = answer.next_page;
        if page.is_empty() {
            return Ok(checkpoints.into_iter().rev().collect::<Value>().into());
        }
    }
}

async fn prove(context: &Context, txid: TxId, out: &Path) -> Result<Report> {
    let request = v1::ProveTransactionRequest { txid: txid.to_string() };
    let proof = Anchor.ask(client(context)?.prove_transaction(request)).await?;
    pulsar_host::write_new_private(out, &proof.file).context("name a new file with --out")?;
    let note = format!("Anyone can check it with `pulsar anchor verify {}`.", out.display());
    Ok(Report::from(json!({"file": out.to_string_lossy()})).note(note))
}

fn verify(context: &Context, file: &Path, chain: Option<BitcoinNetwork>) -> Result<Report> {
    let proof = Proof::from_file(input::read_text(file)?.as_bytes())?;
    let chain = match chain {
        None if context.dir().join(NETWORK_FILE).exists() => context.network()?.bitcoin_network(),
        chosen => chosen,
    };
    let chain = chain.unwrap_or(BitcoinNetwork::Mainnet);
    let core = pulsar_mainchain::Client::new(&context.config()?.bitcoin, bitcoin_network(chain))?;
    let proven = proof.verify(&core)?;
    Ok(Report::from(serde_json::to_value(&proven)?).text(meaning(&proven, chain)))
}

fn meaning(proven: &Proven, chain: BitcoinNetwork) -> String {
    let Proven { transaction, block, bitcoin_block, bitcoin_height, confirmations, .. } = proven;
    format!(
        "Transaction {transaction}\n\
         existed when Bitcoin {chain} block {bitcoin_height} was mined, at about {time}.\n\
         \n\
         Bitcoin block  {bitcoin_block}\n\
         confirmations  {confirmations}\n\
         checkpoint     {txid}\n\
         Pulsar block   {id}, height {height}\n\
         network        genesis id {tag:08x}..., as the checkpoint claims\n\
         \n\
         This proves existence by that time and no more. Anyone can post a checkpoint, so only a\n\
         Pulsar node can tell whether the transaction is valid and on the best chain.",
        time = date(proven.bitcoin_time.into()),
        txid = proven.bitcoin_txid,
        id = block.block,
        height = block.height,
        tag = u32::from_be_bytes(proven.network_tag),
    )
}
