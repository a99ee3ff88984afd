//! Asking the node, the anchor and the bridge.

use std::time::Duration;

use pulsar_consensus::Network;
use pulsar_host::FileError;
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::{Connection, MAX_MESSAGE_SIZE, v1};
use tonic::{Code, Response, Status};

use self::Service::{Anchor, Bridge, Node};
use crate::Setup;

/// The most items that a service lists at once.
pub const MAX_LIST: u32 = 1_000;

/// Below the 10 seconds that Prometheus gives a scrape, so that one hung service hides no other.
const PATIENCE: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Node,
    Anchor,
    Bridge,
}

/// Why there is nothing to show.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    BadRequest(String),
    #[error(
        "the {name} does not answer ({1}); start it with `pulsar {name} run`, or read its log",
        name = .0.name()
    )]
    Unavailable(Service, String),
}

impl Service {
    pub fn name(self) -> &'static str {
        match self {
            Node => "node",
            Anchor => "anchor",
            Bridge => "bridge",
        }
    }

    /// Awaits a call to this service.
    pub async fn ask<T>(
        self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Failure> {
        let silence = |_| Status::deadline_exceeded(format!("silent for {} s", PATIENCE.as_secs()));
        let answer = tokio::time::timeout(PATIENCE, call).await.map_err(silence).flatten();
        answer.map(Response::into_inner).map_err(|status| {
            let message = status.message().to_owned();
            match status.code() {
                Code::NotFound => Failure::NotFound(message),
                Code::InvalidArgument => Failure::BadRequest(message),
                _ => Failure::Unavailable(self, message),
            }
        })
    }
}

/// For what may well not exist.
pub fn if_found<T>(answer: Result<T, Failure>) -> Result<Option<T>, Failure> {
    match answer {
        Err(Failure::NotFound(_)) => Ok(None),
        answer => answer.map(Some),
    }
}

pub struct Services {
    pub network: Network,
    node: Connection,
    anchor: Connection,
    bridge: Connection,
}

impl Services {
    pub fn connect(setup: Setup) -> Result<Self, FileError> {
        Ok(Self {
            network: setup.network,
            node: setup.node.connect_read_only()?,
            anchor: setup.anchor.connect_read_only()?,
            bridge: setup.bridge.connect_read_only()?,
        })
    }

    pub fn node(&self) -> NodeClient<Connection> {
        NodeClient::new(self.node.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE)
    }

    pub fn bridge(&self) -> Result<BridgeClient<Connection>, Failure> {
        self.require_bitcoin().map(|()| BridgeClient::new(self.bridge.clone()))
    }

    pub fn require_bitcoin(&self) -> Result<(), Failure> {
        let reason = "this chain stands alone, without Bitcoin, so it has no checkpoints or swaps";
        self.network.bitcoin_network().map(drop).ok_or_else(|| Failure::NotFound(reason.into()))
    }

    pub async fn status(&self) -> Result<v1::NodeStatus, Failure> {
        Node.ask(self.node().get_status(v1::GetNodeStatusRequest {})).await
    }

    pub async fn producer(&self) -> Result<v1::ProducerStatus, Failure> {
        let mut producer = ProducerClient::new(self.node.clone());
        Node.ask(producer.get_status(v1::GetProducerStatusRequest {})).await
    }

    /// The best chain's headers from `from_height` on.
    pub async fn headers(&self, from_height: u64, limit: u32) -> Result<Vec<v1::Header>, Failure> {
        let request = v1::ListHeadersRequest { from_height, limit };
        Ok(Node.ask(self.node().list_headers(request)).await?.headers)
    }

    pub async fn output(
        &self,
        outpoint: v1::OutPoint,
    ) -> Result<Option<v1::OutputRecord>, Failure> {
        if_found(Node.ask(self.node().get_output(outpoint)).await)
    }

    /// Every pool, the heaviest first.
    pub async fn pools(&self) -> Result<Vec<v1::Pool>, Failure> {
        let (mut pools, mut page) = (Vec::new(), Vec::new());
        loop {
            let request = v1::ListPoolsRequest { limit: MAX_LIST, page };
            let answer = Node.ask(self.node().list_pools(request)).await?;
            pools.extend(answer.pools);
            page = answer.next_page;
            if page.is_empty() {
                pools.sort_by_key(|pool| {
                    std::cmp::Reverse((pool.effective_atoms, pool.stake_atoms))
                });
                return Ok(pools);
            }
        }
    }

    pub async fn anchor_status(&self) -> Result<v1::AnchorStatus, Failure> {
        self.require_bitcoin()?;
        let mut anchor = AnchorClient::new(self.anchor.clone());
        Anchor.ask(anchor.get_status(v1::GetAnchorStatusRequest {})).await
    }

    pub async fn bridge_status(&self) -> Result<v1::BridgeStatus, Failure> {
        Bridge.ask(self.bridge()?.get_status(v1::GetBridgeStatusRequest {})).await
    }

    pub async fn market(&self) -> Result<v1::MarketStatus, Failure> {
        Bridge.ask(self.bridge()?.get_market(v1::GetMarketRequest {})).await
    }

    pub async fn swaps(&self, request: v1::ListSwapsRequest) -> Result<Vec<v1::Swap>, Failure> {
        Ok(Bridge.ask(self.bridge()?.list_swaps(request)).await?.swaps)
    }
}

pub fn tip_height(status: &v1::NodeStatus) -> u64 {
    status.tip.as_ref().map_or(0, |tip| tip.height)
}
