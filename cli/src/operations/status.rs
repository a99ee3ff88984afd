//! `pulsar status`: a participant on one screen.

use anyhow::Result;
use pulsar_consensus::Amount;
use pulsar_proto::v1;
use serde_json::{Value, json};

use super::survey::{Silence, Survey};
use super::warnings;
use crate::context::Context;
use crate::report::{Report, date, wide};
use crate::service::Service::{self, Anchor, Bridge, Node};

/// The text shows this many pools, alarms and warnings each. JSON has them all.
const MAX_LINES: usize = 4;

pub async fn run(context: &Context) -> Result<Report> {
    context.config()?;
    let network = context.network()?;
    let (name, survey) = (&network.file().name, Survey::take(context, &network).await);
    Ok(Report::from(value(name, &survey)).text(Report::from(screen(name, &survey)).to_text()))
}

fn state(survey: &Survey, service: Service) -> Option<&'static str> {
    match survey.silence(service) {
        None => Some("running"),
        Some(Silence::Stopped) => Some("stopped"),
        Some(Silence::Failing(_)) => Some("failing"),
        Some(Silence::Unneeded) => None,
    }
}

fn value(network: &str, survey: &Survey) -> Value {
    let node = survey.node.as_ref().ok();
    let funds = survey.anchor.as_ref().ok().and_then(|anchor| anchor.funds.as_ref());
    let pool = |pool: &v1::LocalPool| json!({"pool": pool.pool, "problem": pool.problem});
    json!({
        "network": network,
        "services": {
            "node": state(survey, Node),
            "anchor": state(survey, Anchor),
            "bridge": state(survey, Bridge),
        },
        "height": node.and_then(|node| Some(node.tip.as_ref()?.height)),
        "final_height": node.map(|node| node.final_height),
        "peers": node.map(|node| node.peers),
        "bitcoin_height": node.and_then(|node| Some(node.bitcoin.as_ref()?.height)),
        "checkpoint_height": node.and_then(|node| Some(node.last_checkpoint.as_ref()?.height)),
        "pools": survey.pools.iter().map(pool).collect::<Value>(),
        "atoms": survey.coins.map(|coins| wide(coins.0)),
        "sats": survey.sats.map(wide),
        "anchor_sats": funds.map(|funds| wide(funds.balance_sats)),
        "open_swaps": survey.bridge.as_ref().ok().map(|bridge| bridge.open_swaps),
        "alarms": survey.alarms(),
        "warnings": warning_lines(survey),
    })
}

fn screen(network: &str, survey: &Survey) -> Value {
    let node = survey.node.as_ref().ok();
    let services = [Node, Anchor, Bridge]
        .into_iter()
        .filter_map(|service| Some(format!("{service} {}", state(survey, service)?)));
    let coins = survey.coins.map(|coins| format!("{coins} coins"));
    let wallet = Vec::from_iter(coins.into_iter().chain(survey.sats.map(btc)));
    json!({
        "network": network,
        "services": Vec::from_iter(services).join(", "),
        "chain": node.and_then(chain),
        "peers": node.map(|node| node.peers),
        "mempool": node.map(|node| format!("{} transactions", node.mempool_transactions)),
        "bitcoin": node.and_then(bitcoin),
        "pools": node.map(|_| shortened(survey.pools.iter().map(pool).collect(), "pool status")),
        "wallet": (!wallet.is_empty()).then(|| wallet.join(", ")),
        "anchor": survey.anchor.as_ref().ok().map(anchor),
        "swaps": survey.bridge.as_ref().ok().map(|bridge| format!("{} open", bridge.open_swaps)),
        "alarms": shortened(survey.alarms(), "doctor"),
        "warnings": shortened(warning_lines(survey), "doctor"),
    })
}

fn warning_lines(survey: &Survey) -> Vec<String> {
    warnings::gather(survey).iter().map(ToString::to_string).collect()
}

fn shortened(mut lines: Vec<String>, command: &str) -> Vec<String> {
    if lines.len() > MAX_LINES {
        let more = lines.split_off(MAX_LINES - 1).len();
        lines.push(format!("and {more} more; see `pulsar {command}`"));
    }
    lines
}

fn chain(node: &v1::NodeStatus) -> Option<String> {
    let tip = node.tip.as_ref()?;
    let pace = match &node.sync {
        Some(sync) => format!("syncing to {}", sync.target_height),
        None => format!("made {} ago", span(node.time.saturating_sub(tip.slot))),
    };
    Some(format!("block {}, {pace}; final {}; epoch {}", tip.height, node.final_height, node.epoch))
}

fn bitcoin(node: &v1::NodeStatus) -> Option<String> {
    let checkpoint = node.last_checkpoint.as_ref().map_or("no checkpoint yet".into(), |last| {
        let age = span(node.time.saturating_sub(last.bitcoin_time));
        format!("Pulsar block {} checkpointed {age} ago", last.height)
    });
    Some(format!("block {}; {checkpoint}", node.bitcoin.as_ref()?.height))
}

fn pool(pool: &v1::LocalPool) -> String {
    let standing = if pool.problem.is_some() {
        "cannot sign".into()
    } else {
        let (won, expected) = (pool.blocks_won, pool.blocks_expected);
        format!("{won} blocks, {expected:.1} expected; key until {:.10}", date(pool.key_expires))
    };
    format!("{:.8}: {standing}", pool.pool)
}

fn anchor(anchor: &v1::AnchorStatus) -> String {
    let Some(funds) = anchor.funds.as_ref().filter(|funds| funds.balance_sats > 0) else {
        return "only watching, without funds".into();
    };
    let pending = if anchor.pending.is_some() { "; a checkpoint is pending" } else { "" };
    format!("{}, enough for {} days{pending}", btc(funds.balance_sats), funds.days_left)
}

/// A bitcoin has as many sats as a coin has atoms.
fn btc(sats: u64) -> String {
    format!("{} BTC", Amount(sats))
}

fn span(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7_200 => format!("{} min", seconds / 60),
        7_200..172_800 => format!("{} h", seconds / 3_600),
        _ => format!("{} days", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_pools_and_problems_fits_a_screen() {
        let notice = |n| v1::Notice { kind: "kind".into(), message: format!("trouble {n}") };
        let notices = Vec::from_iter((0..30).map(notice));
        let node = v1::NodeStatus {
            tip: Some(v1::Header::default()),
            bitcoin: Some(v1::BitcoinRef::default()),
            alarms: notices.clone(),
            warnings: notices,
            ..Default::default()
        };
        let survey = Survey {
            open_swaps: Vec::new(),
            recent_swaps: Vec::new(),
            node: Ok(node),
            anchor: Ok(Default::default()),
            bridge: Ok(Default::default()),
            pools: vec![Default::default(); 30],
            coins: Some(Amount(1)),
            sats: Some(1),
            wallet: Ok(Vec::new()),
        };
        let text = Report::from(screen("net", &survey)).to_text();
        assert!(text.lines().count() < 24 && text.contains("and 27 more"), "{text}");
    }
}
