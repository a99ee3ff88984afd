//! Which answers need the operator, so that the dashboard and `pulsar status` agree.

use crate::v1;

/// A lost swap is an alarm for as long as it is among this many of the newest.
pub const RECENT_SWAPS: u32 = 20;

impl v1::Swap {
    /// What to say if its funds are lost.
    pub fn alarm(&self) -> Option<String> {
        let lost = self.state() == v1::SwapState::Lost;
        lost.then(|| format!("the other side took both locks of swap {}", self.id))
    }

    /// What to say if it cannot move on.
    pub fn warning(&self) -> Option<String> {
        self.problem.as_ref().map(|problem| format!("swap {}: {problem}", self.id))
    }
}

impl v1::AnchorStatus {
    /// How `following_obstacle` starts while Bitcoin Core has blocks to fetch, which needs no one.
    pub const CORE_CATCHING_UP: &str = "Bitcoin Core is still catching up";
    /// How it starts while the anchor cannot reach the node.
    pub const NODE_SILENT: &str = "the node is not answering";

    /// An anchor that was never given funds only watches, and that is no fault.
    pub fn is_funded(&self) -> bool {
        self.funds.as_ref().is_some_and(|funds| funds.balance_sats > 0 || funds.fees_paid_sats > 0)
    }

    /// Why no checkpoint can be posted, unless the anchor only watches. A wallet that cannot be
    /// read looks unfunded too, so an obstacle that lasts always counts.
    pub fn posting_fault(&self) -> Option<&str> {
        self.posting_obstacle.as_deref().filter(|_| self.is_funded() || self.posting_obstacle_lasts)
    }
}
