//! What the `Node` and `Producer` services share.

use std::sync::Arc;

use tokio::sync::watch;
use tonic::Response;

use super::error::{Reply, RpcError};
use crate::handle::NodeHandle;
use crate::producer::task::ProducerTask;
use crate::state::NodeView;

#[derive(Clone)]
pub(crate) struct Api {
    pub node: Arc<NodeHandle>,
    pub producer: Arc<ProducerTask>,
    /// The server logs these itself.
    pub server_warnings: watch::Receiver<Vec<String>>,
}

impl Api {
    /// Answers from one view of the chain and the mempool.
    pub(super) async fn query<T: Send + 'static>(
        &self,
        look: impl FnOnce(&NodeView) -> Result<T, RpcError> + Send + 'static,
    ) -> Reply<T> {
        let answer = self.node.read(move |view| Ok(look(view))).await?;
        answer.map(Response::new).map_err(|RpcError(status)| status)
    }
}
