//! The flags that choose consensus rules, which `network` and `regtest` share.

use clap::{Args, value_parser};
use pulsar_consensus::{Ceiling, KNOWN_RULES};
use pulsar_operations::upgrade::Proposal;

#[derive(Args)]
pub struct Rules {
    /// The edition of the rules [default: 2]
    #[arg(long, visible_alias = "edition", value_name = "EDITION", value_parser = value_parser!(u16).range(1..=KNOWN_RULES.into()))]
    pub rules: Option<u16>,
    /// The factor by which edition 2 lets the threshold rise, or `off` [default: 1.1, or the one in force]
    #[arg(long, value_name = "FACTOR|off")]
    pub threshold_ceiling: Option<Ceiling>,
}

#[derive(Args)]
pub struct Entry {
    /// The first block under the new rules
    #[arg(long, value_parser = value_parser!(u64).range(1..=i64::MAX as u64))]
    height: u64,
    #[command(flatten)]
    rules: Rules,
    /// The largest block from then on [default: the size in force]
    #[arg(long, value_name = "BYTES")]
    block_size: Option<u32>,
}

impl From<Entry> for Proposal {
    fn from(
        Entry { height, rules: Rules { rules, threshold_ceiling }, block_size }: Entry,
    ) -> Self {
        Self { height, rules: rules.unwrap_or(KNOWN_RULES), block_size, ceiling: threshold_ceiling }
    }
}
