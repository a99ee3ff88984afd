//! `scantxoutset`: the confirmed coins that some descriptors match.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use bitcoin::{Amount, ScriptBuf};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use super::arguments::Arguments;
use super::error::{Code, RpcResult};
use crate::chain::Chain;
use crate::descriptor::Descriptor;
use crate::engine::Engine;

const DEFAULT_RANGE: RangeInclusive<u32> = 0..=1_000;
const MAX_RANGE: u32 = 1_000_000;

/// Runs one scan at a time. Keys are derived without the engine's lock, so other calls go on.
#[derive(Default)]
pub struct Scanner {
    /// The flag that aborts the scan in progress. The scan holds the only strong reference, so the
    /// flag is gone as soon as the scan ends.
    running: Mutex<Weak<AtomicBool>>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Target {
    Plain(String),
    Ranged { desc: String, range: Option<Range> },
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Range {
    UpTo(i64),
    Between(i64, i64),
}

impl Scanner {
    pub fn call(&self, arguments: Arguments, engine: &Mutex<Engine>) -> RpcResult {
        match arguments.required::<String>(0)?.as_str() {
            "start" => self.scan(arguments, engine),
            // Core's progress measures only its pass over the UTXO set, which is instant here.
            "status" => Ok(json!(self.running.lock().upgrade().map(|_| json!({"progress": 0})))),
            "abort" => Ok(json!(self.abort())),
            other => Err(Code::InvalidParameter.error(format!("Invalid action '{other}'"))),
        }
    }

    /// Aborts the scan in progress, and returns whether there was one.
    pub fn abort(&self) -> bool {
        self.running.lock().upgrade().map(|flag| flag.store(true, Ordering::Relaxed)).is_some()
    }

    fn reserve(&self) -> RpcResult<Arc<AtomicBool>> {
        let mut running = self.running.lock();
        if running.strong_count() > 0 {
            let busy = "Scan already in progress, use action \"abort\" or \"status\"";
            return Err(Code::InvalidParameter.error(busy));
        }
        let aborted = Arc::default();
        *running = Arc::downgrade(&aborted);
        Ok(aborted)
    }

    fn scan(&self, arguments: Arguments, engine: &Mutex<Engine>) -> RpcResult {
        let aborted = self.reserve()?;
        let mut wanted = HashSet::new();
        for target in arguments.required::<Vec<Value>>(1)? {
            let (descriptor, range) = parse(target)?;
            for script in descriptor.scripts(range) {
                if aborted.load(Ordering::Relaxed) {
                    return Ok(outcome(&engine.lock().chain, &HashSet::new(), false));
                }
                wanted.insert(script.map_err(|error| Code::NotFound.error(error))?);
            }
        }
        Ok(outcome(&engine.lock().chain, &wanted, true))
    }
}

fn parse(target: Value) -> RpcResult<(Descriptor, RangeInclusive<u32>)> {
    let invalid = |message| Code::InvalidParameter.error(message);
    let target = Target::deserialize(target)
        .map_err(|_| invalid("a scan object is a descriptor, or has `desc` and `range`"))?;
    let (text, range) = match target {
        Target::Plain(text) => (text, None),
        Target::Ranged { desc, range } => (desc, range),
    };
    let range = match range {
        None => Some(DEFAULT_RANGE),
        Some(Range::UpTo(last)) => indexes(0, last),
        Some(Range::Between(first, last)) => indexes(first, last),
    };
    let range = range.ok_or_else(|| invalid("the range is negative, reversed or too large"))?;
    Ok((Descriptor::parse(&text).map_err(|error| Code::NotFound.error(error))?, range))
}

fn indexes(first: i64, last: i64) -> Option<RangeInclusive<u32>> {
    let unhardened = |index| u32::try_from(i32::try_from(index).ok()?).ok();
    let (first, last) = (unhardened(first)?, unhardened(last)?);
    (last.checked_sub(first)? < MAX_RANGE).then_some(first..=last)
}

fn outcome(chain: &Chain, wanted: &HashSet<ScriptBuf>, success: bool) -> Value {
    let found = chain.coins().filter(|(_, coin)| wanted.contains(&coin.output.script_pubkey));
    let mut found = Vec::from_iter(found);
    found.sort_by_key(|&(outpoint, _)| outpoint);
    let unspents = found.iter().map(|(outpoint, coin)| {
        json!({
            "txid": outpoint.txid,
            "vout": outpoint.vout,
            "scriptPubKey": coin.output.script_pubkey,
            "amount": coin.output.value.to_btc(),
            "coinbase": coin.coinbase,
            "height": coin.height,
            "blockhash": chain.at(coin.height).map(|entry| entry.hash),
            "confirmations": chain.height() + 1 - coin.height,
        })
    });
    json!({
        "success": success,
        "txouts": chain.coins().count(),
        "height": chain.height(),
        "bestblock": chain.tip().hash,
        "unspents": unspents.collect::<Value>(),
        "total_amount": found.iter().map(|(_, coin)| coin.output.value).sum::<Amount>().to_btc(),
    })
}
