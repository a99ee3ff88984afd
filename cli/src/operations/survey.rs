//! One look at every service of a participant, any of which may be down.

use std::time::Duration;

use anyhow::Result;
use pulsar_consensus::{Amount, Network};
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::{Connection, RECENT_SWAPS, Target, is_unreachable, v1};
use pulsar_wallet::{Overview, WalletError};
use tokio::time::timeout;
use tonic::{Response, Status};

use crate::context::Context;
use crate::service::Service::{self, Anchor, Bridge, Node};
use crate::service::explain;

const PATIENCE: Duration = Duration::from_secs(30);

/// Why a service gave no answer.
#[derive(Debug)]
pub enum Silence {
    /// The network stands alone, and has no such service.
    Unneeded,
    /// It belongs on this machine, and is not running.
    Stopped,
    /// The cause, and the next step.
    Failing(String),
}

pub struct Survey {
    pub node: Result<v1::NodeStatus, Silence>,
    pub anchor: Result<v1::AnchorStatus, Silence>,
    pub bridge: Result<v1::BridgeStatus, Silence>,
    pub pools: Vec<v1::LocalPool>,
    pub open_swaps: Vec<v1::Swap>,
    pub recent_swaps: Vec<v1::Swap>,
    /// Confirmed and free to spend, as is the next.
    pub coins: Option<Amount>,
    pub sats: Option<u64>,
    /// What the Pulsar wallet warns of, or why its files cannot be used.
    pub wallet: Result<Vec<String>, String>,
}

impl Survey {
    pub async fn take(context: &Context, network: &Network) -> Self {
        let asker = Asker { context, has_bitcoin: network.bitcoin_network().is_some() };
        let swaps = async |open_only, limit| {
            let request = v1::ListSwapsRequest { open_only, limit, skip: 0 };
            let answer =
                asker.ask(Bridge, async |to| BridgeClient::new(to).list_swaps(request).await);
            answer.await.map(|list| list.swaps).unwrap_or_default()
        };
        let (open_swaps, recent_swaps, node, producer, anchor, bridge, bitcoin, wallet) = tokio::join!(
            swaps(true, u32::MAX),
            swaps(false, RECENT_SWAPS),
            asker.ask(Node, async |to| {
                v1::node_client::NodeClient::new(to).get_status(v1::GetNodeStatusRequest {}).await
            }),
            asker.ask(Node, async |to| {
                ProducerClient::new(to).get_status(v1::GetProducerStatusRequest {}).await
            }),
            asker.ask(Anchor, async |to| {
                AnchorClient::new(to).get_status(v1::GetAnchorStatusRequest {}).await
            }),
            asker.ask(Bridge, async |to| {
                BridgeClient::new(to).get_status(v1::GetBridgeStatusRequest {}).await
            }),
            asker.ask(Bridge, async |to| {
                BridgeClient::new(to).get_bitcoin_balance(v1::GetBitcoinBalanceRequest {}).await
            }),
            read_wallet(context),
        );
        let node = node.and_then(|status| {
            let is_ours = status.genesis_id == network.genesis_id().to_string();
            let other = "the node is on another network than network.toml; check [remote.node]";
            is_ours.then_some(status).ok_or_else(|| Silence::Failing(other.into()))
        });
        Self {
            node,
            anchor,
            bridge,
            open_swaps,
            recent_swaps,
            pools: producer.map(|status| status.pools).unwrap_or_default(),
            coins: wallet.iter().flatten().next().map(|overview| overview.balance.confirmed),
            sats: bitcoin.ok().map(|balance| balance.spendable_sats),
            wallet: wallet.map(|overview| overview.map(|it| it.warnings).unwrap_or_default()),
        }
    }

    pub fn silence(&self, service: Service) -> Option<&Silence> {
        match service {
            Node => self.node.as_ref().err(),
            Anchor => self.anchor.as_ref().err(),
            Bridge => self.bridge.as_ref().err(),
        }
    }

    /// What puts money at risk, or keeps a service from answering.
    pub fn alarms(&self) -> Vec<String> {
        let failing = [Node, Anchor, Bridge].map(|service| match self.silence(service) {
            Some(Silence::Failing(cause)) => Some(cause.clone()),
            _ => None,
        });
        let alarms = self.node.iter().flat_map(|node| &node.alarms);
        let losses = self.recent_swaps.iter().filter_map(v1::Swap::alarm);
        let alarms = alarms.map(|alarm| alarm.message.clone()).chain(losses);
        alarms.chain(failing.into_iter().flatten()).collect()
    }
}

/// `None` without a wallet, and without a usable node, which is reported by itself.
async fn read_wallet(context: &Context) -> Result<Option<Overview>, String> {
    use WalletError::{Damaged, File, Newer};
    let read = async { anyhow::Ok(context.wallet()?.overview(None).await?) };
    match timeout(PATIENCE, read).await {
        Ok(Err(error)) if matches!(error.downcast_ref(), Some(Damaged(_) | File(_) | Newer(_))) => {
            Err(explain(&error))
        }
        answer => Ok(answer.ok().and_then(Result::ok)),
    }
}

struct Asker<'a> {
    context: &'a Context,
    has_bitcoin: bool,
}

impl Asker<'_> {
    async fn ask<T>(
        &self,
        service: Service,
        call: impl AsyncFnOnce(Connection) -> Result<Response<T>, Status>,
    ) -> Result<T, Silence> {
        if service != Node && !self.has_bitcoin {
            return Err(Silence::Unneeded);
        }
        let failing = |error: anyhow::Error| Silence::Failing(format!("{error:#}"));
        let is_local = matches!(self.context.target(service).map_err(failing)?, Target::Local(_));
        match timeout(PATIENCE, call(self.context.connect(service).map_err(failing)?)).await {
            Ok(Ok(answer)) => Ok(answer.into_inner()),
            Ok(Err(status)) if is_local && is_unreachable(&status) => Err(Silence::Stopped),
            Ok(Err(status)) => Err(Silence::Failing(service.explain(&status))),
            Err(_) => Err(Silence::Failing(format!("the {service} does not answer; see its log"))),
        }
    }
}
