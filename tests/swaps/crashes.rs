//! Bridges that are killed, and that come back early, late or never.

use super::*;

#[test]
fn each_side_is_killed_in_each_state_in_both_directions() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let mut all = Vec::new();
    for (victim, other) in [(MAKER, TAKER), (TAKER, MAKER)] {
        let ids = [start(&taker, "buy --btc 0.01"), start(&taker, "sell --coins 20")];
        let (party, swaps) = (net.node(victim), [ids[0].as_str(), ids[1].as_str()]);
        let (buying, selling) =
            if victim == TAKER { (swaps[0], swaps[1]) } else { (swaps[1], swaps[0]) };
        let mut killed_in = BTreeSet::new();
        let mut crash = |meanwhile: &dyn Fn()| {
            let state = |id| text(&show(&party, id)["state"]).to_owned();
            killed_in.extend([("buy", state(buying)), ("sell", state(selling))]);
            net.kill(Service::Bridge(victim));
            meanwhile();
            net.restart(Service::Bridge(victim));
        };

        crash(&|| {
            swaps.iter().for_each(|id| generate_until(&net, &net.node(other), id, "locking_btc"))
        });
        wait_until("both Bitcoin locks", || mempool(&net).len() == 2);
        // With the other side away, the victim's buy rests in `locked`.
        net.kill(Service::Bridge(other));
        crash(&|| _ = net.mine(1));
        crash(&|| ());
        net.restart(Service::Bridge(other));
        await_state(&party, buying, "claiming");
        crash(&|| settle(&net, &[other], &swaps, "completed"));
        settle(&net, &[victim], &swaps, "completed");

        let expected = [
            ("buy", "claiming"),
            ("buy", "locked"),
            ("buy", "locking_btc"),
            ("buy", "locking_coins"),
            ("sell", "claiming"),
            ("sell", "locking_btc"),
            ("sell", "locking_coins"),
        ];
        assert_eq!(
            Vec::from_iter(killed_in.iter().map(|(side, state)| (*side, state.as_str()))),
            expected
        );
        all.extend(ids);
    }
    let all = Vec::from_iter(all.iter().map(String::as_str));
    for (party, funds) in [&maker, &taker].into_iter().zip(before) {
        funds.after(party, &all).assert_held_by(party, 4);
    }
}

#[test]
fn when_the_other_side_vanishes_every_lock_is_refunded_by_the_chain_not_the_clock() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let buy = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &buy, "locking_btc");
    let (unanswered, sell) = (start(&taker, "buy --btc 0.02"), start(&taker, "sell --coins 20"));
    await_pulsar_mempools(&net, 2);
    net.kill(Service::Bridge(MAKER));
    taker.json(&format!("swap cancel {unanswered}"));
    next_transaction(&net, "");
    net.mine(1);
    generate_until(&net, &taker, &sell, "locking_btc");

    net.advance_clock(30 * 86_400);
    net.generate(1);
    assert_eq!(show(&taker, &buy)["state"], "locked");
    assert!(taker.fails(&format!("swap refund {buy}")).contains("opens at Bitcoin height"));
    let timeout = number(&show(&taker, &buy)["bitcoin"]["refund_height"]);
    let height = number(&net.bitcoin("getblockcount", json!([])));
    net.mine(timeout - height - 1);
    assert_eq!(show(&taker, &buy)["state"], "awaiting_refund");
    assert_eq!(mempool(&net), [""; 0]);
    let crash = || {
        net.kill(Service::Bridge(TAKER));
        net.restart(Service::Bridge(TAKER));
    };
    crash();
    net.mine(1);
    await_state(&taker, &buy, "refunding");
    crash();
    settle(&net, &[TAKER], &[&buy], "refunded");

    // Pulsar stands still past its time-out, and the grace starts only when it moves again.
    net.mine(80);
    net.generate(number(&show(&taker, &sell)["pulsar"]["grace"]) - 1);
    assert_eq!(show(&taker, &sell)["state"], "awaiting_refund");
    net.generate(1);
    await_state(&taker, &sell, "refunding");
    crash();
    settle(&net, &[TAKER], &[&sell], "refunded");
    before[TAKER].assert_held_by(&taker, 2);

    net.restart(Service::Bridge(MAKER));
    settle(&net, &[MAKER], &[&buy, &unanswered], "refunded");
    await_state(&maker, &sell, "cancelled");
    before[MAKER].assert_held_by(&maker, 2);
}

#[test]
fn a_buyer_who_returns_after_both_time_outs_finds_the_secret_and_claims() {
    let net = Network::start();
    let taker = net.node(TAKER);
    let before = Funds::of(&taker);
    let id = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &id, "locking_btc");
    next_transaction(&net, "");
    net.kill(Service::Bridge(TAKER));
    settle(&net, &[MAKER], &[&id], "completed");
    net.mine(150);
    net.generate(10);

    net.restart(Service::Bridge(TAKER));
    settle(&net, &[TAKER], &[&id], "completed");
    before.after(&taker, &[&id]).assert_held_by(&taker, 1);
}
