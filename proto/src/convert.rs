//! Conversions between API messages and consensus types.

use std::fmt::Display;
use std::str::FromStr;

use borsh::BorshDeserialize;
use pulsar_consensus::{
    BitcoinNetwork, BitcoinRef, BlockIndexEntry, Lock, Network, Operation, OutPoint, Output,
    Transaction, decode, encode,
};
use tonic::Status;

use crate::v1;

/// The same network, as the `bitcoin` crate names it.
pub fn bitcoin_network(network: BitcoinNetwork) -> bitcoin::Network {
    match network {
        BitcoinNetwork::Mainnet => bitcoin::Network::Bitcoin,
        BitcoinNetwork::Testnet4 => bitcoin::Network::Testnet4,
        BitcoinNetwork::Signet => bitcoin::Network::Signet,
        BitcoinNetwork::Regtest => bitcoin::Network::Regtest,
    }
}

/// Writes an amount as a string, because many JSON readers round a number above 2^53.
pub(crate) fn as_string<S: serde::Serializer>(
    &amount: &(impl Into<Option<u64>> + Copy),
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&amount.into().map(|amount| amount.to_string()), serializer)
}

/// Parses a text field, or fails with `INVALID_ARGUMENT` and the field's name.
pub fn parse_field<T: FromStr<Err: Display>>(name: &str, text: &str) -> Result<T, Status> {
    text.parse().map_err(|error| Status::invalid_argument(format!("{name}: {error}")))
}

/// Decodes a `raw` field, or fails with `INVALID_ARGUMENT` and the field's name.
pub fn decode_field<T: BorshDeserialize>(name: &str, raw: &[u8]) -> Result<T, Status> {
    decode(raw).map_err(|error| Status::invalid_argument(format!("{name}: {error}")))
}

/// Unwraps a message field, or fails with `INVALID_ARGUMENT` and the field's name.
pub fn required_field<T>(name: &str, field: Option<T>) -> Result<T, Status> {
    field.ok_or_else(|| Status::invalid_argument(format!("{name} is missing")))
}

impl From<BitcoinRef> for v1::BitcoinRef {
    fn from(block: BitcoinRef) -> Self {
        Self { height: block.height, hash: block.hash.to_string() }
    }
}

impl TryFrom<&v1::BitcoinRef> for BitcoinRef {
    type Error = Status;

    fn try_from(block: &v1::BitcoinRef) -> Result<Self, Status> {
        Ok(Self { height: block.height, hash: parse_field("hash", &block.hash)? })
    }
}

impl From<OutPoint> for v1::OutPoint {
    fn from(outpoint: OutPoint) -> Self {
        Self { txid: outpoint.txid.to_string(), index: outpoint.index }
    }
}

impl TryFrom<&v1::OutPoint> for OutPoint {
    type Error = Status;

    fn try_from(outpoint: &v1::OutPoint) -> Result<Self, Status> {
        Ok(Self { txid: parse_field("txid", &outpoint.txid)?, index: outpoint.index })
    }
}

/// Leaves `raw` empty.
impl From<&BlockIndexEntry> for v1::Header {
    fn from(entry: &BlockIndexEntry) -> Self {
        Self {
            id: entry.id.to_string(),
            parent: if entry.height == 0 { String::new() } else { entry.parent.to_string() },
            height: entry.height,
            slot: entry.slot,
            pool: entry.pool.map(|pool| pool.to_string()).unwrap_or_default(),
            bitcoin: entry.bitcoin.map(Into::into),
            trust: entry.trust.to_string(),
            raw: Vec::new(),
            threshold: entry.threshold.to_string(),
        }
    }
}

impl v1::Output {
    /// Describes an output.
    pub fn new(network: &Network, outpoint: OutPoint, output: &Output) -> Self {
        let mut message = Self {
            outpoint: Some(outpoint.into()),
            atoms: output.value.0,
            address: output.lock.destination().map(|to| network.address(to)).unwrap_or_default(),
            raw: encode(output),
            ..Self::default()
        };
        match output.lock {
            Lock::Pay(_) => {}
            Lock::PayFrom { height, .. } => message.locked_until = Some(height),
            Lock::Htlc(htlc) => {
                message.htlc = Some(v1::Htlc {
                    hash: htlc.hash.to_string(),
                    claim_key: htlc.claim_key.to_string(),
                    refund_key: htlc.refund_key.to_string(),
                    refund_height: htlc.refund_height,
                    grace: htlc.grace,
                });
            }
        }
        message
    }

    /// The output that this describes.
    pub fn decode_raw(&self) -> Result<(OutPoint, Output), Status> {
        let outpoint = required_field("outpoint", self.outpoint.as_ref())?.try_into()?;
        Ok((outpoint, decode_field("raw", &self.raw)?))
    }
}

impl v1::Transaction {
    /// Describes a transaction.
    pub fn new(network: &Network, tx: &Transaction) -> Self {
        let txid = tx.id();
        let output = |(index, output)| v1::Output::new(network, OutPoint { txid, index }, output);
        Self {
            txid: txid.to_string(),
            inputs: tx.body.inputs.iter().map(|&input| input.into()).collect(),
            outputs: (0..).zip(&tx.body.outputs).map(output).collect(),
            operation: tx.body.operation.as_ref().map(operation_name).unwrap_or_default().into(),
            raw: encode(tx),
        }
    }
}

fn operation_name(operation: &Operation) -> &'static str {
    match operation {
        Operation::CreatePool(_) => "create_pool",
        Operation::RaisePledge { .. } => "raise_pledge",
        Operation::ReplaceVrfKey { .. } => "replace_vrf_key",
        Operation::RevokeCertificates { .. } => "revoke_certificates",
        Operation::Decommission { .. } => "decommission",
        Operation::Delegate { .. } => "delegate",
        Operation::AddToDelegation { .. } => "add_to_delegation",
        Operation::Unstake { .. } => "unstake",
    }
}
