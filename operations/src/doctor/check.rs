//! What every check is given, and what it returns.

use pulsar_consensus::Network;
use pulsar_health::Survey;
use serde::Serialize;

use crate::config::Config;
use crate::participant::Participant;

/// The participant under examination, with its files and its services read once for all checks.
pub struct Subject<'a> {
    pub participant: &'a Participant,
    pub config: Config,
    pub network: Network,
    pub survey: Survey,
    pub now: u64,
}

/// What a check saw and, unless all is well, the next step.
#[derive(Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "result", content = "message", rename_all = "lowercase")]
pub enum Finding {
    /// Nothing needs doing.
    #[serde(rename = "ok")]
    Fine(String),
    /// The participant works, but the operator should know.
    Warning(String),
    /// The operator must act.
    Failed(String),
}

/// Every check has at least one finding, so one that found nothing says so.
pub fn or_else(findings: Vec<Finding>, otherwise: Finding) -> Vec<Finding> {
    if findings.is_empty() { vec![otherwise] } else { findings }
}

/// One finding of one check.
#[derive(Serialize)]
pub struct Check {
    /// The name of the check.
    pub check: &'static str,
    /// What it found.
    #[serde(flatten)]
    pub finding: Finding,
}
