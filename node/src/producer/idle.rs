//! The reasons for which a node makes no block in a slot.

use pulsar_consensus::PoolId;

use super::pool::Problem;

/// Why no block was made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Idle {
    #[error("no pool here leads this slot")]
    NotLeader,
    #[error(
        "the clock has leapt over an hour ahead; set it right, and if it is, run `pulsar node \
         confirm-clock`"
    )]
    ClockJumped,
    #[error("{0}")]
    ClockRecordUnreadable(String),
    #[error("the clock is behind the chain; set it right, and if it is, wait")]
    ClockBehind,
    #[error("the node is far behind its peers")]
    FarBehind,
    #[error("a final block's Bitcoin reference is gone")]
    ReferenceLost,
    #[error("a better chain waits for Bitcoin blocks that this node has not seen")]
    BetterChainWaiting,
    #[error("the chain's Bitcoin reference is not confirmed in this node's view")]
    ReferenceUnconfirmed,
    #[error("the slot has a better block already")]
    SlotTaken,
    #[error("the chain holds a block that pool {0} made for this slot under another key")]
    SignedElsewhere(PoolId),
    #[error("pool {0} cannot sign: {1}")]
    Pool(PoolId, Problem),
    #[error("the block was refused: {0}")]
    Refused(String),
}
