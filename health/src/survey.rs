//! One look at every service of a participant, any of which may be down.

use std::io::ErrorKind;
use std::path::Path;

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
        /// Whether it is a bridge that holds the file of any swap, which may still be open.
        has_swaps: bool,
        /// How the call failed.
        status: Status,
    },
    /// The service hangs or refuses the call, or its machine cannot be reached.
    Failing(Status),
    /// The node answers with this status, but its genesis is not that of the network file.
    OtherNetwork(Box<v1::NodeStatus>),
}

/// A connection to a service, or why none can be made.
type Connected = Result<Connection, Status>;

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
    /// Asks every service at once. Both arrays are in the order of [`Service::ALL`].
    ///
    /// The caller connects, since it chooses the token. A failure to do so, such as an unreadable
    /// certificate, is reported as a failure of the service.
    pub async fn take(
        network: &Network,
        targets: &[Target; 3],
        connections: [Result<Connection, FileError>; 3],
    ) -> Self {
        let unusable = |error: FileError| Status::failed_precondition(error.to_string());
        let [node, anchor, bridge] = connections.map(|made| made.map_err(unusable));
        let if_bitcoin = |target| network.bitcoin_network().map(|_| target);
        let (node, producer, anchor, bridge) = tokio::join!(
            read(Some(&targets[0]), node_status(node.clone())),
            producer_status(node.clone()),
            read(if_bitcoin(&targets[1]), anchor_status(anchor)),
            read(if_bitcoin(&targets[2]), trading(bridge)),
        );
        let node = match node {
            Ok(status) if status.genesis_id != network.genesis_id().to_string() => {
                Err(ServiceError::OtherNetwork(status.into()))
            }
            node => node,
        };
        let pools = producer.unwrap_or_default().pools;
        Self { node, pools, anchor, bridge, wallet: Ok(Vec::new()) }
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

/// Makes the calls to the service at `target`, unless the network has no such service.
async fn read<T>(
    target: Option<&Target>,
    calls: impl Future<Output = Result<T, Status>>,
) -> Result<T, ServiceError> {
    let target = target.ok_or(ServiceError::Absent)?;
    calls.await.map_err(|status| match target {
        Target::Local(dir) if is_unreachable(&status) => {
            // A service writes its tokens when it first starts, and leaves them when it stops.
            let has_run = dir.join(READ_ONLY_COOKIE).exists();
            ServiceError::Stopped { has_run, has_swaps: has_swaps(dir), status }
        }
        _ => ServiceError::Failing(status),
    })
}

/// The files are only listed, and never read, because they hold secrets that the dashboard must not
/// see. A folder that cannot be listed may hold swaps.
fn has_swaps(dir: &Path) -> bool {
    match dir.join("swaps").read_dir() {
        Ok(mut files) => files.next().is_some(),
        Err(error) => error.kind() != ErrorKind::NotFound,
    }
}

async fn node_status(node: Connected) -> Result<v1::NodeStatus, Status> {
    with_timeout(NodeClient::new(node?).get_status(v1::GetNodeStatusRequest {})).await
}

async fn producer_status(node: Connected) -> Result<v1::ProducerStatus, Status> {
    with_timeout(ProducerClient::new(node?).get_status(v1::GetProducerStatusRequest {})).await
}

async fn anchor_status(anchor: Connected) -> Result<v1::AnchorStatus, Status> {
    with_timeout(AnchorClient::new(anchor?).get_status(v1::GetAnchorStatusRequest {})).await
}

/// A bridge that cannot list its swaps has failed, since a lost swap would go unnoticed.
async fn trading(bridge: Connected) -> Result<Trading, Status> {
    let client = BridgeClient::new(bridge?);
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

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_bridge_has_swaps_unless_its_folder_is_known_to_hold_none() {
        let dir = tempfile::tempdir().unwrap();
        let swaps = dir.path().join("swaps");
        assert!(!has_swaps(dir.path()));
        fs::write(&swaps, "not a folder").unwrap();
        assert!(has_swaps(dir.path()));
        fs::remove_file(&swaps).unwrap();
        fs::create_dir(&swaps).unwrap();
        assert!(!has_swaps(dir.path()));
        fs::write(swaps.join("0011223344556677.json"), "{}").unwrap();
        assert!(has_swaps(dir.path()));
    }
}
