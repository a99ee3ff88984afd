//! Finishing swaps after the bridge's database is gone.

use std::fs;

use super::*;
use crate::harness::proxy::Answer;

#[test]
fn the_seed_and_an_exported_file_finish_a_swap() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = Funds::of(&taker);
    let ids = [start(&taker, "buy --btc 0.01"), start(&taker, "sell --coins 20")];
    let ids = [ids[0].as_str(), ids[1].as_str()];
    let file = |id: &str| net.dir().join(id).display().to_string();
    for id in ids {
        taker.json(&format!("swap export {id} {}", file(id)));
        generate_until(&net, &taker, id, "locking_btc");
    }
    wait_until("both Bitcoin locks", || mempool(&net).len() == 2);
    lose_database(&net, TAKER);

    assert!(maker.fails(&format!("swap recover {}", file(ids[1]))).contains("another seed"));
    for id in ids {
        assert_eq!(taker.json(&format!("swap recover {}", file(id)))[0]["id"], id);
    }
    let warned = taker.command(&format!("swap recover {}", file(ids[0]))).output().unwrap();
    assert!(String::from_utf8_lossy(&warned.stderr).contains("No BTC lock"));
    assert_eq!(mempool(&net).len(), 2, "a rescue never funds");
    settle(&net, &[MAKER, TAKER], &ids, "completed");
    before.after(&taker, &ids).assert_held_by(&taker, 2);

    // The same order again, at the same heights or not, has a secret and keys of its own.
    let again = start(&taker, "sell --coins 20");
    let parts = |id| {
        let descriptor = text(&show(&taker, id)["bitcoin"]["descriptor"]).to_owned();
        let words = descriptor.split(['(', ')']).filter(|word| word.len() == 64);
        Vec::from_iter(words.map(str::to_owned))
    };
    let (old, new) = (parts(ids[1]), parts(&again));
    assert_eq!(new.len(), 3);
    assert!(new.iter().all(|part| !old.contains(part)));
}

#[test]
fn the_seed_and_the_chains_alone_claim_and_refund() {
    let net = Network::start();
    let taker = net.node(TAKER);
    let before = Funds::of(&taker);
    let claimed = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &claimed, "locking_btc");
    next_transaction(&net, "");
    net.kill(Service::Bridge(TAKER));
    settle(&net, &[MAKER], &[&claimed], "completed");
    lose_database(&net, TAKER);

    let (buy, sell) = (start(&taker, "buy --btc 0.02"), start(&taker, "sell --coins 20"));
    net.kill(Service::Bridge(MAKER));
    generate_until(&net, &taker, &buy, "locking_btc");
    generate_until(&net, &taker, &sell, "locking_btc");
    next_transaction(&net, "");
    net.mine(1);
    lose_database(&net, TAKER);

    net.stop(Service::Bitcoin);
    assert!(taker.fails("swap recover").contains("out of reach or behind"));
    net.restart(Service::Bitcoin);

    assert_eq!(taker.json("swap recover").as_array().unwrap().len(), 3);
    settle(&net, &[TAKER], &[&claimed], "completed");
    net.mine(150);
    settle(&net, &[TAKER], &[&buy, &sell], "refunded");
    before.after(&taker, &[&claimed]).assert_held_by(&taker, 3);
}

#[test]
fn a_pruned_block_is_reported_and_the_swaps_are_taken_up_all_the_same() {
    let net = Network::start();
    let (maker, proxy) = (net.node(MAKER), Proxy::install(&net));
    let id = start(&net.node(TAKER), "buy --btc 0.01");
    generate_until(&net, &maker, &id, "locking_btc");
    net.kill(Service::Bridge(MAKER));
    fs::remove_dir_all(maker.dir().join("bridge/swaps")).unwrap();
    net.restart(Service::Bridge(MAKER));
    proxy.set(|call| match call.method.as_str() {
        "getblock" => Answer::Error(-1, "Block not available (pruned data)".into()),
        _ => call.forward(),
    });
    assert!(maker.fails("swap recover").contains("may have been missed"));
    assert_eq!(maker.json("swap list")[0]["id"], id);
}

#[test]
fn a_pending_lock_whose_swap_is_lost_is_named_and_taken_back_when_it_is_late() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    // The taker cannot guess this time-out.
    maker.configure("bridge.bitcoin_timeout", 80);
    net.restart(Service::Bridge(MAKER));
    let id = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &id, "locking_btc");
    let (lock, agreed) = (next_transaction(&net, ""), show(&taker, &id)["bitcoin"].clone());
    net.kill(Service::Bridge(TAKER));
    fs::remove_dir_all(taker.dir().join("bridge/swaps")).unwrap();
    net.restart(Service::Bridge(TAKER));
    assert!(taker.json("status")["warnings"].to_string().contains("swap recover"));

    taker.json("swap recover");
    assert_eq!(show(&taker, &id)["bitcoin"], agreed);
    net.mine_empty(65);
    show(&taker, &id);
    assert_ne!(next_transaction(&net, ""), lock);
    settle(&net, &[TAKER], &[&id], "cancelled");
}
