//! What the operator should know: alarms, when money is at risk, and warnings.

use std::sync::Arc;
use std::time::Duration;

use pulsar_consensus::{KNOWN_RULES, StorageError};
use pulsar_proto::v1::Notice;

use crate::chain::{ChainView, Feed, PendingHistory};
use crate::handle::NodeHandle;
use crate::join::can_check_from_genesis;
use crate::keys::CERTIFY;
use crate::producer::task::ProducerTask;
use crate::producer::{Idle, Moment, Producer};

/// A change that holds the writer for longer than this raises an alarm.
pub(crate) const STUCK_AFTER: Duration = Duration::from_secs(60);

/// How often the log is brought up to date.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// Logs each notice once, when it first appears. It also retries the key files that have failed,
/// but only those whose fault it has seen, so that even a brief one reaches the log.
pub(crate) async fn log(node: &NodeHandle, producer: &Arc<ProducerTask>) {
    let mut logged = Vec::new();
    loop {
        let current = producer.read(|producer, view, moment| {
            let warnings = warnings(&view.chain, producer, moment)?;
            Ok((alarms(&view.chain), warnings, producer.failed_pools()))
        });
        if let Ok((mut alarms, mut warnings, failed_pools)) = current.await {
            producer.retry_files(failed_pools);
            alarms.extend(stuck_writer(node));
            warnings.extend(node.report.lock().warnings.clone());
            for alarm in alarms.iter().filter(|alarm| !logged.contains(*alarm)) {
                tracing::error!(alarm.kind, "{}", alarm.message);
            }
            for warning in warnings.iter().filter(|warning| !logged.contains(*warning)) {
                tracing::warn!(warning.kind, "{}", warning.message);
            }
            logged = [alarms, warnings].concat();
        }
        tokio::time::sleep(LOG_INTERVAL).await;
    }
}

pub(crate) fn notice(kind: &str, message: impl ToString) -> Notice {
    Notice { kind: kind.into(), message: message.to_string() }
}

/// Readers do not wait for the writer, so without this alarm a node whose writer hangs would look
/// healthy, on a view that grows ever older.
pub(crate) fn stuck_writer(node: &NodeHandle) -> Option<Notice> {
    let since = (*node.busy_since.lock())?;
    (since.elapsed() > STUCK_AFTER).then(|| {
        let message = format!(
            "one change has kept the node busy for over {} seconds, so what it reports may be out \
             of date; unless it is in a long reorg, check its disk",
            STUCK_AFTER.as_secs()
        );
        notice("node_stuck", message)
    })
}

pub(crate) fn alarms(chain: &ChainView) -> Vec<Notice> {
    let mut alarms = Vec::new();
    if let Some(height) = chain.lost_reference() {
        let message = format!(
            "final block {height} references a Bitcoin block that has left the best chain, so the \
             node stands still; wait for Bitcoin to return, or run `pulsar node rewind`"
        );
        alarms.push(notice("final_reference_lost", message));
    }
    if chain.pin_conflict() {
        let message = "another history is pinned ahead of blocks that this node saw being made; \
             it keeps its own; find out which the network follows, and set a hard checkpoint on it";
        alarms.push(notice("pin_conflict", message));
    }
    let checkpointed = chain.pending_history().filter(|history| history.is_checkpointed);
    let loading = chain.loading_from().filter(|&fork| fork < chain.final_height());
    if let Some(height) = chain.broken_checkpoint().filter(|_| loading.is_none()) {
        let remedy = if can_check_from_genesis(chain.network()) {
            "it waits for peers to offer the right one from a snapshot"
        } else {
            "add a hard checkpoint at or above edition 2's first commitment, or else stop the node \
             and delete its `chain` and `chain-b` folders to sync anew"
        };
        let message = format!(
            "this node's chain breaks the hard checkpoint at block {height}, where it is pruned; \
             {remedy}"
        );
        alarms.push(notice("checkpointed_history_pending", message));
    } else if let Some(fork) = checkpointed.map(|history| history.fork).or(loading) {
        let message = format!(
            "a checkpoint favours another history, which the node is still validating; trust no \
             block above {fork} until this alarm ends, which needs no action"
        );
        alarms.push(notice("checkpointed_history_pending", message));
    }
    if let Some(fork) = chain.unsettled_fork() {
        let message = format!(
            "a rival history forks after block {fork}, and this node has the checkpoints of that \
             time only from peers, who can leave some out; attach a Bitcoin Core that has the old \
             blocks, or set a hard checkpoint above block {fork} on the network's history"
        );
        alarms.push(notice("unsettled_rival", message));
    }
    let edition = chain.network().rules_at(chain.tip().next_height()).edition;
    if edition > KNOWN_RULES {
        let message = format!("the next block needs rules {edition}; upgrade pulsar");
        alarms.push(notice("unknown_rules", message));
    }
    alarms
}

pub(crate) fn warnings(
    chain: &ChainView,
    producer: &Producer,
    moment: Moment,
) -> Result<Vec<Notice>, StorageError> {
    let (file, mut warnings) = (chain.network().file(), Vec::new());
    if chain.bitcoin().feed != Feed::Synced {
        let message = "the view of Bitcoin may be behind; check the anchor and Bitcoin Core";
        warnings.push(notice("bitcoin_behind", message));
    } else if file.bitcoin.is_some() && chain.loading_from().is_none() {
        // The lapse is counted from the block's slot, because a recent checkpoint of an old block
        // protects no recent block.
        let anchored = chain.active_checkpoints().find(|c| c.counts).and_then(|c| c.entry);
        let last = anchored.map_or(file.genesis_time, |entry| entry.slot);
        let lapse = moment.slot.saturating_sub(last);
        if lapse > pulsar_calc::lapse_warning(chain.network(), chain.tip().height) {
            let hours = lapse / 3_600;
            let message =
                format!("no block of the last {hours} hours has a checkpoint; fund an anchor");
            warnings.push(notice("anchoring_lapsed", message));
        }
    }
    if let Some(PendingHistory { fork, is_checkpointed: false }) = chain.pending_history() {
        let message = format!(
            "a peer has sent another history from block {fork} on; the node keeps its own while it \
             validates that one"
        );
        warnings.push(notice("rival_history_pending", message));
    }
    let mut upgrades =
        file.upgrades.iter().filter(|upgrade| upgrade.height > chain.tip().next_height());
    if let Some(upgrade) = upgrades.find(|upgrade| upgrade.rules > KNOWN_RULES) {
        let message = format!("upgrade pulsar before block {}", upgrade.height);
        warnings.push(notice("upgrade_needed", message));
    }

    let pools = producer.report(chain.state(), moment.slot)?;
    if let Some(pause) = producer.pause(chain, moment).filter(|_| !pools.is_empty()) {
        warnings.push(notice("production_paused", pause));
    }
    for report in pools {
        if let Some(problem) = report.problem {
            warnings.push(notice("pool_cannot_sign", Idle::Pool(report.pool, problem)));
        } else if report.expires_soon {
            let days = report.key_expires.saturating_sub(moment.slot).div_ceil(86_400);
            let message = format!(
                "the KES key of pool {} expires in {days} days or less; {CERTIFY}",
                report.pool
            );
            warnings.push(notice("key_expiring", message));
        }
    }
    Ok(warnings)
}
