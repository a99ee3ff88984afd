//! Keeping a swap clear of an upgrade that one of its sides will not follow.
//!
//! That side's node stops or forks at the upgrade's height, and it could then neither see the
//! other's move nor make its own. So each side says what it knows. It does so in gRPC metadata,
//! which the first release ignores, and which is not signed: a false word only gets a swap refused,
//! or harms the one who gave it.

use std::collections::BTreeSet;

use pulsar_consensus::{KNOWN_RULES, Network, Parameters, Upgrade};
use pulsar_proto::v1;
use tonic::metadata::MetadataMap;

use crate::terms::{Offer, Safety};

const EDITION_KEY: &str = "pulsar-edition";
const UPGRADES_KEY: &str = "pulsar-upgrades";

const BITCOIN_SPACING: u64 = 600;

/// By how much Pulsar may outpace Bitcoin, compared with their spacings, for a whole swap.
const PACE_MARGIN: u64 = 2;

/// The rules that one side of a swap can follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownRules {
    /// The latest edition that both its bridge and its node know.
    edition: u16,
    /// The upgrades that both have in their network files.
    upgrades: BTreeSet<String>,
}

impl KnownRules {
    fn new(network: &Network, edition: u16) -> Self {
        let upgrades = network.file().upgrades.iter().map(|upgrade| entry(network, upgrade));
        Self { edition, upgrades: upgrades.collect() }
    }

    /// What both this bridge and its node know. The node may have started with another file.
    pub fn ours(network: &Network, node: &v1::NodeStatus) -> Self {
        // The first release names no upgrades, so it is taken to have those of its edition.
        if node.known_edition == 0 {
            return Self::new(network, 1);
        }
        let edition = node.known_edition.try_into().unwrap_or(u16::MAX).min(KNOWN_RULES);
        let mut known = Self::new(network, edition);
        known.upgrades.retain(|ours| node.upgrades.iter().any(|its| node_entry(its) == *ours));
        known
    }

    pub fn follows(&self, network: &Network, upgrade: &Upgrade) -> bool {
        upgrade.rules <= self.edition && self.upgrades.contains(&entry(network, upgrade))
    }

    /// `None` for a side that does not say, as the first release does not.
    pub fn read(metadata: &MetadataMap) -> Option<Self> {
        let text = |key| metadata.get(key)?.to_str().ok();
        let upgrades = text(UPGRADES_KEY).unwrap_or_default().split_whitespace().map(String::from);
        Some(Self { edition: text(EDITION_KEY)?.parse().ok()?, upgrades: upgrades.collect() })
    }

    pub fn write(&self, metadata: &mut MetadataMap) {
        metadata.insert(EDITION_KEY, self.edition.into());
        if let Ok(upgrades) = Vec::from_iter(self.upgrades.iter().cloned()).join(" ").parse() {
            metadata.insert(UPGRADES_KEY, upgrades);
        }
    }
}

fn entry(network: &Network, &Upgrade { height, rules, block_size }: &Upgrade) -> String {
    format!("{height}/{rules}/{block_size}/{}", network.ceiling_at(height))
}

fn node_entry(upgrade: &v1::ScheduledUpgrade) -> String {
    let v1::ScheduledUpgrade { height, rules, block_size, threshold_ceiling } = upgrade;
    format!("{height}/{rules}/{block_size}/{threshold_ceiling}")
}

/// The height of the node's next upgrade that our network file lacks. We could not hold the other
/// side of a swap to it.
pub fn unknown_upgrade(network: &Network, node: &v1::NodeStatus, tip: u64) -> Option<u64> {
    let ours = KnownRules::new(network, KNOWN_RULES).upgrades;
    let unknown = node.upgrades.iter().filter(|its| !ours.contains(&node_entry(its)));
    unknown.map(|upgrade| upgrade.height).find(|&height| height > tip)
}

/// The Bitcoin blocks from the Pulsar time-out until a refund is valid, if Pulsar is slow.
pub fn refund_delay(parameters: &Parameters, grace: u32) -> u32 {
    let seconds =
        u64::from(grace).saturating_mul(parameters.block_spacing).saturating_mul(PACE_MARGIN);
    let blocks = u32::try_from(seconds.div_ceil(BITCOIN_SPACING)).unwrap_or(u32::MAX);
    blocks.saturating_add(parameters.reference_confirmations)
}

/// The Pulsar blocks that a swap can last.
#[derive(Clone, Copy)]
pub struct Lifetime {
    /// The height of the tip when it is agreed.
    tip: u64,
    /// The height by which even a refund is deep.
    end: u64,
}

impl Lifetime {
    /// For a swap that is agreed at these heights of the two chains.
    pub fn of(network: &Network, offer: &Offer, safety: &Safety, tip: u64, bitcoin: u32) -> Self {
        let parameters = network.parameters();
        let timeout = offer.pulsar_refund_height.saturating_sub(bitcoin);
        let waits =
            [timeout, parameters.reference_confirmations, safety.margin, safety.bitcoin_depth];
        let seconds = waits.map(u64::from).iter().sum::<u64>() * BITCOIN_SPACING;
        let blocks = (seconds * PACE_MARGIN).div_ceil(parameters.block_spacing.max(1))
            + u64::from(offer.grace)
            + u64::from(safety.pulsar_depth);
        Self { tip, end: tip.saturating_add(blocks) }
    }

    pub fn reaches(self, height: u64) -> bool {
        height <= self.end
    }

    /// The height of the first upgrade before the swap's end that a side will not follow.
    pub fn missed_upgrade(self, network: &Network, side: Option<&KnownRules>) -> Option<u64> {
        // A released bridge may run beside a newer node. If it has come this far, it knows the
        // edition in force, and a new block size is no news to any release.
        let in_force = network.rules_at(self.tip.max(1)).edition;
        let is_missed = |upgrade: &&Upgrade| match side {
            Some(known) => !known.follows(network, upgrade),
            None => upgrade.rules > in_force,
        };
        let upgrades = network.file().upgrades.iter();
        upgrades
            .take_while(|upgrade| self.reaches(upgrade.height))
            .find(is_missed)
            .map(|u| u.height)
    }
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::{Amount, Ceiling, Parameters, synthetic};

    use super::*;
    use crate::terms::tests::{SAFETY, terms};

    fn network(upgrades: &[(u64, u16)]) -> Network {
        let mut file =
            synthetic::network_file(Parameters::default(), &[Amount::coins(50_000)], None);
        let upgrade = |&(height, rules)| Upgrade { height, rules, block_size: 500_000 };
        file.upgrades = upgrades.iter().map(upgrade).collect();
        Network::new(file).unwrap()
    }

    fn missed(network: &Network, tip: u64, side: Option<&KnownRules>) -> Option<u64> {
        Lifetime::of(network, &terms().offer, &SAFETY, tip, 1_000).missed_upgrade(network, side)
    }

    #[test]
    fn a_released_side_is_refused_only_while_a_new_edition_is_near() {
        // Twice five blocks for each of 144 + 3 + 18 + 3 on Bitcoin, the grace, and the depth.
        let (upgrading, first) = (network(&[(5_000, 2)]), 5_000 - (1_680 + 60 + 30));
        let at = |tip| missed(&upgrading, tip, None);
        assert_eq!(
            [first - 1, first, 4_999, 5_000].map(at),
            [None, Some(5_000), Some(5_000), None]
        );
        for harmless in [&[(1, 2)][..], &[(9, 1)], &[(1, 2), (9, 2)]] {
            assert_eq!(missed(&network(harmless), 0, None), None, "{harmless:?}");
        }
    }

    #[test]
    fn a_side_that_speaks_needs_the_edition_and_the_very_same_entry() {
        let ours = network(&[(100, 2)]);
        let said = |network: &Network, edition| {
            let mut metadata = MetadataMap::new();
            KnownRules::new(network, edition).write(&mut metadata);
            KnownRules::read(&metadata).unwrap()
        };
        assert_eq!(missed(&ours, 50, Some(&said(&ours, 2))), None);
        assert_eq!(missed(&ours, 50, Some(&said(&network(&[(100, 2), (200, 3)]), 2))), None);

        let mut other_ceiling = ours.definition().clone();
        other_ceiling.ceilings.insert(100, Ceiling::Off);
        let others = [network(&[]), network(&[(101, 2)]), Network::define(other_ceiling).unwrap()];
        for side in others.iter().map(|other| said(other, 2)).chain([said(&ours, 1)]) {
            assert_eq!([50, 150].map(|tip| missed(&ours, tip, Some(&side))), [Some(100); 2]);
        }
    }

    #[test]
    fn garbled_metadata_counts_as_none() {
        let mut metadata = MetadataMap::new();
        assert_eq!(KnownRules::read(&metadata), None);
        metadata.insert(EDITION_KEY, "two".parse().unwrap());
        assert_eq!(KnownRules::read(&metadata), None);
    }
}
