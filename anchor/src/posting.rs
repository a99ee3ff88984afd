//! The task that owns the [`Poster`]: one round at a time, on a timer or on request.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::FeeRate;
use parking_lot::Mutex;
use pulsar_consensus::{Checkpoint, Network};
use pulsar_host::Clock;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::v1::{
    AnchorStatus, GetNodeStatusRequest, ListHeadersRequest, NodeStatus, PostedCheckpoint,
    SweptFunds,
};
use pulsar_proto::{Connection, parse_field, required_field};
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;
use tracing::{info, warn};

use crate::blocking::blocking;
use crate::config::Config;
use crate::error::PostError;
use crate::follower::FollowerStatus;
use crate::poster::Poster;
use crate::schedule::{DatedBlock, NodeSnapshot};

const ROUND_INTERVAL: Duration = Duration::from_secs(2);

pub enum Request {
    /// Runs a round now. It is answered once the report has been updated.
    Refresh(oneshot::Sender<()>),
    Post(oneshot::Sender<Result<PostedCheckpoint, PostError>>),
    Sweep {
        address: String,
        rate: Option<FeeRate>,
        answer: oneshot::Sender<Result<SweptFunds, PostError>>,
    },
}

pub struct PostingTask {
    pub poster: Arc<Mutex<Poster>>,
    pub node: NodeClient<Connection>,
    pub network: Network,
    pub config: Config,
    pub clock: Clock,
    /// The anchor's status, without the fields that the follower supplies.
    pub report: watch::Sender<AnchorStatus>,
}

impl PostingTask {
    pub async fn run(
        mut self,
        mut requests: mpsc::Receiver<Request>,
        mut following: watch::Receiver<FollowerStatus>,
    ) -> Infallible {
        self.publish(None, None).await;
        let mut request = None;
        loop {
            let snapshot = self.refresh().await;
            let seen = snapshot.as_ref().ok().copied();
            let mut pause = ROUND_INTERVAL;
            match request {
                // A caller that has stopped waiting must not have its payment made later.
                Some(Request::Post(answer)) if !answer.is_closed() => {
                    let mut posted = self.act(snapshot, Poster::post).await;
                    // The checkpoint that it was to replace has just confirmed.
                    if matches!(posted, Err(PostError::CoinSpent)) {
                        let snapshot = self.refresh().await;
                        posted = self.act(snapshot, Poster::post).await;
                    }
                    self.publish(seen, posted.as_ref().err()).await;
                    answer.send(posted).ok();
                }
                Some(Request::Sweep { address, rate, answer }) if !answer.is_closed() => {
                    answer.send(self.with_poster(move |p| p.sweep(&address, rate)).await).ok();
                    pause = Duration::ZERO;
                }
                request => {
                    let obstacle = self.act(snapshot, Poster::run_schedule).await.err();
                    if matches!(obstacle, Some(PostError::Behind)) {
                        pause = ROUND_INTERVAL / 10;
                    }
                    self.publish(seen, obstacle.as_ref()).await;
                    if let Some(Request::Refresh(answer)) = request {
                        answer.send(()).ok();
                    }
                }
            }
            request = tokio::select! {
                Some(request) = requests.recv() => Some(request),
                Ok(()) = following.changed() => None,
                () = tokio::time::sleep(pause) => None,
            };
        }
    }

    async fn refresh(&mut self) -> Result<NodeSnapshot, PostError> {
        let ours = self.with_poster(Poster::sync).await?;
        let snapshot = self.ask_node(ours).await;
        if snapshot.is_err() {
            // A checkpoint that is already signed is kept in the mempool even while the node is
            // down or joining.
            self.with_poster(|poster| poster.send()).await?;
        }
        snapshot
    }

    async fn ask_node(&mut self, ours: Option<Checkpoint>) -> Result<NodeSnapshot, PostError> {
        let status = self.node.get_status(GetNodeStatusRequest {}).await?.into_inner();
        if status.genesis_id != self.network.genesis_id().to_string() {
            return Err(Status::failed_precondition("it is on another network").into());
        } else if is_joining(&status) {
            return Err(PostError::Joining);
        }
        let tip = required_field("tip", status.tip)?;
        let genesis = DatedBlock { height: 0, slot: self.network.file().genesis_time };
        let last = status.last_checkpoint;
        let anchored =
            last.and_then(|last| Some(DatedBlock { height: last.height, slot: last.slot? }));
        Ok(NodeSnapshot {
            now: self.clock.now()?,
            tip: Checkpoint { height: tip.height, block: parse_field("id", &tip.id)? },
            bitcoin: status.bitcoin.as_ref().map(TryInto::try_into).transpose()?,
            syncing_or_in_alarm: status.sync.is_some() || !status.alarms.is_empty(),
            anchored: anchored.unwrap_or(genesis),
            ours: match ours {
                Some(ours) => self.on_best_chain(ours).await?,
                None => None,
            },
        })
    }

    async fn on_best_chain(&mut self, named: Checkpoint) -> Result<Option<DatedBlock>, Status> {
        let request = ListHeadersRequest { from_height: named.height, limit: 1 };
        let header = self.node.list_headers(request).await?.into_inner().headers.pop();
        let header = header.filter(|header| header.id == named.block.to_string());
        Ok(header.map(|header| DatedBlock { height: header.height, slot: header.slot }))
    }

    async fn act<T: Send + 'static>(
        &self,
        snapshot: Result<NodeSnapshot, PostError>,
        action: fn(&mut Poster, &NodeSnapshot) -> Result<T, PostError>,
    ) -> Result<T, PostError> {
        let snapshot = snapshot?;
        self.with_poster(move |poster| action(poster, &snapshot)).await
    }

    async fn publish(&self, snapshot: Option<NodeSnapshot>, obstacle: Option<&PostError>) {
        let now = self.clock.now().unwrap_or_default();
        let report = move |poster: &mut Poster| {
            let warnings = (poster.warnings(), poster.core.warnings());
            (poster.funds(now), poster.pending_checkpoint(), warnings)
        };
        let (funds, pending, (mut warnings, logged_by_client)) = self.with_poster(report).await;
        let scheduled = snapshot.filter(|_| self.config.schedule);
        let posting_obstacle = obstacle.map(PostError::to_string);
        if posting_obstacle != self.report.borrow().posting_obstacle {
            match obstacle {
                Some(obstacle @ PostError::NoFunds(_)) => info!("watching only: {obstacle}"),
                Some(obstacle) => warn!("cannot post: {obstacle}"),
                None => info!("able to post"),
            }
        }
        warnings.retain(|warning| Some(warning) != posting_obstacle.as_ref());
        for warning in warnings.iter().filter(|new| !self.report.borrow().warnings.contains(new)) {
            warn!("{warning}");
        }
        warnings.extend(logged_by_client);
        self.report.send_replace(AnchorStatus {
            funds: Some(funds),
            pending,
            next_due: scheduled.map(|snapshot| snapshot.next_due(self.config.interval_seconds)),
            posting_obstacle,
            posting_obstacle_lasts: obstacle.is_some_and(PostError::needs_operator),
            warnings,
            ..AnchorStatus::default()
        });
    }

    async fn with_poster<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Poster) -> T + Send + 'static,
    ) -> T {
        let poster = self.poster.clone();
        blocking(move || work(&mut poster.lock())).await
    }
}

/// `join` alone is not enough: on a young network, any peer can cause it by claiming a long chain.
fn is_joining(status: &NodeStatus) -> bool {
    let has_no_block = status.tip.as_ref().is_none_or(|tip| tip.height == 0);
    status.join.is_some() && (has_no_block || status.sync.is_some())
}

#[cfg(test)]
mod tests {
    use pulsar_proto::v1::Header;

    use super::*;

    #[test]
    fn a_peers_claim_of_a_long_chain_does_not_stop_posting() {
        let joins = |height, join: bool, sync: bool| {
            is_joining(&NodeStatus {
                tip: Some(Header { height, ..Header::default() }),
                join: join.then(Default::default),
                sync: sync.then(Default::default),
                ..NodeStatus::default()
            })
        };
        assert!(!joins(9, true, false) && !joins(9, false, true) && !joins(0, false, false));
        assert!(joins(0, true, false) && joins(9, true, true));
    }
}
