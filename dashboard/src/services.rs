//! The calls that pages make to the node, the anchor and the bridge.

use std::cmp::Reverse;
use std::time::Duration;

use futures::future::try_join_all;
use pulsar_consensus::Network;
use pulsar_health::Service::{self, Anchor, Bridge, Node};
use pulsar_health::{Survey, with_timeout};
use pulsar_host::FileError;
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::{Connection, MAX_MESSAGE_SIZE, Target, v1};
use tokio::time::timeout;
use tonic::{Code, Response, Status};

use crate::cache::{Cache, Snapshot};

/// The most items that a service lists at once.
pub const MAX_LIST: u32 = 1_000;

/// However many look at the offers, the makers are asked at most this often.
const OFFERS_MAX_AGE: Duration = Duration::from_secs(30);
/// A page waits this long for the makers, and then shows what it has.
const OFFERS_PATIENCE: Duration = Duration::from_secs(2);
/// Longer than the bridge itself waits for a silent maker.
const OFFERS_TIMEOUT: Duration = Duration::from_secs(150);

/// Best first, or why the bridge gave no list.
pub type OfferList = Result<Vec<v1::MakerOffer>, Status>;

#[derive(Clone)]
pub struct Offers {
    pub buying: OfferList,
    pub selling: OfferList,
}

/// Why a page cannot be shown.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PageError {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    BadRequest(String),
    #[error("the {0} does not answer ({1}); start it with `pulsar {0} run`, or read its log")]
    Unavailable(Service, String),
}

pub type Result<T, E = PageError> = std::result::Result<T, E>;

/// Awaits a call to the node, which most pages are made of.
pub async fn ask<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T> {
    ask_service(Node, call).await
}

/// Awaits a call to a service, for as long as a health survey would.
async fn ask_service<T>(
    service: Service,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T> {
    with_timeout(call).await.map_err(|status| {
        let message = status.message().to_owned();
        match status.code() {
            Code::NotFound => PageError::NotFound(message),
            Code::InvalidArgument => PageError::BadRequest(message),
            _ => PageError::Unavailable(service, message),
        }
    })
}

/// Turns "not found" into `None`, for a look-up of something that need not exist.
pub fn if_found<T>(answer: Result<T>) -> Result<Option<T>> {
    match answer {
        Err(PageError::NotFound(_)) => Ok(None),
        answer => answer.map(Some),
    }
}

pub struct Services {
    pub network: Network,
    node: Connection,
    anchor: Connection,
    bridge: Connection,
    targets: [Target; 3],
    offers: Cache<Offers>,
}

impl Services {
    /// The targets are those of the node, the anchor and the bridge.
    pub fn connect(network: Network, targets: [Target; 3]) -> Result<Self, FileError> {
        let [node, anchor, bridge] = targets.each_ref().map(Target::connect_read_only);
        let offers = Cache::new(OFFERS_MAX_AGE, OFFERS_PATIENCE);
        Ok(Self { network, node: node?, anchor: anchor?, bridge: bridge?, targets, offers })
    }

    pub async fn survey(&self) -> Survey {
        let connections = [&self.node, &self.anchor, &self.bridge].map(|it| Ok(it.clone()));
        Survey::take(&self.network, &self.targets, connections).await
    }

    pub fn node(&self) -> NodeClient<Connection> {
        NodeClient::new(self.node.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE)
    }

    fn bridge(&self) -> Result<BridgeClient<Connection>> {
        self.require_bitcoin().map(|()| BridgeClient::new(self.bridge.clone()))
    }

    pub fn require_bitcoin(&self) -> Result<()> {
        let reason = "this chain stands alone, without Bitcoin, so it has no checkpoints or swaps";
        self.network.bitcoin_network().map(drop).ok_or_else(|| PageError::NotFound(reason.into()))
    }

    pub async fn status(&self) -> Result<v1::NodeStatus> {
        ask(self.node().get_status(v1::GetNodeStatusRequest {})).await
    }

    pub async fn producer(&self) -> Result<v1::ProducerStatus> {
        let mut producer = ProducerClient::new(self.node.clone());
        ask(producer.get_status(v1::GetProducerStatusRequest {})).await
    }

    /// The best chain's headers from `from_height` on.
    pub async fn headers(&self, from_height: u64, limit: u32) -> Result<Vec<v1::Header>> {
        let request = v1::ListHeadersRequest { from_height, limit };
        Ok(ask(self.node().list_headers(request)).await?.headers)
    }

    pub async fn output(&self, outpoint: v1::OutPoint) -> Result<Option<v1::OutputRecord>> {
        if_found(ask(self.node().get_output(outpoint)).await)
    }

    /// Those of the outputs that the node has.
    pub async fn outputs(
        &self,
        outpoints: impl IntoIterator<Item = v1::OutPoint>,
    ) -> Result<Vec<v1::OutputRecord>> {
        let records = try_join_all(outpoints.into_iter().map(|outpoint| self.output(outpoint)));
        Ok(records.await?.into_iter().flatten().collect())
    }

    /// Every pool, the heaviest first.
    pub async fn pools(&self) -> Result<Vec<v1::Pool>> {
        let (mut pools, mut page) = (Vec::new(), Vec::new());
        loop {
            let request = v1::ListPoolsRequest { limit: MAX_LIST, page };
            let answer = ask(self.node().list_pools(request)).await?;
            pools.extend(answer.pools);
            page = answer.next_page;
            if page.is_empty() {
                pools.sort_by_key(|pool| Reverse((pool.effective_atoms, pool.stake_atoms)));
                return Ok(pools);
            }
        }
    }

    pub async fn anchor_status(&self) -> Result<v1::AnchorStatus> {
        self.require_bitcoin()?;
        let mut anchor = AnchorClient::new(self.anchor.clone());
        ask_service(Anchor, anchor.get_status(v1::GetAnchorStatusRequest {})).await
    }

    pub async fn bridge_status(&self) -> Result<v1::BridgeStatus> {
        ask_service(Bridge, self.bridge()?.get_status(v1::GetBridgeStatusRequest {})).await
    }

    pub async fn market(&self) -> Result<v1::MarketStatus> {
        ask_service(Bridge, self.bridge()?.get_market(v1::GetMarketRequest {})).await
    }

    pub async fn books(&self) -> Result<v1::MakerBooks> {
        ask_service(Bridge, self.bridge()?.get_books(v1::GetBooksRequest {})).await
    }

    pub async fn offers(&self) -> Result<Snapshot<Offers>> {
        let bridge = self.bridge()?;
        let fetch = async move {
            let (buying, selling) = tokio::join!(
                list_offers(bridge.clone(), v1::SwapRole::Buyer),
                list_offers(bridge, v1::SwapRole::Seller)
            );
            Offers { buying, selling }
        };
        Ok(self.offers.look(fetch).await)
    }

    pub async fn swap(&self, id: &str) -> Result<v1::Swap> {
        ask_service(Bridge, self.bridge()?.get_swap(v1::SwapRequest { id: id.into() })).await
    }

    pub async fn swaps(&self, request: v1::ListSwapsRequest) -> Result<Vec<v1::Swap>> {
        Ok(ask_service(Bridge, self.bridge()?.list_swaps(request)).await?.swaps)
    }
}

/// No amount is named, so each maker quotes a usual one.
async fn list_offers(mut bridge: BridgeClient<Connection>, role: v1::SwapRole) -> OfferList {
    let request = v1::QuoteSwapRequest { role: role.into(), ..Default::default() };
    let order = v1::SwapOrder { request: Some(request), ..Default::default() };
    let answer = timeout(OFFERS_TIMEOUT, bridge.list_offers(order)).await;
    let expired = |_| Status::deadline_exceeded("the bridge gave no answer in time");
    match answer.map_err(expired)? {
        Ok(answer) => Ok(answer.into_inner().offers),
        // This is how a bridge answers the read-only token for a method that it does not know.
        Err(status) if status.code() == Code::PermissionDenied => Err(Status::unimplemented("")),
        Err(status) => Err(status),
    }
}

pub fn tip_height(status: &v1::NodeStatus) -> u64 {
    status.tip.as_ref().map_or(0, |tip| tip.height)
}

/// The lowest height whose block the node has. A node of the first release leaves it at 0.
pub fn history_from(status: &v1::NodeStatus) -> u64 {
    status.history_from.max(1)
}

/// Whether the node has dropped the best chain's block at `height`, or never fetched it.
pub fn is_pruned(status: &v1::NodeStatus, height: u64) -> bool {
    history_from(status) > 1 && height < history_from(status)
}

/// The edition of the rules for the next block. A node of the first release leaves it at 0.
pub fn edition(status: &v1::NodeStatus) -> u32 {
    status.edition.max(1)
}
