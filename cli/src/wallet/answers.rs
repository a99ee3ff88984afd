//! The answers that several wallet commands share.

use pulsar_consensus::TxId;
use serde::Serialize;

use crate::report::Answer;

/// An address. Its text is the bare address, so that a shell can use it as it is.
#[derive(Serialize)]
pub struct Address {
    pub address: String,
}

impl Answer for Address {
    fn text(&self) -> Option<String> {
        Some(self.address.clone())
    }
}

/// The transaction that a command has acted on.
#[derive(Serialize)]
pub struct Handled {
    pub txid: TxId,
}

impl Answer for Handled {}
