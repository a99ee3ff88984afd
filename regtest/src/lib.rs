//! Local Pulsar networks on Bitcoin regtest: real nodes, anchors and bridges as separate processes,
//! on a clock that can be moved.
//!
//! Everything here blocks, but for the embedded engine.

mod backend;
mod bitcoin;
pub mod demo;
#[cfg(feature = "embedded-bitcoin")]
mod engine;
mod generate;
mod genesis;
mod lifecycle;
mod manifest;
mod mining;
mod network;
mod patience;
mod ports;
mod process;
mod pruning;
mod service;

pub use backend::Backend;
#[cfg(feature = "embedded-bitcoin")]
pub use engine::{run as run_engine, run_pruned as run_pruned_engine};
pub use genesis::{MAX_PARTICIPANTS, Options};
pub use network::{
    BitcoinOverview, DashboardOverview, Host, Network, Overview, ParticipantOverview, Pids,
};
pub use service::Services;
