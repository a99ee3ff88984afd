//! A bridge that comes back after its node has pruned the blocks of its swaps.

use std::fs;

use serde_json::json;

use super::*;
use crate::swaps::{generate_until, mempool, next_transaction, settle, show, start as start_swap};

#[test]
fn swaps_end_as_they_did_though_their_locks_are_pruned_and_a_rescue_says_what_it_missed() {
    let net = start();
    let taker = net.node(PRUNING);
    await_ready(&taker);
    let refunded = refunded_sale(&net);
    let file = net.dir().join("refunded").display().to_string();
    taker.json(&format!("swap export {refunded} {file}"));
    let bought = start_swap(&taker, "buy --btc 0.01");
    settle(&net, &[FULL, PRUNING], &[&bought], "completed");
    let legs = || [&refunded, &bought].map(|id| show(&taker, id)["pulsar"].clone());
    let shown = legs();
    let sold = sale_completed_in_absence(&net);
    let atoms = || taker.json("wallet balance")["atoms"].clone();
    let held = atoms();
    prune_all(&net);

    net.restart(Service::Bridge(PRUNING));
    await_ready(&taker);
    wait_until("the sale to end", || show(&taker, &sold)["state"] == "completed");
    for (id, state) in [(&refunded, "refunded"), (&bought, "completed")] {
        let swap = show(&taker, id);
        assert_eq!((&swap["state"], &swap["problem"]), (&json!(state), &Value::Null), "{swap}");
    }
    assert_eq!(legs(), shown);
    assert_eq!(taker.json("node status")["mempool_transactions"], 0);
    assert_eq!((atoms(), mempool(&net)), (held, Vec::new()));

    assert_says(&taker.fails("swap recover"), "no swap was found, but Pulsar blocks 1 to");
    let recent = format!("swap recover --from-height {}", history_from(&taker));
    assert_eq!(taker.json(&recent), json!([]));
    rescue_of_a_new_swap(&net);

    // With its record lost, nothing shows that this sale was ever paid, or how it ended.
    taker.json(&format!("swap recover {file}"));
    wait_until("the gap to be named", || {
        let swap = show(&taker, &refunded);
        assert_ne!(swap["state"], "cancelled");
        swap["problem"].to_string().contains("pruned the Pulsar blocks")
    });
}

fn refunded_sale(net: &Network) -> String {
    let id = start_swap(&net.node(PRUNING), "sell --coins 20");
    net.kill(Service::Bridge(FULL));
    generate_until(net, &net.node(PRUNING), &id, "locking_btc");
    net.mine_empty(150);
    settle(net, &[PRUNING], &[&id], "refunded");
    net.restart(Service::Bridge(FULL));
    await_ready(&net.node(FULL));
    id
}

/// The taker's bridge ends with its claim in the mempool, and never sees the maker take the coins.
/// Both bridges are left stopped.
fn sale_completed_in_absence(net: &Network) -> String {
    let id = start_swap(&net.node(PRUNING), "sell --coins 30");
    generate_until(net, &net.node(FULL), &id, "locking_btc");
    next_transaction(net, "");
    net.kill(Service::Bridge(FULL));
    net.mine(1);
    generate_until(net, &net.node(PRUNING), &id, "claiming");
    next_transaction(net, "");
    net.kill(Service::Bridge(PRUNING));
    net.restart(Service::Bridge(FULL));
    settle(net, &[FULL], &[&id], "completed");
    net.stop(Service::Bridge(FULL));
    id
}

fn rescue_of_a_new_swap(net: &Network) {
    let taker = net.node(PRUNING);
    net.restart(Service::Bridge(FULL));
    await_ready(&net.node(FULL));
    let id = start_swap(&taker, "buy --btc 0.01");
    generate_until(net, &taker, &id, "locking_btc");
    next_transaction(net, "");
    net.kill(Service::Bridge(PRUNING));
    fs::remove_dir_all(taker.dir().join("bridge/swaps")).unwrap();
    net.restart(Service::Bridge(PRUNING));
    await_ready(&taker);
    let (found, notes) = noted(&taker, "swap recover");
    assert_eq!(found[0]["id"], id);
    assert_says(&notes, "are pruned, and were not searched");
    settle(net, &[FULL, PRUNING], &[&id], "completed");
}
