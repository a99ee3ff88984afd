//! The calls for transactions, unspent outputs and the mempool.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, OutPoint, Txid};
use serde::Deserialize;
use serde_json::{Value, json};

use super::arguments::{Arguments, decode};
use super::blockchain::unpruned_block;
use super::error::{Code, RpcResult};
use crate::engine::Engine;
use crate::mempool::RELAY_FEE_RATE;

/// The default `maxfeerate` of `sendrawtransaction`, in BTC/kvB.
const DEFAULT_MAX_FEE_RATE: f64 = 0.1;

pub fn mempool_info(engine: &Engine) -> Value {
    let rate = Amount::from_sat(RELAY_FEE_RATE * 1_000).to_btc();
    json!({
        "size": engine.mempool.txids().len(),
        "mempoolminfee": rate,
        "minrelaytxfee": rate,
        "incrementalrelayfee": rate,
    })
}

pub fn send_raw_transaction(engine: &mut Engine, arguments: Arguments) -> RpcResult {
    let transaction = decode(&arguments.required::<String>(0)?)?;
    let max_rate = Amount::from_btc(arguments.optional(1)?.unwrap_or(DEFAULT_MAX_FEE_RATE));
    let max_rate = max_rate.map_err(|error| Code::Type.error(error))?;
    if max_rate >= Amount::ONE_BTC {
        let message = "Fee rates larger than or equal to 1BTC/kvB are not accepted";
        return Err(Code::InvalidParameter.error(message));
    }
    let max_rate = (max_rate > Amount::ZERO).then_some(max_rate);
    Ok(json!(engine.mempool.accept(transaction, max_rate, &engine.chain)?))
}

pub fn get_mempool_entry(engine: &Engine, arguments: Arguments) -> RpcResult {
    let entry = engine.mempool.get(arguments.hash(0)?);
    let entry = entry.ok_or_else(|| Code::NotFound.error("Transaction not in mempool"))?;
    Ok(json!({"vsize": entry.transaction.vsize(), "fees": {"base": entry.fee.to_btc()}}))
}

/// Like a Core with no `txindex`, it looks in the mempool or in the block that is named.
pub fn get_raw_transaction(engine: &Engine, arguments: Arguments) -> RpcResult {
    let txid: Txid = arguments.hash(0)?;
    arguments.verbosity(1, 0, 0)?;
    let transaction = if arguments.optional::<String>(2)?.is_some() {
        let block = &unpruned_block(engine, arguments.hash(2)?)?.block;
        block.txdata.iter().find(|transaction| transaction.compute_txid() == txid)
    } else {
        engine.mempool.get(txid).map(|entry| &entry.transaction)
    };
    let transaction = transaction.ok_or_else(|| Code::NotFound.error("No such transaction"));
    Ok(json!(serialize_hex(transaction?)))
}

pub fn get_tx_out(engine: &Engine, arguments: Arguments) -> RpcResult {
    let outpoint = OutPoint { txid: arguments.hash(0)?, vout: arguments.required(1)? };
    let coin = if arguments.optional(2)?.unwrap_or(true) {
        let unspent = engine.mempool.spender(outpoint).is_none();
        engine.mempool.coin(outpoint, &engine.chain).filter(|_| unspent)
    } else {
        engine.chain.coin(outpoint).cloned()
    };
    Ok(coin.map_or(Value::Null, |coin| {
        json!({
            "bestblock": engine.chain.tip().hash,
            "confirmations": engine.chain.height() + 1 - coin.height,
            "value": coin.output.value.to_btc(),
            "scriptPubKey": {"hex": coin.output.script_pubkey},
            "coinbase": coin.coinbase,
        })
    }))
}

pub fn get_spenders(engine: &Engine, arguments: Arguments) -> RpcResult {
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
        return Err(Code::InvalidParameter.error("name at least one output"));
    }
    let options: Options = arguments.optional(1)?.unwrap_or_default();
    let describe = |Output { txid, vout }| {
        let mut answer = json!({"txid": txid, "vout": vout});
        let spender = engine.mempool.spender(OutPoint { txid, vout });
        if let Some(entry) = spender.and_then(|spender| engine.mempool.get(spender)) {
            answer["spendingtxid"] = json!(spender);
            if options.return_spending_tx == Some(true) {
                answer["spendingtx"] = json!(serialize_hex(&entry.transaction));
            }
        } else if options.mempool_only == Some(false) {
            let message = "Mempool lacks a relevant spend, and txospenderindex is unavailable.";
            return Err(Code::Misc.error(message));
        }
        Ok(answer)
    };
    outputs.into_iter().map(describe).collect()
}
