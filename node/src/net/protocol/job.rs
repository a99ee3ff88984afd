//! The changes to the chain and the mempool that the protocol leaves to the node's writer.
//!
//! The protocol itself only reads a view. While a job waits or runs, it goes on serving peers.

use std::collections::HashSet;

use pulsar_consensus::{
    BlockId, Bucket, BucketError, Checkpoint, Evidence, Manifest, SealedBlock, StorageError,
    Transaction, TxId, encoded_len,
};

use super::action::PeerKey;
use crate::chain::{ProvenCheckpoint, Results};
use crate::join::{BucketPage, HeaderPage, PageOutcome};
use crate::mempool::Refusal;
use crate::state::NodeState;

pub(in crate::net) enum Job {
    /// Gives the chain blocks, each after its parent. `protected` are evicted last.
    Import {
        blocks: Vec<SealedBlock>,
        protected: HashSet<BlockId>,
    },
    /// Gives the mempool the items of a peer's reply.
    Submit(ItemSource, Vec<Transaction>, Vec<Evidence>),
    /// Gives the chain checkpoints that a peer has proved.
    AddCheckpoints(Vec<ProvenCheckpoint>),
    /// Gives the join a peer's headers. The chains that lead to `protected` are evicted last.
    CheckHeaders {
        peer: PeerKey,
        page: HeaderPage,
        protected: Vec<Checkpoint>,
    },
    /// Has the join choose among the chains that lead to `tips`.
    Decide {
        tips: Vec<Checkpoint>,
        has_stalled: bool,
    },
    /// Gives the join the manifest, or buckets, of the state that a block commits to.
    LoadManifest {
        peer: PeerKey,
        committing: Checkpoint,
        manifest: Manifest,
    },
    LoadBuckets {
        peer: PeerKey,
        committing: Checkpoint,
        pages: Vec<BucketPage>,
    },
    /// Gives the join the blocks that follow that state.
    LoadBlocks(Vec<SealedBlock>),
}

/// Where the items of a [`Job::Submit`] came from.
pub(in crate::net) struct ItemSource {
    pub peer: PeerKey,
    /// The tip that the peer had announced when it sent them.
    pub tip: BlockId,
    /// The position of the peer's announcement.
    pub position: u64,
    /// The transactions that we had asked it for.
    pub requested: Vec<TxId>,
}

/// The result of a job, with what the protocol must know of the chain right after it. The view
/// may have moved on by the time the protocol sees it.
pub(in crate::net) enum Outcome {
    Imported(Imported),
    Submitted(Submitted),
    CheckpointsAdded,
    HeadersChecked(PeerKey, PageOutcome),
    Decided,
    /// `lie` is the first of the buckets that proved false.
    Loaded {
        peer: PeerKey,
        buckets: Vec<Bucket>,
        lie: Option<(Bucket, BucketError)>,
    },
}

pub(in crate::net) struct Imported {
    pub results: Results,
    /// The blocks that joined the best chain.
    pub connected: HashSet<BlockId>,
    /// The blocks that are invalid, or that the chain has stored but not yet validated.
    pub suspect: Vec<BlockId>,
    /// The chain's count of invalid blocks before the import.
    pub invalid_count: u64,
    pub has_moved_tip: bool,
}

pub(in crate::net) struct Submitted {
    pub source: ItemSource,
    /// Whether our tip was the peer's.
    pub same_tip: bool,
    /// The size of each item that the mempool refused, and why it did.
    pub refused: Vec<(usize, Refusal)>,
}

impl Job {
    pub(in crate::net) fn run(
        self,
        node: &mut NodeState,
        now: u64,
    ) -> Result<Outcome, StorageError> {
        let tip = node.chain.tip().id;
        match self {
            Self::Import { blocks, protected } => {
                node.chain.protect_from_eviction(protected);
                let ids: Vec<_> = blocks.iter().map(SealedBlock::id).collect();
                let invalid_count = node.chain.invalid_count();
                let (results, update) = node.add_blocks(blocks, now)?;
                let is_suspect = |id: &BlockId| {
                    node.chain.is_unproven(*id) || node.chain.known_violation(*id).is_some()
                };
                Ok(Outcome::Imported(Imported {
                    connected: update.connected.iter().map(SealedBlock::id).collect(),
                    suspect: ids.into_iter().filter(is_suspect).collect(),
                    invalid_count,
                    has_moved_tip: node.chain.tip().id != tip,
                    results,
                }))
            }
            Self::LoadBlocks(blocks) => {
                let (results, connected) =
                    node.with_join(|join, chain| join.add_blocks(chain, blocks, now))?;
                Ok(Outcome::Imported(Imported {
                    results,
                    connected,
                    suspect: Vec::new(),
                    invalid_count: node.chain.invalid_count(),
                    has_moved_tip: false,
                }))
            }
            Self::AddCheckpoints(checkpoints) => {
                node.add_checkpoints(checkpoints, now).map(|()| Outcome::CheckpointsAdded)
            }
            Self::CheckHeaders { peer, page, protected } => {
                let outcome =
                    node.with_join(|join, chain| join.add_headers(chain, page, protected, now))?;
                Ok(Outcome::HeadersChecked(peer, outcome))
            }
            Self::Decide { tips, has_stalled } => {
                node.with_join(|join, chain| join.decide(chain, &tips, has_stalled, now))?;
                Ok(Outcome::Decided)
            }
            Self::LoadManifest { peer, committing, manifest } => {
                node.with_join(|join, chain| join.add_manifest(chain, committing, &manifest, now))?;
                Ok(Outcome::Loaded { peer, buckets: Vec::new(), lie: None })
            }
            Self::LoadBuckets { peer, committing, pages } => {
                let buckets = pages.iter().map(|page| page.bucket).collect();
                let lie = node.with_join(|join, chain| {
                    join.add_buckets(chain, committing, (peer, pages), now)
                })?;
                Ok(Outcome::Loaded { peer, buckets, lie })
            }
            Self::Submit(source, transactions, evidence) => {
                let sizes =
                    transactions.iter().map(encoded_len).chain(evidence.iter().map(encoded_len));
                let sizes: Vec<usize> = sizes.collect();
                let refusals = node.submit(transactions)?.into_iter().map(Result::err);
                let refusals =
                    refusals.chain(evidence.into_iter().map(|e| node.add_evidence(e).err()));
                let refused =
                    sizes.into_iter().zip(refusals).filter_map(|(size, refusal)| match refusal? {
                        Refusal::Storage(error) => Some(Err(error)),
                        refusal => Some(Ok((size, refusal))),
                    });
                let refused = refused.collect::<Result<_, _>>()?;
                Ok(Outcome::Submitted(Submitted { same_tip: source.tip == tip, source, refused }))
            }
        }
    }
}
