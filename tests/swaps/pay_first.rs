//! Buys in which the buyer pays first, and which go well.

use super::ledger::{Ledger, assert_exact};
use super::outside::{Exchange, foreign_address, output, pay_address};
use super::*;

/// The `key` of each row of a list.
fn column<'a>(rows: &'a Value, key: &str) -> Vec<&'a Value> {
    rows.as_array().unwrap().iter().map(|row| &row[key]).collect()
}

#[test]
fn a_newcomer_with_nothing_buys_from_outside_at_any_output() {
    let net = Network::start();
    let (maker, buyer, exchange) = (net.node(MAKER), newcomer(&net), Exchange::new(&net));
    let (before, nothing) = (Funds::of(&maker), Funds { sats: 0, atoms: 0 });
    assert_eq!(Funds::of(&buyer), nothing);
    assert!(buyer.fails("swap buy --btc 0.01 --pay-first --yes").contains("free to spend now"));

    let height = bitcoin_height(&net);
    let requests = ["--btc 0.01", "--btc 0.02", "--coins 7"]
        .map(|size| buyer.json(&format!("swap buy {size} --external --yes")));
    let ids = requests.each_ref().map(|request| text(&request["id"]));
    let address = text(&requests[0]["address"]);
    assert_eq!(requests[0]["uri"], format!("bitcoin:{address}?amount=0.01"));
    assert_eq!(
        (number(&requests[0]["pay_by"]), number(&requests[0]["sats"])),
        (height + 6, 1_000_000)
    );
    let unpaid = show(&buyer, ids[0]);
    assert_eq!((&unpaid["state"], &unpaid["flow"]), (&json!("locking_btc"), &json!("pay_first")));
    assert_eq!(unpaid["payment_uri"], requests[0]["uri"]);
    assert_eq!(unpaid["bitcoin"]["address"], address);
    let deadlines = &unpaid["deadlines"];
    assert_eq!(column(deadlines, "kind"), ["payment", "reveal", "pulsar_refund", "bitcoin_refund"]);
    let heights = [6, 72 - 18, 72, 432].map(|blocks| json!(height + blocks));
    assert_eq!(column(deadlines, "bitcoin_height"), heights.each_ref());

    // One transaction pays two of the swaps, neither in its first output.
    let asked = |request: &Value| output(text(&request["address"]), number(&request["sats"]));
    let other = output(&foreign_address().to_string(), 2_000_000);
    let batch = exchange.pay(&net, &[other, asked(&requests[1]), asked(&requests[2])]);
    let single = pay_address(&net, address, "0.01");
    settle(&net, &[MAKER, 2], &ids, "completed");

    for (id, payment) in ids.into_iter().zip([&single, &batch, &batch]) {
        let (ours, theirs) = (show(&buyer, id), show(&maker, id));
        assert_eq!((&ours["bitcoin"], &ours["pulsar"]), (&theirs["bitcoin"], &theirs["pulsar"]));
        assert_eq!(ours["bitcoin"]["lock_txid"], *payment);
        assert_eq!((&ours["payment_uri"], &ours["strays"]), (&Value::Null, &json!([])));
        let states = column(&ours["timeline"], "state");
        assert_eq!([states[0], states[states.len() - 1]], ["locking_btc", "completed"]);
    }
    assert_eq!(show(&buyer, ids[2])["pulsar"]["atoms"], "700000000");
    let ledger = Ledger::read(&net);
    assert_eq!(Funds::of(&buyer), ledger.expected(nothing, &buyer, &ids));
    assert_eq!(Funds::of(&maker), ledger.expected(before, &maker, &ids));
}

#[test]
fn a_buyer_pays_first_from_its_own_wallet_and_gets_the_coins_where_it_asked() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let quote = taker.json("swap quote buy --btc 0.01 --pay-first");
    assert_eq!((&quote["flow"], &quote["reserved"]), (&json!("pay_first"), &json!(false)));
    let id = start(&taker, "buy --btc 0.01 --pay-first");
    next_transaction(&net, "");

    // The maker locks nothing against a payment that is in no block.
    net.generate(3);
    assert_eq!(show(&maker, &id)["pulsar"]["lock_txid"], Value::Null);
    assert_eq!(show(&taker, &id)["payment_uri"], Value::Null);
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
    assert_exact(&net, before, &[&id]);
    let after = [Funds::of(&maker), Funds::of(&taker)];
    assert_eq!(before[TAKER].sats - after[TAKER].sats, number(&quote["net_sats"]));
    assert_eq!(show(&taker, &id)["pulsar"]["atoms"], quote["atoms"]);
    assert!(taker.fails(&format!("swap cancel {id}")).contains("no longer be cancelled"));

    let coins = text(&maker.json("wallet address")["address"]).to_owned();
    let order = "buy --btc 0.02 --pay-first";
    assert!(taker.fails(&format!("swap {order} --refund-to {coins} --yes")).contains("Bitcoin"));
    let id = start(&taker, &format!("{order} --to {coins} --refund-to {}", foreign_address()));
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
    let (ledger, leg) = (Ledger::read(&net), show(&taker, &id)["pulsar"].take());
    assert_eq!(Funds::of(&taker), ledger.expected(after[TAKER], &taker, &[&id]));
    let sold = ledger.expected(after[MAKER], &maker, &[&id]);
    let proceeds = number(&leg["atoms"]) - ledger.pulsar_fee(text(&leg["spend_txid"]));
    assert_eq!(Funds::of(&maker), Funds { atoms: sold.atoms + proceeds, ..sold });
}

#[test]
#[ignore = "needs Bitcoin Core with its wallet, in BITCOIND_EXE or on the PATH"]
fn the_wallet_of_bitcoin_core_pays_a_buy_and_gets_a_short_payment_back() {
    let net = Network::with("--manual --bitcoin core");
    let (maker, buyer) = (net.node(MAKER), newcomer(&net));
    let before = Funds::of(&maker);
    net.bitcoin("createwallet", json!(["outside"]));
    let new_address = || text(&net.bitcoin("getnewaddress", json!([]))).to_owned();
    pay_address(&net, &new_address(), "1");
    net.mine(1);
    wait_until("Core's wallet to be funded", || net.bitcoin("getbalance", json!([])) == 1.0);

    let refund_address = new_address();
    let buy_and_send = |btc: &str| {
        let id = start(&buyer, &format!("buy --btc 0.01 --external --refund-to {refund_address}"));
        let lock = show(&buyer, &id)["bitcoin"].take();
        let derived = net.bitcoin("deriveaddresses", json!([lock["descriptor"]]));
        assert_eq!(derived, json!([lock["address"]]));
        (id, net.bitcoin("sendtoaddress", json!([lock["address"], btc])))
    };
    let ((bought, payment), (short, _)) = (buy_and_send("0.01"), buy_and_send("0.009"));
    settle(&net, &[MAKER, 2], &[&bought], "completed");
    settle(&net, &[2], &[&short], "refunded");

    assert_eq!(show(&buyer, &bought)["bitcoin"]["lock_txid"], payment);
    let (ledger, nothing) = (Ledger::read(&net), Funds { sats: 0, atoms: 0 });
    assert_eq!(Funds::of(&buyer), ledger.expected(nothing, &buyer, &[&bought]));
    assert_eq!(Funds::of(&maker), ledger.expected(before, &maker, &[&bought]));
    let fee = ledger.bitcoin_fee(text(&show(&buyer, &short)["bitcoin"]["spend_txid"]));
    let received = net.bitcoin("getreceivedbyaddress", json!([refund_address]));
    assert_eq!((received.as_f64().unwrap() * 1e8).round() as u64, 900_000 - fee);
}
