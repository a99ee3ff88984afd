//! The name of one output on either chain.

use std::fmt;
use std::str::FromStr;

use bitcoin::hashes::Hash;
use serde::{Deserialize, Serialize};

/// An outpoint, written `TXID:INDEX`. The swap's terms say which chain it is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct LockId {
    /// In the order in which it is displayed.
    pub txid: [u8; 32],
    pub index: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("an output is written TXID:INDEX")]
pub struct LockIdError;

impl LockId {
    pub fn new(txid: &str, index: u32) -> Result<Self, LockIdError> {
        Ok(Self { txid: hex::FromHex::from_hex(txid).map_err(|_| LockIdError)?, index })
    }

    pub fn txid(&self) -> String {
        hex::encode(self.txid)
    }
}

impl fmt::Display for LockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.txid(), self.index)
    }
}

impl FromStr for LockId {
    type Err = LockIdError;

    fn from_str(text: &str) -> Result<Self, LockIdError> {
        let (txid, index) = text.split_once(':').ok_or(LockIdError)?;
        Self::new(txid, index.parse().map_err(|_| LockIdError)?)
    }
}

impl TryFrom<String> for LockId {
    type Error = LockIdError;

    fn try_from(text: String) -> Result<Self, LockIdError> {
        text.parse()
    }
}

impl From<LockId> for String {
    fn from(id: LockId) -> Self {
        id.to_string()
    }
}

impl From<bitcoin::OutPoint> for LockId {
    fn from(outpoint: bitcoin::OutPoint) -> Self {
        let mut txid = outpoint.txid.to_byte_array();
        txid.reverse();
        Self { txid, index: outpoint.vout }
    }
}

impl From<LockId> for bitcoin::OutPoint {
    fn from(LockId { mut txid, index }: LockId) -> Self {
        txid.reverse();
        Self::new(bitcoin::Txid::from_byte_array(txid), index)
    }
}

impl From<pulsar_consensus::OutPoint> for LockId {
    fn from(outpoint: pulsar_consensus::OutPoint) -> Self {
        Self { txid: outpoint.txid.0, index: outpoint.index }
    }
}

impl From<LockId> for pulsar_consensus::OutPoint {
    fn from(LockId { txid, index }: LockId) -> Self {
        Self { txid: pulsar_consensus::TxId(txid), index }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_written_as_each_chain_writes_its_outpoints() {
        let text = format!("01{}:7", "ab".repeat(31));
        let id: LockId = text.parse().unwrap();
        let (bitcoin, pulsar) = (bitcoin::OutPoint::from(id), pulsar_consensus::OutPoint::from(id));
        assert_eq!([id.to_string(), bitcoin.to_string()], [text.clone(), text]);
        assert_eq!(pulsar.txid.to_string(), id.txid());
        assert_eq!([LockId::from(bitcoin), LockId::from(pulsar)], [id; 2]);
    }
}
