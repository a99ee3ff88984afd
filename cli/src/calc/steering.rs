//! `calc steering`, `calc checkpoints` and `calc outage`: what the ceiling on τ buys, and its
//! price.

use anyhow::Result;
use clap::{Args, value_parser};
use pulsar_calc::{Attack, Edition, Model, Moment, Preparation, Risk, lapse_warning_under};
use pulsar_consensus::{Ceiling, Network, Parameters, Ratio};
use serde::Serialize;

use crate::arguments::{Usage, fraction};
use crate::report::{Answer, Noted, Report};

const HOUR: f64 = 3_600.0;
const DAY: f64 = 24.0 * HOUR;

/// The depth that `calc steering` races to, unless blocks are final sooner.
const DEPTH: u64 = 300;

#[derive(Args)]
pub struct Steering {
    /// The attacker's part of the effective stake online; list several with commas
    #[arg(long, default_value = "0.42", value_parser = fraction, value_delimiter = ',')]
    #[arg(value_name = "FRACTION")]
    attacker: Vec<Ratio>,
    /// The fewest blocks that the fork must undo [default: 300, or max_reorg if that is less]
    #[arg(long, value_name = "BLOCKS")]
    depth: Option<u64>,
    /// How many races to run for each row
    #[arg(long, default_value_t = 400, value_parser = value_parser!(u32).range(1..))]
    races: u32,
    #[command(flatten)]
    tactics: Tactics,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Args)]
pub struct Checkpoints {
    /// The attacker's part of the effective stake online; list several with commas
    #[arg(long, default_value = "0.3,0.4", value_parser = fraction, value_delimiter = ',')]
    #[arg(value_name = "FRACTION")]
    attacker: Vec<Ratio>,
    /// How many races to run for each row
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(10..))]
    races: u32,
    #[command(flatten)]
    tactics: Tactics,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Args)]
pub struct Outage {
    /// The part of the stake that goes offline for good; list several with commas
    #[arg(long, default_value = "0.5,0.9", value_parser = fraction, value_delimiter = ',')]
    #[arg(value_name = "FRACTION")]
    offline: Vec<Ratio>,
    /// How many outages to run for each row
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u32).range(1..))]
    races: u32,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Args)]
struct Tactics {
    /// Before it forks, the attacker only abstains, and orphans no honest blocks
    #[arg(long)]
    abstain: bool,
    /// Fork just as this part of the honest stake comes back online
    #[arg(long, value_parser = fraction, value_name = "FRACTION", conflicts_with = "leaving")]
    returning: Option<Ratio>,
    /// Fork just as this part of all the stake, long offline, leaves
    #[arg(long, value_parser = fraction, value_name = "FRACTION")]
    leaving: Option<Ratio>,
}

#[derive(Args)]
struct Setup {
    /// Only this edition of the rules [default: both]
    #[arg(long, value_parser = value_parser!(u16).range(1..=2), value_name = "1|2")]
    edition: Option<u16>,
    /// The ceiling of edition 2 [default: the network's, or 1.1]
    #[arg(long, value_name = "FACTOR|off")]
    ceiling: Option<Ceiling>,
    /// The same seed gives the same races
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

#[derive(Serialize)]
struct Table<T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    depth: Option<u64>,
    races: u32,
    results: Vec<Row<T>>,
}

impl<T: Serialize> Answer for Table<T> {}

#[derive(Serialize)]
struct Row<T> {
    edition: u16,
    ceiling: Ceiling,
    #[serde(flatten)]
    figures: T,
}

#[derive(Serialize)]
struct Undone {
    attacker: Ratio,
    wins: u32,
    probability: f64,
    upper_bound: f64,
    best_way_probability: f64,
}

#[derive(Serialize)]
struct Gap {
    attacker: Ratio,
    mean_hours: f64,
    fastest_hours: f64,
    low_hours: f64,
    safe_gap_hours: f64,
    warning_hours: f64,
}

#[derive(Serialize)]
struct Pace {
    offline: Ratio,
    spacing_seconds: f64,
    recovery_days: Option<f64>,
}

impl Steering {
    pub fn run(self, parameters: &Parameters, network: Option<&Network>) -> Result<Report> {
        let Self { attacker, depth, races, tactics, setup } = self;
        let depth = depth.unwrap_or(DEPTH.min(parameters.max_reorg));
        let results = setup.rows(parameters, network, &attacker, |model, _, attacker| {
            let steering = model.steering(&tactics.attack(attacker), depth, races, setup.seed)?;
            let Risk { probability, upper_bound, wins, .. } = steering.risk;
            Ok(Undone {
                attacker,
                wins,
                probability: rounded(probability, 6),
                upper_bound: (upper_bound * 1e6).ceil() / 1e6,
                best_way_probability: rounded(steering.best_way.probability, 6),
            })
        })?;
        let note = "Each chance is for one try. A fork costs nothing to compute, and a pool knows \
                    its slots ahead, so an attacker who waits for a lucky moment does better.";
        Report::of(&Noted(Table { depth: Some(depth), races, results }, vec![note.into()]))
    }
}

impl Checkpoints {
    pub fn run(self, parameters: &Parameters, network: Option<&Network>) -> Result<Report> {
        let Self { attacker, races, tactics, setup } = self;
        let hours = |seconds: f64| rounded(seconds / HOUR, 1);
        let results = setup.rows(parameters, network, &attacker, |model, edition, attacker| {
            let safe = model.safe_gap(&tactics.attack(attacker), races, setup.seed)?;
            Ok(Gap {
                attacker,
                mean_hours: hours(safe.mean),
                fastest_hours: hours(safe.fastest),
                low_hours: hours(safe.low),
                safe_gap_hours: hours(safe.gap.max(0.0)),
                warning_hours: hours(lapse_warning_under(parameters, edition) as f64),
            })
        })?;
        let mut notes = vec![format!(
            "The first three times are the attacker's for {} blocks. It beats the low one once in \
             a thousand tries.",
            parameters.max_reorg + 1
        )];
        if results.iter().any(|row| row.figures.safe_gap_hours < row.figures.warning_hours) {
            let note = "A safe gap below the warning can pass unnoticed, and one of 0 cannot be \
                        kept. Against such an attacker, a new node needs a recent hard checkpoint.";
            notes.push(note.into());
        }
        Report::of(&Noted(Table { depth: None, races, results }, notes))
    }
}

impl Outage {
    pub fn run(self, parameters: &Parameters, network: Option<&Network>) -> Result<Report> {
        let Self { offline, races, setup } = self;
        let results = setup.rows(parameters, network, &offline, |model, _, offline| {
            let outage = model.outage(offline, races, setup.seed)?;
            let recovery_days = outage.recovery.map(|seconds| rounded(seconds / DAY, 2));
            Ok(Pace { offline, spacing_seconds: rounded(outage.spacing, 1), recovery_days })
        })?;
        let note = results.iter().any(|row| row.figures.recovery_days.is_none()).then(|| {
            let blocks = pulsar_calc::Outage::HORIZON;
            format!("Where no recovery is given, the pace was not back after {blocks} blocks.")
        });
        Report::of(&Noted(Table { depth: None, races, results }, Vec::from_iter(note)))
    }
}

impl Tactics {
    fn attack(&self, stake: Ratio) -> Attack {
        let mut attack = Attack::by(stake);
        if self.abstain {
            attack.preparation = Preparation::Abstain;
        }
        let moment = self.returning.map(Moment::Returning).or(self.leaving.map(Moment::Leaving));
        attack.moment = moment.unwrap_or(Moment::Steady);
        attack
    }
}

impl Setup {
    /// One row for each edition and each fraction of the stake.
    fn rows<T>(
        &self,
        parameters: &Parameters,
        network: Option<&Network>,
        fractions: &[Ratio],
        figures: impl Fn(&Model, Edition, Ratio) -> Result<T>,
    ) -> Result<Vec<Row<T>>> {
        if self.edition == Some(1) && self.ceiling.is_some() {
            return Err(Usage("edition 1 has no ceiling; drop --ceiling or --edition").into());
        }
        let upgraded = network.filter(|network| network.edition_2_height().is_some());
        let latest = upgraded.map(|network| network.ceiling_at(u64::MAX));
        let ceiling = self.ceiling.or(latest).unwrap_or_default();
        let mut editions =
            vec![(1, Ceiling::Off, Edition::One), (2, ceiling, Edition::Two(ceiling))];
        editions.retain(|(edition, ..)| self.edition.is_none_or(|only| only == *edition));

        let mut rows = Vec::new();
        for (edition, ceiling, rules) in editions {
            let model = Model::new(parameters, rules)?;
            for &fraction in fractions {
                rows.push(Row { edition, ceiling, figures: figures(&model, rules, fraction)? });
            }
        }
        Ok(rows)
    }
}

fn rounded(number: f64, places: i32) -> f64 {
    (number * 10_f64.powi(places)).round() / 10_f64.powi(places)
}
