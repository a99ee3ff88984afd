//! The services' statuses in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;

use pulsar_consensus::{Amount, Network};
use pulsar_health::{Survey, Trading, notices};
use pulsar_proto::v1;

use crate::format::share;
use crate::services::{edition, history_from};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A service that does not answer has no metrics except `pulsar_up` and a notice.
pub fn render(network: &Network, survey: &Survey) -> String {
    let mut out = Gauges::default();
    for (service, failure) in survey.services() {
        let labels = [("service", service.name())];
        out.labelled("up", "Whether the service answers.", &labels, u8::from(failure.is_none()));
    }
    let notices = notices(survey);
    let mut counts = BTreeMap::new();
    for notice in &notices {
        let key = (notice.service.name(), notice.kind.severity().name(), notice.name.as_str());
        *counts.entry(key).or_insert(0) += 1;
    }
    for ((service, severity, kind), count) in counts {
        let labels = [("service", service), ("severity", severity), ("kind", kind)];
        out.labelled("notices", "Alarms and warnings that stand now.", &labels, count);
    }
    if let Some(status) = survey.node_reply() {
        node(&mut out, network, status);
        survey.pools.iter().for_each(|local| pool(&mut out, local, status.time));
    }
    if let Ok(status) = &survey.anchor {
        anchor(&mut out, status);
    }
    if let Ok(trading) = &survey.bridge {
        bridge(&mut out, trading);
    }
    out.0.into_values().collect()
}

fn node(out: &mut Gauges, network: &Network, status: &v1::NodeStatus) {
    let labels = [
        ("network", &*status.network),
        ("genesis_id", &status.genesis_id),
        ("version", &status.version),
    ];
    out.labelled("node_info", "The node's network and software.", &labels, 1);
    let (height, slot) = status.tip.as_ref().map_or((0, 0), |tip| (tip.height, tip.slot));
    let age = |slot| status.time.saturating_sub(slot);
    out.set("node_height", "The tip's height.", height);
    out.set("node_final_height", "The last final block.", status.final_height);
    out.set("node_firm_height", "The last firm block.", status.firm_height);
    out.set("node_epoch", "The next block's epoch.", status.epoch);
    out.set("node_tip_age_seconds", "Since the tip's slot.", age(slot));
    let spacing = network.parameters().block_spacing;
    out.set("node_block_spacing_seconds", "The target time between blocks.", spacing);
    let stake = Amount(status.effective_atoms);
    out.set("node_effective_stake_coins", "The stake that may lead the next block.", stake);
    out.set("node_peers", "Connected peers.", status.peers);
    let behind = status.sync.map_or(0, |sync| sync.target_height.saturating_sub(height));
    out.set("node_blocks_behind", "Blocks left to fetch in a sync.", behind);
    out.set("node_mempool_transactions", "Waiting transactions.", status.mempool_transactions);
    out.set("node_mempool_bytes", "The mempool's size.", status.mempool_bytes);
    out.set("node_edition", "The edition of the rules for the next block.", edition(status));
    out.set("node_history_from", "The lowest block that the node has.", history_from(status));
    join(out, status.join.as_ref());

    let Some(bitcoin) = &status.bitcoin else { return };
    out.set("node_bitcoin_height", "The tip of the node's view of Bitcoin.", bitcoin.height);
    let synced = u8::from(status.bitcoin_synced);
    out.set("node_bitcoin_synced", "Whether that view is known to be current.", synced);
    let anchored = status.last_checkpoint.as_ref().and_then(|checkpoint| checkpoint.slot);
    let lapse = age(anchored.unwrap_or(network.file().genesis_time));
    out.set("node_checkpoint_age_seconds", "The age of the last checkpointed block.", lapse);
    let unresolved = status.unresolved_checkpoints;
    out.set("node_unresolved_checkpoints", "Checkpoints of blocks that are missing.", unresolved);
    out.set("node_waiting_blocks", "Blocks that wait for their reference.", status.waiting_blocks);
    let help = "Bitcoin blocks whose checkpoints come from peers.";
    out.set("node_bitcoin_blocks_from_peers", help, status.bitcoin_blocks_from_peers);
}

/// All three are 0 unless the node joins from a snapshot.
fn join(out: &mut Gauges, progress: Option<&v1::JoinProgress>) {
    let v1::JoinProgress { stage, done, total, seconds_left } =
        progress.cloned().unwrap_or_default();
    let stage = ["headers", "state", "blocks"].iter().position(|name| *name == stage);
    let stage = stage.map_or(0, |index| index + 1);
    out.set("node_join_stage", "1 for headers, 2 for the state and 3 for blocks.", stage);
    out.set("node_join_done_ratio", "How much of that stage is done.", share(done, total) / 100.0);
    out.set("node_join_left_seconds", "Until that stage ends.", seconds_left.unwrap_or(0));
}

fn pool(out: &mut Gauges, pool: &v1::LocalPool, now: u64) {
    let labels = [("pool", &*pool.pool)];
    let able = u8::from(pool.problem.is_none());
    out.labelled("pool_can_sign", "Whether the pool's keys are in order.", &labels, able);
    let left = pool.key_expires.saturating_sub(now);
    out.labelled("pool_key_left_seconds", "Until its KES key expires.", &labels, left);
    out.labelled("pool_blocks_won", "Its blocks in this epoch.", &labels, pool.blocks_won);
    let help = "Its stake's share of this epoch so far.";
    out.labelled("pool_blocks_expected", help, &labels, pool.blocks_expected);
}

fn anchor(out: &mut Gauges, status: &v1::AnchorStatus) {
    let following = u8::from(status.following_obstacle.is_none());
    out.set("anchor_following", "Whether Bitcoin's blocks reach the node.", following);
    let pending = u8::from(status.pending.is_some());
    out.set("anchor_pending", "Whether a checkpoint of ours is unconfirmed.", pending);
    let Some(funds) = status.funds.as_ref().filter(|_| status.is_funded()) else { return };
    out.set("anchor_balance_sats", "What is left for fees.", funds.balance_sats);
    out.set("anchor_fees_paid_sats", "Confirmed fees, ever.", funds.fees_paid_sats);
    out.set("anchor_fees_today_sats", "Fees of the last 24 hours.", funds.fees_paid_today_sats);
    out.set("anchor_daily_budget_sats", "The most that those may be.", funds.daily_budget_sats);
    let left = funds.days_left.saturating_mul(86_400);
    out.set("anchor_funds_left_seconds", "How long the balance lasts at today's rate.", left);
}

fn bridge(out: &mut Gauges, Trading { status, market, .. }: &Trading) {
    out.set("bridge_ready", "Whether a swap can start.", u8::from(status.obstacle.is_none()));
    out.set("bridge_open_swaps", "Swaps that have not ended.", status.open_swaps);
    let Some(settings) = &market.settings else { return };
    out.set("maker_open", "Whether the market is open.", u8::from(settings.open()));
    out.set("maker_open_sats", "What the maker's open swaps are worth.", market.open_sats);
    out.set("maker_max_open_sats", "The most that they may be worth.", settings.max_open_sats());
    let stale = u8::from(market.price_stale);
    out.set("maker_price_stale", "Whether the price is too old to quote.", stale);
    // A bridge of the first release has no such cap, and does not count its losses.
    let Some(cap) = market.max_daily_loss_sats else { return };
    let help = "What a day's failed swaps have cost, and the open ones may cost.";
    out.set("maker_daily_loss_sats", help, market.daily_loss_sats);
    out.set("maker_max_daily_loss_sats", "The most that this may be.", cap);
}

/// The text of each metric, by name. Nothing is a counter, since a reorg can lower any of them.
#[derive(Default)]
struct Gauges(BTreeMap<&'static str, String>);

impl Gauges {
    fn set(&mut self, name: &'static str, help: &str, value: impl Display) {
        self.labelled(name, help, &[], value);
    }

    fn labelled(
        &mut self,
        name: &'static str,
        help: &str,
        labels: &[(&str, &str)],
        value: impl Display,
    ) {
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
        let pairs: Vec<_> =
            labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        let labels =
            if pairs.is_empty() { String::new() } else { format!("{{{}}}", pairs.join(",")) };
        let heading = || format!("# HELP pulsar_{name} {help}\n# TYPE pulsar_{name} gauge\n");
        *self.0.entry(name).or_insert_with(heading) += &format!("pulsar_{name}{labels} {value}\n");
    }
}

#[cfg(test)]
mod tests {
    use pulsar_health::ServiceError;

    use super::*;
    use crate::layout::tests::network;
    use crate::pages::alarms::tests::healthy;

    #[test]
    fn a_label_cannot_break_out_and_no_series_is_repeated() {
        let network = network("one");
        let mut survey = healthy();
        let status = survey.node.as_mut().unwrap();
        status.network = "a\"} 1\nforged\\".into();
        status.warnings = vec![v1::Notice { kind: "key_expiring".into(), message: "".into() }; 2];
        let text = render(&network, &survey);
        assert!(
            text.contains(r#"pulsar_node_info{network="a\"} 1\nforged\\",genesis_id="#),
            "{text}"
        );
        assert!(text.lines().all(|line| line.starts_with("# ") || line.starts_with("pulsar_")));
        let notice = r#"pulsar_notices{service="node",severity="warning",kind="key_expiring"} 2"#;
        assert!(text.contains(notice), "{text}");
        assert_eq!(text.matches("# TYPE pulsar_up gauge").count(), 1);
    }

    #[test]
    fn a_join_has_figures_only_while_it_lasts() {
        let mut survey = healthy();
        assert!(render(&network("one"), &survey).contains("node_join_stage 0\n"));
        let stage = "state".into();
        let progress = v1::JoinProgress { stage, done: 5, total: 20, seconds_left: Some(60) };
        survey.node.as_mut().unwrap().join = Some(progress);
        let text = render(&network("one"), &survey);
        for sample in ["join_stage 2\n", "join_done_ratio 0.25\n", "join_left_seconds 60\n"] {
            assert!(text.contains(sample), "{text}");
        }
    }

    #[test]
    fn a_service_that_is_down_has_no_figures_and_an_absent_one_no_gauge() {
        let node = Err(ServiceError::Failing(tonic::Status::unavailable("gone")));
        let (anchor, bridge) = (Err(ServiceError::Absent), Err(ServiceError::Absent));
        let survey = Survey { node, anchor, bridge, ..healthy() };
        let text = render(&network("one"), &survey);
        let samples: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
        let notice = r#"pulsar_notices{service="node",severity="alarm",kind="unreachable"} 1"#;
        assert_eq!(samples, [notice, r#"pulsar_up{service="node"} 0"#]);
    }
}
