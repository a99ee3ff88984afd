//! Swaps whose Bitcoin blocks have been pruned.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;
use crate::harness::proxy::Answer;

fn is_archived(party: &Pulsar, id: &str) -> bool {
    let file = fs::read(party.dir().join(format!("bridge/swaps/{id}.json"))).unwrap();
    serde_json::from_slice::<Value>(&file).unwrap()["archived"] == true
}

#[test]
fn a_restart_reads_no_block_again() {
    let (net, proxy) = start_behind_proxy();
    let (maker, id) = (net.node(MAKER), sell_and_vanish(&net, "--coins 20"));
    let tip = net.bitcoin("getbestblockhash", json!([]));
    wait_until("the progress to be saved", || {
        let saved = fs::read_to_string(maker.dir().join("bridge/watches.json"));
        saved.is_ok_and(|saved| saved.contains(text(&tip)))
    });
    net.stop(Service::Anchor(MAKER));
    net.kill(Service::Bridge(MAKER));
    let reads = Arc::new(AtomicUsize::new(0));
    let count = reads.clone();
    proxy.set(move |call| {
        if call.method == "getblock" && !call.params.is_empty() {
            count.fetch_add(1, Ordering::SeqCst);
            return Answer::Error(-1, "Block not available (pruned data)".into());
        }
        call.forward()
    });

    net.restart(Service::Bridge(MAKER));
    let swap = show(&maker, &id);
    assert_eq!((text(&swap["state"]), &swap["problem"]), ("locked", &Value::Null));
    assert_eq!(reads.load(Ordering::SeqCst), 0);
}

#[test]
fn beside_a_pruned_core_an_ended_swap_is_archived_and_open_and_lost_ones_are_refunded() {
    let net = Network::with("--manual --prune");
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = Funds::of(&maker);
    let ended = [start(&taker, "buy --btc 0.01"), start(&taker, "sell --coins 20")];
    let ended = [ended[0].as_str(), ended[1].as_str()];
    settle(&net, &[MAKER, TAKER], &ended, "completed");
    let lost = start(&taker, "sell --coins 30");
    let open = start(&taker, "sell --coins 40");
    net.kill(Service::Bridge(TAKER));
    generate_until(&net, &maker, &open, "locking_btc");
    wait_until("both Bitcoin locks", || mempool(&net).len() == 2);
    net.mine(1);
    await_state(&maker, &open, "locked");

    // The first release saved no progress.
    net.kill(Service::Bridge(MAKER));
    fs::remove_file(maker.dir().join("bridge/watches.json")).unwrap();
    fs::remove_file(maker.dir().join(format!("bridge/swaps/{lost}.json"))).unwrap();
    net.prune();
    net.generate(10);
    net.restart(Service::Bridge(MAKER));

    assert!(maker.fails("swap recover").contains("may have been missed"));
    settle(&net, &[MAKER], &[&open, &lost], "refunded");
    wait_until("the ended swaps to be archived", || {
        net.generate(1);
        ended.iter().all(|id| is_archived(&maker, id))
    });
    assert_eq!(states(&maker, &ended), ["completed"; 2]);
    wait_until("the wallet to catch up", || maker.json("bridge status")["ready"] == true);
    before.after(&maker, &ended).assert_held_by(&maker, 4);
}

#[test]
fn a_claim_in_a_pruned_block_is_not_taken_for_a_refund() {
    let (net, proxy) = start_behind_proxy();
    let (maker, id) = (net.node(MAKER), sell_and_vanish(&net, "--coins 20"));
    net.kill(Service::Bridge(MAKER));
    net.restart(Service::Bridge(TAKER));
    next_transaction(&net, "");
    net.mine(1);
    let claimed_in = net.bitcoin("getbestblockhash", json!([]));
    net.mine(1);
    proxy.set(move |call| match call.params.first() {
        Some(hash) if call.method == "getblock" && *hash == claimed_in => {
            Answer::Error(-1, "Block not available (pruned data)".into())
        }
        _ => call.forward(),
    });
    net.restart(Service::Bridge(MAKER));
    let swap = show(&maker, &id);
    assert_eq!(swap["state"], "locked");
    assert!(text(&swap["problem"]).contains("getblockfrompeer"), "{swap}");

    proxy.heal();
    settle(&net, &[MAKER], &[&id], "completed");
}

#[test]
fn a_rescued_buyer_whose_lock_and_its_claim_are_pruned_is_told_and_later_claims() {
    let (net, proxy) = start_behind_proxy();
    let (maker, id) = (net.node(MAKER), sell_and_vanish(&net, "--coins 20"));
    let file = net.dir().join("rescue").display().to_string();
    maker.json(&format!("swap export {id} {file}"));
    net.kill(Service::Bridge(MAKER));
    let mut pruned = vec![net.bitcoin("getbestblockhash", json!([]))];
    net.restart(Service::Bridge(TAKER));
    next_transaction(&net, "");
    net.mine(1);
    pruned.push(net.bitcoin("getbestblockhash", json!([])));
    net.mine(60);
    proxy.set(move |call| match call.params.first() {
        Some(hash) if call.method == "getblock" && pruned.contains(hash) => {
            Answer::Error(-1, "Block not available (pruned data)".into())
        }
        _ => call.forward(),
    });
    // The node is restored too, and has yet to see the seller's lock.
    net.advance_clock(3_600);
    [TAKER, MAKER].into_iter().for_each(|party| net.stop(Service::Node(party)));
    fs::remove_dir_all(maker.dir().join("node/chain")).unwrap();
    fs::remove_dir_all(maker.dir().join("bridge")).unwrap();
    net.restart(Service::Participant(MAKER));

    maker.json(&format!("swap recover {file}"));
    wait_until("the blocks to be named", || {
        let swap = show(&maker, &id);
        assert_ne!(swap["state"], "cancelled");
        swap["problem"].to_string().contains("if you paid this swap")
    });
    proxy.heal();
    net.restart(Service::Node(TAKER));
    settle(&net, &[MAKER], &[&id], "completed");
}
