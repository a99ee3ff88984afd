//! What peers say to each other. It uses nothing else of this crate, so that the fuzzer can
//! include it.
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
/// The bytes of the blocks in one reply.
pub(crate) const MAX_REPLY: usize = MAX_BLOCK_SIZE as usize + 100_000;
pub(crate) const MAX_MESSAGE: usize = MAX_REPLY + 400_000;
/// Headers, blocks, transactions or ids in one message.
pub(crate) const MAX_ITEMS: usize = 2_000;
/// The bound on a locator, on addresses and on evidence.
pub(crate) const MAX_SHORT_LIST: usize = 100;

/// Later versions may add fields at the end.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Hello {
    pub genesis: BlockId,
    /// Where the sender listens, at the address that it is seen to have.
    pub port: Option<u16>,
    pub agent: String,
}

impl Hello {
    pub(crate) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let mut hello = Self::deserialize(&mut bytes).ok()?;
        // It is shown to the operator.
        hello.agent = hello.agent.chars().filter(char::is_ascii_graphic).take(64).collect();
        Some(hello)
    }
}

/// Names transactions, and evidence by the pool that it accuses.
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
    /// The sender's tip, valid in full, or `None` for genesis. It is the heartbeat too.
    Tip(Option<Box<Header>>),
    /// Asks for the way to `target` from the highest block of `locator` that lies on it.
    GetHeaders {
        locator: Vec<BlockId>,
        target: BlockId,
    },
    /// Empty unless the sender has validated the target.
    Headers(Vec<Header>),
    GetBlocks(Vec<BlockId>),
    /// The first few of those asked for, encoded.
    Blocks(Vec<Vec<u8>>),
    /// Asks which of these blocks the peer has validated, on any branch.
    Locate(Vec<BlockId>),
    Located(Vec<BlockId>),
    /// New in the sender's mempool from its `position` on. The next waits for `GetItems`.
    Announce {
        position: u64,
        inventory: Inventory,
    },
    /// The part of the announcement that is wanted. If it is empty it has no reply.
    GetItems(Inventory),
    Items {
        transactions: Vec<Transaction>,
        evidence: Vec<Evidence>,
    },
    /// Asks for announcements again from a position on.
    Repeat(u64),
    /// Where other nodes listen.
    Addresses(Vec<SocketAddr>),
}

impl Message {
    /// The lengths of its long list and of its short one.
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

/// Bytes that no honest peer sends.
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
