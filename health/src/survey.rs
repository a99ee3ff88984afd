//! One look at every service of a participant, any of which may be down.

use pulsar_consensus::Network;
use pulsar_host::FileError;
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::{Connection, READ_ONLY_COOKIE, RECENT_SWAPS, Target, is_unreachable, v1};
use tonic::Status;

use crate::service::{Service, with_timeout};

/// Why a survey has no usable status of a service.
#[derive(Debug)]
pub enum ServiceError {
    /// The network stands alone, without Bitcoin, and so has no anchor or bridge.
    Absent,
    /// The service belongs on this machine, and is not running.
    Stopped {
        /// Whether it has ever been started in this directory.
        has_run: bool,
        /// How the call failed.
        status: Status,
    },
    /// The service hangs or refuses the call, or its machine cannot be reached.
    Failing(Status),
    /// The node answers with this status, but its genesis is not that of the network file.
    OtherNetwork(Box<v1::NodeStatus>),
}

/// Where one service is, and the connection to it.
pub struct Endpoint {
    /// The service.
    pub service: Service,
    target: Target,
    connection: Result<Connection, Status>,
}

impl Endpoint {
    /// The caller connects, since it chooses the token. A survey reports a failure to do so, such
    /// as an unreadable certificate, as a failure of the service.
    pub fn new(service: Service, target: &Target, made: Result<Connection, FileError>) -> Self {
        let connection = made.map_err(|error| Status::failed_precondition(error.to_string()));
        Self { service, target: target.clone(), connection }
    }

    /// What a generated client takes.
    pub fn connection(&self) -> Result<Connection, Status> {
        self.connection.clone()
    }

    async fn read<T>(
        &self,
        network: &Network,
        calls: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, ServiceError> {
        if self.service != Service::Node && network.bitcoin_network().is_none() {
            return Err(ServiceError::Absent);
        }
        calls.await.map_err(|status| match &self.target {
            // A service writes its tokens when it first starts, and leaves them when it stops.
            Target::Local(dir) if is_unreachable(&status) => {
                ServiceError::Stopped { has_run: dir.join(READ_ONLY_COOKIE).exists(), status }
            }
            _ => ServiceError::Failing(status),
        })
    }
}

/// What the services said at one moment.
#[derive(Debug)]
pub struct Survey {
    /// The node's status.
    pub node: Result<v1::NodeStatus, ServiceError>,
    /// The pools whose keys are on the node.
    pub pools: Vec<v1::LocalPool>,
    /// The anchor's status.
    pub anchor: Result<v1::AnchorStatus, ServiceError>,
    /// The bridge's status, market and swaps.
    pub bridge: Result<Trading, ServiceError>,
    /// What the Pulsar wallet warns of, or why its files cannot be used. The wallet is not a
    /// service, so this is empty until a caller that can read its files fills it in.
    pub wallet: Result<Vec<String>, String>,
}

/// What the bridge said.
#[derive(Debug, Default)]
pub struct Trading {
    /// Its status.
    pub status: v1::BridgeStatus,
    /// Its market, which has no settings unless it is a maker.
    pub market: v1::MarketStatus,
    /// The swaps that have not ended.
    pub open: Vec<v1::Swap>,
    /// The latest swaps, open or not, newest first.
    pub recent: Vec<v1::Swap>,
}

impl Survey {
    /// Asks every service at once. The endpoints are in the order of [`Service::ALL`].
    pub async fn take(network: &Network, [node, anchor, bridge]: &[Endpoint; 3]) -> Self {
        let (node, pools, anchor, bridge) = tokio::join!(
            node.read(network, node_status(node)),
            local_pools(node),
            anchor.read(network, anchor_status(anchor)),
            bridge.read(network, trading(bridge)),
        );
        let node = match node {
            Ok(status) if status.genesis_id != network.genesis_id().to_string() => {
                Err(ServiceError::OtherNetwork(status.into()))
            }
            node => node,
        };
        Self { node, pools: pools.unwrap_or_default(), anchor, bridge, wallet: Ok(Vec::new()) }
    }

    /// Why there is no usable status of this service, if there is none.
    pub fn error(&self, service: Service) -> Option<&ServiceError> {
        match service {
            Service::Node => self.node.as_ref().err(),
            Service::Anchor => self.anchor.as_ref().err(),
            Service::Bridge => self.bridge.as_ref().err(),
        }
    }

    /// Whether this service belongs on this machine, and is not running.
    pub fn is_stopped(&self, service: Service) -> bool {
        matches!(self.error(service), Some(ServiceError::Stopped { .. }))
    }

    /// The services that this network has, each with the failure of its call if it gave no reply.
    pub fn services(&self) -> impl Iterator<Item = (Service, Option<&Status>)> {
        Service::ALL.into_iter().filter_map(|service| match self.error(service) {
            Some(ServiceError::Absent) => None,
            Some(ServiceError::Stopped { status, .. } | ServiceError::Failing(status)) => {
                Some((service, Some(status)))
            }
            Some(ServiceError::OtherNetwork(_)) | None => Some((service, None)),
        })
    }

    /// The node's reply, even if it is on another network.
    pub fn node_reply(&self) -> Option<&v1::NodeStatus> {
        match &self.node {
            Err(ServiceError::OtherNetwork(status)) => Some(status),
            node => node.as_ref().ok(),
        }
    }
}

async fn node_status(node: &Endpoint) -> Result<v1::NodeStatus, Status> {
    with_timeout(NodeClient::new(node.connection()?).get_status(v1::GetNodeStatusRequest {})).await
}

async fn local_pools(node: &Endpoint) -> Result<Vec<v1::LocalPool>, Status> {
    let mut client = ProducerClient::new(node.connection()?);
    Ok(with_timeout(client.get_status(v1::GetProducerStatusRequest {})).await?.pools)
}

async fn anchor_status(anchor: &Endpoint) -> Result<v1::AnchorStatus, Status> {
    let mut client = AnchorClient::new(anchor.connection()?);
    with_timeout(client.get_status(v1::GetAnchorStatusRequest {})).await
}

/// A bridge that cannot list its swaps has failed, since a lost swap would go unnoticed.
async fn trading(bridge: &Endpoint) -> Result<Trading, Status> {
    let client = BridgeClient::new(bridge.connection()?);
    let [mut a, mut b, mut c, mut d] = [(); 4].map(|()| client.clone());
    let swaps = |open_only, limit| v1::ListSwapsRequest { open_only, limit, skip: 0 };
    let (status, market, open, recent) = tokio::join!(
        with_timeout(a.get_status(v1::GetBridgeStatusRequest {})),
        with_timeout(b.get_market(v1::GetMarketRequest {})),
        with_timeout(c.list_swaps(swaps(true, u32::MAX))),
        with_timeout(d.list_swaps(swaps(false, RECENT_SWAPS))),
    );
    let market = market.unwrap_or_default();
    Ok(Trading { status: status?, market, open: open?.swaps, recent: recent?.swaps })
}
