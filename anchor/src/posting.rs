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
    AnchorStatus, GetNodeStatusRequest, ListHeadersRequest, PostedCheckpoint, SweptFunds,
};
use pulsar_proto::{Connection, parse_field, required_field};
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;
use tracing::{info, warn};

use crate::follower::Following;
use crate::poster::{PostError, Poster};
use crate::schedule::{Dated, Outlook};
use crate::{Config, blocking};

const ROUND: Duration = Duration::from_secs(2);

pub enum Request {
    /// Answered once the report is fresh.
    Refresh(oneshot::Sender<()>),
    Post(oneshot::Sender<Result<PostedCheckpoint, PostError>>),
    Sweep {
        address: String,
        rate: Option<FeeRate>,
        answer: oneshot::Sender<Result<SweptFunds, PostError>>,
    },
}

pub struct Posting {
    pub poster: Arc<Mutex<Poster>>,
    pub node: NodeClient<Connection>,
    pub network: Network,
    pub config: Config,
    pub clock: Clock,
    /// All but the follower's fields.
    pub report: watch::Sender<AnchorStatus>,
}

impl Posting {
    pub async fn run(
        mut self,
        mut requests: mpsc::Receiver<Request>,
        mut following: watch::Receiver<Following>,
    ) -> Infallible {
        self.publish(None, None).await;
        let mut request = None;
        loop {
            let outlook = self.look().await;
            let seen = outlook.as_ref().ok().copied();
            let mut pause = ROUND;
            match request {
                // Whoever gave up waiting must not be charged later.
                Some(Request::Post(answer)) if !answer.is_closed() => {
                    let mut posted = self.act(outlook, Poster::post).await;
                    // The checkpoint that it was to replace has just confirmed.
                    if matches!(posted, Err(PostError::CoinSpent)) {
                        let outlook = self.look().await;
                        posted = self.act(outlook, Poster::post).await;
                    }
                    self.publish(seen, posted.as_ref().err()).await;
                    answer.send(posted).ok();
                }
                Some(Request::Sweep { address, rate, answer }) if !answer.is_closed() => {
                    answer.send(self.with_poster(move |p| p.sweep(&address, rate)).await).ok();
                    pause = Duration::ZERO;
                }
                request => {
                    let obstacle = self.act(outlook, Poster::tend).await.err();
                    if matches!(obstacle, Some(PostError::Behind)) {
                        pause = ROUND / 10;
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

    async fn look(&mut self) -> Result<Outlook, PostError> {
        let ours = self.with_poster(Poster::sync).await?;
        match self.ask_node(ours).await {
            Ok(outlook) => Ok(outlook),
            Err(error) => {
                // What is signed stays in the mempool without the node.
                self.with_poster(|poster| poster.send()).await?;
                Err(error)
            }
        }
    }

    async fn ask_node(&mut self, ours: Option<Checkpoint>) -> Result<Outlook, PostError> {
        let status = self.node.get_status(GetNodeStatusRequest {}).await?.into_inner();
        if status.genesis_id != self.network.genesis_id().to_string() {
            return Err(Status::failed_precondition("it is on another network").into());
        }
        let tip = required_field("tip", status.tip)?;
        let genesis = Dated { height: 0, slot: self.network.file().genesis_time };
        let last = status.last_checkpoint;
        let anchored = last.and_then(|last| Some(Dated { height: last.height, slot: last.slot? }));
        Ok(Outlook {
            now: self.clock.now()?,
            tip: Checkpoint { height: tip.height, block: parse_field("id", &tip.id)? },
            bitcoin: status.bitcoin.as_ref().map(TryInto::try_into).transpose()?,
            unsettled: status.sync.is_some() || !status.alarms.is_empty(),
            anchored: anchored.unwrap_or(genesis),
            ours: match ours {
                Some(ours) => self.on_best_chain(ours).await?,
                None => None,
            },
        })
    }

    async fn on_best_chain(&mut self, named: Checkpoint) -> Result<Option<Dated>, Status> {
        let request = ListHeadersRequest { from_height: named.height, limit: 1 };
        let header = self.node.list_headers(request).await?.into_inner().headers.pop();
        let header = header.filter(|header| header.id == named.block.to_string());
        Ok(header.map(|header| Dated { height: header.height, slot: header.slot }))
    }

    async fn act<T: Send + 'static>(
        &self,
        outlook: Result<Outlook, PostError>,
        action: fn(&mut Poster, &Outlook) -> Result<T, PostError>,
    ) -> Result<T, PostError> {
        let outlook = outlook?;
        self.with_poster(move |poster| action(poster, &outlook)).await
    }

    async fn publish(&self, outlook: Option<Outlook>, obstacle: Option<&PostError>) {
        let now = self.clock.now().unwrap_or_default();
        let report = move |poster: &mut Poster| {
            let warnings = (poster.warnings(), poster.core.warnings());
            (poster.funds(now), poster.pending_checkpoint(), warnings)
        };
        let (funds, pending, (mut warnings, logged_by_client)) = self.with_poster(report).await;
        let scheduled = outlook.filter(|_| self.config.schedule);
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
            next_due: scheduled.map(|outlook| outlook.next_due(self.config.interval_seconds)),
            posting_obstacle,
            posting_obstacle_lasts: obstacle.is_some_and(PostError::lasts),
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
