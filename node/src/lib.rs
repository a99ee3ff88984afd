//! The Pulsar node: store, chain, mempool, producer, peers and gRPC services.
//!
//! The chain and the mempool make up the node's state, which has no clock or socket of its own.
//! There are two ways to use it:
//!
//! - [`run()`] gives the state to one writer thread, and starts the peer layer, the block producer
//!   and the gRPC API around it. After each change the writer publishes an immutable view of the
//!   tip, with a snapshot of the store. Reads use that view, so no reader waits for the writer.
//! - [`OfflineNode`] changes the same state directly, for imports and benchmarks.
//!
//! [`export()`] and [`Export`] move a chain through a file, and [`KeyStore`] holds the keys with
//! which the node's pools sign.
//!
//! # Example
//!
//! A node validates each block in full, follows the best chain, and finds it again when reopened.
//!
//! ```
//! use pulsar_consensus::synthetic::{Forge, network_file};
//! use pulsar_consensus::{Amount, Block, Parameters};
//! use pulsar_node::{NodeError, OfflineNode};
//!
//! // A network with one pool, whose keys the forge uses to make three valid blocks.
//! let file = network_file(Parameters::regtest(), &[Amount::coins(50_000)], None);
//! let mut forge = Forge::new(file)?;
//! let blocks: Vec<Block> = forge.extend_by(3)?.iter().map(|block| Block::clone(block)).collect();
//! let (dir, now) = (tempfile::tempdir()?, forge.tip.slot);
//!
//! let mut node = OfflineNode::open(dir.path(), &forge.network, now)?;
//! let without_parent = node.add_blocks(blocks[1..].to_vec(), now);
//! assert!(matches!(without_parent, Err(NodeError::Refused(_))));
//! node.add_blocks(blocks, now)?;
//! drop(node);
//!
//! assert_eq!(OfflineNode::open(dir.path(), &forge.network, now)?.tip(), forge.tip);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod chain;
mod config;
mod deprecated;
mod directory;
mod error;
mod export;
#[cfg(test)]
mod fixtures;
mod handle;
mod join;
mod keys;
mod mempool;
mod net;
mod notices;
mod offline;
mod producer;
mod rpc;
mod run;
mod state;
mod store;
#[cfg(test)]
mod tests;
mod writer;

pub use config::{NodeConfig, SyncMode};
#[allow(deprecated)]
pub use deprecated::*;
pub use directory::{stored_height, take_snapshot};
pub use error::NodeError;
pub use export::{Export, ExportWriter, Totals, export};
pub use keys::{KeyError, KeyStore};
pub use offline::OfflineNode;
pub use run::run;
