//! The calls that mine blocks.

use serde_json::json;

use super::arguments::{Arguments, decode};
use super::error::{Code, RpcResult};
use crate::descriptor::Descriptor;
use crate::engine::Engine;

pub fn generate_to_address(engine: &mut Engine, arguments: Arguments) -> RpcResult {
    let (count, payee) = (arguments.required::<u32>(0)?, arguments.payee(1)?);
    let mut mine = || {
        let block = engine.assemble(payee.clone(), engine.mempool.block_body());
        Ok(json!(engine.connect(block).map_err(|error| Code::Internal.error(error))?))
    };
    (0..count).map(|_| mine()).collect()
}

/// Mines exactly the given transactions, each a txid from the mempool or raw hex.
pub fn generate_block(engine: &mut Engine, arguments: Arguments) -> RpcResult {
    let payee = match Descriptor::parse(&arguments.required::<String>(0)?) {
        Ok(Descriptor::Script(script)) => script,
        Ok(_) => return Err(Code::InvalidParameter.error("Ranged descriptor not accepted")),
        Err(_) => arguments.payee(0)?,
    };
    let resolve = |text: &String| match text.parse() {
        Ok(txid) => match engine.mempool.get(txid) {
            Some(entry) => Ok(entry.transaction.clone()),
            None => Err(Code::NotFound.error(format!("Transaction {txid} not in mempool"))),
        },
        Err(_) => decode(text),
    };
    let body: RpcResult<_> = arguments.required::<Vec<String>>(1)?.iter().map(resolve).collect();
    let block = engine.assemble(payee, body?);
    let known = engine.chain.find(block.block_hash()).is_some();
    let code = if known { Code::Internal } else { Code::Unverifiable };
    Ok(json!({"hash": engine.connect(block).map_err(|error| code.error(error))?}))
}
