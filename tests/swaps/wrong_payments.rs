//! Payments that are not traded, while the maker is there to release them.

use super::ledger::Ledger;
use super::outside::{buy_external, foreign_address, output, pay};
use super::*;

/// Waits for so many refunds with no block mined, and then confirms them. Returns their fees.
#[track_caller]
fn confirm_refunds(net: &Network, count: usize) -> u64 {
    let fees = await_mempool(net, count).iter().map(|txid| fee_in_sats(net, txid)).sum();
    net.mine(1);
    fees
}

#[test]
fn short_overpaid_and_late_payments_are_back_in_the_next_block_and_an_unpaid_swap_lapses() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let [short, late, unpaid, punctual] = [(); 4].map(|()| buy_external(&taker, "0.05"));
    let elsewhere = foreign_address().to_string();
    let overpaid = start(&taker, &format!("buy --btc 0.05 --external --refund-to {elsewhere}"));

    // Together they are over twice what the maker lets strangers tie up.
    let status = maker.json("maker status");
    assert_eq!((&status["unpaid_swaps"], &status["open_swaps"]), (&json!(5), &json!(0)));
    assert_eq!(number(&status["unanswered_sats"]), 0);
    let coins = &status["books"]["pulsar"];
    assert_eq!((number(&coins["free"]), number(&coins["reserved"])), (before[MAKER].atoms, 0));
    assert_eq!(taker.json("swap quote buy --btc 0.05")["flow"], "coins_first");

    pay(&net, &taker, &short, "0.04999999");
    pay(&net, &taker, &overpaid, "0.05000001");
    net.mine(1);
    confirm_refunds(&net, 2);
    for id in [&short, &overpaid] {
        await_state(&taker, id, "refunded");
        assert_eq!(show(&maker, id)["state"], "cancelled");
        assert!(text(&show(&maker, id)["called_off"]).contains("amount"));
    }

    // The block at the deadline is the last that counts.
    let pay_by = number(&show(&taker, &late)["pay_by"]);
    mine_to(&net, pay_by - 1);
    assert!(show(&taker, &late)["payment_uri"].is_string());
    pay(&net, &taker, &punctual, "0.05");
    net.mine(1);
    for party in [&maker, &taker] {
        for swap in [&late, &unpaid].map(|id| show(party, id)) {
            assert_eq!((text(&swap["state"]), &swap["payment_uri"]), ("cancelled", &Value::Null));
        }
    }
    await_pulsar_mempools(&net, 1);
    let status = maker.json("maker status");
    assert_eq!((&status["unpaid_swaps"], &status["open_swaps"]), (&json!(0), &json!(1)));
    pay(&net, &taker, &late, "0.05");
    net.mine(1);
    confirm_refunds(&net, 1);
    await_state(&taker, &late, "refunded");
    settle(&net, &[MAKER, TAKER], &[&punctual], "completed");

    let ledger = Ledger::read(&net);
    let refund = |id| text(&show(&taker, id)["bitcoin"]["spend_txid"]).to_owned();
    let back = |id, sats: u64| sats - ledger.bitcoin_fee(&refund(id));
    let expected = output(&elsewhere, back(&overpaid, 5_000_001));
    assert_eq!(ledger.bitcoin(&refund(&overpaid)).output, [expected]);
    let bought = ledger.expected(before[TAKER], &taker, &[&punctual]);
    let sats = bought.sats + back(&short, 4_999_999) + back(&late, 5_000_000);
    assert_eq!(Funds::of(&taker), Funds { sats, ..bought });
    assert_eq!(Funds::of(&maker), ledger.expected(before[MAKER], &maker, &[&punctual]));
}

#[test]
fn a_repeated_payment_comes_back_before_the_secret_is_revealed_or_after_the_swap() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let ids = [(); 2].map(|()| buy_external(&taker, "0.01"));
    let ids @ [same_block, after_lock] = ids.each_ref().map(String::as_str);
    // With the buyer away, both repeats are still there when the maker's locks are deep.
    net.kill(Service::Bridge(TAKER));
    let first = [same_block, same_block, after_lock].map(|id| pay(&net, &maker, id, "0.01"));
    net.mine(1);
    await_pulsar_mempools(&net, 2);
    pay(&net, &maker, after_lock, "0.01");
    net.mine(1);
    net.generate(3);

    net.restart(Service::Bridge(TAKER));
    await_mempool(&net, 2);
    crash(&net, TAKER);
    for swap in ids.map(|id| show(&taker, id)) {
        assert_eq!((text(&swap["state"]), &swap["pulsar"]["spend_txid"]), ("locked", &Value::Null));
        let [stray] = &swap["strays"].as_array().unwrap()[..] else { panic!("{swap}") };
        assert_eq!((&stray["released"], &stray["spent"]), (&json!(true), &json!(false)));
    }
    let mut fees = confirm_refunds(&net, 2);
    settle(&net, &[MAKER, TAKER], &ids, "completed");
    assert_eq!(show(&taker, after_lock)["bitcoin"]["lock_txid"], first[2]);

    // The secret is public now, so only an honest maker leaves this one alone.
    pay(&net, &taker, same_block, "0.01");
    net.mine(1);
    fees += confirm_refunds(&net, 1);
    let swap = show(&taker, same_block);
    assert_eq!(swap["state"], "completed");
    let spent = swap["strays"].as_array().unwrap().iter().map(|stray| stray["spent"] == true);
    assert_eq!(Vec::from_iter(spent), [true; 2]);

    let ledger = Ledger::read(&net);
    let bought = ledger.expected(before[TAKER], &taker, &ids);
    assert_eq!(Funds::of(&taker), Funds { sats: bought.sats + 3_000_000 - fees, ..bought });
    assert_eq!(Funds::of(&maker), ledger.expected(before[MAKER], &maker, &ids));
}

#[test]
fn a_maker_that_cannot_fill_releases_the_payment() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = Funds::of(&taker);
    let [capped, unfunded] = ["0.05", "0.01"].map(|btc| buy_external(&taker, btc));
    let mut fees = 0;
    let mut assert_released = |id: &str, btc: &str| {
        pay(&net, &taker, id, btc);
        net.mine(1);
        fees += confirm_refunds(&net, 1);
        await_state(&taker, id, "refunded");
        let swap = show(&maker, id);
        assert_eq!(
            (text(&swap["state"]), &swap["pulsar"]["lock_txid"]),
            ("cancelled", &Value::Null)
        );
        assert!(swap["released"] == true && swap["called_off"].is_string(), "{swap}");
    };
    maker.json("maker set --max-open 0.04");
    assert_released(&capped, "0.05");

    let to = text(&taker.json("wallet address")["address"]).to_owned();
    maker.json(&format!("wallet send {to} all"));
    await_pulsar_mempools(&net, 1);
    net.generate(1);
    assert_released(&unfunded, "0.01");
    assert_eq!(Funds::of(&taker).sats, before.sats + 6_000_000 - fees);
}

#[test]
fn a_buyers_own_payment_that_misses_its_deadline_is_taken_back_unconfirmed() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let id = start(&taker, "buy --btc 0.01 --pay-first");
    let first_fee = fee_in_sats(&net, &next_transaction(&net, ""));
    let pay_by = number(&show(&taker, &id)["pay_by"]);
    mine_to(&net, pay_by - 1);
    assert_eq!(show(&taker, &id)["state"], "locking_btc");
    let payment = next_transaction(&net, "");
    assert!(fee_in_sats(&net, &payment) > first_fee, "the fee rises as the deadline nears");
    let raw = net.bitcoin("getrawtransaction", json!([payment]));

    net.mine_empty(1);
    let revocation = next_transaction(&net, &payment);
    let fee = fee_in_sats(&net, &revocation);
    settle(&net, &[MAKER, TAKER], &[&id], "cancelled");
    assert!(net.try_bitcoin("sendrawtransaction", json!([raw])).is_err());
    assert_eq!(Funds::of(&taker), Funds { sats: before[TAKER].sats - fee, ..before[TAKER] });
    assert_eq!(Funds::of(&maker), before[MAKER]);
}

#[test]
fn reorgs_of_the_payment_and_of_its_early_refund_lose_nothing() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let traded = start(&taker, "buy --btc 0.01 --pay-first");
    next_transaction(&net, "");
    net.mine(1);
    await_pulsar_mempools(&net, 1);

    // The maker's lock gets its depth, but the buyer keeps the secret while its own has none.
    net.reorg(1);
    net.generate(4);
    assert_eq!(show(&maker, &traded)["state"], "locking_btc");
    let swap = show(&taker, &traded);
    assert_eq!(
        (text(&swap["state"]), &swap["pulsar"]["spend_txid"]),
        ("locking_btc", &Value::Null)
    );
    assert_eq!(swap["pulsar"]["lock_confirmations"], 3);
    settle(&net, &[MAKER, TAKER], &[&traded], "completed");

    // Before the maker has seen it, this payment is moved past its deadline.
    let late = buy_external(&taker, "0.02");
    net.kill(Service::Bridge(MAKER));
    mine_to(&net, number(&show(&taker, &late)["pay_by"]) - 1);
    pay(&net, &taker, &late, "0.02");
    net.mine(1);
    assert_eq!(show(&taker, &late)["state"], "locking_coins");
    net.reorg(1);
    net.mine(1);
    net.restart(Service::Bridge(MAKER));
    confirm_refunds(&net, 1);
    await_state(&taker, &late, "refunded");

    // The release is the buyer's to keep, so the refund needs the maker no more.
    net.kill(Service::Bridge(MAKER));
    net.reorg(1);
    await_state(&taker, &late, "refunding");
    evict_all(&net);
    settle(&net, &[TAKER], &[&late], "refunded");
    net.restart(Service::Bridge(MAKER));
    ledger::assert_exact(&net, before, &[&traded, &late]);
}
