//! The result of a check.

use serde::Serialize;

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
