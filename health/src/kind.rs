//! The table of everything that can be wrong with a participant.

/// How grave a notice is. The gravest sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// Money is at risk, or a service is out of action. `pulsar doctor` fails.
    Alarm,
    /// A warning of something that stops a service's work, or hides coins, until the operator acts.
    /// It is shown among the warnings, and `pulsar doctor` fails.
    Fault,
    /// The operator should know, but it may pass by itself, or be intended.
    Warning,
}

impl Severity {
    /// The `severity` label of the metrics, which is also the class of the dashboard's banner.
    pub fn name(self) -> &'static str {
        if self == Self::Alarm { "alarm" } else { "warning" }
    }
}

/// Makes [`Kind`] from one row for each variant, so that no kind can lack a column.
macro_rules! kinds {
    ($($(#[$meaning:meta])+ $kind:ident: $severity:ident, $name:literal, $remedy:literal;)+) => {
        /// What a notice is about.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Kind { $($(#[$meaning])+ $kind,)+ }

        impl Kind {
            /// Every kind, in the order of the table.
            pub const ALL: &[Self] = &[$(Self::$kind,)+];

            /// How grave it is, wherever it is shown.
            pub fn severity(self) -> Severity {
                match self { $(Self::$kind => Severity::$severity,)+ }
            }

            /// The stable `kind` label of the metrics. Related kinds share one.
            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)+ }
            }

            /// What the operator does about it. A notice's own message is more specific.
            pub fn remedy(self) -> &'static str {
                match self { $(Self::$kind => $remedy,)+ }
            }
        }
    };
}

kinds! {
    /// A node or a bridge that this machine should run is not running.
    Stopped: Alarm, "unreachable", "start it with `pulsar run`";
    /// A service hangs, refuses our token, or is on a machine that cannot be reached.
    Failing: Alarm, "unreachable", "read its log, and check any [remote] section";
    /// A service is not running, but that raises no alarm of its own. It is an anchor, or no swap
    /// can depend on it and it has never been started, or has been stopped with all the others.
    Inactive: Warning, "unreachable", "start it with `pulsar run`";
    /// The node's genesis is not that of `network.toml`.
    OtherNetwork: Alarm, "other_network", "check [remote.node] and network.toml";

    /// A final block references a Bitcoin block that has left the best chain.
    FinalReferenceLost: Alarm, "final_reference_lost", "wait, or run `pulsar node rewind`";
    /// Checkpoints favour another history over blocks that this node saw being made.
    PinConflict: Alarm, "pin_conflict", "set a hard checkpoint on the network's history";
    /// A checkpoint favours another history, which the node is still validating.
    CheckpointedHistoryPending: Alarm, "checkpointed_history_pending", "wait until it ends";
    /// A rival history forks deep while checkpoints rest on peers, so firmness and swaps wait.
    UnsettledRival: Alarm, "unsettled_rival", "set a hard checkpoint, or use an unpruned Core";
    /// The next block needs consensus rules that this version lacks.
    UnknownRules: Alarm, "unknown_rules", "upgrade pulsar";
    /// One change has held the node for over a minute, so what it reports may be out of date.
    NodeStuck: Alarm, "node_stuck", "check the node's disk, or wait for a long reorg to end";
    /// An alarm of a newer node, which this table does not know.
    OtherAlarm: Alarm, "other", "do as the message says";
    /// The node's view of Bitcoin may be behind.
    BitcoinBehind: Warning, "bitcoin_behind", "check the anchor and Bitcoin Core";
    /// No recent block has a checkpoint.
    AnchoringLapsed: Warning, "anchoring_lapsed", "fund an anchor";
    /// The node is validating another history that a peer has sent.
    RivalHistoryPending: Warning, "rival_history_pending", "wait until it ends";
    /// The network will need consensus rules that this version lacks.
    UpgradeNeeded: Warning, "upgrade_needed", "upgrade pulsar before the block that it names";
    /// A peer claims an upgrade that `network.toml` lacks.
    PeerUpgrade: Warning, "peer_upgrade", "ask the network's operators whether that is true";
    /// Core lacks some blocks, whose checkpoints therefore come from peers.
    CheckpointsFromPeers: Warning, "checkpoints_from_peers", "keep several peers that you know";
    /// A join from a snapshot cannot start or go on.
    SnapshotUnavailable: Warning, "snapshot_unavailable", "do as the message says";
    /// The node or its peers have pruned blocks that it needs.
    HistoryUnavailable: Warning, "history_unavailable", "add a peer that has the old blocks";
    /// The node's pools make no blocks for now.
    ProductionPaused: Warning, "production_paused", "see `pulsar pool status`";
    /// A pool's keys are missing, damaged, expired or not yet in force.
    PoolCannotSign: Warning, "pool_cannot_sign", "see `pulsar pool status`";
    /// A pool's KES key expires soon.
    KeyExpiring: Warning, "key_expiring", "run `pulsar pool certify`";
    /// The node cannot write a token or its address, or cannot serve TLS.
    ApiFileFailed: Warning, "api_file_failed", "mend the file that it names";
    /// A warning of a newer node, which this table does not know.
    OtherWarning: Warning, "other", "do as the message says";
    /// The node is connected to no peer.
    NoPeers: Warning, "no_peers", "check node.peers, the boot nodes and the firewall";

    /// The anchor cannot read Bitcoin's blocks, or the node refuses them.
    NotFollowing: Fault, "not_following", "check Bitcoin Core with `pulsar doctor`";
    /// The anchor cannot reach the node.
    NodeNotReached: Fault, "not_following", "start the node, or check the anchor's [remote.node]";
    /// Bitcoin Core still has blocks to fetch.
    CoreCatchingUp: Warning, "not_following", "wait for Bitcoin Core";
    /// The anchor cannot post a checkpoint until the operator acts.
    NotPosting: Fault, "not_posting", "do as the message says";
    /// A checkpoint waits for another service, for funds, or for a fee limit.
    PostingDelayed: Warning, "not_posting", "wait, or see `pulsar anchor status`";
    /// The bridge cannot start a swap until the operator acts.
    NotSwapping: Fault, "not_swapping", "do as the message says";
    /// New swaps wait for the node or for Bitcoin Core.
    SwappingDelayed: Warning, "not_swapping", "wait, or see `pulsar node status`";
    /// The files of the Pulsar wallet cannot be used.
    WalletUnusable: Fault, "not_paying", "mend the file that it names";
    /// A BTC wallet works on without coins that it probably has.
    RestoreIncomplete: Fault, "needs_attention", "let Bitcoin Core run `scantxoutset`";
    /// Any other warning of the anchor, the bridge or the Pulsar wallet.
    NeedsAttention: Warning, "needs_attention", "do as the message says";
    /// An open swap cannot move on.
    SwapProblem: Warning, "swap_problem", "see `pulsar swap show`";
    /// The other side took both locks of a recent swap.
    SwapLost: Alarm, "swap_lost", "find out from the log why our claim or refund came late";
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_names_every_kind() {
        let manual = include_str!("../../docs/dashboard.md");
        for name in Kind::ALL.iter().map(|kind| kind.name()).filter(|&name| name != "other") {
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
