//! The messages of the peer protocol. This file imports nothing else from the crate, so that the
//! fuzzer can include it.
//!
//! Each side sends a [`Hello`] and then [`Message`]s, each after its length in four little-endian
//! bytes. Requests are answered in order.

use std::net::SocketAddr;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    BlockId, DecodeError, Evidence, Header, MAX_BLOCK_SIZE, Network, PoolId, SealError,
    SealedBlock, SignatureCache, Transaction, TxId, decode,
};
use rayon::prelude::*;

pub(crate) const MAX_HELLO: usize = 1_000;
/// The most bytes of blocks in one reply.
pub(crate) const MAX_REPLY: usize = MAX_BLOCK_SIZE as usize + 100_000;
pub(crate) const MAX_MESSAGE: usize = MAX_REPLY + 400_000;
/// The most headers, blocks, transactions or ids in one message.
pub(crate) const MAX_ITEMS: usize = 2_000;
/// The most locator entries, addresses or pieces of evidence in one message.
pub(crate) const MAX_SHORT_LIST: usize = 100;

/// The first message on a connection. Later versions may add fields at the end.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Hello {
    pub genesis: BlockId,
    /// The port on which the sender listens, at the IP address that the receiver sees.
    pub port: Option<u16>,
    pub agent: String,
}

impl Hello {
    pub(crate) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let mut hello = Self::deserialize(&mut bytes).ok()?;
        // The agent string is shown to the operator, so keep only a few printable characters.
        hello.agent = hello.agent.chars().filter(char::is_ascii_graphic).take(64).collect();
        Some(hello)
    }
}

/// A list of transactions by id, and of evidence by the pool that it accuses.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Inventory {
    pub transactions: Vec<TxId>,
    pub evidence: Vec<PoolId>,
}

impl Inventory {
    pub(crate) fn is_empty(&self) -> bool {
        self.transactions.is_empty() && self.evidence.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) enum Message {
    /// The sender's fully validated tip, or `None` for genesis. It also serves as the heartbeat.
    Tip(Option<Box<Header>>),
    /// Asks for the headers that lead to `target`, starting after the highest block of `locator`
    /// that is an ancestor of it.
    GetHeaders {
        locator: Vec<BlockId>,
        target: BlockId,
    },
    /// The reply to `GetHeaders`. It is empty unless the sender has validated the target.
    Headers(Vec<Header>),
    GetBlocks(Vec<BlockId>),
    /// The reply to `GetBlocks`: as many of the requested blocks as fit, in order and encoded.
    Blocks(Vec<Vec<u8>>),
    /// Asks which of these blocks the peer has validated, on any branch.
    Locate(Vec<BlockId>),
    Located(Vec<BlockId>),
    /// What has entered the sender's mempool from `position` on. The sender makes no further
    /// announcement until it has received `GetItems`.
    Announce {
        position: u64,
        inventory: Inventory,
    },
    /// Asks for part of an announcement. An empty request only acknowledges it, and gets no reply.
    GetItems(Inventory),
    Items {
        transactions: Vec<Transaction>,
        evidence: Vec<Evidence>,
    },
    /// Asks the peer to announce its mempool again from this position on.
    Repeat(u64),
    /// Where other nodes listen.
    Addresses(Vec<SocketAddr>),
}

impl Message {
    /// The lengths of its lists: first the one that [`MAX_ITEMS`] bounds, then the one that
    /// [`MAX_SHORT_LIST`] bounds.
    fn lengths(&self) -> (usize, usize) {
        match self {
            Self::Tip(_) | Self::Repeat(_) => (0, 0),
            Self::GetHeaders { locator, .. } => (0, locator.len()),
            Self::Headers(headers) => (headers.len(), 0),
            Self::GetBlocks(ids) | Self::Locate(ids) | Self::Located(ids) => (ids.len(), 0),
            Self::Blocks(blocks) => (blocks.len(), 0),
            Self::Announce { inventory, .. } | Self::GetItems(inventory) => {
                (inventory.transactions.len(), inventory.evidence.len())
            }
            Self::Items { transactions, evidence } => (transactions.len(), evidence.len()),
            Self::Addresses(addresses) => (0, addresses.len()),
        }
    }
}

/// Why a message is malformed. No honest peer sends such a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error(transparent)]
    Encoding(#[from] DecodeError),
    #[error("a message or a list in it is too long")]
    TooLong,
    #[error(transparent)]
    Seal(#[from] SealError),
}

/// A message that has passed every check which needs no chain.
#[derive(Debug)]
pub(crate) enum Received {
    Blocks(Vec<SealedBlock>),
    Other(Message),
}

impl Received {
    pub(crate) fn decode(
        bytes: &[u8],
        network: &Network,
        cache: &SignatureCache,
    ) -> Result<Self, Malformed> {
        let message: Message = decode(bytes)?;
        let (long, short) = message.lengths();
        if long > MAX_ITEMS || short > MAX_SHORT_LIST || bytes.len() > MAX_MESSAGE {
            return Err(Malformed::TooLong);
        }
        let Message::Blocks(blocks) = message else { return Ok(Self::Other(message)) };
        let seal = |raw: &Vec<u8>| Ok(SealedBlock::new(decode(raw)?, network, cache)?);
        blocks.par_iter().map(seal).collect::<Result<_, _>>().map(Self::Blocks)
    }
}
