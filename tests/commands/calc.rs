use super::{COIN, assert_refused, field};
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
