//! Driving the regtest Bitcoin chain: mining, reorgs and a faucet.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::opcodes::OP_TRUE;
use bitcoin::script::Builder;
use bitcoin::{
    Address, Amount, BlockHash, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid,
    Witness, absolute, transaction,
};
use pulsar_host::{Clock, Lock};
use pulsar_mainchain::{BlockRef, Client, Config};
use serde_json::{Value, json};

use crate::Backend;

/// The first blocks pay the faucet; the last hundred of them still have to mature.
const FAUCET_BLOCKS: u32 = 130;
const COINBASE_MATURITY: u32 = 100;
const FAUCET_FEE: Amount = Amount::from_sat(100_000);
/// Keeps each call well inside the client's time-out.
const BLOCKS_PER_CALL: u32 = 100;

pub struct Bitcoin {
    pub client: Client,
    /// For a call that is not worth a long wait.
    hasty_client: Client,
    backend: Backend,
    dir: PathBuf,
    clock: Clock,
}

impl Bitcoin {
    pub fn new(backend: Backend, dir: PathBuf, port: u16, clock: Clock) -> Result<Self> {
        let client = |timeout_seconds| {
            Client::new(&Config { timeout_seconds, ..Self::config(&dir, port) }, Network::Regtest)
        };
        Ok(Self { client: client(120)?, hasty_client: client(5)?, backend, dir, clock })
    }

    /// The `[bitcoin]` section that reaches the node whose data directory is `dir`.
    pub fn config(dir: &Path, port: u16) -> Config {
        Config {
            rpc_url: Some(format!("http://127.0.0.1:{port}")),
            cookie_file: Some(dir.join("regtest/.cookie")),
            ..Config::default()
        }
    }

    pub fn tip(&self) -> Result<BlockRef> {
        Ok(self.client.chain_info()?.tip)
    }

    /// Tells Bitcoin what the regtest clock shows.
    pub fn set_time(&self) -> Result<()> {
        self.set_time_through(&self.hasty_client)
    }

    fn set_time_through(&self, client: &Client) -> Result<()> {
        Ok(client.call("setmocktime", &[json!(self.clock.now()?)])?)
    }

    /// Mines blocks that take what is in the mempool.
    pub fn mine(&self, count: u32) -> Result<BlockRef> {
        self.change_chain(|| self.generate(count, &nobody()))
    }

    pub fn mine_empty(&self, count: u32) -> Result<BlockRef> {
        self.change_chain(|| self.generate_empty(count))
    }

    /// Replaces the last `depth` blocks, which must lie above `floor`, with `depth + 1` empty ones.
    pub fn reorg(&self, depth: u32, floor: u32) -> Result<BlockRef> {
        self.change_chain(|| {
            let height = self.tip()?.height;
            let deepest = height.saturating_sub(floor);
            ensure!(
                (1..=deepest).contains(&depth),
                "the depth must be from 1 to {deepest}, the number of Bitcoin blocks since this \
                 network's start block"
            );
            let first: BlockHash =
                self.client.call("getblockhash", &[json!(height + 1 - depth)])?;
            // Left invalid, the old branch stays out of the way of the next reorg, and
            // `reconsiderblock` can still bring it back.
            self.client.call::<()>("invalidateblock", &[json!(first)])?;
            self.generate_empty(depth + 1)
        })
    }

    /// Mines the first blocks of a new chain.
    pub fn fill_faucet(&self) -> Result<BlockRef> {
        let faucet = Address::p2wsh(&faucet_script(), Network::Regtest);
        self.change_chain(|| self.generate(FAUCET_BLOCKS, &faucet))
    }

    /// Sends a payment of up to one block reward to the mempool.
    pub fn pay(&self, mut output: Vec<TxOut>) -> Result<Txid> {
        let _lock = Lock::acquire(&self.dir)?;
        let (previous_output, coin) = self.faucet_coin()?;
        let cost = output.iter().try_fold(FAUCET_FEE, |sum, output| sum.checked_add(output.value));
        let change = cost.and_then(|cost| coin.value.checked_sub(cost));
        let change = change.context("the faucet pays less than 50 BTC at a time")?;
        if change >= coin.script_pubkey.minimal_non_dust() {
            output.push(TxOut { value: change, ..coin });
        }
        let witness = Witness::from_slice(&[faucet_script()]);
        let payment = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn { previous_output, witness, ..TxIn::default() }],
            output,
        };
        Ok(self.client.call("sendrawtransaction", &[json!(serialize_hex(&payment))])?)
    }

    fn faucet_coin(&self) -> Result<(OutPoint, TxOut)> {
        let mature = (self.tip()?.height + 1).saturating_sub(COINBASE_MATURITY);
        for height in 1..=mature.min(FAUCET_BLOCKS) {
            let block = self.client.block_at(height)?;
            let coinbase = block.as_ref().and_then(|block| block.coinbase());
            let txid = coinbase.context("Bitcoin's chain has shrunk")?.compute_txid();
            let outpoint = OutPoint { txid, vout: 0 };
            if let Some(unspent) = self.client.unspent(outpoint, true)? {
                return Ok((outpoint, unspent.output));
            }
        }
        anyhow::bail!("the faucet has no mature coin left; mine more blocks or start a new network")
    }

    fn change_chain(&self, change: impl FnOnce() -> Result<()>) -> Result<BlockRef> {
        let _lock = Lock::acquire(&self.dir)?;
        self.set_time_through(&self.client)?;
        change()?;
        if self.backend == Backend::Core {
            // Core writes its block index about once an hour, and a kill would lose the chain
            // since. This call makes it write now.
            self.client.call::<Value>("gettxoutsetinfo", &[json!("none")])?;
        }
        self.tip()
    }

    fn generate(&self, mut count: u32, payee: &Address) -> Result<()> {
        while count > 0 {
            let batch = count.min(BLOCKS_PER_CALL);
            self.client.call::<Value>("generatetoaddress", &[json!(batch), json!(payee)])?;
            count -= batch;
        }
        Ok(())
    }

    fn generate_empty(&self, count: u32) -> Result<()> {
        let arguments = [json!(nobody()), json!([])];
        for _ in 0..count {
            self.client.call::<Value>("generateblock", &arguments)?;
        }
        Ok(())
    }
}

/// Anyone can spend what is locked to this.
fn faucet_script() -> ScriptBuf {
    Builder::new().push_opcode(OP_TRUE).into_script()
}

/// A new address each time, so that no block repeats one that a reorg replaced.
fn nobody() -> Address {
    Address::p2wsh(&ScriptBuf::new_op_return(rand::random::<[u8; 16]>()), Network::Regtest)
}
