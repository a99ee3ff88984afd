//! Comparing a peer's rules with ours, from what its greeting says.

use pulsar_consensus::{KNOWN_RULES, Network};

use super::wire::{Features, MAX_UPGRADES, MESSAGE_KINDS, ScheduledUpgrade};

/// What this node says of itself.
pub(super) fn features(network: &Network) -> Features {
    let mut upgrades = schedule(network);
    upgrades.drain(..upgrades.len().saturating_sub(MAX_UPGRADES));
    Features { edition: KNOWN_RULES, messages: MESSAGE_KINDS, upgrades: Some(upgrades) }
}

fn schedule(network: &Network) -> Vec<ScheduledUpgrade> {
    let upgrades = network.file().upgrades.iter();
    upgrades.map(|&upgrade| (upgrade, network.ceiling_at(upgrade.height))).collect()
}

/// How far a peer validates as we do. It is only the peer's word, so it decides what we send that
/// peer and ask of it, and nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Agreement {
    /// The first height at which the peer's rules differ from ours, or at which it stops.
    pub ends_at: u64,
    /// The height of the first upgrade that it has and we lack.
    pub unknown_upgrade: Option<u64>,
    /// False for the first release, whose greeting names no upgrade. It may have any.
    pub is_stated: bool,
}

impl Agreement {
    pub(super) fn with(network: &Network, peer: &Features) -> Self {
        let ours = schedule(network);
        let stops = ours.iter().find(|(upgrade, _)| upgrade.rules > peer.edition);
        let (mut lacked, mut unknown_upgrade) = (None, None);
        if let Some(theirs) = &peer.upgrades {
            // A full list may have left out earlier upgrades.
            let heights = theirs.iter().map(|(upgrade, _)| upgrade.height);
            let listed_from = heights.min().filter(|_| theirs.len() >= MAX_UPGRADES).unwrap_or(0);
            let first_extra = |of: &[ScheduledUpgrade], than: &[ScheduledUpgrade]| {
                let extra = of.iter().filter(|entry| !than.contains(entry));
                extra.map(|(upgrade, _)| upgrade.height).filter(|&h| h >= listed_from).min()
            };
            (lacked, unknown_upgrade) = (first_extra(&ours, theirs), first_extra(theirs, &ours));
        }
        let ends = [stops.map(|(upgrade, _)| upgrade.height), lacked, unknown_upgrade];
        let ends_at = ends.into_iter().flatten().min().unwrap_or(u64::MAX).max(1);
        Self { ends_at, unknown_upgrade, is_stated: peer.upgrades.is_some() }
    }
}
