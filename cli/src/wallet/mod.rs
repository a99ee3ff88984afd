//! `pulsar wallet`: coins, keys and signing.

mod answers;
mod btc;
mod coins;
mod signing;

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use clap::{Args, Subcommand, value_parser};
use pulsar_consensus::{Destination, MAX_MULTISIG_KEYS, PublicKey, TxId};
use pulsar_mainchain::PaymentRequest;
use pulsar_wallet::{RESCAN_KEYS, SeedFile};
use serde::Serialize;

use self::answers::Bare;
use crate::arguments::{Quantity, Usage, public_key};
use crate::context::Context;
use crate::prompt;
use crate::report::{Answer, Noted, Report};
use crate::spending::{Sending, Spending};

#[derive(Subcommand)]
pub enum Command {
    /// Show the address to be paid at
    Address {
        /// Move on to the next address, even if this one is unpaid
        #[arg(long)]
        new: bool,
        /// A Bitcoin address
        #[arg(long, conflicts_with = "new")]
        btc: bool,
    },
    /// Show coins, stake and BTC
    Balance(Watched),
    /// Pay coins, or BTC
    Send(SendArguments),
    /// List what came in and went out, oldest first
    History {
        #[command(flatten)]
        watched: Watched,
        /// Of the Bitcoin wallet
        #[arg(long, conflicts_with = "address")]
        btc: bool,
    },
    /// Replace a pending transaction by one with a higher fee
    Bump {
        txid: TxId,
        /// A Bitcoin payment; --fee-rate is then in sat/vB, such as 1.5
        #[arg(long, conflicts_with_all = ["out", "max_fee"])]
        btc: bool,
        #[command(flatten)]
        sending: Sending<String>,
    },
    /// Hand an unsent transaction to the node again
    Resend { txid: TxId },
    /// Forget an unsent or conflicted transaction, and free its coins
    Abandon { txid: TxId },
    /// Search far beyond the last used key for coins, as a pruning node can make necessary
    Rescan {
        /// Stop after this many keys in a row that show no payment
        #[arg(long, value_name = "N", default_value_t = RESCAN_KEYS, value_parser = value_parser!(u32).range(1..=10_000_000))]
        keys: u32,
    },
    /// Show the public key that owns this wallet's stake and stands for it in a multisig
    Key,
    /// Make the address from which any REQUIRED of the keys can spend
    Multisig {
        required: u8,
        #[arg(required = true, value_name = "KEY", value_parser = public_key)]
        keys: Vec<PublicKey>,
    },
    /// Show what a signing file would do
    Inspect { file: PathBuf },
    /// Add this wallet's signature to a signing file; needs no node
    Sign {
        file: PathBuf,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
    /// Send the transaction of a signing file, or install its certificate
    Submit {
        /// Several copies of one transaction have their signatures merged
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Show the seed words
    Words,
    /// Set, change or remove the password of the seed
    Password {
        /// Read the new password from this file instead of asking
        #[arg(long, value_name = "FILE")]
        new_password_file: Option<PathBuf>,
        /// Keep the seed unencrypted
        #[arg(long, conflicts_with = "new_password_file")]
        remove: bool,
    },
}

#[derive(Args)]
pub struct Watched {
    /// Look at this address instead of the wallet
    #[arg(long)]
    address: Option<String>,
}

impl Watched {
    pub fn destination(&self, context: &Context) -> Result<Option<Destination>> {
        let network = context.network()?;
        Ok(self.address.as_deref().map(|address| network.parse_address(address)).transpose()?)
    }
}

#[derive(Args)]
pub struct SendArguments {
    /// With --btc, also a `bitcoin:` URI
    address: String,
    /// A decimal such as 1.5, or `all` for every coin less the fee. A URI may name it instead
    #[arg(required_unless_present = "btc")]
    amount: Option<Quantity>,
    /// The payee cannot spend it before this block
    #[arg(long, value_name = "HEIGHT")]
    lock_until: Option<u64>,
    /// Pay BTC to a Bitcoin address; --fee-rate is then in sat/vB, such as 1.5
    #[arg(long, conflicts_with_all = ["lock_until", "from", "out", "max_fee"])]
    btc: bool,
    #[command(flatten)]
    spending: Spending<String>,
}

#[derive(Serialize)]
struct OwnerKey {
    key: PublicKey,
    address: Option<String>,
}

#[derive(Serialize)]
struct Protection {
    encrypted: bool,
}

impl Answer for OwnerKey {}
impl Answer for Protection {}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    match command {
        Command::Address { btc: true, .. } => btc::address(context).await,
        Command::Address { new, .. } => coins::address(context, new).await,
        Command::Balance(watched) => coins::balance(context, watched.destination(context)?).await,
        Command::Send(send) if send.btc => {
            let fee_rate = send.spending.sending.fee_rate.as_deref();
            btc::send(context, &send.address, send.amount, fee_rate).await
        }
        Command::Send(SendArguments { address, amount, lock_until, spending, .. }) => {
            let is_uri = PaymentRequest::is_uri(&address);
            ensure!(!is_uri, "this URI asks for BTC; add --btc to pay it");
            let amount = amount.context(Usage("name an amount, or `all`"))?;
            coins::send(context, &address, amount, lock_until, spending.for_coins()?).await
        }
        Command::History { btc: true, .. } => btc::history(context).await,
        Command::History { watched, .. } => {
            coins::history(context, watched.destination(context)?).await
        }
        Command::Bump { txid, btc: true, sending } => {
            btc::bump(context, txid, sending.fee_rate.as_deref()).await
        }
        Command::Bump { txid, sending, .. } => {
            coins::bump(context, txid, sending.for_coins()?).await
        }
        Command::Resend { txid } => coins::resend(context, txid).await,
        Command::Abandon { txid } => coins::abandon(context, txid).await,
        Command::Rescan { keys } => coins::rescan(context, keys).await,
        Command::Key => key(context),
        Command::Multisig { required, keys } => multisig(context, required, keys),
        Command::Inspect { file } => signing::inspect(context, &file).await,
        Command::Sign { file, yes } => signing::sign(context, &file, yes).await,
        Command::Submit { files } => signing::submit(context, &files).await,
        Command::Words => Report::of(&Bare::Words(context.seed()?.words().to_string())),
        Command::Password { new_password_file, remove } => {
            let file = SeedFile::open(&context.wallet_dir())?;
            let old = context.password_of(&file)?;
            let new = (!remove)
                .then(|| prompt::new_password(new_password_file.as_deref()))
                .transpose()?;
            let [old, new] = [&old, &new].map(|password| password.as_deref().map(String::as_str));
            file.change_password(old, new)?;
            Report::of(&Protection { encrypted: !remove })
        }
    }
}

fn key(context: &Context) -> Result<Report> {
    let key = SeedFile::open(&context.wallet_dir())?.account().owner_key()?;
    let address = context.network_if_any()?.map(|network| network.address(&Destination::Key(key)));
    Report::of(&OwnerKey { key, address })
}

fn multisig(context: &Context, required: u8, mut keys: Vec<PublicKey>) -> Result<Report> {
    keys.sort();
    let count = keys.len();
    let destination = Destination::Multisig { required, keys };
    ensure!(
        destination.check().is_ok(),
        "{required} of these {count} keys is no multisig; give at most {MAX_MULTISIG_KEYS} keys, all \
         different, and require from 1 to all of them"
    );
    let address = context.network()?.address(&destination);
    let note = "Keep this address with your seed words: they alone do not find its coins.";
    Report::of(&Noted(Bare::Address(address), vec![note.into()]))
}
