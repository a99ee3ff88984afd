//! From the services' replies to notices. This is the only place that decides a notice's kind.

use pulsar_proto::v1::{self, AnchorStatus};
use tonic::Code;

use crate::kind::{Kind, Severity};
use crate::service::Service::{self, Anchor, Bridge, Node};
use crate::survey::{ServiceError, Survey};

/// How a BTC wallet's warning starts while it works on without coins that it probably has.
const INCOMPLETE_RESTORE: &str = "the restore is incomplete";

/// One thing that one service needs the operator to know.
#[derive(Clone, Debug)]
pub struct Notice {
    /// The service that it concerns. The Pulsar wallet's notices are counted with the node.
    pub service: Service,
    /// What it is about.
    pub kind: Kind,
    /// The kind's name, or a newer node's own name for a kind that the table lacks.
    pub name: String,
    /// The cause and the next step, mostly in the service's own words.
    pub cause: String,
    /// The swap that it holds up.
    pub swap: Option<String>,
}

impl Notice {
    /// A notice that concerns no swap.
    pub fn new(service: Service, kind: Kind, cause: impl Into<String>) -> Self {
        Self { service, kind, name: kind.name().into(), cause: cause.into(), swap: None }
    }
}

/// Every notice of every service, alarms first. One cause can appear under several services.
pub fn notices(survey: &Survey) -> Vec<Notice> {
    let outages = Service::ALL.into_iter().filter_map(|service| outage(survey, service));
    let mut notices = Vec::from_iter(outages.chain(survey.node.iter().flat_map(of_node)));
    notices.extend(survey.anchor.iter().flat_map(anchor_obstacles).flatten());
    notices.extend(survey.bridge.iter().filter_map(|bridge| bridge_obstacle(&bridge.status)));
    notices.extend(general_warnings(survey));
    if let Ok(bridge) = &survey.bridge {
        notices.extend(bridge.open.iter().filter_map(|swap| {
            let notice = Notice::new(Bridge, Kind::SwapProblem, swap.problem.as_ref()?);
            Some(Notice { swap: Some(swap.id.clone()), ..notice })
        }));
        let losses = bridge.recent.iter().filter_map(v1::Swap::alarm);
        notices.extend(losses.map(|cause| Notice::new(Bridge, Kind::SwapLost, cause)));
    }
    notices.sort_by_key(|notice| notice.kind.severity() != Severity::Alarm);
    notices
}

fn outage(survey: &Survey, service: Service) -> Option<Notice> {
    let (kind, cause) = match survey.error(service)? {
        ServiceError::Absent => return None,
        &ServiceError::Stopped { has_run, has_swaps, .. } => {
            // Not everyone runs a bridge, and `pulsar doctor` is used before the first start, so a
            // service that has never run raises no alarm unless a swap may depend on it.
            let is_shut_down = Service::ALL.into_iter().all(|it| survey.is_stopped(it));
            let is_alarm = match service {
                Node => has_run || survey.bridge.is_ok(),
                // Anyone can post checkpoints.
                Anchor => false,
                // A participant that is shut down, and has never swapped, has only the node's alarm.
                Bridge => has_swaps || (has_run && !is_shut_down),
            };
            let risk = if service == Bridge { ", so no swap is claimed or refunded" } else { "" };
            let cause = format!(
                "the {service} is not running{risk}; start it with `pulsar run`, whose log says \
                 why if it cannot start"
            );
            (if is_alarm { Kind::Stopped } else { Kind::Inactive }, cause)
        }
        ServiceError::Failing(status) if status.code() == Code::DeadlineExceeded => {
            (Kind::Failing, format!("the {service} does not answer; see its log"))
        }
        ServiceError::Failing(status) => (Kind::Failing, service.explain(status)),
        ServiceError::OtherNetwork(_) => {
            let cause = "the node is on another network than network.toml; check [remote.node]";
            (Kind::OtherNetwork, cause.into())
        }
    };
    Some(Notice::new(service, kind, cause))
}

/// The node names its own notices. One that the table lacks keeps the node's name and severity.
fn of_node(node: &v1::NodeStatus) -> impl Iterator<Item = Notice> {
    let typed = |raised: &v1::Notice, other: Kind| {
        let is_it = |kind: &Kind| kind.name() == raised.kind && kind.severity() == other.severity();
        let kind = Kind::ALL.iter().copied().find(is_it).unwrap_or(other);
        Notice { name: raised.kind.clone(), ..Notice::new(Node, kind, &raised.message) }
    };
    let no_peers = "the node has no peer; check node.peers, the boot nodes and the firewall";
    let alarms = node.alarms.iter().map(move |alarm| typed(alarm, Kind::OtherAlarm));
    let warnings = node.warnings.iter().map(move |warning| typed(warning, Kind::OtherWarning));
    alarms
        .chain(warnings)
        .chain((node.peers == 0).then(|| Notice::new(Node, Kind::NoPeers, no_peers)))
}

/// What keeps the anchor from following Bitcoin, and from posting.
fn anchor_obstacles(anchor: &AnchorStatus) -> [Option<Notice>; 2] {
    // The reply has only text for this obstacle, but the API fixes how two of its causes start.
    let following = anchor.following_obstacle.as_ref().map(|cause| {
        let kind = match cause {
            _ if cause.starts_with(AnchorStatus::CORE_CATCHING_UP) => Kind::CoreCatchingUp,
            _ if cause.starts_with(AnchorStatus::NODE_SILENT) => Kind::NodeNotReached,
            _ => Kind::NotFollowing,
        };
        Notice::new(Anchor, kind, cause)
    });
    let kind = if anchor.posting_obstacle_lasts { Kind::NotPosting } else { Kind::PostingDelayed };
    [following, anchor.posting_fault().map(|cause| Notice::new(Anchor, kind, cause))]
}

/// What keeps the bridge from starting a swap.
fn bridge_obstacle(bridge: &v1::BridgeStatus) -> Option<Notice> {
    let kind = if bridge.obstacle_lasts { Kind::NotSwapping } else { Kind::SwappingDelayed };
    Some(Notice::new(Bridge, kind, bridge.obstacle.as_ref()?))
}

/// The warnings of the anchor, the bridge and the wallet, which come as text without a kind.
fn general_warnings(survey: &Survey) -> impl Iterator<Item = Notice> {
    let anchor = survey.anchor.iter().flat_map(|it| &it.warnings).map(|it| (Anchor, it));
    let bridge = survey.bridge.iter().flat_map(|it| &it.status.warnings).map(|it| (Bridge, it));
    let wallet = survey.wallet.iter().flatten().map(|it| (Node, it));
    let warnings = anchor.chain(bridge).chain(wallet).map(|(service, cause)| {
        let is_restore = cause.starts_with(INCOMPLETE_RESTORE);
        let kind = if is_restore { Kind::RestoreIncomplete } else { Kind::NeedsAttention };
        Notice::new(service, kind, cause)
    });
    let unusable = survey.wallet.as_ref().err();
    unusable.map(|cause| Notice::new(Node, Kind::WalletUnusable, cause)).into_iter().chain(warnings)
}

#[cfg(test)]
pub mod tests {
    use tonic::Status;

    use super::*;
    use crate::survey::Trading;

    pub fn healthy() -> Survey {
        Survey {
            node: Ok(v1::NodeStatus { peers: 1, ..Default::default() }),
            pools: Vec::new(),
            anchor: Ok(AnchorStatus::default()),
            bridge: Ok(Trading::default()),
            wallet: Ok(Vec::new()),
        }
    }

    pub fn stopped<T>(has_run: bool) -> Result<T, ServiceError> {
        Err(ServiceError::Stopped {
            has_run,
            has_swaps: false,
            status: Status::unavailable("gone"),
        })
    }

    fn hung<T>() -> Result<T, ServiceError> {
        Err(ServiceError::Failing(Status::deadline_exceeded("silent")))
    }

    fn listed(survey: &Survey) -> Vec<String> {
        let line = |it: Notice| format!("{} {} {}", it.service, it.kind.severity().name(), it.name);
        notices(survey).into_iter().map(line).collect()
    }

    #[test]
    fn a_stopped_or_hung_node_or_bridge_is_an_alarm() {
        assert!(listed(&healthy()).is_empty());
        for node in [stopped(true), hung()] {
            assert_eq!(listed(&Survey { node, ..healthy() }), ["node alarm unreachable"]);
        }
        for bridge in [stopped(true), hung()] {
            assert_eq!(listed(&Survey { bridge, ..healthy() }), ["bridge alarm unreachable"]);
        }
    }

    #[test]
    fn a_service_that_the_participant_does_not_run_is_no_alarm() {
        let never_started = Survey { bridge: stopped(false), ..healthy() };
        assert_eq!(listed(&never_started), ["bridge warning unreachable"]);
        let (anchor, bridge) = (Err(ServiceError::Absent), Err(ServiceError::Absent));
        assert!(listed(&Survey { anchor, bridge, ..healthy() }).is_empty());
    }

    #[test]
    fn a_participant_that_is_shut_down_has_one_alarm_and_a_new_one_none() {
        let kinds = |has_run| {
            let (node, anchor, bridge) = (stopped(has_run), stopped(has_run), stopped(has_run));
            let survey = Survey { node, anchor, bridge, ..healthy() };
            Vec::from_iter(notices(&survey).iter().map(|notice| notice.kind))
        };
        assert_eq!(kinds(true), [Kind::Stopped, Kind::Inactive, Kind::Inactive]);
        assert_eq!(kinds(false), [Kind::Inactive; 3]);
    }

    #[test]
    fn a_bridge_with_swaps_is_an_alarm_even_when_shut_down_or_just_restored() {
        for has_run in [true, false] {
            let status = Status::unavailable("gone");
            let bridge = Err(ServiceError::Stopped { has_run, has_swaps: true, status });
            let (node, anchor) = (stopped(has_run), stopped(has_run));
            let listed = listed(&Survey { node, anchor, bridge, ..healthy() });
            assert!(listed.contains(&"bridge alarm unreachable".into()), "{listed:?}");
        }
    }

    #[test]
    fn a_running_bridge_needs_its_node_even_if_that_has_never_run() {
        let survey = Survey { node: stopped(false), ..healthy() };
        assert_eq!(listed(&survey), ["node alarm unreachable"]);
    }

    #[test]
    fn alarms_come_before_warnings() {
        let bridge = Ok(Trading {
            open: vec![v1::Swap { problem: Some("no fee".into()), ..Default::default() }],
            recent: vec![v1::Swap { state: v1::SwapState::Lost.into(), ..Default::default() }],
            ..Trading::default()
        });
        let node = Err(ServiceError::OtherNetwork(Box::default()));
        let expected = [
            "node alarm other_network",
            "bridge alarm swap_lost",
            "anchor warning unreachable",
            "bridge warning swap_problem",
        ];
        assert_eq!(listed(&Survey { node, anchor: stopped(true), bridge, ..healthy() }), expected);
    }

    #[test]
    fn a_newer_node_keeps_its_own_names_and_severities() {
        let raised = |kind: &str| v1::Notice { kind: kind.into(), message: String::new() };
        let mut survey = healthy();
        let node = survey.node.as_mut().unwrap();
        node.alarms = vec![raised("novel"), raised("key_expiring")];
        node.warnings = vec![raised("key_expiring")];
        let expected = ["node alarm novel", "node alarm key_expiring", "node warning key_expiring"];
        assert_eq!(listed(&survey), expected);
        assert_eq!(notices(&survey)[2].kind, Kind::KeyExpiring);
    }

    #[test]
    fn warnings_and_a_wallet_that_cannot_be_read_are_shown() {
        let anchor = Ok(AnchorStatus {
            posting_obstacle: Some("pruned".into()),
            posting_obstacle_lasts: true,
            warnings: vec!["no estimate".into()],
            ..Default::default()
        });
        let warnings = vec![format!("{INCOMPLETE_RESTORE}: why")];
        let status = v1::BridgeStatus { warnings, ..Default::default() };
        let survey =
            Survey { anchor, bridge: Ok(Trading { status, ..Trading::default() }), ..healthy() };
        let kinds = Vec::from_iter(notices(&survey).iter().map(|notice| notice.kind));
        assert_eq!(kinds, [Kind::NotPosting, Kind::NeedsAttention, Kind::RestoreIncomplete]);
    }

    #[test]
    fn an_empty_anchor_is_noticed_only_if_it_once_had_funds() {
        for (fees_paid_sats, expected) in [(0, vec![]), (1, vec!["anchor warning not_posting"])] {
            let anchor = Ok(AnchorStatus {
                funds: Some(v1::AnchorFunds { fees_paid_sats, ..Default::default() }),
                posting_obstacle: Some("no funds".into()),
                ..Default::default()
            });
            assert_eq!(listed(&Survey { anchor, ..healthy() }), expected);
        }
    }
}
