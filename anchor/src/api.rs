//! The anchor's gRPC service.

use std::time::Duration;

use pulsar_proto::parse_field;
use pulsar_proto::v1::anchor_server::Anchor;
use pulsar_proto::v1::{
    AnchorStatus, BitcoinRef, GetAnchorStatusRequest, PostCheckpointRequest, PostedCheckpoint,
    ProveTransactionRequest, TransactionProof,
};
use tokio::sync::{mpsc, oneshot, watch};
use tonic::{Code, Request, Response, Status};

use crate::follower::Following;
use crate::poster::PostError;
use crate::posting;
use crate::prover::Prover;

/// After this, as when Core hangs, the status is that of the last round.
const REFRESH_PATIENCE: Duration = Duration::from_secs(3);

pub struct Api {
    pub following: watch::Receiver<Following>,
    pub posting: watch::Receiver<AnchorStatus>,
    /// Closed when the anchor has no key.
    pub requests: mpsc::Sender<posting::Request>,
    pub prover: Prover,
}

impl Api {
    async fn ask<T>(&self, request: fn(oneshot::Sender<T>) -> posting::Request) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.requests.send(request(sender)).await.ok()?;
        answer.await.ok()
    }
}

#[tonic::async_trait]
impl Anchor for Api {
    async fn get_status(
        &self,
        _: Request<GetAnchorStatusRequest>,
    ) -> Result<Response<AnchorStatus>, Status> {
        let refresh = self.ask(posting::Request::Refresh);
        let stale = tokio::time::timeout(REFRESH_PATIENCE, refresh).await.is_err();
        let Following { view, obstacle } = self.following.borrow().clone();
        Ok(Response::new(AnchorStatus {
            bitcoin: view.map(|tip| BitcoinRef { height: tip.height, hash: tip.hash.to_string() }),
            following_obstacle: obstacle,
            stale,
            ..self.posting.borrow().clone()
        }))
    }

    async fn post_checkpoint(
        &self,
        _: Request<PostCheckpointRequest>,
    ) -> Result<Response<PostedCheckpoint>, Status> {
        let posted = self.ask(posting::Request::Post).await.ok_or_else(|| {
            Status::failed_precondition(
                "the anchor has no key; restart it with a wallet, and without --watch-only",
            )
        })?;
        posted.map(Response::new).map_err(|error| {
            let code = match error {
                PostError::OverBudget(_) | PostError::OverCap(_) => Code::ResourceExhausted,
                _ => Code::FailedPrecondition,
            };
            Status::new(code, error.to_string())
        })
    }

    async fn prove_transaction(
        &self,
        request: Request<ProveTransactionRequest>,
    ) -> Result<Response<TransactionProof>, Status> {
        let txid = parse_field("txid", &request.get_ref().txid)?;
        let proof =
            self.prover.clone().prove(txid).await.map_err(
                |status| match std::error::Error::source(&status) {
                    Some(_) => Status::unavailable(PostError::Node(status).to_string()),
                    None => status,
                },
            )?;
        let file =
            serde_json::to_vec_pretty(&proof).map_err(|e| Status::internal(e.to_string()))?;
        Ok(Response::new(TransactionProof { file }))
    }
}
