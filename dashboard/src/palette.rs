//! The colours that tell the largest pools apart, in the tables and in the diagram.

use pulsar_proto::v1;

/// How many pools have a colour of their own in the style sheet.
pub const COLOURS: usize = 6;

/// The ids of the pools that have a colour, by falling effective stake.
#[derive(Default)]
pub struct Palette(Vec<String>);

impl Palette {
    pub fn new(pools: &[v1::Pool]) -> Self {
        Self(pools.iter().take(COLOURS).map(|pool| pool.id.clone()).collect())
    }

    pub fn class(&self, pool: &str) -> String {
        format!("pool-{}", self.0.iter().position(|id| id == pool).unwrap_or(COLOURS))
    }
}
