//! When a node warns that anchoring has lapsed.

use std::sync::{Mutex, PoisonError};

use pulsar_consensus::{Ceiling, Network, Parameters, Ratio};

use crate::model::{Edition, Model};
use crate::steering::Attack;

const HOUR: u64 = 3_600;

/// The attacker whose safe gap the warning follows: 30% of the stake.
const ATTACKER: Ratio = Ratio(300_000_000);

/// The warning comes after this part of the safe gap, which leaves time to fund an anchor.
const PARTS: u64 = 3;

/// Enough to place the warning within an hour, with the default parameters.
const RACES: u32 = 50;

/// The age in seconds of the newest checkpointed block, beyond which a node whose tip is at
/// `height` warns. See [`lapse_warning_under`].
pub fn lapse_warning(network: &Network, height: u64) -> u64 {
    lapse_warning_under(network.parameters(), weakest_edition(network, height))
}

/// A third of the safe gap against 30% of the stake, in whole hours. It is never so short that
/// hourly checkpoints would set it off, even where the gap is.
///
/// The first call for a set of rules may run a short race. Later calls reuse its result.
pub fn lapse_warning_under(parameters: &Parameters, edition: Edition) -> u64 {
    static RACED: Mutex<Vec<(Parameters, Edition, u64)>> = Mutex::new(Vec::new());

    // The attacker needs under four times as long as honest pools even if it does not steer. So
    // where finality comes quickly, as on regtest, a race could not change the answer.
    let least = healthy_lapse(parameters);
    if parameters.max_reorg.saturating_mul(parameters.block_spacing) <= least {
        return least;
    }
    let mut raced = RACED.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((.., warning)) = raced.iter().find(|(p, e, _)| (p, *e) == (parameters, edition)) {
        return *warning;
    }
    // Parameters beyond the model get the earliest warning.
    let gap = Model::new(parameters, edition)
        .and_then(|model| model.safe_gap(&Attack::by(ATTACKER), RACES, 0))
        .map_or(0, |safe| safe.gap as u64);
    let warning = least.max(gap / PARTS / HOUR * HOUR);
    raced.push((parameters.clone(), edition, warning));
    warning
}

/// The age in seconds that the newest checkpointed block rarely passes while an anchor posts
/// hourly. Six confirmations take over three hours about once in 3,000 times.
fn healthy_lapse(parameters: &Parameters) -> u64 {
    let confirming = u64::from(parameters.checkpoint_confirmations).max(6) * HOUR / 2;
    HOUR.max(parameters.block_spacing.saturating_mul(10)).saturating_add(confirming)
}

/// The loosest rules under which a fork could be racing the checkpoints that are due at `height`.
/// Such a fork began `max_reorg` blocks back, and has a ceiling only if edition 2 had filled the
/// ceiling's window by then.
fn weakest_edition(network: &Network, height: u64) -> Edition {
    let parameters = network.parameters();
    let fork = height.saturating_sub(parameters.max_reorg);
    let filled = fork.saturating_sub(parameters.max_reorg + parameters.threshold_window - 1);
    if network.edition_2_height().is_none_or(|upgrade| filled < upgrade) {
        return Edition::One;
    }
    Edition::Two(match (network.ceiling_at(fork), network.ceiling_at(height)) {
        (Ceiling::Factor(then), Ceiling::Factor(now)) => Ceiling::Factor(then.max(now)),
        _ => Ceiling::Off,
    })
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::synthetic::with_edition_2;

    use super::*;
    use crate::model::network;

    const OLD: u64 = 1_000_000;

    fn warning(parameters: &Parameters, edition: Edition) -> u64 {
        lapse_warning(&network(parameters.clone(), edition).unwrap(), OLD)
    }

    #[test]
    fn the_warning_is_a_third_of_the_gap_that_a_longer_race_finds() {
        let slow = Parameters { block_spacing: 300, ..Parameters::default() };
        for parameters in [Parameters::default(), slow] {
            let edition = Edition::Two(Ceiling::default());
            let model = Model::new(&parameters, edition).unwrap();
            let gap = model.safe_gap(&Attack::by(ATTACKER), 200, 7).unwrap().gap;
            let warning = warning(&parameters, edition);
            assert!(warning > healthy_lapse(&parameters));
            assert!((0.25..0.38).contains(&(warning as f64 / gap)), "{warning} of {gap}");
        }
    }

    #[test]
    fn a_gap_too_short_to_keep_does_not_make_a_healthy_network_warn() {
        let (default, capped) = (Parameters::default(), Edition::Two(Ceiling::default()));
        assert_eq!(warning(&default, Edition::One), 4 * HOUR);
        assert_eq!(warning(&default, Edition::Two(Ceiling::Off)), 4 * HOUR);
        assert_eq!(warning(&Parameters::regtest(), capped), 4 * HOUR);
        let patient = Parameters { checkpoint_confirmations: 100, ..default.clone() };
        assert_eq!(warning(&patient, capped), 51 * HOUR);
        let beyond = Parameters { threshold_window: u32::MAX.into(), ..default };
        assert_eq!(warning(&beyond, capped), 4 * HOUR);
    }

    #[test]
    fn an_upgrade_delays_the_warning_only_once_every_live_fork_has_the_ceiling() {
        let file = network(Parameters::default(), Edition::One).unwrap().file().clone();
        let upgraded = Network::new(with_edition_2(file, 5_000)).unwrap();
        for height in [0, 4_999, 5_000, 7_098] {
            assert_eq!(lapse_warning(&upgraded, height), 4 * HOUR);
        }
        for height in [7_099, u64::MAX] {
            assert!(lapse_warning(&upgraded, height) > 4 * HOUR);
        }
    }
}
