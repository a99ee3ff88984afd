//! The Pulsar node: store, chain, mempool, producer, peers and gRPC services.
//!
//! `chain` and `mempool` make up a `Core`, which has no clock or socket of its own. [`run`] puts it
//! behind a lock, and joins to it the peer layer, the producer and the API.

mod chain;
mod config;
mod core;
mod directory;
mod error;
mod export;
#[cfg(test)]
mod fixtures;
mod keys;
mod mempool;
mod net;
mod notices;
mod offline;
mod producer;
mod rpc;
mod run;
mod shared;
mod store;

pub use config::Config;
pub use directory::take_snapshot;
pub use error::NodeError;
pub use export::{Export, ExportWriter, Totals, export};
pub use keys::{KeyError, KeyStore};
pub use offline::OfflineNode;
pub use run::run;
