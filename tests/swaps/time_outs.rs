//! Pay-first swaps in which one side vanishes, or Pulsar stands still.

use super::ledger::{Ledger, assert_exact};
use super::outside::{buy_external, pay};
use super::*;

#[test]
fn with_the_maker_gone_a_buyer_gets_the_coins_that_were_locked_and_else_its_btc_at_the_time_out() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let timeout = bitcoin_height(&net) + 432;
    let ids = [(); 6].map(|()| buy_external(&taker, "0.01"));
    let [filled, failed @ ..] = ids.each_ref().map(String::as_str);
    let [exact, short, overpaid, repeated, late] = failed;
    pay(&net, &taker, filled, "0.01");
    net.mine(1);
    await_pulsar_mempools(&net, 1);
    net.kill(Service::Bridge(MAKER));

    for id in [exact, repeated, repeated] {
        pay(&net, &taker, id, "0.01");
    }
    pay(&net, &taker, short, "0.009");
    pay(&net, &taker, overpaid, "0.011");
    settle(&net, &[TAKER], &[filled], "completed");
    mine_to(&net, number(&show(&taker, late)["pay_by"]));
    pay(&net, &taker, late, "0.01");
    net.mine(1);

    mine_to(&net, timeout - 1);
    for id in failed {
        assert_eq!(show(&taker, id)["state"], "awaiting_refund");
    }
    assert!(taker.fails(&format!("swap refund {short}")).contains(&format!("height {timeout}")));
    assert_eq!(mempool(&net), [""; 0]);
    net.mine(1);
    let fees: u64 = await_mempool(&net, 6).iter().map(|txid| fee_in_sats(&net, txid)).sum();
    settle(&net, &[TAKER], &failed, "refunded");

    // The buyer has its coins, so it has left that payment for the maker.
    net.restart(Service::Bridge(MAKER));
    settle(&net, &[MAKER], &[filled], "completed");
    settle(&net, &[MAKER], &failed, "cancelled");
    let ledger = Ledger::read(&net);
    let bought = ledger.expected(before[TAKER], &taker, &[filled]);
    assert_eq!(Funds::of(&taker), Funds { sats: bought.sats + 6_000_000 - fees, ..bought });
    assert_eq!(Funds::of(&maker), ledger.expected(before[MAKER], &maker, &[filled]));
}

#[test]
fn with_the_buyer_gone_a_maker_refunds_its_lock_and_revokes_one_that_would_confirm_too_late() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let ids = [(); 2].map(|()| buy_external(&taker, "0.01"));
    let ids @ [mined, stuck] = ids.each_ref().map(String::as_str);
    net.kill(Service::Bridge(TAKER));
    pay(&net, &maker, mined, "0.01");
    net.mine(1);
    generate_until(&net, &maker, mined, "locked");
    pay(&net, &maker, stuck, "0.01");
    net.mine(1);
    let lock = await_pulsar_mempools(&net, 1);

    // Pulsar stands still until the lock could no longer be deep outside the buyer's margin.
    let agreed = show(&maker, mined);
    let timeout = number(&agreed["pulsar"]["refund_height"]);
    mine_to(&net, timeout - 2 * 18 - 1);
    assert_eq!(show(&maker, stuck)["state"], "locking_coins");
    assert_eq!(await_pulsar_mempools(&net, 1), lock);
    net.mine_empty(1);
    let revocation = wait_for("the revocation", || {
        Some(await_pulsar_mempools(&net, 1)).filter(|pending| *pending != lock)
    });
    settle(&net, &[MAKER], &[stuck], "cancelled");
    maker.fails(&format!("node transaction {}", lock[0]));

    mine_to(&net, timeout);
    net.generate(number(&agreed["pulsar"]["grace"]) - 1);
    assert_eq!(show(&maker, mined)["state"], "awaiting_refund");
    settle(&net, &[MAKER], &[mined], "refunded");

    // The maker has signed against both payments, so it releases neither.
    net.restart(Service::Bridge(TAKER));
    for id in ids {
        assert_eq!(show(&maker, id)["released"], false);
        await_state(&taker, id, "awaiting_refund");
    }
    mine_to(&net, number(&agreed["bitcoin"]["refund_height"]));
    settle(&net, &[TAKER], &ids, "refunded");
    let atoms = before[MAKER].atoms - Ledger::read(&net).pulsar_fee(&revocation[0]);
    assert_exact(&net, [Funds { atoms, ..before[MAKER] }, before[TAKER]], &ids);
}

#[test]
fn a_stall_of_pulsar_after_the_secret_is_out_costs_the_buyer_nothing() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let id = start(&taker, "buy --btc 0.01 --pay-first");
    next_transaction(&net, "");
    net.mine(1);
    generate_until(&net, &taker, &id, "claiming");

    // The mempool alone gives the maker the secret, and the BTC.
    next_transaction(&net, "");
    net.mine(1);
    await_state(&maker, &id, "completed");
    let lock = show(&taker, &id)["pulsar"].take();
    assert_eq!(lock["spend_confirmations"], 0);
    net.kill(Service::Bridge(TAKER));
    lose_pulsar_mempools(&net);
    mine_to(&net, number(&lock["refund_height"]) + 50);
    net.advance_clock(86_400);

    // Pulsar moves again, and the buyer is back only for the last block of its grace.
    net.generate(number(&lock["grace"]) - 1);
    assert_eq!(show(&maker, &id)["pulsar"]["spend_txid"], Value::Null);
    net.restart(Service::Bridge(TAKER));
    await_pulsar_mempools(&net, 1);
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
    assert_exact(&net, before, &[&id]);
}
