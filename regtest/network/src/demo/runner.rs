//! Running a network for the length of one demo, and reading its two chains.

use std::fmt::{self, Display};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::script::PushBytesBuf;
use bitcoin::{ScriptBuf, Transaction};
use pulsar_consensus::{Amount, Checkpoint};
use pulsar_proto::v1::{GetTransactionRequest, Header, TransactionRecord};
use serde_json::Value;

use crate::backend::Backend;
use crate::host::Host;
use crate::manifest;
use crate::network::Network;
use crate::options::{Founding, Options};

/// What a demo needs to start a network and to print its lines.
pub struct Setup<'a> {
    pub host: Host,
    pub backend: Backend,
    pub print: &'a dyn Fn(&str),
}

/// A demo in progress, with its running network.
pub struct Demo<'a> {
    pub network: Network,
    print: &'a dyn Fn(&str),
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

impl<'a> Demo<'a> {
    /// Runs `steps` on a new manual network in `dir`, then stops it.
    pub fn with_network(
        setup: &Setup<'a>,
        dir: &Path,
        options: Options,
        steps: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        Self::with_founding(setup, dir, options, Founding::default(), steps)
    }

    /// Like [`Self::with_network`], with further settings.
    pub fn with_founding(
        setup: &Setup<'a>,
        dir: &Path,
        options: Options,
        founding: Founding,
        steps: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        ensure!(
            Network::find(setup.host.clone(), dir)?.is_none(),
            "{} belongs to a network already (see its {}); the demo needs a new directory",
            dir.display(),
            manifest::FILE
        );
        // The watchdog stops the network when its standard input closes, which happens even if this
        // process is killed.
        let mut watchdog = setup.host.pulsar(dir);
        watchdog.args(["regtest", "down", "--when-stdin-closes"]).process_group(0);
        watchdog.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut watchdog = watchdog.spawn().context("cannot run pulsar")?;

        let options = Options { manual: true, backend: Some(setup.backend), ..options };
        let result = Network::up_with(setup.host.clone(), dir, &options, founding)
            .and_then(|network| steps(&mut Self { network, print: setup.print }));
        let stopped = watchdog.wait()?.success();
        result?;
        ensure!(stopped, "not everything has stopped; run `pulsar regtest down` on that directory");
        Ok(())
    }

    pub fn heading(&self, line: impl Display) {
        (self.print)(&format!("\n{line}"));
    }

    pub fn say(&self, line: impl Display) {
        (self.print)(&format!("  {line}"));
    }

    /// Runs a participant's command, as a user would.
    pub fn pulsar(&self, participant: usize, arguments: &str) -> Result<Value> {
        let mut command = self.network.host.pulsar(&self.network.participant_dir(participant));
        let output = command.arg("--json").args(arguments.split(' ')).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "node{participant}: `{arguments}`: {}", complaint.trim());
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// Repeats a check until it passes, because other processes may still be catching up.
    pub fn eventually<T>(&self, check: impl FnMut() -> Result<T>) -> Result<T> {
        self.network.host.retry().until(check)
    }

    pub fn generate(&self, count: u32) -> Result<Header> {
        self.network.generate(count, &[])
    }

    pub fn tip(&self, participant: usize) -> Result<Header> {
        self.network.node(participant)?.status()?.tip.context("the node has no tip")
    }

    pub fn balance(&self, participant: usize) -> Result<Balance> {
        let balance = self.pulsar(participant, "wallet balance")?;
        Ok(Balance { atoms: number(&balance["atoms"])?, sats: number(&balance["sats"])? })
    }

    /// Has a participant checkpoint its tip, mines it, and finds it in the Bitcoin block.
    /// Returns the txid and the Bitcoin height.
    pub fn post_checkpoint(&self, participant: usize) -> Result<(String, u32)> {
        let tip = self.tip(participant)?;
        // An anchor that was just funded may not have read that block yet.
        let posted = self.eventually(|| self.pulsar(participant, "anchor post"))?;
        let txid = text(&posted["txid"])?;
        self.network.mine(1, false)?;

        let genesis = self.network.node(participant)?.status()?.genesis_id.parse()?;
        let payload = Checkpoint { height: tip.height, block: tip.id.parse()? }.payload(genesis);
        let script = ScriptBuf::new_op_return(PushBytesBuf::try_from(payload)?);
        let (transaction, height) = self.bitcoin_transaction(txid)?;
        let names_tip = transaction.output.iter().any(|output| output.script_pubkey == script);
        ensure!(names_tip, "Bitcoin transaction {txid} does not name block {}", tip.id);
        Ok((txid.to_owned(), height))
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
            self.network.host.call(node.get_transaction(request))?;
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
