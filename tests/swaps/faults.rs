//! Wrong locks, evictions, replacements and reorgs.

use super::*;

#[test]
fn short_overpaid_repeated_and_late_locks_pay_nobody_wrongly_and_all_come_back() {
    // On edition 2 the cancelled buy would be released, and the maker would wait for no payment.
    let net = Network::with("--manual --rules 1");
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let pay = |id: &str, amount: &str| {
        let address = text(&show(&taker, id)["bitcoin"]["address"]).to_owned();
        taker.json(&format!("wallet send --btc {address} {amount}"));
    };
    let (wrong, repeated) = (start(&taker, "buy --btc 0.01"), start(&taker, "buy --btc 0.02"));
    taker.json(&format!("swap cancel {wrong}"));
    pay(&wrong, "0.00999999");
    pay(&wrong, "0.01000001");
    generate_until(&net, &taker, &repeated, "locking_btc");
    pay(&repeated, "0.02");
    settle(&net, &[MAKER, TAKER], &[&repeated], "completed");
    assert_eq!(show(&maker, &wrong)["state"], "locking_btc");

    // The right amount at last, but inside the margin.
    let timeout = number(&show(&taker, &wrong)["bitcoin"]["refund_height"]);
    net.mine(timeout - number(&net.bitcoin("getblockcount", json!([]))) - 19);
    pay(&wrong, "0.01");
    net.mine(1);
    let seen = show(&maker, &wrong);
    assert_eq!(seen["bitcoin"]["lock_confirmations"], 1);
    assert_eq!(seen["state"], "awaiting_refund");
    assert_eq!(mempool(&net), [""; 0]);

    net.mine(100);
    wait_until("four refunds", || {
        net.mine(1);
        Funds::of(&taker).sats + 2_000_000 + 5 * FEE_SATS > before[TAKER].sats
    });
    settle(&net, &[MAKER, TAKER], &[&wrong], "refunded");
    for (party, funds) in [&maker, &taker].into_iter().zip(before) {
        funds.after(party, &[&repeated]).assert_held_by(party, 5);
    }

    // Long after the swap has been put away, a refund takes a command.
    net.mine(150);
    net.generate(1);
    let before = Funds::of(&taker);
    pay(&wrong, "0.003");
    net.mine(1);
    assert_eq!(taker.json(&format!("swap refund {wrong}"))["state"], "refunding");
    settle(&net, &[TAKER], &[&wrong], "refunded");
    before.assert_held_by(&taker, 1);
}

#[test]
fn a_swap_survives_replacement_eviction_and_reorgs_of_both_chains() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    net.mine(1);
    let id = start(&taker, "buy --btc 0.05");
    generate_until(&net, &maker, &id, "locking_btc");
    let lock = next_transaction(&net, "");

    // The Pulsar blocks go with the Bitcoin block that they reference, and depth is counted anew.
    net.reorg(1);
    await_state(&maker, &id, "locking_coins");
    await_state(&taker, &id, "locking_coins");
    generate_until(&net, &taker, &id, "locking_btc");

    // The lock changes its id while the seller is away.
    net.kill(Service::Bridge(MAKER));
    show(&taker, &id);
    net.mine_empty(25);
    let lock = next_transaction(&net, &lock);
    net.mine(1);
    net.restart(Service::Bridge(MAKER));
    let claim = next_transaction(&net, "");
    assert_eq!(show(&maker, &id)["bitcoin"]["lock_txid"], lock);

    // The mempool alone gives the buyer the secret.
    generate_until(&net, &taker, &id, "completed");
    evict_all(&net);
    assert_eq!(next_transaction(&net, ""), claim);
    show(&maker, &id);
    let mut fees = vec![fee_of(&net, &claim)];
    for _ in 0..3 {
        net.mine_empty(10);
        show(&maker, &id);
        fees.push(fee_of(&net, &next_transaction(&net, "")));
    }
    assert!(fees.windows(3).all(|fee| fee[2] - fee[1] > fee[1] - fee[0]), "{fees:?}");
    assert_eq!(states(&maker, &[&id]), ["claiming"]);

    net.mine(1);
    await_state(&maker, &id, "completed");
    net.reorg(1);
    await_state(&maker, &id, "claiming");
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
}

#[test]
fn a_damaged_journal_does_not_hold_up_a_claim() {
    let net = Network::start();
    let taker = net.node(TAKER);
    let id = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &id, "locking_btc");
    next_transaction(&net, "");
    std::fs::write(taker.dir().join("wallet/journal.json"), "{").unwrap();
    settle(&net, &[TAKER], &[&id], "completed");
}

#[test]
fn a_bitcoin_lock_that_would_come_too_late_is_taken_back_unconfirmed() {
    let net = Network::start();
    let taker = net.node(TAKER);
    let before = Funds::of(&taker);
    let id = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &id, "locking_btc");
    let lock = next_transaction(&net, "");
    let raw = net.bitcoin("getrawtransaction", json!([lock]));
    net.kill(Service::Bridge(TAKER));
    evict_all(&net);
    net.mine(60);

    net.restart(Service::Bridge(TAKER));
    assert_ne!(next_transaction(&net, ""), lock);
    settle(&net, &[TAKER], &[&id], "cancelled");
    assert!(net.try_bitcoin("sendrawtransaction", json!([raw])).is_err());
    before.assert_held_by(&taker, 1);
}
