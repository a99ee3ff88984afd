//! `pulsar calc`: the functions of consensus, without a node.

mod race;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand, value_parser};
use pulsar_consensus::{Amount, Parameters, Ratio, Threshold, block_trust};
use serde_json::json;

use self::race::Race;
use crate::arguments::{Charges, fraction};
use crate::context::read_network;
use crate::report::{Report, wide};

const DAY: u64 = 24 * 60 * 60;

#[derive(Args)]
pub struct Command {
    #[command(subcommand)]
    calculation: Calculation,
    /// Use this network file's parameters instead of the defaults
    #[arg(long, global = true, value_name = "FILE")]
    network: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Calculation {
    /// A pool's effective stake, and its expected blocks and rewards
    Stake(Stake),
    /// The trust that blocks add, given the seconds before each
    Trust {
        /// How fast trust falls, per second
        #[arg(long)]
        alpha: Option<Ratio>,
        #[arg(required = true, value_name = "GAP")]
        gaps: Vec<u64>,
    },
    /// The threshold after a block
    Threshold {
        /// The threshold before it
        #[arg(long, value_name = "DECIMAL")]
        previous: Threshold,
        /// The time that the last gaps took
        #[arg(long, value_name = "SECONDS")]
        span: u64,
        /// How many gaps those are
        #[arg(long, value_name = "N")]
        gaps: u64,
    },
    /// The chance that a private fork overtakes a payment
    Confirmations(Confirmations),
}

#[derive(Args)]
struct Stake {
    /// The owner's own stake
    #[arg(long, value_name = "COINS")]
    pledge: Amount,
    /// Pledge and delegations
    #[arg(long, value_name = "COINS")]
    stake: Amount,
    /// The effective stake online, this pool's included [default: the genesis supply]
    #[arg(long, value_name = "COINS")]
    total: Option<Amount>,
    /// The height whose subsidy to assume
    #[arg(long, default_value_t = 1)]
    height: u64,
    #[command(flatten)]
    charges: Charges,
}

#[derive(Args)]
struct Confirmations {
    /// The attacker's part of the effective stake online, such as 0.3
    #[arg(long, value_parser = fraction, value_name = "FRACTION")]
    attacker: Ratio,
    /// The blocks that the payee waits for, the payment's own included
    #[arg(long, value_parser = value_parser!(u64).range(1..), value_name = "BLOCKS")]
    depth: u64,
    /// How fast trust falls, per second
    #[arg(long)]
    alpha: Option<Ratio>,
    /// How many races to run
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(1..))]
    races: u32,
    /// The same seed gives the same races
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

pub fn run(command: Command) -> Result<Report> {
    let parameters = match command.network {
        Some(file) => read_network(&file)?.parameters().clone(),
        None => Parameters::default(),
    };
    match command.calculation {
        Calculation::Stake(pool) => stake(&parameters, &pool),
        Calculation::Trust { alpha, gaps } => {
            let trust = |&gap| u128::from(block_trust(alpha.unwrap_or(parameters.alpha), gap));
            Ok(json!({"trust": wide(gaps.iter().map(trust).sum::<u128>())}).into())
        }
        Calculation::Threshold { previous, span, gaps } => {
            Ok(json!({"threshold": wide(previous.adjusted(&parameters, span, gaps))}).into())
        }
        Calculation::Confirmations(options) => Ok(confirmations(parameters, &options)),
    }
}

fn stake(parameters: &Parameters, pool: &Stake) -> Result<Report> {
    ensure!(
        pool.pledge <= pool.stake,
        "--stake includes the pledge, so it cannot be below --pledge"
    );
    let effective = parameters.effective_stake(pool.pledge, pool.stake);
    let total = pool.total.unwrap_or(parameters.genesis_supply);
    ensure!(
        effective <= total,
        "--total includes this pool, so it cannot be below {effective} coins"
    );

    let part = |amount: Amount, of: Amount, total: Amount| {
        let atoms = (u128::from(amount.0) * u128::from(of.0)).checked_div(total.0.into());
        Amount(atoms.and_then(|atoms| atoms.try_into().ok()).unwrap_or(0))
    };
    let epoch_subsidy = Amount(parameters.subsidy(pool.height).0.saturating_mul(parameters.epoch));
    let reward = part(epoch_subsidy, effective, total);
    let after_cost = reward.minus(pool.charges.cost.min(reward))?;
    let pro_rata = after_cost.minus(after_cost.times(pool.charges.margin)?)?;
    let delegators = part(pro_rata, pool.stake.minus(pool.pledge)?, pool.stake);

    let share = effective.0 as f64 / total.0.max(1) as f64;
    let blocks_a_day = DAY as f64 / parameters.block_spacing as f64;
    let epochs_a_year = 365.0 * blocks_a_day / parameters.epoch as f64;
    let yearly_yield = pro_rata.0 as f64 / pool.stake.0.max(1) as f64 * epochs_a_year;
    let rounded = |number: f64| (number * 1e4).round() / 1e4;
    let report = Report::from(json!({
        "effective_atoms": wide(effective.0),
        "saturation_atoms": wide(parameters.saturation().0),
        "total_atoms": wide(total.0),
        "blocks_per_day": rounded(share * blocks_a_day),
        "blocks_per_epoch": rounded(share * parameters.epoch as f64),
        "epoch_reward_atoms": wide(reward.0),
        "owner_reward_atoms": wide(reward.minus(delegators)?.0),
        "delegators_reward_atoms": wide(delegators.0),
        "delegator_percent_a_year": rounded(100.0 * yearly_yield),
    }));
    Ok(if pool.pledge < parameters.minimum_pledge {
        report.note(format!("A new pool must pledge at least {} coins.", parameters.minimum_pledge))
    } else {
        report
    })
}

fn confirmations(mut parameters: Parameters, options: &Confirmations) -> Report {
    let attacker = options.attacker.0 as f64 / Ratio::ONE.0 as f64;
    if attacker >= 0.5 {
        let report =
            Report::from(json!({"probability": 1.0, "upper_bound": 1.0, "races": 0, "wins": 0}));
        return report.note("No depth is safe against half of the stake.");
    }
    parameters.alpha = options.alpha.unwrap_or(parameters.alpha);
    let wins = Race::new(&parameters, attacker, options.depth).wins(options.races, options.seed);
    Report::from(json!({
        "probability": f64::from(wins) / f64::from(options.races),
        "upper_bound": race::upper_bound(wins, options.races),
        "races": options.races,
        "wins": wins,
    }))
    .note(
        "A pool knows its slots ahead, so an attacker who picks the moment does better than this.",
    )
}
