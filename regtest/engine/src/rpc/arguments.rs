//! Reading the positional arguments of a call.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{ScriptBuf, Transaction};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::{Code, RpcResult};
use crate::descriptor::script_of;

/// The arguments of one call. A null counts as an argument that was left out.
#[derive(Clone, Copy)]
pub struct Arguments<'a>(pub &'a [Value]);

impl Arguments<'_> {
    pub fn optional<T: DeserializeOwned>(self, index: usize) -> RpcResult<Option<T>> {
        let value = self.0.get(index).unwrap_or(&Value::Null);
        Option::deserialize(value).map_err(|error| Code::Type.error(error))
    }

    pub fn required<T: DeserializeOwned>(self, index: usize) -> RpcResult<T> {
        let missing = || Code::Misc.error(format!("argument {} is missing", index + 1));
        self.optional(index)?.ok_or_else(missing)
    }

    pub fn hash<T: std::str::FromStr>(self, index: usize) -> RpcResult<T> {
        let text: String = self.required(index)?;
        text.parse().map_err(|_| Code::InvalidParameter.error("a hash has 64 hex digits"))
    }

    pub fn payee(self, index: usize) -> RpcResult<ScriptBuf> {
        let address: String = self.required(index)?;
        script_of(&address).map_err(|_| Code::NotFound.error("Invalid address"))
    }

    /// Core takes a number or a boolean. Levels above `highest` are refused, because they need
    /// Core's decoding of transactions into JSON.
    pub fn verbosity(self, index: usize, default: u64, highest: u64) -> RpcResult<u64> {
        let level = match self.0.get(index) {
            Some(Value::Bool(verbose)) => u64::from(*verbose),
            _ => self.optional(index)?.unwrap_or(default),
        };
        if level > highest {
            let message = format!("the embedded engine serves verbosity up to {highest}");
            return Err(Code::InvalidParameter.error(message));
        }
        Ok(level)
    }
}

pub fn decode(hex: &str) -> RpcResult<Transaction> {
    deserialize_hex(hex).map_err(|_| Code::Undecodable.error("TX decode failed"))
}
