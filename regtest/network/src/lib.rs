//! Local Pulsar networks on Bitcoin regtest: real nodes, anchors and bridges as separate processes,
//! on a clock that can be moved.
//!
//! A [`Network`] is a directory. Its processes outlive the program that started them, and
//! [`Network::open`] finds them again by their pid files. A [`Host`] names the `pulsar` program
//! that they run. Bitcoin is a real `bitcoind` or the embedded engine ([`Backend`]).
//!
//! Every function here blocks, so none may be called directly from async code.
//!
//! ```no_run
//! use pulsar_regtest_network::{Host, Network, Options};
//!
//! let runtime = tokio::runtime::Runtime::new()?;
//! let host = Host {
//!     exe: "/usr/bin/pulsar".into(),
//!     runtime: runtime.handle().clone(),
//!     interrupt: Default::default(),
//! };
//! let dir = tempfile::tempdir()?;
//!
//! // In a manual network, neither chain grows until it is told to.
//! let network = Network::up(host, dir.path(), &Options { manual: true, ..Options::default() })?;
//! assert_eq!(network.generate(3, &[])?.height, 3);
//! let mined = network.mine(1, false)?;
//! assert_eq!(network.reorg(1)?.height, mined.height + 1);
//! network.down()?;
//! # anyhow::Ok(())
//! ```

mod backend;
mod bitcoin;
mod clock;
pub mod demo;
mod generate;
mod genesis;
mod host;
mod launch;
mod lifecycle;
mod manifest;
mod mining;
mod network;
mod options;
mod ports;
mod process;
mod retry;
mod service;
mod upgrade;

pub use backend::{Backend, Bitcoind, find_engine};
pub use host::Host;
pub use network::{
    BitcoinOverview, DashboardOverview, Network, Overview, ParticipantOverview, Pids,
};
pub use options::{Founding, MAX_PARTICIPANTS, Options};
pub use ports::claim as claim_ports;
pub use pulsar_operations::upgrade::Proposal;
pub use service::Services;
