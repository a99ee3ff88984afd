//! The messages of the peer protocol. This file imports nothing else from the crate, so that the
//! fuzzer can include it.
//!
//! Each side sends a [`Hello`] and then [`Message`]s, each after its length in four little-endian
//! bytes. Requests are answered in order.

use std::net::SocketAddr;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    BitcoinRef, BlockId, Bucket, Ceiling, CheckpointProof, CommitmentProof, DecodeError, Evidence,
    Header, MAX_BLOCK_SIZE, Manifest, Network, PoolId, SealError, SealedBlock, SignatureCache,
    Transaction, TxId, Upgrade, decode,
};
use rayon::prelude::*;

pub(crate) const MAX_HELLO: usize = 1_000;
/// The most bytes of blocks in one reply.
pub(crate) const MAX_REPLY: usize = MAX_BLOCK_SIZE as usize + 100_000;
pub(crate) const MAX_MESSAGE: usize = MAX_REPLY + 400_000;
/// The most headers, blocks, transactions or ids in one message.
pub(crate) const MAX_ITEMS: usize = 2_000;
/// The most locator entries, addresses, buckets or pieces of evidence in one message, and the most
/// bytes in a key of the state.
pub(crate) const MAX_SHORT_LIST: usize = 100;

/// The most upgrades in a greeting. With these it still fits the first release's [`MAX_HELLO`].
pub(crate) const MAX_UPGRADES: usize = 32;
/// How many variants [`Message`] has, and how many it had in the first release.
pub(crate) const MESSAGE_KINDS: u8 = 21;
const RELEASED_MESSAGE_KINDS: u8 = 12;

/// An upgrade, and the ceiling on τ that holds from it on.
pub(crate) type ScheduledUpgrade = (Upgrade, Ceiling);

/// Which rules and messages a node knows.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Features {
    /// The latest edition.
    pub edition: u16,
    /// It can decode the messages whose tags are below this.
    pub messages: u8,
    /// The last upgrades in its network file. `None` if it does not say.
    pub upgrades: Option<Vec<ScheduledUpgrade>>,
}

impl Features {
    /// Those of the first release, whose greeting has none.
    pub(crate) const RELEASED: Self =
        Self { edition: 1, messages: RELEASED_MESSAGE_KINDS, upgrades: None };

    pub(crate) fn can_decode(&self, message: &Message) -> bool {
        let is_released = matches!(
            message,
            Message::Tip(_)
                | Message::GetHeaders { .. }
                | Message::Headers(_)
                | Message::GetBlocks(_)
                | Message::Blocks(_)
                | Message::Locate(_)
                | Message::Located(_)
                | Message::Announce { .. }
                | Message::GetItems(_)
                | Message::Items { .. }
                | Message::Repeat(_)
                | Message::Addresses(_)
        );
        is_released || self.knows_snapshots()
    }

    /// Whether it knows the messages that came with edition 2.
    pub(crate) fn knows_snapshots(&self) -> bool {
        self.messages >= MESSAGE_KINDS
    }
}

/// The first message on a connection. Later versions may add fields at the end.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize)]
pub(crate) struct Hello {
    pub genesis: BlockId,
    /// The port on which the sender listens, at the IP address that the receiver sees.
    pub port: Option<u16>,
    pub agent: String,
    pub features: Features,
}

impl Hello {
    pub(crate) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let (genesis, port, agent) = <(_, _, String)>::deserialize(&mut bytes).ok()?;
        let features = if bytes.is_empty() {
            Features::RELEASED
        } else {
            Features::deserialize(&mut bytes).ok()?
        };
        // The agent string is shown to the operator, so keep only a few printable characters.
        let agent = agent.chars().filter(char::is_ascii_graphic).take(64).collect();
        Some(Self { genesis, port, agent, features })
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

/// A Bitcoin height, and the index of a transaction in that block.
pub(crate) type Position = (u32, u32);

/// The checkpoints that a node has of some Bitcoin blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct CheckpointPage {
    /// With their heights, in Bitcoin's order.
    pub proofs: Vec<(u32, CheckpointProof)>,
    /// One for each block that the page has reached the end of: whether the sender's own Core read
    /// it, so that no checkpoint of it is missing.
    pub complete: Vec<bool>,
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
    /// The reply to `GetHeaders`. It is empty unless the sender has validated the target, and has
    /// the blocks of these headers.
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

    /// The lowest height whose block the sender has. Until it says, that is 1.
    History(u64),
    /// Like `GetHeaders`, for a node that does not need the blocks.
    GetProvenHeaders {
        locator: Vec<BlockId>,
        target: BlockId,
    },
    /// The reply, with a proof for each header that commits.
    ProvenHeaders {
        headers: Vec<Header>,
        proofs: Vec<CommitmentProof>,
    },
    /// Asks for the manifest of the state that a block commits to.
    GetManifest(BlockId),
    /// The reply. `None` if the sender does not keep that state.
    Manifest(Option<Manifest>),
    /// Asks for buckets of the state that a block commits to, each from the key after `after` on.
    GetBuckets {
        block: BlockId,
        buckets: Vec<Bucket>,
        after: Vec<u8>,
    },
    /// The reply: the keys and values of each bucket. It is empty if the sender cannot serve that
    /// state now, and a bucket is cut short only if the reply is full.
    Buckets(Vec<Vec<(Vec<u8>, Vec<u8>)>>),
    /// Asks for the checkpoints on Bitcoin from a position up to a block.
    GetCheckpoints {
        from: Position,
        to: BitcoinRef,
    },
    Checkpoints(CheckpointPage),
}

impl Message {
    /// The lengths of its lists: first the one that [`MAX_ITEMS`] bounds, then the one that
    /// [`MAX_SHORT_LIST`] bounds.
    fn lengths(&self) -> (usize, usize) {
        match self {
            Self::Tip(_)
            | Self::Repeat(_)
            | Self::History(_)
            | Self::GetManifest(_)
            | Self::Manifest(_)
            | Self::GetCheckpoints { .. } => (0, 0),
            Self::ProvenHeaders { headers, proofs } => (headers.len().max(proofs.len()), 0),
            Self::GetBuckets { buckets, after, .. } => (0, buckets.len().max(after.len())),
            Self::Buckets(buckets) => (0, buckets.len()),
            Self::Checkpoints(page) => (page.proofs.len().max(page.complete.len()), 0),
            Self::GetHeaders { locator, .. } | Self::GetProvenHeaders { locator, .. } => {
                (0, locator.len())
            }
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
