//! A full node, a pruning node and a snapshot node go through the same events.

use serde_json::json;

use super::{
    EPOCH, assert_pruned, await_state_of, copy_keys, newcomer, pay_self, run, start, status,
};
use crate::harness::{Network, Pulsar, Service, number, text, wait_for, wait_until};

const FULL: usize = 0;
const PRUNING: usize = 1;
const SNAPSHOT: usize = 2;

#[test]
fn three_kinds_of_node_keep_one_state_through_reorgs_a_slashing_and_epochs() {
    let net = start(2, "--rules 2");
    let (full, pruning) = (net.node(FULL), net.node(PRUNING));
    pruning.configure("node.prune", true);
    run(&net, PRUNING);
    let pool = pruning.json("pool list --mine")[0]["pool"].take();
    full.json(&format!("stake delegate {} 500", text(&pool)));
    net.generate(3);
    net.mine_empty(1_005);
    net.generate(3 * EPOCH - 4);
    wait_until("pruning", || status(&pruning, "history_from") > 1);
    let snapshot = newcomer(&net);
    run(&net, SNAPSHOT);
    let agree = || await_state_of(&full, &[&pruning, &snapshot]);
    agree();

    // The tip is one block short of an epoch's end, so both reorgs undo a commitment.
    reorg_bitcoin(&net, &[&full, &pruning, &snapshot]);
    agree();
    reorg_pulsar(&net);
    agree();

    sign_twice(&net);
    wait_until("the evidence to reach a block", || {
        net.regtest(&format!("generate 1 --node {FULL}"));
        full.json("node block")["slashed_pools"] == json!([pool])
    });
    agree();
    let slashed_at = status(&full, "height");
    net.generate(2 * EPOCH);
    agree();
    assert!(number(&full.json("node audit")["burned_atoms"]) > 0);

    // This one knows of the slashing only from a commitment.
    let latecomer = newcomer(&net);
    run(&net, 3);
    await_state_of(&full, &[&latecomer]);
    assert!(status(&latecomer, "history_from") > slashed_at);
    for node in [&pruning, &snapshot, &latecomer] {
        assert_pruned(node, "node block 1");
        assert_pruned(node, &format!("node export {}", net.dir().join("exported").display()));
    }
    assert_eq!(full.json("node block 1")["active"], true);
}

/// Three blocks, one with a payment, lose the Bitcoin block that they refer to.
fn reorg_bitcoin(net: &Network, nodes: &[&Pulsar]) {
    let before = nodes[0].json("node audit");
    net.mine(1);
    pay_self(nodes[0]);
    net.generate(3);
    net.reorg(1);
    for node in nodes {
        wait_until("the blocks to be undone", || node.json("node audit") == before);
    }
}

/// The two nodes that lack old blocks follow a branch of their own, and then meet a better one.
fn reorg_pulsar(net: &Network) {
    [PRUNING, SNAPSHOT].into_iter().for_each(|index| net.stop(Service::Node(index)));
    net.generate(3);
    net.stop(Service::Node(FULL));
    // A block after so long a gap has next to no trust.
    net.advance_clock(600);
    [PRUNING, SNAPSHOT].into_iter().for_each(|index| run(net, index));
    net.generate(1);
    net.advance_clock(600);
    let loser = net.regtest("generate 1")["tip"].take();
    run(net, FULL);
    for index in [PRUNING, SNAPSHOT] {
        let block = format!("node block {}", text(&loser));
        wait_until("the switch", || net.node(index).json(&block)["active"] == false);
    }
}

/// The snapshot node gets the keys of the pruning node's pool, and each signs the same slot.
fn sign_twice(net: &Network) {
    let (owner, twin) = (net.node(PRUNING), net.node(SNAPSHOT));
    [FULL, SNAPSHOT].into_iter().for_each(|index| net.stop(Service::Node(index)));
    copy_keys(&owner, &twin);
    // Only one of the two has this payment to include.
    pay_self(&owner);
    let block = format!("node block {}", net.generate(1));
    let first = owner.json(&block);
    net.stop(Service::Node(PRUNING));
    twin.configure("node.produce", true);
    run(net, SNAPSHOT);
    let second = wait_for("the twin's block", || twin.try_json(&block).ok());
    assert!(first["slot"] == second["slot"] && first["id"] != second["id"]);
    twin.configure("node.produce", false);
    [SNAPSHOT, PRUNING, FULL].into_iter().for_each(|index| run(net, index));
    wait_until("one of the two blocks", || net.node(FULL).try_json(&block).is_ok());
}
