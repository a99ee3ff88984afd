//! Swaps that go well, and those that are refused before anything is locked.

use std::collections::HashSet;
use std::thread;

use pulsar_consensus::SecretKey;
use serde_json::json;

use super::stranger::Stranger;
use super::*;

#[test]
fn a_swap_completes_in_each_direction_and_pays_where_it_was_told_to() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let (buy, sell) = (start(&taker, "buy --btc 0.01"), start(&taker, "sell --coins 25"));
    settle(&net, &[MAKER, TAKER], &[&buy, &sell], "completed");
    for (party, funds) in [&maker, &taker].into_iter().zip(before) {
        funds.after(party, &[&buy, &sell]).assert_held_by(party, 2);
    }

    let (ours, theirs) = (show(&taker, &buy), show(&maker, &buy));
    assert_eq!(ours["bitcoin"]["sats"], "1000000");
    assert_eq!(show(&taker, &sell)["pulsar"]["atoms"], "2500000000");
    for leg in ["bitcoin", "pulsar"] {
        assert!(ours[leg]["lock_txid"].is_string() && ours[leg]["spend_txid"].is_string());
        assert_eq!(ours[leg], theirs[leg]);
    }
    assert_eq!(taker.json(&format!("swap watch {buy}")), ours);
    assert!(taker.fails(&format!("swap cancel {buy}")).contains("no longer be cancelled"));
    // The embedded engine knows no descriptors.
    if net.up()["bitcoin"]["backend"] == "core" {
        let derived = net.bitcoin("deriveaddresses", json!([ours["bitcoin"]["descriptor"]]));
        assert_eq!(derived, json!([ours["bitcoin"]["address"]]));
    }

    // Both proceeds go to the maker's own addresses, so it ends with all four amounts.
    let before = Funds::of(&maker);
    let address = |command| text(&maker.json(command)["address"]).to_owned();
    let (coins, btc) = (address("wallet address"), address("wallet address --btc"));
    assert!(taker.fails(&format!("swap buy --btc 0.01 --to {btc} --yes")).contains("network"));
    assert!(taker.fails(&format!("swap sell --btc 0.01 --to {coins} --yes")).contains("Bitcoin"));
    let buy = start(&taker, &format!("buy --btc 0.02 --to {coins}"));
    let sell = start(&taker, &format!("sell --coins 30 --to {btc}"));
    settle(&net, &[MAKER, TAKER], &[&buy, &sell], "completed");
    Funds { sats: before.sats + 2_000_000, atoms: before.atoms + 3_000_000_000 }
        .assert_held_by(&maker, 4);
}

#[test]
fn twenty_swaps_at_once_share_no_input_across_a_restart() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let start_ten = || {
        thread::scope(|scope| {
            let orders = ["buy --btc 0.01", "sell --coins 7"].repeat(5).into_iter();
            let starts = Vec::from_iter(orders.map(|order| scope.spawn(|| start(&taker, order))));
            Vec::from_iter(starts.into_iter().map(|started| started.join().unwrap()))
        })
    };
    let mut ids = start_ten();
    generate_until(&net, &taker, &ids[0], "locking_btc");
    for bridge in [Service::Bridge(MAKER), Service::Bridge(TAKER)] {
        net.kill(bridge);
        net.restart(bridge);
    }
    ids.extend(start_ten());
    let ids = Vec::from_iter(ids.iter().map(String::as_str));
    assert_eq!(HashSet::<_>::from_iter(&ids).len(), 20);

    settle(&net, &[MAKER, TAKER], &ids, "completed");
    for (party, funds) in [&maker, &taker].into_iter().zip(before) {
        funds.after(party, &ids).assert_held_by(party, 20);
    }
}

#[test]
fn limits_and_unhealthy_chains_refuse_a_swap_before_anything_is_locked() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let refused = |order: &str, cause: &str| {
        let error = taker.fails(&format!("swap {order}"));
        assert!(error.contains(cause), "`{order}` failed with: {error}");
    };
    maker.json("maker set --price 50000 --spread 2 --min 0.001 --max 0.05 --max-unanswered 0.06");
    assert!(maker.fails("maker set --min 0.1").contains("smallest swap"));
    net.restart(Service::Bridge(MAKER));
    let [(buy, buy_fee), (sale, sale_fee)] = ["buy", "sell"].map(|side| {
        let quote = taker.json(&format!("swap quote {side} --coins 10"));
        (number(&quote["sats"]), number(&quote["maker_fee_sats"]))
    });
    assert_eq!((buy - buy_fee, sale + sale_fee), (510_000, 490_000));
    assert!([buy_fee, sale_fee].iter().all(|fee| (300..FEE_SATS).contains(fee)));

    refused("buy --coins 10", "--yes");
    refused("buy --coins 10 --limit 50999 --yes", "beyond your limit");
    refused("sell --coins 10 --limit 49001 --yes", "beyond your limit");
    refused("buy --btc 0.0009 --yes", "from 100000 to 5000000 sats");
    refused("buy --btc 0.06 --yes", "from 100000 to 5000000 sats");
    let address = text(&maker.json("maker status")["address"]).to_owned();
    let stranger = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
    refused(&format!("buy --btc 0.01 --maker {stranger}{} --yes", &address[64..]), "not signed");
    maker.json("maker close");
    refused("buy --btc 0.01 --yes", "closed");
    maker.json("maker open");

    net.advance_clock(600);
    refused("buy --btc 0.01 --yes", "stalled");
    net.generate(1);
    net.stop(Service::Anchor(TAKER));
    net.mine(1);
    refused("buy --btc 0.01 --yes", "anchor");
    net.restart(Service::Anchor(TAKER));
    wait_until("the bridge to be ready", || taker.json("bridge status")["ready"] == true);
    assert_eq!((taker.json("swap list"), maker.json("swap list")), (json!([]), json!([])));

    // A taker who walks away ties up the maker's coins, but only up to the cap.
    let id = start(&taker, "buy --btc 0.05 --limit 51001");
    assert_eq!(maker.json("maker status")["unanswered_sats"], "5000000");
    let refusal = Stranger::new(&net).buy(2_000_000, &SecretKey::from_seed(&[4; 32])).unwrap_err();
    assert!(refusal.message().contains("tie up"), "{refusal}");
    await_pulsar_mempools(&net, 1);

    // Whoever can pay first is served all the same.
    let paid = start(&taker, "buy --btc 0.02");
    assert_eq!(show(&taker, &paid)["flow"], "pay_first");
    assert_eq!(maker.json("maker status")["unanswered_sats"], "5000000");
    assert_eq!(taker.json(&format!("swap cancel {id}"))["state"], "cancelled");
    settle(&net, &[MAKER, TAKER], &[&paid], "completed");

    // The call-off has freed the room, and nothing was paid.
    settle(&net, &[MAKER], &[&id], "refunded");
    let cancelled = show(&taker, &id);
    assert_eq!(cancelled["state"], "cancelled");
    assert_eq!((&cancelled["bitcoin"]["lock_txid"], mempool(&net)), (&Value::Null, vec![]));
    assert_eq!(taker.json("swap quote buy --btc 0.02")["flow"], "coins_first");
}
