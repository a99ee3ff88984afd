//! The `Node` service. Each method hands over to the module of its subject.

use pulsar_consensus::{BlockId, OutPoint};
use pulsar_proto::parse_field;
use pulsar_proto::v1::{self, node_server::Node};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status};

use super::api::Api;
use super::blocks::Detail;
use super::error::Reply;
use super::{blocks, coins, stake, status};
use crate::handle::Priority;
use crate::notices::{notice, stuck_writer};

type EventSender = mpsc::Sender<Result<v1::ChainEvent, Status>>;

#[tonic::async_trait]
impl Node for Api {
    type WatchChainStream = ReceiverStream<Result<v1::ChainEvent, Status>>;

    async fn get_status(&self, _: Request<v1::GetNodeStatusRequest>) -> Reply<v1::NodeStatus> {
        // Asked before the view is taken, so that a stale view never comes without its alarm.
        let stuck = stuck_writer(&self.node);
        let tips = self.node.report.lock().tips.clone();
        let status = self
            .producer
            .read(move |producer, view, moment| status::status(view, producer, moment, &tips));
        let mut status = status.await?;
        status.alarms.extend(stuck);
        let of_server = self.server_warnings.borrow().clone();
        status.warnings.extend(of_server.iter().map(|message| notice("api_file_failed", message)));
        let report = self.node.report.lock();
        status.warnings.extend(report.warnings.clone());
        Ok(Response::new(v1::NodeStatus {
            peers: report.peers.peers.len() as u32,
            sync: report.sync,
            join: report.join.clone(),
            may_lack_chain: status.may_lack_chain || report.join.is_some() && report.sync.is_some(),
            ..status
        }))
    }

    async fn get_block(&self, request: Request<v1::GetBlockRequest>) -> Reply<v1::Block> {
        self.query(move |view| blocks::get(&view.chain, request.get_ref())).await
    }

    async fn list_headers(
        &self,
        request: Request<v1::ListHeadersRequest>,
    ) -> Reply<v1::ListHeadersResponse> {
        self.query(move |view| blocks::list_headers(&view.chain, request.get_ref())).await
    }

    async fn list_side_blocks(
        &self,
        request: Request<v1::ListSideBlocksRequest>,
    ) -> Reply<v1::ListSideBlocksResponse> {
        self.query(move |view| Ok(blocks::list_side(&view.chain, request.get_ref().limit))).await
    }

    async fn watch_chain(
        &self,
        request: Request<v1::WatchChainRequest>,
    ) -> Reply<Self::WatchChainStream> {
        let v1::WatchChainRequest { last_seen, with_raw, with_transactions } = request.into_inner();
        let seen =
            (!last_seen.is_empty()).then(|| parse_field("last_seen", &last_seen)).transpose()?;
        let detail = Detail { raw: with_raw, transactions: with_transactions };
        // Each event is read from the latest view when the client is ready for it. So a slow client
        // costs no memory, and holds no view.
        let (events, stream) = mpsc::channel(1);
        let api = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                Err(status) = api.stream_events(seen, detail, &events) => drop(events.send(Err(status)).await),
                () = events.closed() => {}
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }

    async fn get_transaction(
        &self,
        request: Request<v1::GetTransactionRequest>,
    ) -> Reply<v1::TransactionRecord> {
        let txid = parse_field("txid", &request.get_ref().txid)?;
        self.query(move |view| coins::transaction(view, txid)).await
    }

    async fn get_output(&self, request: Request<v1::OutPoint>) -> Reply<v1::OutputRecord> {
        let outpoint = OutPoint::try_from(request.get_ref())?;
        self.query(move |view| coins::output(view, outpoint)).await
    }

    async fn list_outputs(
        &self,
        request: Request<v1::ListOutputsRequest>,
    ) -> Reply<v1::ListOutputsResponse> {
        self.query(move |view| coins::list_outputs(view, request.get_ref())).await
    }

    async fn get_pool(&self, request: Request<v1::GetPoolRequest>) -> Reply<v1::Pool> {
        let id = parse_field("id", &request.get_ref().id)?;
        self.query(move |view| stake::pool(&view.chain, id)).await
    }

    async fn list_pools(
        &self,
        request: Request<v1::ListPoolsRequest>,
    ) -> Reply<v1::ListPoolsResponse> {
        self.query(move |view| stake::list_pools(&view.chain, request.get_ref())).await
    }

    async fn get_delegation(
        &self,
        request: Request<v1::GetDelegationRequest>,
    ) -> Reply<v1::Delegation> {
        let id = parse_field("id", &request.get_ref().id)?;
        self.query(move |view| stake::delegation(&view.chain, id)).await
    }

    async fn list_stake(
        &self,
        request: Request<v1::ListStakeRequest>,
    ) -> Reply<v1::ListStakeResponse> {
        self.query(move |view| stake::list_stake(&view.chain, request.get_ref())).await
    }

    async fn submit_transaction(
        &self,
        request: Request<v1::SubmitTransactionRequest>,
    ) -> Reply<v1::SubmitTransactionResponse> {
        let result = coins::submit(&self.node, vec![request.into_inner().raw]).await?.pop();
        let v1::SubmitResult { txid, code, error } =
            result.ok_or_else(|| Status::internal("no result"))?;
        match Code::from(code) {
            Code::Ok => Ok(Response::new(v1::SubmitTransactionResponse { txid })),
            code => Err(Status::new(code, error)),
        }
    }

    async fn submit_transactions(
        &self,
        request: Request<v1::SubmitTransactionsRequest>,
    ) -> Reply<v1::SubmitTransactionsResponse> {
        let results = coins::submit(&self.node, request.into_inner().raw).await?;
        Ok(Response::new(v1::SubmitTransactionsResponse { results }))
    }

    async fn estimate_fee(
        &self,
        request: Request<v1::EstimateFeeRequest>,
    ) -> Reply<v1::FeeEstimate> {
        self.query(move |view| coins::estimate_fee(view, request.get_ref().blocks)).await
    }

    async fn list_mempool(
        &self,
        request: Request<v1::ListMempoolRequest>,
    ) -> Reply<v1::ListMempoolResponse> {
        self.query(move |view| coins::list_mempool(view, request.get_ref())).await
    }

    async fn list_checkpoints(
        &self,
        request: Request<v1::ListCheckpointsRequest>,
    ) -> Reply<v1::ListCheckpointsResponse> {
        self.query(move |view| status::list_checkpoints(&view.chain, request.get_ref())).await
    }

    async fn list_peers(&self, _: Request<v1::ListPeersRequest>) -> Reply<v1::ListPeersResponse> {
        Ok(Response::new(self.node.report.lock().peers.clone()))
    }

    async fn audit(&self, _: Request<v1::AuditRequest>) -> Reply<v1::AuditReport> {
        self.query(|view| Ok(status::audit(&view.chain)?)).await
    }

    async fn take_snapshot(
        &self,
        _: Request<v1::TakeSnapshotRequest>,
    ) -> Reply<v1::TakeSnapshotResponse> {
        self.query(|view| Ok(view.chain.store().copy_for_backup()?)).await?;
        Ok(Response::new(v1::TakeSnapshotResponse {}))
    }

    async fn rewind(&self, _: Request<v1::RewindRequest>) -> Reply<v1::RewindResponse> {
        let rewound = self.node.write(Priority::Normal, |node, now| {
            let from_height = node.chain.tip().height;
            let Some(lost) = node.chain.lost_reference() else { return Ok(None) };
            let to_height = if lost < node.chain.history_from() { 0 } else { lost - 1 };
            node.rewind(now)?;
            Ok(Some(v1::RewindResponse { from_height, to_height }))
        });
        rewound.await?.map(Response::new).ok_or_else(|| {
            Status::failed_precondition(
                "every final block's Bitcoin reference stands, so there is nothing to rewind",
            )
        })
    }
}

impl Api {
    async fn stream_events(
        &self,
        mut seen: Option<BlockId>,
        detail: Detail,
        events: &EventSender,
    ) -> Result<(), Status> {
        let mut changes = self.node.subscribe();
        loop {
            let next =
                self.query(move |view| blocks::next_event(&view.chain, seen, detail)).await?;
            let is_open = match next.into_inner() {
                Some((event, now_seen)) => {
                    seen = Some(now_seen);
                    events.send(Ok(v1::ChainEvent { event: Some(event) })).await.is_ok()
                }
                None => changes.changed().await.is_ok(),
            };
            if !is_open {
                return Ok(());
            }
        }
    }
}
