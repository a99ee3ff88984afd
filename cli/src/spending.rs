//! The path of every Pulsar transaction: built, signed, and then sent or written for other signers.

use std::error::Error;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context as _, Result, anyhow, bail};
use clap::Args;
use pulsar_consensus::{Amount, Operation, PublicKey, TxId};
use pulsar_proto::v1::PoolStatus;
use pulsar_wallet::{PartlySignedTransaction, Payment, Signer, Wallet, WalletError};
use serde_json::{Value, json};

use crate::arguments::Usage;
use crate::context::Context;
use crate::report::{Report, wide};
use crate::signing::{self, Request};

/// A fee rate as clap reads it. A command that also takes `--btc` keeps it as text, since the
/// chain decides what it may be.
pub trait Rate: FromStr<Err: Error + Send + Sync> + Clone + Send + Sync + 'static {}
impl Rate for u64 {}
impl Rate for String {}

#[derive(Args)]
pub struct Sending<R: Rate = u64> {
    /// Atoms a byte [default: the node's estimate]
    #[arg(long, value_name = "RATE")]
    pub fee_rate: Option<R>,
    /// Refuse a higher fee than this
    #[arg(long, default_value = "1", value_name = "COINS")]
    pub max_fee: Amount,
    /// Send nothing, but write the transaction to this file for other keys to sign
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(Args)]
pub struct Spending<R: Rate = u64> {
    /// Spend the coins of this address, such as a multisig or an offline key's
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    #[command(flatten)]
    pub sending: Sending<R>,
}

impl Sending<String> {
    pub fn for_coins(self) -> Result<Sending> {
        let Self { fee_rate, max_fee, out } = self;
        let fee_rate = fee_rate.map(|rate| rate.parse()).transpose();
        let fee_rate =
            fee_rate.context(Usage("--fee-rate for coins is a whole number of atoms a byte"))?;
        Ok(Sending { fee_rate, max_fee, out })
    }
}

impl Spending<String> {
    pub fn for_coins(self) -> Result<Spending> {
        Ok(Spending { from: self.from, sending: self.sending.for_coins()? })
    }
}

/// A transaction that has left the wallet.
pub struct Dispatched {
    pub txid: TxId,
    fee: Amount,
    file: Option<PathBuf>,
    strands_stake: bool,
}

impl Spending {
    pub async fn pay(
        &self,
        context: &Context,
        signer: &Signer,
        payment: Payment,
    ) -> Result<Dispatched> {
        let network = context.network()?;
        let from = self.from.as_deref().map(|from| network.parse_address(from)).transpose()?;
        let Sending { fee_rate, max_fee, .. } = self.sending;
        let wallet = context.wallet()?;
        let draft = wallet.prepare(signer, &Payment { from, fee_rate, max_fee, ..payment }).await?;
        let adds_stake =
            draft.body.operation.as_ref().is_some_and(|op| op.deposit() > Amount::ZERO);
        let mut sent = self.sending.dispatch(context, &wallet, draft).await?;
        sent.strands_stake = self.from.is_none()
            && sent.file.is_none()
            && strands_stake(&wallet, sent.fee, adds_stake).await.unwrap_or(false);
        Ok(sent)
    }

    /// Pays for an operation that `owner` must sign.
    pub async fn operate(
        &self,
        context: &Context,
        operation: Operation,
        owner: PublicKey,
    ) -> Result<Dispatched> {
        self.pay(context, &context.seed()?.signer()?, carrying(operation, owner)).await
    }
}

/// Whether the wallet has stake, and too little left to pay the fee of taking it out.
async fn strands_stake(wallet: &Wallet, fee: Amount, adds_stake: bool) -> Result<bool> {
    if wallet.balance(None).await?.spendable() > fee.plus(fee)? {
        return Ok(false);
    }
    let stake = wallet.stake(None).await?;
    let has_open_pool = stake.pools.iter().any(|pool| pool.status() == PoolStatus::Open);
    Ok(adds_stake || has_open_pool || !stake.delegations.is_empty())
}

pub fn carrying(operation: Operation, owner: PublicKey) -> Payment {
    Payment { operation: Some((operation, owner)), ..Payment::new(Vec::new()) }
}

impl Sending {
    /// The draft's inputs stay reserved unless it has surely not left.
    pub async fn dispatch(
        &self,
        context: &Context,
        wallet: &Wallet,
        draft: PartlySignedTransaction,
    ) -> Result<Dispatched> {
        let (txid, fee) = (draft.id(), draft.fee()?);
        let left = match (&self.out, draft.finish()) {
            (Some(file), _) => {
                signing::create(file, &context.network()?, Request::Transaction(draft))
            }
            (None, Err(_)) => Err(anyhow!(
                "this needs the signature of a key that is not in this wallet; add --out FILE, and \
                 take that file to `pulsar wallet sign`"
            )),
            (None, Ok(transaction)) => match wallet.submit(&transaction).await {
                Err(WalletError::Node(status)) => bail!(
                    "the node did not answer ({}), so transaction {txid} may have been sent; do not \
                     pay again, but run `pulsar wallet resend {txid}`",
                    status.message()
                ),
                submitted => submitted.map_err(Into::into),
            },
        };
        if left.is_err() {
            wallet.release(txid).await?;
        }
        left.map(|()| Dispatched { txid, fee, file: self.out.clone(), strands_stake: false })
    }
}

impl Dispatched {
    /// `more` is an object of further keys.
    pub fn report(&self, mut more: Value) -> Report {
        more["txid"] = json!(self.txid);
        more["fee_atoms"] = wide(self.fee.0);
        more["sent"] = json!(self.file.is_none());
        match &self.file {
            Some(file) => Report::from(more).note(signing::next_steps(file)),
            None if self.strands_stake => Report::from(more).note(
                "The wallet has no coins left for a fee. It will need some to take its stake out.",
            ),
            None => more.into(),
        }
    }
}
