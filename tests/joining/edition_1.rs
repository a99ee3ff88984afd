//! Joining a network whose first blocks commit to nothing.

use pulsar_consensus::Checkpoint;

use super::{EPOCH, await_state_of, has_notice, newcomer, pay_self, run, start, status};
use crate::harness::{Service, number, text, wait_until};

#[test]
fn a_network_that_began_in_edition_1_is_joined_from_a_hard_checkpoint_or_else_in_full() {
    let net = start(1, "--rules 1");
    let founder = net.node(0);
    pay_self(&founder);
    net.generate(3);
    let height = number(&net.regtest("upgrade --height 5")["first_commitment"]);
    run(&net, 0);
    net.generate(3 * EPOCH);

    // With no anchor it cannot move on, so the warning stays to be seen.
    let without = newcomer(&net);
    net.restart(Service::Node(1));
    wait_until("the warning", || has_notice(&without, "warnings", "snapshot_unavailable"));
    let warnings = without.json("node status")["warnings"].to_string();
    assert!(warnings.contains(&format!("hard checkpoint at block {height}")), "{warnings}");
    net.restart(Service::Anchor(1));
    await_state_of(&founder, &[&without]);
    assert_eq!(status(&without, "history_from"), 1);
    wait_until("the warning to pass", || !has_notice(&without, "warnings", "snapshot_unavailable"));

    let with = newcomer(&net);
    let block = text(&founder.json(&format!("node block {height}"))["id"]).parse().unwrap();
    with.configure(
        "node.checkpoints",
        toml::Value::try_from([Checkpoint { height, block }]).unwrap(),
    );
    run(&net, 2);
    await_state_of(&founder, &[&with]);
    assert_eq!(status(&with, "history_from"), 2 * EPOCH + 1);
}
