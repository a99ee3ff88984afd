//! JSON-RPC errors, with Bitcoin Core's codes.

use serde_json::Value;

use crate::mempool::Rejection;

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

pub struct RpcError {
    pub code: Code,
    pub message: String,
}

impl Code {
    pub fn error(self, message: impl ToString) -> RpcError {
        RpcError { code: self, message: message.to_string() }
    }
}

impl From<Rejection> for RpcError {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::AlreadyConfirmed => {
                Code::AlreadyConfirmed.error("Transaction outputs already in utxo set")
            }
            Rejection::MissingInputs => Code::Unverifiable.error("bad-txns-inputs-missingorspent"),
            Rejection::AbsurdFee => Code::Unverifiable.error("Fee exceeds maximum"),
            Rejection::Rule(rule) => Code::Rejected.error(rule),
        }
    }
}

pub type RpcResult<T = Value> = Result<T, RpcError>;
