//! `pulsar anchor`: following Bitcoin, checkpoints and proofs.

mod answers;

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::Subcommand;
use pulsar_anchor::{Proof, Setup};
use pulsar_consensus::{BitcoinNetwork, TxId};
use pulsar_operations::input;
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::{Connection, MAX_MESSAGE_SIZE, bitcoin_network, v1};
use pulsar_wallet::BitcoinAccount;

use self::answers::{Checkpoint, ProofFile, Status, Verified};
use crate::arguments::sats_per_kvb;
use crate::context::{Context, NETWORK_FILE};
use crate::report::Report;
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
        Command::Run { watch_only } => {
            pulsar_anchor::run(setup(context, watch_only)?, context.shutdown()?).await?;
            Report::of(&())
        }
        Command::Status => {
            let request = v1::GetAnchorStatusRequest {};
            Report::of(&Status::from(Anchor.ask(client(context)?.get_status(request)).await?))
        }
        Command::Post => {
            let request = v1::PostCheckpointRequest {};
            Report::of(&Anchor.ask(client(context)?.post_checkpoint(request)).await?)
        }
        Command::Sweep { address, fee_rate } => {
            let sats_per_kvb = fee_rate.as_deref().map(sats_per_kvb).transpose()?;
            let request = v1::SweepFundsRequest { address, sats_per_kvb };
            Report::of(&Anchor.ask(client(context)?.sweep_funds(request)).await?)
        }
        Command::List => Report::of(&list(context).await?),
        Command::Prove { txid, out } => {
            let out = out.unwrap_or_else(|| format!("{txid}.proof").into());
            let request = v1::ProveTransactionRequest { txid: txid.to_string() };
            let proof = Anchor.ask(client(context)?.prove_transaction(request)).await?;
            pulsar_host::write_new_private(&out, &proof.file)
                .context("name a new file with --out")?;
            Report::of(&ProofFile { file: out.display().to_string() })
        }
        Command::Verify { file, chain } => Report::of(&verify(context, &file, chain)?),
    }
}

fn client(context: &Context) -> Result<AnchorClient<Connection>> {
    Ok(AnchorClient::new(context.connect(Anchor)?).max_decoding_message_size(MAX_MESSAGE_SIZE))
}

fn setup(context: &Context, watch_only: bool) -> Result<Setup> {
    let (network, config) = (context.network()?, context.config()?);
    let chain = network.bitcoin_network().ok_or(pulsar_anchor::Error::StandAlone)?;
    let account = if watch_only || !context.wallet_dir().exists() {
        None
    } else {
        let seed =
            context.seed().context("the anchor needs the seed, unless it runs --watch-only")?;
        Some(seed.bitcoin_account(bitcoin_network(chain), BitcoinAccount::Anchor)?)
    };
    Ok(Setup {
        dir: context.dir_of(Anchor),
        config: config.anchor,
        bitcoin: config.bitcoin,
        network,
        clock: context.clock()?,
        account,
        node: context.target(Node)?,
    })
}

/// The node lists checkpoints newest first, and this returns them oldest first.
async fn list(context: &Context) -> Result<Vec<Checkpoint>> {
    let mut node = context.node()?;
    let (mut checkpoints, mut page) = (Vec::new(), Vec::new());
    loop {
        let request = v1::ListCheckpointsRequest { limit: 1_000, page };
        let listed = Node.ask(node.list_checkpoints(request)).await?;
        checkpoints.extend(listed.checkpoints);
        page = listed.next_page;
        if page.is_empty() {
            return Ok(checkpoints.into_iter().rev().map(Checkpoint::from).collect());
        }
    }
}

fn verify(context: &Context, file: &Path, chain: Option<BitcoinNetwork>) -> Result<Verified> {
    let proof = Proof::from_file(input::read_text(file)?.as_bytes())?;
    let chain = match chain {
        None if context.dir().join(NETWORK_FILE).exists() => context.network()?.bitcoin_network(),
        chosen => chosen,
    };
    let chain = chain.unwrap_or(BitcoinNetwork::Mainnet);
    let core = pulsar_mainchain::Client::new(&context.config()?.bitcoin, bitcoin_network(chain))?;
    Ok(Verified { proven: proof.verify(&core)?, chain })
}
