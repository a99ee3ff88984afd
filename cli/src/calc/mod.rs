//! `pulsar calc`: the functions of consensus and the models built on them, without a node.

mod steering;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand, value_parser};
use pulsar_calc::{PoolPlan, Risk};
use pulsar_consensus::{Amount, Parameters, Ratio, Threshold, block_trust};
use serde::Serialize;

use crate::arguments::{Charges, fraction};
use crate::context::{Context, NETWORK_FILE, read_network};
use crate::report::{Answer, Noted, Report, Wide};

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
    Confirmations {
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
    },
    /// The chance that a minority undoes hundreds of blocks, by steering the threshold on a fork
    ///
    /// Without --network, this uses the participant's network if it has one.
    Steering(steering::Steering),
    /// How far apart checkpoints may be, against a minority that steers the threshold
    ///
    /// Without --network, this uses the participant's network if it has one.
    Checkpoints(steering::Checkpoints),
    /// How long blocks stay slow after stake goes offline
    ///
    /// Without --network, this uses the participant's network if it has one.
    Outage(steering::Outage),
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

/// One exact result of a consensus function, as an object with a single key.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Figure {
    Trust(Wide<u128>),
    Threshold(Wide<Threshold>),
}

impl Answer for Figure {}

#[derive(Serialize)]
struct Outlook {
    effective_atoms: Wide,
    saturation_atoms: Wide,
    total_atoms: Wide,
    blocks_per_day: f64,
    blocks_per_epoch: f64,
    epoch_reward_atoms: Wide,
    owner_reward_atoms: Wide,
    delegators_reward_atoms: Wide,
    delegator_percent_a_year: f64,
}

impl Answer for Outlook {}

impl Answer for Risk {
    fn notes(&self) -> Vec<String> {
        let foresight = "A pool knows its slots ahead, so an attacker who picks the moment does \
            better than this.";
        let majority = "No depth is safe against half of the stake.";
        vec![if *self == Self::CERTAIN { majority } else { foresight }.into()]
    }
}

impl Command {
    /// Gives the models of the ceiling the participant's network, unless another is named.
    pub fn or_network_of(mut self, context: &Context) -> Self {
        use Calculation::{Checkpoints, Outage, Steering};
        if self.network.is_none()
            && matches!(self.calculation, Steering(_) | Checkpoints(_) | Outage(_))
        {
            // A file that may be there is tried, so that the error names what is wrong with it.
            let file = context.dir().join(NETWORK_FILE);
            self.network = file.try_exists().unwrap_or(true).then_some(file);
        }
        self
    }
}

pub fn run(command: Command) -> Result<Report> {
    let network = command.network.as_deref().map(read_network).transpose()?;
    let network = network.as_ref();
    let mut parameters = network.map(|network| network.parameters().clone()).unwrap_or_default();
    match command.calculation {
        Calculation::Stake(pool) => stake(&parameters, pool),
        Calculation::Trust { alpha, gaps } => {
            let trust = |&gap| u128::from(block_trust(alpha.unwrap_or(parameters.alpha), gap));
            Report::of(&Figure::Trust(Wide(gaps.iter().map(trust).sum())))
        }
        Calculation::Threshold { previous, span, gaps } => {
            Report::of(&Figure::Threshold(Wide(previous.adjusted(&parameters, span, gaps))))
        }
        Calculation::Confirmations { attacker, depth, alpha, races, seed } => {
            parameters.alpha = alpha.unwrap_or(parameters.alpha);
            Report::of(&Risk::estimate(&parameters, attacker, depth, races, seed))
        }
        Calculation::Steering(steering) => steering.run(&parameters, network),
        Calculation::Checkpoints(checkpoints) => checkpoints.run(&parameters, network),
        Calculation::Outage(outage) => outage.run(&parameters, network),
    }
}

fn stake(parameters: &Parameters, pool: Stake) -> Result<Report> {
    let Stake { pledge, stake, total, height, charges: Charges { cost, margin } } = pool;
    let total = total.unwrap_or(parameters.genesis_supply);
    let expected = PoolPlan { pledge, stake, cost, margin }.project(parameters, total, height)?;
    let rounded = |number: f64| (number * 1e4).round() / 1e4;
    let outlook = Outlook {
        effective_atoms: Wide(expected.effective.0),
        saturation_atoms: Wide(parameters.saturation().0),
        total_atoms: Wide(total.0),
        blocks_per_day: rounded(expected.blocks_per_day),
        blocks_per_epoch: rounded(expected.blocks_per_epoch),
        epoch_reward_atoms: Wide(expected.reward.0),
        owner_reward_atoms: Wide(expected.reward.minus(expected.delegators_reward)?.0),
        delegators_reward_atoms: Wide(expected.delegators_reward.0),
        delegator_percent_a_year: rounded(100.0 * expected.yearly_yield),
    };
    let least = parameters.minimum_pledge;
    let note = (pledge < least).then(|| format!("A new pool must pledge at least {least} coins."));
    Report::of(&Noted(outlook, Vec::from_iter(note)))
}
