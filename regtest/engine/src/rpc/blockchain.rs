//! The calls that read blocks, and those that prune, invalidate or reconsider them.

use bitcoin::BlockHash;
use bitcoin::consensus::encode::serialize_hex;
use serde_json::{Value, json};

use super::arguments::Arguments;
use super::error::{Code, RpcResult};
use crate::chain::Entry;
use crate::engine::Engine;
use crate::journal::Record;

/// Core never prunes this many blocks below its tip.
pub const MIN_BLOCKS_TO_KEEP: u32 = 288;
/// A Core with `-fastprune` refuses to prune a shorter chain.
const PRUNE_AFTER_HEIGHT: usize = 100;

pub fn blockchain_info(engine: &Engine) -> Value {
    let tip = engine.chain.tip();
    let mut info = json!({
        "chain": "regtest",
        "blocks": tip.height,
        "headers": tip.height,
        "bestblockhash": tip.hash,
        "time": tip.block.header.time,
        "mediantime": engine.chain.median_time(tip),
        "initialblockdownload": false,
        "pruned": engine.prunes,
    });
    if engine.prunes {
        info["pruneheight"] = json!(engine.chain.last_pruned().map_or(0, |last| last + 1));
        info["automatic_pruning"] = json!(false);
    }
    info
}

pub fn get_block_hash(engine: &Engine, arguments: Arguments) -> RpcResult {
    let height = usize::try_from(arguments.required::<i64>(0)?).ok();
    let entry = height.and_then(|height| engine.chain.at(height));
    let entry = entry.ok_or_else(|| Code::InvalidParameter.error("Block height out of range"));
    Ok(json!(entry?.hash))
}

pub fn get_block_header(engine: &Engine, arguments: Arguments) -> RpcResult {
    let entry = block(engine, arguments.hash(0)?)?;
    Ok(match arguments.verbosity(1, 1, 1)? {
        0 => json!(serialize_hex(&entry.block.header)),
        _ => describe(engine, entry),
    })
}

pub fn get_block(engine: &Engine, arguments: Arguments) -> RpcResult {
    let entry = unpruned_block(engine, arguments.hash(0)?)?;
    if arguments.verbosity(1, 1, 1)? == 0 {
        return Ok(json!(serialize_hex(&entry.block)));
    }
    let mut block = describe(engine, entry);
    block["tx"] = entry.block.txdata.iter().map(|tx| json!(tx.compute_txid())).collect();
    Ok(block)
}

/// Core deletes whole files, so it may keep more blocks than this does.
pub fn prune_blockchain(engine: &mut Engine, arguments: Arguments) -> RpcResult {
    let (height, tip) = (arguments.required::<i64>(0)?, engine.chain.height());
    if !engine.prunes {
        let message = "Cannot prune blocks because node is not in prune mode.";
        return Err(Code::Misc.error(message));
    } else if tip < PRUNE_AFTER_HEIGHT {
        return Err(Code::Misc.error("Blockchain is too short for pruning."));
    }
    let height = usize::try_from(height).ok().filter(|&height| height <= tip);
    let height = height.ok_or_else(|| Code::InvalidParameter.error("no such height"))?;
    let height = height.min(tip.saturating_sub(MIN_BLOCKS_TO_KEEP as usize));
    if height > 0 {
        engine.prune(height).map_err(|error| Code::Internal.error(error))?;
    }
    Ok(engine.chain.last_pruned().map_or(json!(-1), |last| json!(last)))
}

/// Serves both `invalidateblock` and `reconsiderblock`.
pub fn set_validity(
    engine: &mut Engine,
    arguments: Arguments,
    record: fn(BlockHash) -> Record,
) -> RpcResult {
    let record = record(unpruned_block(engine, arguments.hash(0)?)?.hash);
    engine.reorganise(record).map_err(|error| Code::Internal.error(error))?;
    Ok(Value::Null)
}

fn block(engine: &Engine, hash: BlockHash) -> RpcResult<&Entry> {
    engine.chain.find(hash).ok_or_else(|| Code::NotFound.error("Block not found"))
}

/// Finds a block for a call that needs its transactions, which a pruned block no longer has.
pub fn unpruned_block(engine: &Engine, hash: BlockHash) -> RpcResult<&Entry> {
    let entry = Some(block(engine, hash)?).filter(|entry| !engine.chain.is_pruned(entry));
    entry.ok_or_else(|| Code::Misc.error("Block not available (pruned data)"))
}

fn describe(engine: &Engine, entry: &Entry) -> Value {
    let header = entry.block.header;
    let mut description = json!({
        "hash": entry.hash,
        "height": entry.height,
        "confirmations": -1,
        "merkleroot": header.merkle_root,
        "time": header.time,
        "mediantime": engine.chain.median_time(entry),
        "nTx": entry.block.txdata.len(),
    });
    if entry.height > 0 {
        description["previousblockhash"] = json!(header.prev_blockhash);
    }
    if engine.chain.is_on_best(entry) {
        description["confirmations"] = json!(engine.chain.height() + 1 - entry.height);
        if let Some(next) = engine.chain.at(entry.height + 1) {
            description["nextblockhash"] = json!(next.hash);
        }
    }
    description
}
