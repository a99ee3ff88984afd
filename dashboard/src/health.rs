//! How the three services are. The pages and the metrics draw their alarms from this one place.

use pulsar_consensus::Network;
use pulsar_proto::{RECENT_SWAPS, v1};

use crate::services::Service::{Anchor, Bridge, Node};
use crate::services::{Failure, MAX_LIST, Service, Services};

pub struct Health {
    pub node: Result<v1::NodeStatus, Failure>,
    /// The pools whose keys are on the node.
    pub pools: Vec<v1::LocalPool>,
    /// Absent on a stand-alone chain, as is the bridge.
    pub anchor: Option<Result<v1::AnchorStatus, Failure>>,
    pub bridge: Option<Result<Trading, Failure>>,
}

#[derive(Default)]
pub struct Trading {
    pub status: v1::BridgeStatus,
    pub market: v1::MarketStatus,
    pub open: Vec<v1::Swap>,
    /// Newest first, open or not.
    pub recent: Vec<v1::Swap>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Alarm,
    Warning,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Alarm => "alarm",
            Self::Warning => "warning",
        }
    }
}

#[derive(Debug)]
pub struct Notice {
    pub severity: Severity,
    pub service: Service,
    pub kind: String,
    pub message: String,
}

impl Health {
    pub async fn read(services: &Services) -> Self {
        let (node, producer, anchor, bridge) = tokio::join!(
            services.status(),
            services.producer(),
            services.anchor_status(),
            Trading::read(services)
        );
        let on_bitcoin = services.network.bitcoin_network().is_some();
        Self {
            node,
            pools: producer.map(|producer| producer.pools).unwrap_or_default(),
            anchor: on_bitcoin.then_some(anchor),
            bridge: on_bitcoin.then_some(bridge),
        }
    }

    /// The services that this network has, each with its failure if it did not answer.
    pub fn services(&self) -> impl Iterator<Item = (Service, Option<&Failure>)> {
        let anchor = self.anchor.as_ref().map(|answer| (Anchor, answer.as_ref().err()));
        let bridge = self.bridge.as_ref().map(|answer| (Bridge, answer.as_ref().err()));
        [(Node, self.node.as_ref().err())].into_iter().chain(anchor).chain(bridge)
    }

    pub fn anchoring(&self) -> Option<&v1::AnchorStatus> {
        self.anchor.as_ref()?.as_ref().ok()
    }

    pub fn trading(&self) -> Option<&Trading> {
        self.bridge.as_ref()?.as_ref().ok()
    }

    /// Alarms first.
    pub fn notices(&self, network: &Network) -> Vec<Notice> {
        use Severity::{Alarm, Warning};
        let mut notices = Vec::new();
        let mut raise = |severity, service, kind: &str, message: &str| {
            notices.push(Notice { severity, service, kind: kind.into(), message: message.into() });
        };
        for (service, failure) in self.services() {
            if let Some(failure) = failure {
                let severity = if service == Node { Alarm } else { Warning };
                raise(severity, service, "unreachable", &failure.to_string());
            }
        }
        if let Ok(node) = &self.node {
            if node.genesis_id != network.genesis_id().to_string() {
                let message = "the node is on another network than this directory's network.toml";
                raise(Alarm, Node, "other_network", message);
            }
            for (severity, raised) in [(Alarm, &node.alarms), (Warning, &node.warnings)] {
                raised.iter().for_each(|it| raise(severity, Node, &it.kind, &it.message));
            }
        }
        if let Some(anchor) = self.anchoring() {
            if let Some(obstacle) = &anchor.following_obstacle {
                raise(Warning, Anchor, "not_following", obstacle);
            }
            if let Some(obstacle) = anchor.posting_fault() {
                raise(Warning, Anchor, "not_posting", obstacle);
            }
            anchor.warnings.iter().for_each(|it| raise(Warning, Anchor, "needs_attention", it));
        }
        if let Some(trading) = self.trading() {
            if let Some(obstacle) = &trading.status.obstacle {
                raise(Warning, Bridge, "not_swapping", &format!("no swap can start: {obstacle}"));
            }
            for message in &trading.status.warnings {
                raise(Warning, Bridge, "needs_attention", message);
            }
            for message in trading.open.iter().filter_map(v1::Swap::warning) {
                raise(Warning, Bridge, "swap_problem", &message);
            }
            for message in trading.recent.iter().filter_map(v1::Swap::alarm) {
                raise(Alarm, Bridge, "swap_lost", &message);
            }
        }
        notices.sort_by_key(|notice| notice.severity);
        notices
    }
}

impl Trading {
    async fn read(services: &Services) -> Result<Self, Failure> {
        let swaps = |open_only, limit| v1::ListSwapsRequest { open_only, limit, skip: 0 };
        let (status, market, open, recent) = tokio::try_join!(
            services.bridge_status(),
            services.market(),
            services.swaps(swaps(true, MAX_LIST)),
            services.swaps(swaps(false, RECENT_SWAPS))
        )?;
        Ok(Self { status, market, open, recent })
    }
}

#[cfg(test)]
pub mod tests {
    use pulsar_consensus::{Amount, Parameters, synthetic};

    use super::*;

    pub fn network(name: &str) -> Network {
        let mut file =
            synthetic::network_file(Parameters::default(), &[Amount::coins(50_000)], None);
        file.name = name.into();
        Network::new(file).unwrap()
    }

    pub fn healthy(network: &Network) -> Health {
        let genesis_id = network.genesis_id().to_string();
        Health {
            node: Ok(v1::NodeStatus { genesis_id, ..Default::default() }),
            pools: Vec::new(),
            anchor: Some(Ok(v1::AnchorStatus::default())),
            bridge: Some(Ok(Trading::default())),
        }
    }

    fn kinds(health: &Health, network: &Network) -> Vec<String> {
        let name = |notice: Notice| format!("{} {}", notice.severity.name(), notice.kind);
        health.notices(network).into_iter().map(name).collect()
    }

    #[test]
    fn alarms_come_before_warnings() {
        let network = network("one");
        let mut health = healthy(&network);
        assert!(kinds(&health, &network).is_empty());
        assert_eq!(kinds(&health, &self::network("another")), ["alarm other_network"]);

        health.anchor = Some(Err(Failure::Unavailable(Anchor, "gone".into())));
        health.bridge = Some(Ok(Trading {
            open: vec![v1::Swap { problem: Some("no fee".into()), ..Default::default() }],
            recent: vec![v1::Swap { state: v1::SwapState::Lost.into(), ..Default::default() }],
            ..Trading::default()
        }));
        let expected = ["alarm swap_lost", "warning unreachable", "warning swap_problem"];
        assert_eq!(kinds(&health, &network), expected);
    }

    #[test]
    fn warnings_and_a_wallet_that_cannot_be_read_are_shown() {
        let network = network("one");
        let mut health = healthy(&network);
        health.anchor = Some(Ok(v1::AnchorStatus {
            posting_obstacle: Some("pruned".into()),
            posting_obstacle_lasts: true,
            warnings: vec!["no estimate".into()],
            ..Default::default()
        }));
        let status = v1::BridgeStatus { warnings: vec!["no market".into()], ..Default::default() };
        health.bridge = Some(Ok(Trading { status, ..Trading::default() }));
        let messages = Vec::from_iter(health.notices(&network).into_iter().map(|it| it.message));
        assert_eq!(messages, ["pruned", "no estimate", "no market"]);
    }

    #[test]
    fn an_empty_anchor_is_a_fault_only_if_it_once_had_funds() {
        let network = network("one");
        for (fees_paid_sats, expected) in [(0, vec![]), (1, vec!["warning not_posting"])] {
            let anchor = v1::AnchorStatus {
                funds: Some(v1::AnchorFunds { fees_paid_sats, ..Default::default() }),
                posting_obstacle: Some("no funds".into()),
                ..Default::default()
            };
            let health = Health { anchor: Some(Ok(anchor)), ..healthy(&network) };
            assert_eq!(kinds(&health, &network), expected);
        }
    }
}
