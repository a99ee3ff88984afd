//! The answers that several wallet commands share.

use pulsar_consensus::TxId;
use serde::Serialize;

use crate::report::Answer;

/// An answer whose text is its one value, with no label, so that a shell can use it as it is.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bare {
    Address(String),
    Words(String),
}

impl Answer for Bare {
    fn text(&self) -> Option<String> {
        let (Self::Address(text) | Self::Words(text)) = self;
        Some(text.clone())
    }
}

/// The transaction that a command has acted on.
#[derive(Serialize)]
pub struct Handled {
    pub txid: TxId,
}

impl Answer for Handled {}
