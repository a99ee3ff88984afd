//! Driving the regtest Bitcoin chain: mining, reorgs, pruning and a faucet.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::opcodes::OP_TRUE;
use bitcoin::script::Builder;
use bitcoin::{
    Address, Amount, BlockHash, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid,
    Witness, absolute, transaction,
};
use pulsar_host::{Clock, DirectoryLock};
use pulsar_mainchain::{BlockRef, Client, Config, Error};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::backend::Backend;
use crate::retry::{Retry, TIMEOUT};

/// This many first blocks pay the faucet. At the start, the last hundred are still immature.
const FAUCET_BLOCKS: u32 = 130;
const COINBASE_MATURITY: u32 = 100;
const FAUCET_FEE: Amount = Amount::from_sat(100_000);
/// Keeps each call well inside the client's time-out.
const BLOCKS_PER_CALL: u32 = 100;
/// Core never prunes this many blocks below its tip.
const MIN_BLOCKS_TO_KEEP: u32 = 288;
/// The size of Core's block files under `-fastprune`.
const BLOCK_FILE_BYTES: usize = 64 << 10;

pub struct Bitcoin {
    pub client: Client,
    /// For calls that are repeated anyway, and should not hang on a Bitcoin that is stuck.
    short_timeout_client: Client,
    backend: Backend,
    dir: PathBuf,
    clock: Clock,
}

impl Bitcoin {
    pub fn new(backend: Backend, dir: PathBuf, port: u16, clock: Clock) -> Result<Self> {
        let client = |timeout_seconds| {
            Client::new(&Config { timeout_seconds, ..Self::config(&dir, port) }, Network::Regtest)
        };
        Ok(Self { client: client(120)?, short_timeout_client: client(5)?, backend, dir, clock })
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
    pub fn set_mock_time(&self) -> Result<()> {
        self.set_mock_time_with(&self.short_timeout_client)
    }

    fn set_mock_time_with(&self, client: &Client) -> Result<()> {
        Ok(client.call("setmocktime", &[json!(self.clock.now()?)])?)
    }

    /// Mines blocks that take what is in the mempool.
    pub fn mine(&self, count: u32) -> Result<BlockRef> {
        self.change_chain(|| self.generate(count, &unspendable_address()))
    }

    pub fn mine_empty(&self, count: u32) -> Result<BlockRef> {
        self.change_chain(|| self.generate_empty(count))
    }

    /// Replaces the last `depth` blocks, which must lie above `floor`, with `depth + 1` empty ones.
    pub fn reorg(&self, depth: u32, floor: u32) -> Result<BlockRef> {
        self.change_chain(|| {
            let status = self.client.chain_status()?;
            let height = status.info.tip.height;
            let deepest = height.saturating_sub(floor);
            ensure!(
                (1..=deepest).contains(&depth),
                "the depth must be from 1 to {deepest}, the number of Bitcoin blocks since this \
                 network's start block"
            );
            ensure!(
                height + 1 - depth >= status.prune_height,
                "the blocks below {} are pruned, and cannot be replaced",
                status.prune_height
            );
            let first: BlockHash =
                self.client.call("getblockhash", &[json!(height + 1 - depth)])?;
            // The old branch stays marked invalid, so that it cannot win a later reorg.
            // `reconsiderblock` can still bring it back.
            self.client.call::<()>("invalidateblock", &[json!(first)])?;
            self.generate_empty(depth + 1)
        })
    }

    /// Mines enough empty blocks that every block that exists now can be pruned.
    pub fn mine_until_prunable(&self) -> Result<BlockRef> {
        self.change_chain(|| {
            self.client.call::<Value>("generateblock", &[json!(block_file_filler()), json!([])])?;
            self.generate_empty(MIN_BLOCKS_TO_KEEP)
        })
    }

    /// Prunes at least the blocks up to `last`, and returns the height of the first block kept.
    pub fn prune_past(&self, last: u32) -> Result<u32> {
        loop {
            self.client.call::<Value>("pruneblockchain", &[json!(self.tip()?.height)])?;
            match self.client.chain_status()?.prune_height {
                kept if kept > last => return Ok(kept),
                // Core keeps a file for as long as a higher, invalidated block in it is recent.
                _ => self.mine_empty(1)?,
            };
        }
    }

    /// Mines the first blocks of a new chain.
    pub fn fill_faucet(&self) -> Result<BlockRef> {
        self.change_chain(|| self.generate(FAUCET_BLOCKS, &faucet_address()))
    }

    /// Sends a payment of up to one block reward to the mempool.
    pub fn pay(&self, mut output: Vec<TxOut>) -> Result<Txid> {
        let _lock = DirectoryLock::acquire(&self.dir)?;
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
        let mut rewards = self.scan_faucet()?;
        rewards.retain(|coin| coin.height <= mature.min(FAUCET_BLOCKS));
        rewards.sort_by_key(|coin| coin.height);
        for FaucetCoin { txid, vout, .. } in rewards {
            let outpoint = OutPoint { txid, vout };
            if let Some(unspent) = self.client.unspent(outpoint, true)? {
                return Ok((outpoint, unspent.output));
            }
        }
        anyhow::bail!("the faucet has no mature coin left; mine more blocks or start a new network")
    }

    /// Finds the faucet's coins in the UTXO set, since the faucet's blocks may be pruned.
    fn scan_faucet(&self) -> Result<Vec<FaucetCoin>> {
        #[derive(Deserialize)]
        struct Scan {
            unspents: Vec<FaucetCoin>,
        }
        let arguments = [json!("start"), json!([format!("addr({})", faucet_address())])];
        let never = CancellationToken::new();
        let retry = Retry::new(&never, TIMEOUT);
        loop {
            match self.client.call::<Scan>("scantxoutset", &arguments) {
                // Only one scan runs at a time, and a wallet that is being restored may have it.
                Err(Error::Rpc { message, .. }) if message.contains("in progress") => {
                    retry.pause(anyhow::anyhow!(message))?;
                }
                scan => return Ok(scan?.unspents),
            }
        }
    }

    fn change_chain(&self, change: impl FnOnce() -> Result<()>) -> Result<BlockRef> {
        let _lock = DirectoryLock::acquire(&self.dir)?;
        self.set_mock_time_with(&self.client)?;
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
        let arguments = [json!(unspendable_address()), json!([])];
        for _ in 0..count {
            self.client.call::<Value>("generateblock", &arguments)?;
        }
        Ok(())
    }
}

#[derive(Deserialize)]
struct FaucetCoin {
    txid: Txid,
    vout: u32,
    height: u32,
}

/// A descriptor whose script is so large that a block that pays it starts a new block file. Core
/// prunes only whole files, so this lets it prune all the blocks before.
fn block_file_filler() -> String {
    let unique = u64::from_be_bytes(rand::random());
    format!("raw(6a08{unique:016x}{})", "00".repeat(BLOCK_FILE_BYTES))
}

fn faucet_address() -> Address {
    Address::p2wsh(&faucet_script(), Network::Regtest)
}

/// Anyone can spend what is locked to this.
fn faucet_script() -> ScriptBuf {
    Builder::new().push_opcode(OP_TRUE).into_script()
}

/// The address is new each time. Otherwise a block mined after a reorg could be identical to the
/// invalidated block that it replaces, and would be refused.
fn unspendable_address() -> Address {
    Address::p2wsh(&ScriptBuf::new_op_return(rand::random::<[u8; 16]>()), Network::Regtest)
}
