//! The parts of a bridge that the maker, the taker and the rescue are built on.

use std::sync::Arc;

use pulsar_consensus::BlockId;

use crate::admission::Admission;
use crate::chains::Chains;
use crate::executor::Executor;
use crate::keys::Keys;

/// There is no lock around these: each guards its own state.
#[derive(Clone)]
pub struct Services {
    pub chains: Arc<Chains>,
    pub keys: Arc<Keys>,
    pub admission: Arc<Admission>,
    pub executor: Arc<Executor>,
}

impl Services {
    pub fn genesis_id(&self) -> BlockId {
        self.chains.node.network.genesis_id()
    }
}
