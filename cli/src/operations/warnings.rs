//! What the services ask the operator to look at, with each cause named once.
//!
//! Trouble spreads from Bitcoin Core through the anchor and the node to the bridge, and each of
//! them reports it. Here a cause is listed once, with all that it stops.

use std::fmt;

use pulsar_proto::v1::AnchorStatus;

use super::survey::{Silence, Survey};
use crate::service::Service::{self, Anchor, Bridge, Node};

const NOT_FOLLOWING: &str = "Bitcoin is not followed";
const NOT_POSTING: &str = "no checkpoint can be posted";
const NOT_SWAPPING: &str = "no swap can start";
const NOT_PAYING: &str = "the wallet cannot pay";

/// How a BTC wallet's warning starts while it works on without coins that it probably has.
const INCOMPLETE_RESTORE: &str = "the restore is incomplete";

#[derive(Debug, Default)]
pub struct Warning {
    pub cause: String,
    /// Whether it stops a service's work, or hides coins, until the operator acts.
    pub lasts: bool,
    /// The node's name for it, if it is the node's.
    pub kind: Option<String>,
    effects: Vec<&'static str>,
    /// The swaps that it holds up.
    swaps: Vec<String>,
}

impl Warning {
    fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), ..Self::default() }
    }

    fn stopping(effect: &'static str, cause: &str, lasts: bool) -> Self {
        Self { effects: vec![effect], lasts, ..Self::new(cause) }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let swaps = match self.swaps.as_slice() {
            [] => None,
            [id] => Some(format!("swap {id}")),
            [id, others @ ..] => Some(format!("swap {id} and {} more", others.len())),
        };
        let swaps = swaps.map(|swaps| format!("{swaps} cannot move on"));
        let effects = Vec::from_iter(self.effects.iter().copied().chain(swaps.as_deref()));
        if !effects.is_empty() {
            write!(f, "{}: ", effects.join(", "))?;
        }
        f.write_str(&self.cause)
    }
}

pub fn gather(survey: &Survey) -> Vec<Warning> {
    let mut warnings: Vec<Warning> = Vec::new();
    let all = stopped(survey).chain(of_node(survey)).chain(obstacles(survey)).chain(rest(survey));
    for new in all {
        // A service that passes on another's error may put words of its own before it.
        match warnings.iter_mut().find(|known| new.cause.ends_with(&known.cause)) {
            Some(known) => {
                known.lasts |= new.lasts;
                known.effects.extend(new.effects);
                known.swaps.extend(new.swaps);
            }
            None => warnings.push(new),
        }
    }
    warnings
}

fn stopped(survey: &Survey) -> impl Iterator<Item = Warning> {
    let is_stopped = |service: &Service| matches!(survey.silence(*service), Some(Silence::Stopped));
    [Node, Anchor, Bridge].into_iter().filter(is_stopped).map(|service| {
        let risk = if service == Bridge { ", so no swap is claimed or refunded" } else { "" };
        Warning::new(format!(
            "the {service} is not running{risk}; start it with `pulsar run`, whose log says why \
             if it cannot start"
        ))
    })
}

fn of_node(survey: &Survey) -> impl Iterator<Item = Warning> {
    let anchor_is_at_fault = survey.anchor.is_err() || following_obstacle(survey).is_some();
    survey.node.iter().flat_map(move |node| {
        let notices = node.warnings.iter();
        let notices =
            notices.filter(move |it| !(it.kind == "bitcoin_behind" && anchor_is_at_fault));
        let lonely = "the node has no peer; check node.peers, the boot nodes and the firewall";
        notices
            .map(|it| Warning { kind: Some(it.kind.clone()), ..Warning::new(&it.message) })
            .chain((node.peers == 0).then(|| Warning::new(lonely)))
    })
}

/// Unless it is only that the node is away, which is said elsewhere.
fn following_obstacle(survey: &Survey) -> Option<&str> {
    let cause = survey.anchor.as_ref().ok()?.following_obstacle.as_deref()?;
    let is_echo = survey.node.is_err() && cause.starts_with(AnchorStatus::NODE_SILENT);
    (!is_echo).then_some(cause)
}

/// An obstacle that does not last is only a wait, so trouble further up stands as its cause.
fn obstacles(survey: &Survey) -> Vec<Warning> {
    let following = following_obstacle(survey);
    let obstacle = |effect, cause: &str, lasts: bool, is_explained: bool| match following {
        _ if lasts => Some(Warning::stopping(effect, cause, true)),
        Some(upstream) => Some(Warning::stopping(effect, upstream, false)),
        None => (!is_explained).then(|| Warning::stopping(effect, cause, false)),
    };
    let not_following = following.map(|cause| {
        Warning::stopping(NOT_FOLLOWING, cause, !cause.starts_with(AnchorStatus::CORE_CATCHING_UP))
    });
    let not_posting = survey.anchor.as_ref().ok().and_then(|anchor| {
        let (cause, lasts) = (anchor.posting_fault()?, anchor.posting_obstacle_lasts);
        obstacle(NOT_POSTING, cause, lasts, survey.node.is_err())
    });
    let not_swapping = survey.bridge.as_ref().ok().and_then(|bridge| {
        let is_explained = survey.node.as_ref().map_or(true, |node| {
            !node.alarms.is_empty() || (survey.anchor.is_err() && !node.bitcoin_synced)
        });
        obstacle(NOT_SWAPPING, bridge.obstacle.as_ref()?, bridge.obstacle_lasts, is_explained)
    });
    [not_following, not_posting, not_swapping].into_iter().flatten().collect()
}

fn rest(survey: &Survey) -> impl Iterator<Item = Warning> {
    let anchor = survey.anchor.iter().flat_map(|anchor| &anchor.warnings);
    let bridge = survey.bridge.iter().flat_map(|bridge| &bridge.warnings);
    let swaps = survey.open_swaps.iter().filter_map(|swap| {
        Some(Warning { swaps: vec![swap.id.clone()], ..Warning::new(swap.problem.as_ref()?) })
    });
    let fault = survey.wallet.as_ref().err();
    let fault = fault.map(|cause| Warning::stopping(NOT_PAYING, cause, true));
    let others = anchor.chain(bridge).chain(survey.wallet.iter().flatten());
    let others = others.map(|cause| Warning {
        lasts: cause.starts_with(INCOMPLETE_RESTORE),
        ..Warning::new(cause)
    });
    fault.into_iter().chain(others).chain(swaps)
}

#[cfg(test)]
mod tests {
    use pulsar_proto::v1;

    use super::*;

    /// A participant whose node has lost sight of Bitcoin.
    fn survey(following: Option<&str>, posting: (&str, bool), swapping: (&str, bool)) -> Survey {
        let behind = v1::Notice { kind: "bitcoin_behind".into(), message: "behind".into() };
        Survey {
            node: Ok(v1::NodeStatus { peers: 1, warnings: vec![behind], ..Default::default() }),
            anchor: Ok(AnchorStatus {
                following_obstacle: following.map(Into::into),
                funds: Some(v1::AnchorFunds { balance_sats: 1, ..Default::default() }),
                posting_obstacle: Some(posting.0.into()),
                posting_obstacle_lasts: posting.1,
                ..Default::default()
            }),
            bridge: Ok(v1::BridgeStatus {
                obstacle: Some(swapping.0.into()),
                obstacle_lasts: swapping.1,
                ..Default::default()
            }),
            pools: Vec::new(),
            open_swaps: Vec::new(),
            recent_swaps: Vec::new(),
            coins: None,
            sats: None,
            wallet: Ok(Vec::new()),
        }
    }

    fn said(survey: &Survey) -> Vec<(String, bool)> {
        gather(survey).iter().map(|warning| (warning.to_string(), warning.lasts)).collect()
    }

    #[test]
    fn one_cause_is_one_line_with_all_that_it_stops() {
        let mut survey = survey(Some("down"), ("down", true), ("the wallet: down", true));
        let swap = |id: &str| v1::Swap {
            id: id.into(),
            problem: Some("down".into()),
            ..Default::default()
        };
        survey.open_swaps = vec![swap("a"), swap("b"), swap("c")];
        let effects = [NOT_FOLLOWING, NOT_POSTING, NOT_SWAPPING].join(", ");
        let line = format!("{effects}, swap a and 2 more cannot move on: down");
        assert_eq!(said(&survey), [(line, true)]);
    }

    #[test]
    fn waiting_for_core_does_not_last_and_hides_no_fault() {
        let wait = AnchorStatus::CORE_CATCHING_UP;
        let survey = survey(Some(wait), ("reading", false), ("damaged", true));
        let expected = [
            (format!("{NOT_FOLLOWING}, {NOT_POSTING}: {wait}"), false),
            (format!("{NOT_SWAPPING}: damaged"), true),
        ];
        assert_eq!(said(&survey), expected);
    }

    #[test]
    fn a_stopped_service_is_not_repeated_by_those_that_miss_it() {
        let silent = AnchorStatus::NODE_SILENT;
        let base = || survey(Some(silent), (silent, false), ("not in step", false));
        for (survey, start) in [
            (Survey { node: Err(Silence::Stopped), ..base() }, "the node is not running"),
            (Survey { anchor: Err(Silence::Stopped), ..base() }, "the anchor is not running"),
        ] {
            let said = said(&survey);
            assert!(matches!(&said[..], [(only, false)] if only.starts_with(start)), "{said:?}");
        }
    }

    #[test]
    fn other_warnings_are_listed_once_each() {
        let mut survey = survey(None, ("budget", false), ("stalled", false));
        survey.anchor.as_mut().unwrap().warnings = vec!["no estimate".into()];
        survey.bridge.as_mut().unwrap().warnings = vec!["no estimate".into(), "no market".into()];
        let causes = Vec::from_iter(gather(&survey).into_iter().map(|warning| warning.cause));
        assert_eq!(causes, ["behind", "budget", "stalled", "no estimate", "no market"]);
    }
}
