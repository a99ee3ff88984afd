//! What the protocol knows of Bitcoin: block references and checkpoints (sections 7 and 8).

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::BlockId;
use crate::bytes::byte_string;

byte_string!(
    /// A Bitcoin block hash or txid, with its bytes in the order that Bitcoin Core prints them.
    BitcoinHash, 32, "a Bitcoin hash"
);

/// A Bitcoin network.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "the names are Bitcoin's")]
pub enum BitcoinNetwork {
    Mainnet,
    Testnet4,
    Signet,
    Regtest,
}

impl fmt::Display for BitcoinNetwork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Mainnet => "mainnet",
            Self::Testnet4 => "testnet4",
            Self::Signet => "signet",
            Self::Regtest => "regtest",
        })
    }
}

/// Names a Bitcoin block.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct BitcoinRef {
    /// Its height.
    pub height: u32,
    /// Its hash.
    pub hash: BitcoinHash,
}

/// Names a Pulsar block, on Bitcoin or in a network file.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Checkpoint {
    /// The block's height.
    pub height: u64,
    /// The block's id.
    pub block: BlockId,
}

impl Checkpoint {
    /// The most that a named block's slot may be after the time of the Bitcoin block that names it.
    pub const MAX_LEAD: u64 = 2 * 60 * 60;

    /// The 49 bytes of the `OP_RETURN`.
    pub fn payload(&self, genesis: BlockId) -> Vec<u8> {
        [&prefix(genesis)[..], &self.height.to_be_bytes(), &self.block.0].concat()
    }

    /// Reads an output's script, if it is exactly `OP_RETURN` and one push of such data.
    pub fn from_script(script: &[u8], genesis: BlockId) -> Option<Self> {
        Self::from_payload(script.strip_prefix(&[0x6a, 49])?, genesis)
    }

    /// Reads the data of an `OP_RETURN`, if it is a checkpoint of this network.
    pub fn from_payload(payload: &[u8], genesis: BlockId) -> Option<Self> {
        let (height, block) = payload.strip_prefix(&prefix(genesis))?.split_first_chunk()?;
        Some(Self { height: u64::from_be_bytes(*height), block: block.try_into().ok()? })
    }
}

fn prefix(genesis: BlockId) -> [u8; 9] {
    let [a, b, c, d, ..] = genesis.0;
    [b'P', b'L', b'S', b'R', 1, a, b, c, d]
}
