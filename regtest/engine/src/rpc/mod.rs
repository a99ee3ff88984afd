//! The JSON-RPC methods, with Bitcoin Core's arguments, field names and error codes.

mod arguments;
pub mod blockchain;
pub mod error;
mod mining;
mod scan;
mod transactions;

use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};

use self::arguments::Arguments;
use self::error::{Code, RpcResult};
use self::scan::Scanner;
use crate::engine::Engine;
use crate::journal::Record;

/// The state that all connections share.
pub struct Server {
    engine: Mutex<Engine>,
    scanner: Scanner,
}

impl Server {
    pub fn new(engine: Engine) -> Self {
        Self { engine: Mutex::new(engine), scanner: Scanner::default() }
    }

    pub fn call(&self, method: &str, arguments: &[Value]) -> RpcResult {
        match method {
            "scantxoutset" => self.scanner.call(Arguments(arguments), &self.engine),
            _ => dispatch(&mut self.engine.lock(), method, Arguments(arguments)),
        }
    }

    /// Aborts any scan, waits for the call in progress, and returns the engine.
    pub fn stop(&self) -> MutexGuard<'_, Engine> {
        self.scanner.abort();
        self.engine.lock()
    }
}

fn dispatch(engine: &mut Engine, method: &str, arguments: Arguments) -> RpcResult {
    match method {
        "estimatesmartfee" => {
            arguments.required::<u16>(0)?;
            Ok(json!({"errors": ["Insufficient data or no feerate found"], "blocks": 0}))
        }
        "generateblock" => mining::generate_block(engine, arguments),
        "generatetoaddress" => mining::generate_to_address(engine, arguments),
        "getbestblockhash" => Ok(json!(engine.chain.tip().hash)),
        "getblock" => blockchain::get_block(engine, arguments),
        "getblockchaininfo" => Ok(blockchain::blockchain_info(engine)),
        "getblockcount" => Ok(json!(engine.chain.height())),
        "getblockhash" => blockchain::get_block_hash(engine, arguments),
        "getblockheader" => blockchain::get_block_header(engine, arguments),
        "getmempoolentry" => transactions::get_mempool_entry(engine, arguments),
        "getmempoolinfo" => Ok(transactions::mempool_info(engine)),
        "getrawmempool" => arguments.verbosity(0, 0, 0).map(|_| json!(engine.mempool.txids())),
        "getrawtransaction" => transactions::get_raw_transaction(engine, arguments),
        "gettxout" => transactions::get_tx_out(engine, arguments),
        "gettxspendingprevout" => transactions::get_spenders(engine, arguments),
        "invalidateblock" => blockchain::set_validity(engine, arguments, Record::Invalidate),
        "pruneblockchain" => blockchain::prune_blockchain(engine, arguments),
        "reconsiderblock" => blockchain::set_validity(engine, arguments, Record::Reconsider),
        "sendrawtransaction" => transactions::send_raw_transaction(engine, arguments),
        "setmocktime" => {
            let time = u32::try_from(arguments.required::<i64>(0)?);
            engine.mock_time = time.map_err(|error| Code::InvalidParameter.error(error))?;
            Ok(Value::Null)
        }
        _ => Err(Code::NoSuchMethod.error("Method not found")),
    }
}
