//! Old keys forge a denser history, for a newcomer that has neither chain's old blocks.

use pulsar_host::ClockSetting;
use serde_json::Value;

use super::{EPOCH, address, await_state_of, copy_keys, has_notice, newcomer, run, start, status};
use crate::harness::{Network, Pulsar, Service, text, wait_until};

const HONEST: usize = 0;
const FORGER: usize = 1;

fn trust(tip: &Value) -> u128 {
    text(&tip["trust"]).parse().unwrap()
}

/// One pool makes the true chain and checkpoints it. An hour later the keys of both pools make a
/// chain of more trust from genesis, and checkpoint that. Then Bitcoin prunes both checkpoints.
fn two_histories() -> Network {
    let net = start(2, "--rules 2 --prune");
    let (honest, forger, clock) = (net.node(HONEST), net.node(FORGER), net.dir().join("clock"));
    net.stop(Service::Participant(FORGER));
    copy_keys(&honest, &forger);
    for node in [&honest, &forger] {
        node.configure("node.peers", Vec::<String>::new());
    }
    run(&net, HONEST);
    let genesis_time = ClockSetting::read(&clock).unwrap();
    let length = 2 * EPOCH + 5;
    net.generate(length);
    honest.json("anchor post");
    net.mine(1);
    net.advance_clock(3_600);
    net.mine(6);

    net.stop(Service::Participant(HONEST));
    let true_time = ClockSetting::read(&clock).unwrap();
    genesis_time.write(&clock).unwrap();
    run(&net, FORGER);
    net.generate(2 * length);
    true_time.write(&clock).unwrap();
    run(&net, HONEST);
    wait_until("the forger's checkpoint", || forger.try_json("anchor post").is_ok());
    net.mine(1);
    assert!(trust(&forger.json("node block")) > trust(&honest.json("node block")));
    net.prune();
    net
}

/// Starts the next newcomer with one peer, and once it has that peer's state, with the other too.
fn meet(net: &Network, index: usize, [first, second]: [&Pulsar; 2]) -> Pulsar {
    let node = newcomer(net);
    node.configure("node.peers", vec![address(first)]);
    run(net, index);
    await_state_of(first, &[&node]);
    assert!(status(&node, "history_from") > 1 && status(&node, "bitcoin_blocks_from_peers") > 0);
    node.configure("node.peers", vec![address(first), address(second)]);
    run(net, index);
    // The alarm shows that it has weighed the two chains.
    wait_until("the alarm", || has_notice(&node, "alarms", "unsettled_rival"));
    node
}

#[test]
fn a_long_range_attack_fails_against_a_snapshot_node_on_a_pruned_core() {
    let net = two_histories();
    let (honest, forger) = (net.node(HONEST), net.node(FORGER));
    let truth = honest.json("node audit");

    let never_fooled = meet(&net, 2, [&honest, &forger]);
    assert!(never_fooled.json("node status")["join"].is_null());
    let fooled_at_first = meet(&net, 3, [&forger, &honest]);
    await_state_of(&honest, &[&fooled_at_first]);
    assert!(status(&fooled_at_first, "history_from") > 1);
    for node in [&honest, &never_fooled] {
        assert_eq!(node.json("node audit"), truth);
    }
}
