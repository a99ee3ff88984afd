//! The anchor's gRPC service.

use std::time::{Duration, Instant};

use bitcoin::FeeRate;
use pulsar_proto::parse_field;
use pulsar_proto::v1::anchor_server::Anchor;
use pulsar_proto::v1::{
    AnchorStatus, BitcoinRef, GetAnchorStatusRequest, PostCheckpointRequest, PostedCheckpoint,
    ProveTransactionRequest, SweepFundsRequest, SweptFunds, TransactionProof,
};
use tokio::sync::{mpsc, oneshot, watch};
use tonic::{Code, Request, Response, Status};

use crate::error::PostError;
use crate::follower::FollowerStatus;
use crate::posting;
use crate::prover::Prover;

/// If a refresh takes longer, as when Core hangs, the status of the last round is returned.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a command waits for a wallet that is catching up, as after a restore.
const WALLET_TIMEOUT: Duration = Duration::from_secs(30);
const WALLET_POLL: Duration = Duration::from_millis(250);

const NO_KEY: &str = "the anchor has no key; restart it with a wallet, and without --watch-only";

pub struct Api {
    pub following: watch::Receiver<FollowerStatus>,
    pub posting: watch::Receiver<AnchorStatus>,
    /// Requests to the posting task. The channel is closed if the anchor has no key.
    pub requests: mpsc::Sender<posting::Request>,
    pub prover: Prover,
    pub server_warnings: watch::Receiver<Vec<String>>,
}

impl Api {
    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> posting::Request,
    ) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.requests.send(request(sender)).await.ok()?;
        answer.await.ok()
    }

    async fn spend<T>(
        &self,
        request: impl Fn(oneshot::Sender<Result<T, PostError>>) -> posting::Request,
    ) -> Result<Response<T>, Status> {
        let started = Instant::now();
        let error = loop {
            match self.ask(&request).await {
                Some(Ok(answer)) => return Ok(Response::new(answer)),
                Some(Err(error)) if !error.is_catching_up() => break error,
                Some(Err(error)) if started.elapsed() >= WALLET_TIMEOUT => break error,
                Some(Err(_)) => tokio::time::sleep(WALLET_POLL).await,
                None => return Err(Status::failed_precondition(NO_KEY)),
            }
        };
        let code = match error {
            PostError::OverBudget(_) | PostError::OverCap(_) => Code::ResourceExhausted,
            PostError::Payee(_) | PostError::AmountInSweep => Code::InvalidArgument,
            _ => Code::FailedPrecondition,
        };
        Err(Status::new(code, error.to_string()))
    }
}

#[tonic::async_trait]
impl Anchor for Api {
    async fn get_status(
        &self,
        _: Request<GetAnchorStatusRequest>,
    ) -> Result<Response<AnchorStatus>, Status> {
        let refresh = self.ask(posting::Request::Refresh);
        let stale = tokio::time::timeout(REFRESH_TIMEOUT, refresh).await.is_err();
        let FollowerStatus { view, obstacle } = self.following.borrow().clone();
        let mut posting = self.posting.borrow().clone();
        posting.warnings.extend_from_slice(&self.server_warnings.borrow());
        Ok(Response::new(AnchorStatus {
            bitcoin: view.map(|tip| BitcoinRef { height: tip.height, hash: tip.hash.to_string() }),
            following_obstacle: obstacle,
            stale,
            ..posting
        }))
    }

    async fn post_checkpoint(
        &self,
        _: Request<PostCheckpointRequest>,
    ) -> Result<Response<PostedCheckpoint>, Status> {
        self.spend(posting::Request::Post).await
    }

    async fn sweep_funds(
        &self,
        request: Request<SweepFundsRequest>,
    ) -> Result<Response<SweptFunds>, Status> {
        let SweepFundsRequest { address, sats_per_kvb } = request.into_inner();
        let rate = sats_per_kvb.map(|sats| FeeRate::from_sat_per_kwu(sats.div_ceil(4)));
        self.spend(|answer| posting::Request::Sweep { address: address.clone(), rate, answer })
            .await
    }

    async fn prove_transaction(
        &self,
        request: Request<ProveTransactionRequest>,
    ) -> Result<Response<TransactionProof>, Status> {
        let txid = parse_field("txid", &request.get_ref().txid)?;
        // A status with a source is a failure to reach the node, and not an answer from it.
        let explain = |status: Status| match std::error::Error::source(&status) {
            Some(_) => Status::unavailable(PostError::Node(status).to_string()),
            None => status,
        };
        let proof = self.prover.clone().prove(txid).await.map_err(explain)?;
        let file =
            serde_json::to_vec_pretty(&proof).map_err(|e| Status::internal(e.to_string()))?;
        Ok(Response::new(TransactionProof { file }))
    }
}
