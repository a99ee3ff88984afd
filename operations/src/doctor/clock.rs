//! Checks the clock without asking a time server: against the tips of both chains, and against the
//! clocks of Bitcoin Core's peers.

use super::bitcoin::BitcoinCore;
use super::check::{Finding, Subject};
use crate::text::date;

const REMEDY: &str = "keep the clock set with NTP, as by `timedatectl set-ntp true`";

/// How far ahead of the true time Bitcoin lets a block be dated.
const BITCOIN_LEAD: u64 = 2 * 60 * 60;

/// Without a block for this many spacings, either the chain has stopped or the clock is fast.
const STALL_SPACINGS: u64 = 20;

pub fn check(subject: &Subject<'_>, core: Option<&BitcoinCore>) -> Finding {
    let Subject { network, now, .. } = subject;
    let node = subject.survey.node.as_ref().ok();
    let tip = node.and_then(|node| node.tip.as_ref());
    let newest = tip.map_or(network.file().genesis_time, |tip| tip.slot);
    let peers = core
        .and_then(|core| core.network_info.as_ref())
        .filter(|network_info| network_info.connections_out > 0);
    let offset = peers.map(|network_info| network_info.timeoffset.unsigned_abs());
    let stall = STALL_SPACINGS.saturating_mul(network.parameters().block_spacing);
    let is_synced = node.is_some_and(|node| node.sync.is_none());

    let shown = date(*now);
    if tip.is_some_and(|tip| tip.height > 0) && network.is_early(newest, *now) {
        Finding::Failed(format!("it shows {shown}, before the last Pulsar block; {REMEDY}"))
    } else if core.is_some_and(|core| core.tip_time > now.saturating_add(BITCOIN_LEAD)) {
        Finding::Failed(format!("it shows {shown}, hours before the last Bitcoin block; {REMEDY}"))
    } else if let Some(offset) = offset.filter(|&offset| offset > network.parameters().clock_lead) {
        Finding::Warning(format!("Bitcoin Core's clock is {offset} s from its peers'; {REMEDY}"))
    } else if is_synced && now.saturating_sub(newest) > stall {
        Finding::Warning(format!(
            "it shows {shown}, long after the last Pulsar block; if the chain has not stopped, \
             {REMEDY}"
        ))
    } else if offset.is_some() {
        Finding::Fine(format!("{shown} agrees with Bitcoin Core's peers"))
    } else if tip.is_some() || core.is_some() {
        Finding::Fine(format!("{shown} fits the latest blocks"))
    } else {
        Finding::Warning(format!("it shows {shown}, with nothing to compare it with; {REMEDY}"))
    }
}
