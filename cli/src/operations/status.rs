//! `pulsar status`: a participant on one screen.

use anyhow::Result;
use pulsar_consensus::Amount;
use pulsar_health::{Service, ServiceError, Severity, Survey, problems};
use pulsar_operations::{Summary, date};
use pulsar_proto::v1;
use serde::Serialize;

use crate::context::Context;
use crate::node::Join;
use crate::report::{Answer, Report, Wide, layout};

/// The text shows this many pools, alarms and warnings each. JSON has them all.
const MAX_LINES: usize = 4;

#[derive(Serialize)]
struct Status<'a> {
    network: &'a str,
    services: States,
    height: Option<u64>,
    final_height: Option<u64>,
    peers: Option<u32>,
    bitcoin_height: Option<u32>,
    checkpoint_height: Option<u64>,
    pools: Vec<Pool<'a>>,
    atoms: Option<Wide>,
    sats: Option<Wide>,
    anchor_sats: Option<Wide>,
    open_swaps: Option<u32>,
    alarms: Vec<String>,
    warnings: Vec<String>,
    edition: Option<u32>,
    history_from: Option<u64>,
    bitcoin_blocks_from_peers: Option<u32>,
    join: Option<Join>,
    /// The text also shows figures that the JSON leaves to `pulsar node status` and its like.
    #[serde(skip)]
    survey: &'a Survey,
}

#[derive(Serialize)]
struct States {
    node: Option<&'static str>,
    anchor: Option<&'static str>,
    bridge: Option<&'static str>,
}

#[derive(Serialize)]
struct Pool<'a> {
    pool: &'a str,
    problem: Option<&'a str>,
}

/// The lines of the text. One that is `None` is left out.
#[derive(Serialize)]
struct Screen<'a> {
    network: &'a str,
    services: String,
    chain: Option<String>,
    history: Option<String>,
    peers: Option<u32>,
    mempool: Option<String>,
    bitcoin: Option<String>,
    pools: Option<Vec<String>>,
    wallet: Option<String>,
    anchor: Option<String>,
    swaps: Option<String>,
    alarms: Vec<String>,
    warnings: Vec<String>,
}

/// Succeeds whatever it finds, so that a script can poll it while the services start.
pub async fn run(context: &Context) -> Result<Report> {
    let Summary { network, survey, coins, sats } = Summary::take(context).await?;
    Report::of(&Status::new(&network.file().name, &survey, coins, sats))
}

impl<'a> Status<'a> {
    fn new(network: &'a str, survey: &'a Survey, coins: Option<Amount>, sats: Option<u64>) -> Self {
        let [node, anchor, bridge] = Service::ALL.map(|service| state(survey, service));
        let (services, node) = (States { node, anchor, bridge }, survey.node.as_ref().ok());
        let funds = survey.anchor.as_ref().ok().and_then(|anchor| anchor.funds.as_ref());
        let pools =
            survey.pools.iter().map(|it| Pool { pool: &it.pool, problem: it.problem.as_deref() });
        let (alarms, warnings): (Vec<_>, Vec<_>) =
            problems(survey).into_iter().partition(|problem| problem.severity == Severity::Alarm);
        Self {
            network,
            services,
            height: node.and_then(|node| Some(node.tip.as_ref()?.height)),
            final_height: node.map(|node| node.final_height),
            peers: node.map(|node| node.peers),
            bitcoin_height: node.and_then(|node| Some(node.bitcoin.as_ref()?.height)),
            checkpoint_height: node.and_then(|node| Some(node.last_checkpoint.as_ref()?.height)),
            pools: pools.collect(),
            atoms: coins.map(|coins| Wide(coins.0)),
            sats: sats.map(Wide),
            anchor_sats: funds.map(|funds| Wide(funds.balance_sats)),
            open_swaps: survey.bridge.as_ref().ok().map(|bridge| bridge.status.open_swaps),
            alarms: alarms.iter().map(ToString::to_string).collect(),
            warnings: warnings.iter().map(ToString::to_string).collect(),
            edition: node.map(|node| node.edition.max(1)),
            history_from: node.map(|node| node.history_from.max(1)),
            bitcoin_blocks_from_peers: node
                .and_then(|node| node.bitcoin.as_ref().map(|_| node.bitcoin_blocks_from_peers)),
            join: node.and_then(|node| node.join.clone()).map(Join::from),
            survey,
        }
    }
}

impl Answer for Status<'_> {
    fn text(&self) -> Option<String> {
        let (survey, node) = (self.survey, self.survey.node.as_ref().ok());
        let services = Service::ALL
            .into_iter()
            .filter_map(|service| Some(format!("{service} {}", state(survey, service)?)));
        let coins = self.atoms.map(|Wide(atoms)| format!("{} coins", Amount(atoms)));
        let wallet = Vec::from_iter(coins.into_iter().chain(self.sats.map(|Wide(sats)| btc(sats))));
        Some(layout(&Screen {
            network: self.network,
            services: Vec::from_iter(services).join(", "),
            chain: self.join.as_ref().map(joining).or_else(|| chain(node?)),
            history: node.and_then(history),
            peers: self.peers,
            mempool: node.map(|node| format!("{} transactions", node.mempool_transactions)),
            bitcoin: node.and_then(bitcoin),
            pools: node.map(|_| shortened(survey.pools.iter().map(pool).collect(), "pool status")),
            wallet: (!wallet.is_empty()).then(|| wallet.join(", ")),
            anchor: survey.anchor.as_ref().ok().map(anchor),
            swaps: self.open_swaps.map(|open| format!("{open} open")),
            alarms: shortened(self.alarms.clone(), "doctor"),
            warnings: shortened(self.warnings.clone(), "doctor"),
        }))
    }
}

fn state(survey: &Survey, service: Service) -> Option<&'static str> {
    match survey.error(service) {
        None => Some("running"),
        Some(ServiceError::Stopped { .. }) => Some("stopped"),
        Some(ServiceError::Failing(_) | ServiceError::OtherNetwork(_)) => Some("failing"),
        Some(ServiceError::Absent) => None,
    }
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
    let (epoch, edition) = (node.epoch, node.edition.max(1));
    let marks = format!("final {}; epoch {epoch}; edition {edition}", node.final_height);
    Some(format!("block {}, {pace}; {marks}", tip.height))
}

fn joining(Join { stage, percent, seconds_left, .. }: &Join) -> String {
    let left = seconds_left.map(|seconds| format!(", {} left", span(seconds))).unwrap_or_default();
    format!("joining from a snapshot: {percent}% of the {stage}{left}")
}

/// What the node lacks of each chain, if anything.
fn history(node: &v1::NodeStatus) -> Option<String> {
    let (from, unread) = (node.history_from, node.bitcoin_blocks_from_peers);
    let gaps = [
        (from > 1).then(|| format!("pruned below block {from}")),
        (unread > 0).then(|| format!("{unread} Bitcoin blocks rest on peers")),
    ];
    gaps.into_iter().flatten().reduce(|first, second| format!("{first}; {second}"))
}

fn bitcoin(node: &v1::NodeStatus) -> Option<String> {
    let checkpoint = node.last_checkpoint.as_ref().map_or("no checkpoint yet".into(), |last| {
        let age = span(node.time.saturating_sub(last.bitcoin_time));
        format!("Pulsar block {} checkpointed {age} ago", last.height)
    });
    Some(format!("block {}; {checkpoint}", node.bitcoin.as_ref()?.height))
}

fn pool(pool: &v1::LocalPool) -> String {
    let state = if pool.problem.is_some() {
        "cannot sign".into()
    } else {
        let (won, expected) = (pool.blocks_won, pool.blocks_expected);
        format!("{won} blocks, {expected:.1} expected; key until {:.10}", date(pool.key_expires))
    };
    format!("{:.8}: {state}", pool.pool)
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
            history_from: 7,
            alarms: notices.clone(),
            warnings: notices,
            ..Default::default()
        };
        let survey = Survey {
            node: Ok(node),
            anchor: Ok(Default::default()),
            bridge: Ok(Default::default()),
            pools: vec![Default::default(); 30],
            wallet: Ok(Vec::new()),
        };
        let text = Status::new("net", &survey, Some(Amount(1)), Some(1)).text().unwrap();
        assert!(text.lines().count() < 24 && text.contains("and 27 more"), "{text}");
    }

    #[test]
    fn a_join_and_what_the_node_lacks_are_shown_only_where_they_apply() {
        let text = |node| {
            let (anchor, bridge) = (Err(ServiceError::Absent), Err(ServiceError::Absent));
            let (pools, wallet) = (Vec::new(), Ok(Vec::new()));
            let survey = Survey { node: Ok(node), anchor, bridge, pools, wallet };
            Status::new("net", &survey, None, None).text().unwrap()
        };
        let released = v1::NodeStatus { tip: Some(v1::Header::default()), ..Default::default() };
        let full = text(released.clone());
        assert!(full.contains("edition 1") && !full.contains("history"), "{full}");

        let stage = "state".into();
        let join = Some(v1::JoinProgress { stage, done: 3, total: 4, seconds_left: Some(300) });
        let joining = text(v1::NodeStatus {
            join,
            history_from: 7,
            bitcoin_blocks_from_peers: 9,
            ..released
        });
        assert!(joining.contains("snapshot: 75% of the state, 5 min left"), "{joining}");
        assert!(joining.contains("below block 7; 9 Bitcoin blocks rest on peers"), "{joining}");
    }
}
