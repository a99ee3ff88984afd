use pulsar_consensus::synthetic::{network_file, with_edition_2};
use pulsar_consensus::{NetworkDefinition, Parameters};
use serde_json::Value;

use super::{COIN, assert_refused, field, remarks};
use crate::harness::{Pulsar, number};

fn nowhere() -> Pulsar {
    Pulsar::at("no-such-directory")
}

#[test]
fn stake_shows_saturation_the_pledge_incentive_and_rewards() {
    let pulsar = nowhere();
    let effective = |pledge, stake| {
        number(
            &pulsar.json(&format!("calc stake --pledge {pledge} --stake {stake}"))["effective_atoms"],
        )
    };
    assert_eq!(effective(600_000, 900_000), 59_999_080 * COIN / 100);
    let gain = effective(80_000, 600_000) as f64 / effective(40_000, 600_000) as f64;
    assert_eq!(format!("{gain:.4}"), "1.0050");
    assert_refused(&pulsar, "calc stake --pledge 2 --stake 1", "includes the pledge");

    // A tenth of the stake wins 360 of an epoch's blocks, of 202 coins each.
    let terms = "--pledge 599990.8 --stake 1199981.6 --total 5999908 --cost 720 --margin 0.25";
    let pool = pulsar.json(&format!("calc stake {terms}"));
    assert_eq!((&pool["blocks_per_day"], &pool["blocks_per_epoch"]), (&72.0.into(), &360.0.into()));
    assert_eq!(number(&pool["epoch_reward_atoms"]), 72_720 * COIN);
    assert_eq!(number(&pool["delegators_reward_atoms"]), 27_000 * COIN);
    assert_eq!(number(&pool["owner_reward_atoms"]), 45_720 * COIN);
}

#[test]
fn trust_and_threshold_are_exact_beyond_64_bits() {
    let pulsar = nowhere();
    let twenty_gaps = format!("calc trust --alpha 0{}", " 7".repeat(20));
    assert_eq!(field(&pulsar, &twenty_gaps, "trust"), "20000000000000000000");
    // 10^18 / e, and the least trust of a block.
    assert_eq!(field(&pulsar, "calc trust 100 100000", "trust"), "367879441171442322");

    let zeros = "0".repeat(60);
    for (span, gaps, expected) in
        [(12_006, 100, 10_005), (1, 100, 9_990), (99_999, 1, 10_010), (0, 0, 10_000)]
    {
        let command = format!("calc threshold --previous 10000{zeros} --span {span} --gaps {gaps}");
        assert_eq!(field(&pulsar, &command, "threshold"), format!("{expected}{zeros}"));
    }
}

#[test]
fn six_blocks_are_not_safe() {
    let pulsar = nowhere();
    let risk = |options: &str| {
        let answer = pulsar.json(&format!("calc confirmations --races 5000 {options}"));
        answer["probability"].as_f64().unwrap()
    };
    assert!((0.13..0.17).contains(&risk("--attacker 0.3 --depth 6")));
    assert_eq!(risk("--attacker 0.5 --depth 600"), 1.0);
    assert_refused(&pulsar, "calc confirmations --attacker 30 --depth 6", "0.3 for 30%");
}

/// One figure from each row of a command's results.
fn column(answer: &Value, key: &str) -> Vec<f64> {
    answer["results"].as_array().unwrap().iter().map(|row| row[key].as_f64().unwrap()).collect()
}

#[test]
fn steering_wins_in_edition_1_and_fails_under_the_ceiling() {
    let pulsar = nowhere();
    let answer = pulsar.json("calc steering --attacker 0.4 --races 30");
    assert_eq!((&answer["depth"], column(&answer, "edition")), (&300.into(), vec![1.0, 2.0]));
    assert_eq!(answer["results"][1]["ceiling"], "1.1");
    let chance = column(&answer, "probability");
    assert!(chance[0] > 0.6 && chance[1] < 0.1, "{answer}");

    // With the ceiling off, edition 2 runs the very same races as edition 1.
    let off = pulsar.json("calc steering --attacker 0.4 --races 30 --edition 2 --ceiling off");
    assert_eq!(column(&off, "probability"), chance[..1]);
}

#[test]
fn checkpoints_gives_the_safe_gap_and_says_when_there_is_none() {
    let pulsar = nowhere();
    let answer = pulsar.json("calc checkpoints --races 30");
    let (gaps, warnings) = (column(&answer, "safe_gap_hours"), column(&answer, "warning_hours"));
    // Edition 1 and then 2, each against 30% and 40% of the stake.
    assert!(gaps[0] < 6.0 && gaps[2] > 14.0 && [gaps[1], gaps[3]] == [0.0; 2], "{answer}");
    assert!(warnings[0] < warnings[2] && warnings[2] < gaps[2] / 2.0, "{answer}");

    let against_30 = "calc checkpoints --races 10 --edition 2 --attacker 0.3";
    let hours = |flag| column(&pulsar.json(&format!("{against_30} {flag}")), "mean_hours")[0];
    assert!(hours("--abstain") > hours("") + 4.0);
    assert!(hours("--returning 0.5").max(hours("--leaving 0.5")) < hours("") * 0.6);
    assert_ne!(hours("--seed 1"), hours(""));
    assert!(!remarks(&pulsar, against_30).contains("hard checkpoint"));
    assert!(remarks(&pulsar, &format!("{against_30} --leaving 0.5")).contains("hard checkpoint"));
}

#[test]
fn outage_shows_the_price_of_the_ceiling() {
    let pulsar = nowhere();
    let days = column(&pulsar.json("calc outage --offline 0.5 --races 5"), "recovery_days");
    assert!(days[0] < 2.0 && days[1] > 7.0, "{days:?}");
    let never = "calc outage --offline 0.5 --races 1 --edition 2 --ceiling 1";
    assert!(remarks(&pulsar, never).contains("the pace was not back"));
}

#[test]
fn the_races_take_the_participants_parameters_and_ceiling() {
    let dir = tempfile::tempdir().unwrap();
    let (pulsar, path) = (Pulsar::at(dir.path()), dir.path().join("network.toml"));
    let parameters = Parameters { max_reorg: 20, ..Parameters::default() };
    let pledge = parameters.minimum_pledge;
    let file = with_edition_2(network_file(parameters, &[pledge], None), 1);
    let mut definition = NetworkDefinition::from(file);
    definition.ceilings.insert(1, "1.25".parse().unwrap());
    std::fs::write(&path, toml::to_string(&definition).unwrap()).unwrap();

    let command = "calc steering --races 5 --edition 2";
    let answer = pulsar.json(command);
    assert_eq!((&answer["depth"], &answer["results"][0]["ceiling"]), (&20.into(), &"1.25".into()));
    assert_eq!(nowhere().json(&format!("{command} --network {}", path.display())), answer);

    // A damaged file is no reason to answer for other parameters. Older commands never read it.
    std::fs::write(&path, "name = ").unwrap();
    assert_refused(&pulsar, command, "network.toml");
    assert_eq!(field(&pulsar, "calc trust 100", "trust"), "367879441171442321");
}

#[test]
fn a_race_that_makes_no_sense_is_refused() {
    for (command, cause) in [
        ("steering --attacker 42", "0.3 for 30%"),
        ("steering --attacker 0", "attacker's stake must be a fraction from 0.01 to 0.99"),
        ("steering --depth 1001", "from 1 to `max_reorg`, 1000 blocks"),
        ("steering --edition 3", "--edition"),
        ("steering --edition 1 --ceiling 1.1", "edition 1 has no ceiling"),
        ("checkpoints --edition 2 --ceiling 0.9", "must be at least 1"),
        ("checkpoints --returning 0.5 --leaving 0.5", "cannot be used with"),
        ("outage --offline 1", "offline stake must be"),
    ] {
        assert_refused(&nowhere(), &format!("calc {command}"), cause);
    }
}
