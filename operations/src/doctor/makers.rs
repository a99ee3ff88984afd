//! The makers that the participant would ask, and its own settings as one.

use super::check::{Finding, Subject, or_else};
use crate::addresses::bad_makers;
use crate::config::CONFIG_FILE;
use crate::participant::NETWORK_FILE;

/// No maker is asked, and `price_command` is not run: it could do anything, and here it would not
/// have the bridge's environment. A running bridge reports its failures.
pub fn check(Subject { config, network, .. }: &Subject<'_>) -> Vec<Finding> {
    let failed = |mistake| Finding::Failed(format!("{NETWORK_FILE}: {mistake}"));
    let mut findings = Vec::from_iter(bad_makers(network).map(failed));
    if config.bridge.price_command.is_some() && config.bridge.maker_listen.is_none() {
        findings.push(Finding::Warning(format!(
            "bridge.price_command is set, but no taker can reach this bridge; set \
             bridge.maker_listen in {CONFIG_FILE}"
        )));
    }
    let known = config.bridge.known_makers(network).len();
    or_else(findings, Finding::Fine(format!("{known} to ask for quotes")))
}
