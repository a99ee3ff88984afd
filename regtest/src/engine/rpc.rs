//! The JSON-RPC methods, with Core's arguments, field names and error codes.

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Amount, BlockHash, OutPoint, ScriptBuf, Transaction, Txid};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Engine;
use super::chain::Entry;
use super::descriptor::{Descriptor, script_of};
use super::journal::Record;
use super::mempool::{RELAY_FEE_RATE, Refusal};
use crate::bitcoin::UNPRUNABLE_BLOCKS;

/// A Core with `-fastprune` refuses to prune a shorter chain.
const PRUNE_AFTER_HEIGHT: usize = 100;
/// In BTC/kvB.
const DEFAULT_MAX_FEE_RATE: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Misc = -1,
    Type = -3,
    NotFound = -5,
    InvalidParameter = -8,
    Undecodable = -22,
    Unverifiable = -25,
    Rejected = -26,
    AlreadyConfirmed = -27,
    InvalidRequest = -32600,
    NoSuchMethod = -32601,
    Internal = -32603,
    Parse = -32700,
}

pub struct Failure {
    pub code: Code,
    pub message: String,
}

impl Code {
    pub fn because(self, message: impl ToString) -> Failure {
        Failure { code: self, message: message.to_string() }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::AlreadyConfirmed => {
                Code::AlreadyConfirmed.because("Transaction outputs already in utxo set")
            }
            Refusal::MissingInputs => Code::Unverifiable.because("bad-txns-inputs-missingorspent"),
            Refusal::AbsurdFee => Code::Unverifiable.because("Fee exceeds maximum"),
            Refusal::Rule(rule) => Code::Rejected.because(rule),
        }
    }
}

pub type Answer<T = Value> = Result<T, Failure>;

/// Positional arguments, of which a null counts as absent.
#[derive(Clone, Copy)]
pub struct Arguments<'a>(pub &'a [Value]);

impl Arguments<'_> {
    fn optional<T: DeserializeOwned>(self, index: usize) -> Answer<Option<T>> {
        let value = self.0.get(index).unwrap_or(&Value::Null);
        Option::deserialize(value).map_err(|error| Code::Type.because(error))
    }

    pub fn required<T: DeserializeOwned>(self, index: usize) -> Answer<T> {
        let missing = || Code::Misc.because(format!("argument {} is missing", index + 1));
        self.optional(index)?.ok_or_else(missing)
    }

    fn hash<T: std::str::FromStr>(self, index: usize) -> Answer<T> {
        let text: String = self.required(index)?;
        text.parse().map_err(|_| Code::InvalidParameter.because("a hash has 64 hex digits"))
    }

    fn payee(self, index: usize) -> Answer<ScriptBuf> {
        let address: String = self.required(index)?;
        script_of(&address).map_err(|_| Code::NotFound.because("Invalid address"))
    }

    /// Core takes a number or a boolean. Levels above `highest` need its transaction decoder.
    fn verbosity(self, index: usize, default: u64, highest: u64) -> Answer<u64> {
        let level = match self.0.get(index) {
            Some(Value::Bool(verbose)) => u64::from(*verbose),
            _ => self.optional(index)?.unwrap_or(default),
        };
        if level > highest {
            let message = format!("the embedded engine serves verbosity up to {highest}");
            return Err(Code::InvalidParameter.because(message));
        }
        Ok(level)
    }
}

impl Engine {
    pub(super) fn call(&mut self, method: &str, arguments: Arguments) -> Answer {
        match method {
            "estimatesmartfee" => {
                arguments.required::<u16>(0)?;
                Ok(json!({"errors": ["Insufficient data or no feerate found"], "blocks": 0}))
            }
            "generateblock" => self.generate_block(arguments),
            "generatetoaddress" => self.generate_to_address(arguments),
            "getbestblockhash" => Ok(json!(self.chain.tip().hash)),
            "getblock" => self.get_block(arguments),
            "getblockchaininfo" => Ok(self.blockchain_info()),
            "getblockcount" => Ok(json!(self.chain.height())),
            "getblockhash" => self.get_block_hash(arguments),
            "getblockheader" => self.get_block_header(arguments),
            "getmempoolentry" => self.get_mempool_entry(arguments),
            "getmempoolinfo" => Ok(self.mempool_info()),
            "getrawmempool" => arguments.verbosity(0, 0, 0).map(|_| json!(self.mempool.txids())),
            "getrawtransaction" => self.get_raw_transaction(arguments),
            "gettxout" => self.get_tx_out(arguments),
            "gettxspendingprevout" => self.get_spenders(arguments),
            "invalidateblock" => self.change_mind(arguments, Record::Invalidate),
            "pruneblockchain" => self.prune_blockchain(arguments),
            "reconsiderblock" => self.change_mind(arguments, Record::Reconsider),
            "sendrawtransaction" => self.send_raw_transaction(arguments),
            "setmocktime" => {
                let time = u32::try_from(arguments.required::<i64>(0)?);
                self.mock_time = time.map_err(|error| Code::InvalidParameter.because(error))?;
                Ok(Value::Null)
            }
            _ => Err(Code::NoSuchMethod.because("Method not found")),
        }
    }

    fn block(&self, hash: BlockHash) -> Answer<&Entry> {
        self.chain.find(hash).ok_or_else(|| Code::NotFound.because("Block not found"))
    }

    /// For a call that needs more than the header.
    fn unpruned_block(&self, hash: BlockHash) -> Answer<&Entry> {
        let entry = Some(self.block(hash)?).filter(|entry| !self.chain.is_pruned(entry));
        entry.ok_or_else(|| Code::Misc.because("Block not available (pruned data)"))
    }

    fn blockchain_info(&self) -> Value {
        let tip = self.chain.tip();
        let mut info = json!({
            "chain": "regtest",
            "blocks": tip.height,
            "headers": tip.height,
            "bestblockhash": tip.hash,
            "time": tip.block.header.time,
            "mediantime": self.chain.median_time(tip),
            "initialblockdownload": false,
            "pruned": self.prunes,
        });
        if self.prunes {
            info["pruneheight"] = json!(self.chain.last_pruned().map_or(0, |last| last + 1));
            info["automatic_pruning"] = json!(false);
        }
        info
    }

    /// Core deletes whole files, so it may keep more blocks than this does.
    fn prune_blockchain(&mut self, arguments: Arguments) -> Answer {
        let (height, tip) = (arguments.required::<i64>(0)?, self.chain.height());
        if !self.prunes {
            let message = "Cannot prune blocks because node is not in prune mode.";
            return Err(Code::Misc.because(message));
        } else if tip < PRUNE_AFTER_HEIGHT {
            return Err(Code::Misc.because("Blockchain is too short for pruning."));
        }
        let height = usize::try_from(height).ok().filter(|&height| height <= tip);
        let height = height.ok_or_else(|| Code::InvalidParameter.because("no such height"))?;
        let height = height.min(tip.saturating_sub(UNPRUNABLE_BLOCKS as usize));
        if height > 0 {
            self.prune(height).map_err(|error| Code::Internal.because(error))?;
        }
        Ok(self.chain.last_pruned().map_or(json!(-1), |last| json!(last)))
    }

    fn mempool_info(&self) -> Value {
        let rate = Amount::from_sat(RELAY_FEE_RATE * 1_000).to_btc();
        json!({
            "size": self.mempool.txids().len(),
            "mempoolminfee": rate,
            "minrelaytxfee": rate,
            "incrementalrelayfee": rate,
        })
    }

    fn get_block_hash(&self, arguments: Arguments) -> Answer {
        let height = usize::try_from(arguments.required::<i64>(0)?).ok();
        let entry = height.and_then(|height| self.chain.at(height));
        let entry =
            entry.ok_or_else(|| Code::InvalidParameter.because("Block height out of range"));
        Ok(json!(entry?.hash))
    }

    fn get_block_header(&self, arguments: Arguments) -> Answer {
        let entry = self.block(arguments.hash(0)?)?;
        Ok(match arguments.verbosity(1, 1, 1)? {
            0 => json!(serialize_hex(&entry.block.header)),
            _ => self.describe(entry),
        })
    }

    fn get_block(&self, arguments: Arguments) -> Answer {
        let entry = self.unpruned_block(arguments.hash(0)?)?;
        if arguments.verbosity(1, 1, 1)? == 0 {
            return Ok(json!(serialize_hex(&entry.block)));
        }
        let mut block = self.describe(entry);
        block["tx"] = entry.block.txdata.iter().map(|tx| json!(tx.compute_txid())).collect();
        Ok(block)
    }

    fn describe(&self, entry: &Entry) -> Value {
        let header = entry.block.header;
        let mut description = json!({
            "hash": entry.hash,
            "height": entry.height,
            "confirmations": -1,
            "merkleroot": header.merkle_root,
            "time": header.time,
            "mediantime": self.chain.median_time(entry),
            "nTx": entry.block.txdata.len(),
        });
        if entry.height > 0 {
            description["previousblockhash"] = json!(header.prev_blockhash);
        }
        if self.chain.is_on_best(entry) {
            description["confirmations"] = json!(self.chain.height() + 1 - entry.height);
            if let Some(next) = self.chain.at(entry.height + 1) {
                description["nextblockhash"] = json!(next.hash);
            }
        }
        description
    }

    fn send_raw_transaction(&mut self, arguments: Arguments) -> Answer {
        let transaction = decode(&arguments.required::<String>(0)?)?;
        let most = Amount::from_btc(arguments.optional(1)?.unwrap_or(DEFAULT_MAX_FEE_RATE));
        let most = most.map_err(|error| Code::Type.because(error))?;
        if most >= Amount::ONE_BTC {
            let message = "Fee rates larger than or equal to 1BTC/kvB are not accepted";
            return Err(Code::InvalidParameter.because(message));
        }
        let most = (most > Amount::ZERO).then_some(most);
        Ok(json!(self.mempool.accept(transaction, most, &self.chain)?))
    }

    fn get_mempool_entry(&self, arguments: Arguments) -> Answer {
        let entry = self.mempool.get(arguments.hash(0)?);
        let entry = entry.ok_or_else(|| Code::NotFound.because("Transaction not in mempool"))?;
        Ok(json!({"vsize": entry.transaction.vsize(), "fees": {"base": entry.fee.to_btc()}}))
    }

    /// Like a Core with no `txindex`, it looks in the mempool or in the block that is named.
    fn get_raw_transaction(&self, arguments: Arguments) -> Answer {
        let txid: Txid = arguments.hash(0)?;
        arguments.verbosity(1, 0, 0)?;
        let transaction = if arguments.optional::<String>(2)?.is_some() {
            let block = &self.unpruned_block(arguments.hash(2)?)?.block;
            block.txdata.iter().find(|transaction| transaction.compute_txid() == txid)
        } else {
            self.mempool.get(txid).map(|entry| &entry.transaction)
        };
        let transaction = transaction.ok_or_else(|| Code::NotFound.because("No such transaction"));
        Ok(json!(serialize_hex(transaction?)))
    }

    fn get_tx_out(&self, arguments: Arguments) -> Answer {
        let outpoint = OutPoint { txid: arguments.hash(0)?, vout: arguments.required(1)? };
        let coin = if arguments.optional(2)?.unwrap_or(true) {
            let unspent = self.mempool.spender(outpoint).is_none();
            self.mempool.coin(outpoint, &self.chain).filter(|_| unspent)
        } else {
            self.chain.coin(outpoint).cloned()
        };
        Ok(coin.map_or(Value::Null, |coin| {
            json!({
                "bestblock": self.chain.tip().hash,
                "confirmations": self.chain.height() + 1 - coin.height,
                "value": coin.output.value.to_btc(),
                "scriptPubKey": {"hex": coin.output.script_pubkey},
                "coinbase": coin.coinbase,
            })
        }))
    }

    fn get_spenders(&self, arguments: Arguments) -> Answer {
        #[derive(Deserialize)]
        struct Output {
            txid: Txid,
            vout: u32,
        }
        #[derive(Default, Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Options {
            mempool_only: Option<bool>,
            return_spending_tx: Option<bool>,
        }
        let outputs: Vec<Output> = arguments.required(0)?;
        if outputs.is_empty() {
            return Err(Code::InvalidParameter.because("name at least one output"));
        }
        let options: Options = arguments.optional(1)?.unwrap_or_default();
        let describe = |Output { txid, vout }| {
            let mut answer = json!({"txid": txid, "vout": vout});
            let spender = self.mempool.spender(OutPoint { txid, vout });
            if let Some(entry) = spender.and_then(|spender| self.mempool.get(spender)) {
                answer["spendingtxid"] = json!(spender);
                if options.return_spending_tx == Some(true) {
                    answer["spendingtx"] = json!(serialize_hex(&entry.transaction));
                }
            } else if options.mempool_only == Some(false) {
                let message = "Mempool lacks a relevant spend, and txospenderindex is unavailable.";
                return Err(Code::Misc.because(message));
            }
            Ok(answer)
        };
        outputs.into_iter().map(describe).collect()
    }

    fn generate_to_address(&mut self, arguments: Arguments) -> Answer {
        let (count, payee) = (arguments.required::<u32>(0)?, arguments.payee(1)?);
        let mut mine = || {
            let block = self.assemble(payee.clone(), self.mempool.block_body());
            Ok(json!(self.connect(block).map_err(|error| Code::Internal.because(error))?))
        };
        (0..count).map(|_| mine()).collect()
    }

    /// Mines exactly the given transactions, each a txid from the mempool or raw hex.
    fn generate_block(&mut self, arguments: Arguments) -> Answer {
        let payee = match Descriptor::parse(&arguments.required::<String>(0)?) {
            Ok(Descriptor::Script(script)) => script,
            Ok(_) => return Err(Code::InvalidParameter.because("Ranged descriptor not accepted")),
            Err(_) => arguments.payee(0)?,
        };
        let resolve = |text: &String| match text.parse() {
            Ok(txid) => match self.mempool.get(txid) {
                Some(entry) => Ok(entry.transaction.clone()),
                None => Err(Code::NotFound.because(format!("Transaction {txid} not in mempool"))),
            },
            Err(_) => decode(text),
        };
        let body: Answer<_> = arguments.required::<Vec<String>>(1)?.iter().map(resolve).collect();
        let block = self.assemble(payee, body?);
        let known = self.chain.find(block.block_hash()).is_some();
        let code = if known { Code::Internal } else { Code::Unverifiable };
        Ok(json!({"hash": self.connect(block).map_err(|error| code.because(error))?}))
    }

    fn change_mind(&mut self, arguments: Arguments, record: fn(BlockHash) -> Record) -> Answer {
        let record = record(self.unpruned_block(arguments.hash(0)?)?.hash);
        self.reorganise(record).map_err(|error| Code::Internal.because(error))?;
        Ok(Value::Null)
    }
}

fn decode(hex: &str) -> Answer<Transaction> {
    deserialize_hex(hex).map_err(|_| Code::Undecodable.because("TX decode failed"))
}
