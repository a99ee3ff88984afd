//! A network for the length of one story, and the ways to look at its chains.

use std::fmt::{self, Display};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Transaction;
use pulsar_consensus::Amount;
use pulsar_proto::v1::{GetTransactionRequest, Header, TransactionRecord};
use serde_json::Value;

use super::Setting;
use crate::{Network, Options, manifest};

pub struct Stage<'a> {
    pub network: Network,
    tell: &'a dyn Fn(&str),
}

/// What a participant can spend.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Balance {
    pub atoms: u64,
    pub sats: u64,
}

impl Display for Balance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} coins, {} BTC", Amount(self.atoms), Amount(self.sats))
    }
}

impl<'a> Stage<'a> {
    /// Runs `story` on a new manual network in `dir`, then stops it.
    pub(super) fn play(
        setting: &Setting<'a>,
        dir: &Path,
        options: Options,
        story: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        ensure!(
            Network::find(setting.host.clone(), dir)?.is_none(),
            "{} belongs to a network already (see its {}); the demo needs a new directory",
            dir.display(),
            manifest::FILE
        );
        // It stops the network when our end of its pipe closes, even if we are killed.
        let mut janitor = setting.host.pulsar(dir);
        janitor.args(["regtest", "down", "--when-stdin-closes"]).process_group(0);
        janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut janitor = janitor.spawn().context("cannot run pulsar")?;

        let options = Options { manual: true, backend: Some(setting.backend), ..options };
        let result = Network::up(setting.host.clone(), dir, &options)
            .and_then(|network| story(&mut Self { network, tell: setting.tell }));
        let stopped = janitor.wait()?.success();
        result?;
        ensure!(stopped, "not everything has stopped; run `pulsar regtest down` on that directory");
        Ok(())
    }

    pub fn heading(&self, line: impl Display) {
        (self.tell)(&format!("\n{line}"));
    }

    pub fn say(&self, line: impl Display) {
        (self.tell)(&format!("  {line}"));
    }

    /// Runs a participant's command, as a user would.
    pub fn run(&self, participant: usize, arguments: &str) -> Result<Value> {
        let mut command = self.network.host.pulsar(&self.network.participant_dir(participant));
        let output = command.arg("--json").args(arguments.split(' ')).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "node{participant}: `{arguments}`: {}", complaint.trim());
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// Repeats a check until it passes, for what other processes are still doing.
    pub fn eventually<T>(&self, check: impl FnMut() -> Result<T>) -> Result<T> {
        self.network.host.patience().until(check)
    }

    pub fn generate(&self, count: u32) -> Result<Header> {
        self.network.generate(count, &[])
    }

    pub fn tip(&self, participant: usize) -> Result<Header> {
        self.network.node(participant)?.status()?.tip.context("the node has no tip")
    }

    pub fn balance(&self, participant: usize) -> Result<Balance> {
        let balance = self.run(participant, "wallet balance")?;
        Ok(Balance { atoms: number(&balance["atoms"])?, sats: number(&balance["sats"])? })
    }

    /// A transaction that is in a block of this participant's chain, and that block.
    pub fn pulsar_transaction(
        &self,
        participant: usize,
        txid: &str,
    ) -> Result<(pulsar_proto::v1::Transaction, Header)> {
        let request = GetTransactionRequest { txid: txid.into() };
        let mut node = self.network.node(participant)?.client();
        let TransactionRecord { transaction, block } =
            self.network.host.ask(node.get_transaction(request))?;
        transaction.zip(block).with_context(|| format!("transaction {txid} is in no Pulsar block"))
    }

    /// A transaction on Bitcoin's best chain, and its height.
    pub fn bitcoin_transaction(&self, txid: &str) -> Result<(Transaction, u32)> {
        let (bitcoin, txid) = (self.network.bitcoin()?, txid.parse::<bitcoin::Txid>()?);
        for height in (1..=bitcoin.tip()?.height).rev() {
            let transactions = bitcoin.client.block_at(height)?.into_iter().flat_map(|b| b.txdata);
            if let Some(found) = { transactions }.find(|tx| tx.compute_txid() == txid) {
                return Ok((found, height));
            }
        }
        bail!("transaction {txid} is in no Bitcoin block")
    }
}

pub fn text(value: &Value) -> Result<&str> {
    value.as_str().with_context(|| format!("expected text, but got {value}"))
}

/// A JSON number, or the string of digits that stands for a large one.
pub fn number(value: &Value) -> Result<u64> {
    let number = value.as_u64().or_else(|| value.as_str()?.parse().ok());
    number.with_context(|| format!("expected a whole number, but got {value}"))
}

/// Enough of an id to tell it from others.
pub fn short(id: &str) -> &str {
    id.get(..8).unwrap_or(id)
}
