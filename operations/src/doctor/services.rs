//! What the services themselves report: their funds, alarms and warnings.

use pulsar_consensus::Amount;
use pulsar_health::{Kind, Problem, Severity, Survey, problems};

use super::bitcoin::{self, Examination};
use super::check::{Check, Finding, Subject, or_else};

/// An anchor should be topped up with this many days of funds left.
const LOW_FUNDS_DAYS: u64 = 14;

pub fn funds(survey: &Survey, coins: Option<Amount>) -> Vec<Finding> {
    let anchor = survey.anchor.as_ref().ok().map(|anchor| match &anchor.funds {
        None => Finding::Fine("the anchor has no key, and only watches".into()),
        Some(funds) if funds.days_left < LOW_FUNDS_DAYS => Finding::Warning(format!(
            "the anchor can pay for {} days of checkpoints; unless others post them, send BTC to {}",
            funds.days_left, funds.address
        )),
        Some(funds) => Finding::Fine(format!("the anchor has funds for {} days", funds.days_left)),
    });
    let wallet = coins.map(|coins| {
        if coins == Amount::ZERO && !survey.pools.is_empty() {
            let remedy = "pay some to `pulsar wallet address`";
            Finding::Warning(format!("the wallet has no coins for a pool's fees; {remedy}"))
        } else {
            Finding::Fine(format!("the wallet has {coins} coins"))
        }
    });
    let findings = Vec::from_iter(anchor.into_iter().chain(wallet));
    or_else(findings, Finding::Warning("not checked; that needs the services running".into()))
}

/// Every alarm, and every warning whose cause no `earlier` check has reported.
pub fn check(subject: &Subject<'_>, bitcoind: &Examination, earlier: &[Check]) -> Vec<Finding> {
    let funds = subject.survey.anchor.as_ref().ok().and_then(|anchor| anchor.funds.as_ref());
    let low_funds = funds.filter(|funds| funds.days_left < LOW_FUNDS_DAYS);
    let is_known = |problem: &Problem| {
        let of_keys = problem.kind == Kind::PoolCannotSign && subject.config.remote.node.is_none();
        let of_funds = low_funds.is_some_and(|funds| problem.cause.ends_with(&funds.address));
        let has_failed = earlier.iter().any(|check| {
            matches!(&check.finding, Finding::Failed(message)
                if message.contains(&problem.cause) || problem.cause.contains(message))
        });
        problem.severity != Severity::Alarm
            && (has_failed || of_keys || of_funds || bitcoin::explains(bitcoind, problem))
    };
    let (known, others): (Vec<_>, Vec<_>) =
        problems(&subject.survey).into_iter().partition(is_known);
    let findings = others.into_iter().map(|problem| match problem.severity {
        Severity::Alarm | Severity::Fault => Finding::Failed(problem.to_string()),
        Severity::Warning => Finding::Warning(problem.to_string()),
    });
    let all_else = if known.is_empty() { "no alarm or warning" } else { "only what is said above" };
    or_else(findings.collect(), Finding::Fine(format!("all answer, with {all_else}")))
}
