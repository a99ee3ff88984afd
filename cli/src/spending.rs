//! The flags and the answer that every command which makes a Pulsar transaction shares.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context as _, Result, bail};
use clap::Args;
use pulsar_consensus::{Amount, DelegationId, Operation, PoolId, PublicKey, TxId, VrfPublicKey};
use pulsar_wallet::{PartlySignedTransaction, Payment, Signer, Wallet, WalletError};
use serde::Serialize;

use crate::arguments::Usage;
use crate::context::Context;
use crate::report::{Answer, Noted, Report, Wide};

/// The type of `--fee-rate`. A command that also takes `--btc` keeps it as text until it knows the
/// chain, because Bitcoin's rates may be fractions and Pulsar's may not.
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

/// The answer for a transaction that was sent, or written to a signing file.
#[derive(Serialize)]
pub struct Dispatched {
    #[serde(flatten)]
    subject: Option<Subject>,
    pub txid: TxId,
    fee_atoms: Wide,
    sent: bool,
    #[serde(skip)]
    note: Option<String>,
}

/// What a transaction acts on, unless it is a plain payment.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Subject {
    Replacement { replaces: TxId },
    Pool { pool: PoolId },
    Revocation { pool: PoolId, counter: u32 },
    Rekeying { pool: PoolId, vrf_key: VrfPublicKey },
    Closing { pool: PoolId, to: String },
    Delegation { delegation: DelegationId },
    Unstaking { delegation: DelegationId, to: String },
}

impl Answer for Dispatched {
    fn notes(&self) -> Vec<String> {
        Vec::from_iter(self.note.clone())
    }
}

impl Dispatched {
    pub fn report(self, subject: Subject, notes: Vec<String>) -> Result<Report> {
        Report::of(&Noted(Self { subject: Some(subject), ..self }, notes))
    }
}

impl Spending {
    /// Pays for a staking operation that `owner` must sign.
    pub async fn operate(
        &self,
        context: &Context,
        operation: Operation,
        owner: PublicKey,
    ) -> Result<Dispatched> {
        self.pay(context, &context.seed()?.signer()?, Payment::staking(operation, owner)).await
    }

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
        let tx = wallet.prepare(signer, &Payment { from, fee_rate, max_fee, ..payment }).await?;
        let mut answer = self.sending.dispatch(&wallet, &tx).await?;
        if answer.sent && self.from.is_none() && wallet.strands_stake(&tx).await.unwrap_or(false) {
            let note =
                "The wallet has no coins left for a fee. It will need some to take its stake out.";
            answer.note = Some(note.into());
        }
        Ok(answer)
    }
}

impl Sending {
    /// Sends a prepared transaction, or writes it to the file that `--out` names.
    pub async fn dispatch(
        &self,
        wallet: &Wallet,
        tx: &PartlySignedTransaction,
    ) -> Result<Dispatched> {
        let (txid, fee_atoms) = (tx.id(), Wide(tx.fee()?.0));
        let outcome = match &self.out {
            Some(file) => wallet.export(tx, file).await,
            None => wallet.send(tx).await,
        };
        match outcome {
            Err(WalletError::Unsigned) => bail!(
                "this needs the signature of a key that is not in this wallet; add --out FILE, and \
                 take that file to `pulsar wallet sign`"
            ),
            Err(WalletError::Node(status)) => bail!(
                "the node did not answer ({}), so transaction {txid} may have been sent; do not \
                 pay again, but run `pulsar wallet resend {txid}`",
                status.message()
            ),
            outcome => outcome?,
        }
        let note = self.out.as_deref().map(signing_steps);
        Ok(Dispatched { subject: None, txid, fee_atoms, sent: self.out.is_none(), note })
    }
}

/// What to do with a signing file that was just written.
pub fn signing_steps(path: &Path) -> String {
    let file = path.display();
    format!(
        "Run `pulsar wallet sign {file}` where each missing key is, then `pulsar wallet submit {file}` here."
    )
}
