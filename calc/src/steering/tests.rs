use pulsar_consensus::{Ceiling, Parameters, Ratio};

use super::*;
use crate::Edition;
use crate::chain::{Chain, ONLINE};

const HOUR: f64 = 3_600.0;
const HALF: Ratio = Ratio(500_000_000);

fn model(edition: Edition) -> Model {
    Model::new(&Parameters::default(), edition).unwrap()
}

fn capped() -> Model {
    model(Edition::Two(Ceiling::default()))
}

fn orphaning(percent: u64) -> Attack {
    Attack::by(Ratio(percent * 10_000_000))
}

fn abstaining(percent: u64) -> Attack {
    Attack { preparation: Preparation::Abstain, ..orphaning(percent) }
}

fn chance(model: &Model, attack: Attack) -> f64 {
    let Steering { risk, best_way } = model.steering(&attack, 300, 60, 0).unwrap();
    assert!(best_way.wins <= risk.wins);
    risk.probability
}

fn hours(model: &Model, attack: Attack) -> f64 {
    model.safe_gap(&attack, 60, 0).unwrap().mean / HOUR
}

#[test]
fn the_ceiling_stops_an_attack_that_wins_in_edition_1() {
    assert!(chance(&model(Edition::One), abstaining(42)) > 0.45);
    assert!(chance(&capped(), abstaining(42)) < 0.05);
    assert!(chance(&model(Edition::One), orphaning(40)) > 0.7);
    assert!(chance(&capped(), orphaning(40)) < 0.05);
}

#[test]
fn orphaning_is_stronger_than_abstaining() {
    assert!(chance(&capped(), abstaining(45)) < 0.25);
    assert!(chance(&capped(), orphaning(45)) > 0.6);
    assert!(hours(&capped(), orphaning(40)) < 0.87 * hours(&capped(), abstaining(40)));
}

#[test]
fn returning_or_leaving_stake_lifts_the_ceiling_for_a_fork() {
    let steady = hours(&capped(), abstaining(30));
    for moment in [Moment::Returning(HALF), Moment::Leaving(HALF)] {
        // Either doubles the attacker's pace.
        let ratio = hours(&capped(), Attack { moment, ..abstaining(30) }) / steady;
        assert!((0.48..0.54).contains(&ratio), "{moment:?}: {ratio}");
        assert!(chance(&capped(), Attack { moment, ..abstaining(40) }) > 0.3);
    }
}

#[test]
fn times_agree_with_arithmetic() {
    let near = |found: f64, seconds: f64| {
        assert!((found * HOUR / seconds - 1.0).abs() < 0.04, "{found} against {}", seconds / HOUR);
    };
    // Once τ suits the honest 70% alone, 30% needs 280 seconds a block.
    let fixed = Parameters { threshold_swing: u32::MAX.into(), ..Parameters::default() };
    near(hours(&Model::new(&fixed, Edition::One).unwrap(), abstaining(30)), 1_001.0 * 280.0);
    // The ceiling takes a tenth off.
    near(hours(&capped(), abstaining(30)), 1_001.0 * 280.0 / 1.1);
    // Without it, each block takes a thousandth off.
    let series = (0..1_001).map(|block| 280.0 / 1.001_f64.powi(block)).sum();
    near(hours(&model(Edition::One), abstaining(30)), series);
}

#[test]
fn the_gap_is_what_a_lucky_attacker_leaves() {
    let safe = capped().safe_gap(&orphaning(30), 100, 0).unwrap();
    assert!(safe.low < safe.fastest && safe.fastest < safe.mean, "{safe:?}");
    assert!((15.0..22.0).contains(&(safe.gap / HOUR)), "{safe:?}");
    assert!(capped().safe_gap(&orphaning(40), 30, 0).unwrap().gap < 0.0);
}

#[test]
fn a_fork_wins_by_trust_from_the_depth_on_or_by_the_pin() {
    let parameters = Parameters { max_reorg: 3, threshold_window: 1, ..Parameters::default() };
    let model = Model::new(&parameters, Edition::One).unwrap();
    let blocks = |seconds: [u64; 4]| {
        let mut chain = Chain::steady(&model, ONLINE, ONLINE);
        let (base, start) = (chain.height(), chain.tip().slot);
        seconds.into_iter().for_each(|second| chain.push(start + second));
        chain.above(base).to_vec()
    };
    let public = blocks([100, 200, 300, 400]);
    // One quick block outweighs two slow ones, but not three.
    let quick = blocks([10, 900, 1_000, 1_100]);
    assert!(overtakes(&quick, &public, 2) && !overtakes(&quick, &public, 3));
    // Trust counts only until the fork point is final.
    assert!(overtakes(&blocks([397, 398, 399, 900]), &public, 3));
    assert!(!overtakes(&blocks([400, 401, 402, 403]), &public, 1));
    // Less trust at every moment, but the first to have four blocks.
    let dense = blocks([1, 2, 3, 400]);
    assert!(overtakes(&blocks([99, 199, 299, 399]), &dense, 3));
    assert!(!overtakes(&blocks([99, 199, 299, 401]), &dense, 3));
}

#[test]
fn a_seed_fixes_the_races() {
    let model = capped();
    let race = |seed| model.safe_gap(&orphaning(40), 2, seed).unwrap();
    assert_eq!(race(1), race(1));
    assert_ne!(race(1), race(2));
}

#[test]
fn the_smallest_parameters_and_the_extremes_of_stake_can_be_raced() {
    for (block_spacing, max_reorg, threshold_window, threshold_swing) in
        [(1, 1, 1, 1), (120, 1, 1, 1), (3, 2, 100, 1_000), (120, 30, 5, 10)]
    {
        let parameters = Parameters { block_spacing, max_reorg, ..Parameters::regtest() };
        let parameters = Parameters { threshold_window, threshold_swing, ..parameters };
        for edition in [Edition::One, Edition::Two(Ceiling::Factor(Ratio::ONE))] {
            let model = Model::new(&parameters, edition).unwrap();
            let wins = |percent| model.steering(&orphaning(percent), 1, 20, 0).unwrap().risk.wins;
            let time = |percent| model.safe_gap(&orphaning(percent), 20, 0).unwrap().mean;
            assert!(wins(1) <= wins(99) && time(1) > time(99), "{parameters:?}");
        }
    }
}

#[test]
fn a_threshold_that_swings_wildly_ends_the_race() {
    let wild = Parameters { threshold_swing: 2, ..Parameters::default() };
    let race = Model::new(&wild, Edition::One).unwrap().safe_gap(&orphaning(30), 50, 0);
    assert_eq!(race, Err(ModelError::Unstable));
}

#[test]
fn questions_beyond_the_model_are_refused() {
    let model = capped();
    let refusal = |attack, depth| model.steering(&attack, depth, 1, 0).unwrap_err();
    assert_eq!(refusal(orphaning(40), 0), ModelError::Depth(1_000));
    assert_eq!(refusal(orphaning(40), 1_001), ModelError::Depth(1_000));
    assert_eq!(refusal(orphaning(0), 1), ModelError::Stake("attacker's"));
    let everyone = Attack { moment: Moment::Leaving(Ratio::ONE), ..orphaning(40) };
    assert_eq!(refusal(everyone, 1), ModelError::Stake("leaving"));

    let falling = Edition::Two(Ceiling::Factor(HALF));
    assert_eq!(Model::new(&Parameters::default(), falling).unwrap_err(), ModelError::Ceiling);
    let long = Parameters { max_reorg: 20_001, ..Parameters::default() };
    assert_eq!(Model::new(&long, Edition::One).unwrap_err(), ModelError::TooLong);
}
