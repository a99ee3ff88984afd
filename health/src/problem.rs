//! Notices merged by their cause.
//!
//! Trouble spreads from Bitcoin Core through the anchor and the node to the bridge, and each of
//! them reports it. Here a cause is listed once, with everything that it stops.

use std::fmt;

use crate::kind::{Kind, Severity};
use crate::notice::{Notice, notices};
use crate::survey::Survey;

const NOT_FOLLOWING: &str = "Bitcoin is not followed";
const NOT_POSTING: &str = "no checkpoint can be posted";
const NOT_SWAPPING: &str = "no swap can start";

/// One cause. It is displayed as one line, which lists its effects first.
#[derive(Debug)]
pub struct Problem {
    /// The kind of the first notice that reported it.
    pub kind: Kind,
    /// The severity of the gravest notice that reported it.
    pub severity: Severity,
    /// The cause and the next step.
    pub cause: String,
    effects: Vec<&'static str>,
    /// The swaps that it holds up.
    swaps: Vec<String>,
}

/// Each cause of the survey's notices once, alarms first. Alarms are never merged.
pub fn problems(survey: &Survey) -> Vec<Problem> {
    let mut notices = notices(survey);
    // That the anchor cannot reach the node is no news if we cannot reach it either.
    notices.retain(|notice| notice.kind != Kind::NodeNotReached || survey.node.is_ok());
    let not_following = notices.iter().find(|notice| effect(notice.kind) == Some(NOT_FOLLOWING));

    let mut problems: Vec<Problem> = Vec::new();
    for notice in &notices {
        let Some(cause) = root_cause(survey, notice, not_following) else { continue };
        let (kind, severity) = (notice.kind, notice.kind.severity());
        let (effects, swaps) = (Vec::from_iter(effect(kind)), Vec::from_iter(notice.swap.clone()));
        // A service that passes on another's error may put words of its own before it.
        let is_same =
            |it: &&mut Problem| it.severity != Severity::Alarm && cause.ends_with(&it.cause);
        if let Some(known) = problems.iter_mut().find(is_same) {
            known.severity = known.severity.min(severity);
            known.effects.extend(effects);
            known.swaps.extend(swaps);
        } else {
            problems.push(Problem { kind, severity, cause: cause.into(), effects, swaps });
        }
    }
    problems
}

/// A service that only waits for another has that one's trouble as its cause. Returns `None` if
/// another problem says all there is to say.
fn root_cause<'a>(
    survey: &Survey,
    notice: &'a Notice,
    not_following: Option<&'a Notice>,
) -> Option<&'a str> {
    let is_explained = match (notice.kind, not_following) {
        (Kind::PostingDelayed | Kind::SwappingDelayed, Some(root)) => return Some(&root.cause),
        (Kind::BitcoinBehind, _) => not_following.is_some() || survey.anchor.is_err(),
        (Kind::PostingDelayed, None) => survey.node.is_err(),
        (Kind::SwappingDelayed, None) => survey.node.as_ref().map_or(true, |node| {
            !node.alarms.is_empty() || (survey.anchor.is_err() && !node.bitcoin_synced)
        }),
        _ => false,
    };
    (!is_explained).then_some(&notice.cause)
}

/// The work that a notice of this kind stops.
fn effect(kind: Kind) -> Option<&'static str> {
    match kind {
        Kind::NotFollowing | Kind::NodeNotReached | Kind::CoreCatchingUp => Some(NOT_FOLLOWING),
        Kind::NotPosting | Kind::PostingDelayed => Some(NOT_POSTING),
        Kind::NotSwapping | Kind::SwappingDelayed => Some(NOT_SWAPPING),
        Kind::WalletUnusable => Some("the wallet cannot pay"),
        _ => None,
    }
}

impl fmt::Display for Problem {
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

#[cfg(test)]
mod tests {
    use pulsar_proto::v1::{self, AnchorStatus};

    use super::*;
    use crate::notice::tests::{healthy, stopped};
    use crate::survey::Trading;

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
            bridge: Ok(Trading {
                status: v1::BridgeStatus {
                    obstacle: Some(swapping.0.into()),
                    obstacle_lasts: swapping.1,
                    ..Default::default()
                },
                ..Trading::default()
            }),
            ..healthy()
        }
    }

    fn said(survey: &Survey) -> Vec<(String, Severity)> {
        problems(survey).iter().map(|problem| (problem.to_string(), problem.severity)).collect()
    }

    #[test]
    fn one_cause_is_one_line_with_all_that_it_stops() {
        let mut survey = survey(Some("down"), ("down", true), ("the wallet: down", true));
        let swap = |id: &str| v1::Swap {
            id: id.into(),
            problem: Some("down".into()),
            ..Default::default()
        };
        survey.bridge.as_mut().unwrap().open = vec![swap("a"), swap("b"), swap("c")];
        let effects = [NOT_FOLLOWING, NOT_POSTING, NOT_SWAPPING].join(", ");
        let line = format!("{effects}, swap a and 2 more cannot move on: down");
        assert_eq!(said(&survey), [(line, Severity::Fault)]);
    }

    #[test]
    fn waiting_for_core_does_not_last_and_hides_no_fault() {
        let wait = AnchorStatus::CORE_CATCHING_UP;
        let survey = survey(Some(wait), ("reading", false), ("damaged", true));
        let expected = [
            (format!("{NOT_FOLLOWING}, {NOT_POSTING}: {wait}"), Severity::Warning),
            (format!("{NOT_SWAPPING}: damaged"), Severity::Fault),
        ];
        assert_eq!(said(&survey), expected);
    }

    #[test]
    fn a_stopped_service_is_not_repeated_by_those_that_miss_it() {
        let silent = AnchorStatus::NODE_SILENT;
        let base = || survey(Some(silent), (silent, false), ("not in step", false));
        for (survey, start) in [
            (Survey { node: stopped(true), ..base() }, "the node is not running"),
            (Survey { anchor: stopped(true), ..base() }, "the anchor is not running"),
        ] {
            let said = said(&survey);
            assert!(matches!(&said[..], [(only, _)] if only.starts_with(start)), "{said:?}");
        }
    }

    #[test]
    fn other_warnings_are_listed_once_each() {
        let mut survey = survey(None, ("budget", false), ("stalled", false));
        survey.anchor.as_mut().unwrap().warnings = vec!["no estimate".into()];
        survey.bridge.as_mut().unwrap().status.warnings =
            vec!["no estimate".into(), "no market".into()];
        let causes = Vec::from_iter(problems(&survey).into_iter().map(|problem| problem.cause));
        assert_eq!(causes, ["behind", "budget", "stalled", "no estimate", "no market"]);
    }
}
