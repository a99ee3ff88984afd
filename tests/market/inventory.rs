//! A maker funds all that it accepts, however few coins its wallets have.

use super::ledger::{Sums, assert_books};
use super::*;
use crate::swaps::start;

fn inventory(net: &Network, chain: &str, key: &str) -> u64 {
    number(&net.node(MAKER).json("maker status")["books"][chain][key])
}

fn address(party: &Pulsar, flag: &str) -> Value {
    party.json(&format!("wallet address {flag}"))["address"].take()
}

#[test]
fn one_btc_coin_at_depth_3_funds_25_sales() {
    let net = open_market(2, &[("bitcoin_depth", 3)]);
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    maker.json(&format!("wallet send --btc {} all", text(&address(&maker, "--btc"))));
    net.mine(3);
    net.generate(1);
    let before = Sums::held(&net);
    assert_eq!(inventory(&net, "bitcoin", "outputs"), 1);

    let sales = at_once(0..25, |_| start(&taker, "sell --btc 0.002"));
    assert!(inventory(&net, "bitcoin", "reserved") >= 25 * 200_000);
    complete(&net, &sales);
    assert_books(&net, before);
}

#[test]
fn one_pulsar_coin_funds_25_buys_that_are_paid_first() {
    let net = open_market(2, &[]);
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    maker.json(&format!("wallet send {} all", text(&address(&maker, ""))));
    confirm(&net, &maker);
    let before = Sums::held(&net);
    assert_eq!(inventory(&net, "pulsar", "outputs"), 1);

    complete(&net, &at_once(0..25, |_| start(&taker, "buy --btc 0.002 --pay-first")));
    assert_books(&net, before);
}

#[test]
fn a_maker_accepts_no_more_sales_than_its_btc_can_pay() {
    let net = open_market(2, &[]);
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    maker.json(&format!("wallet send --btc {} all", text(&address(&taker, "--btc"))));
    pay(&net, &address(&maker, "--btc"), 3_500_000);
    net.mine(1);
    net.generate(1);
    let before = Sums::held(&net);

    let answers = at_once(0..8, |_| taker.try_json("swap sell --btc 0.01 --yes"));
    for refusal in answers.iter().filter_map(|answer| answer.as_ref().err()) {
        assert!(refusal.contains("lacks the funds"), "{refusal}");
    }
    let sales = Vec::from_iter(answers.iter().flatten().map(|it| text(&it["id"]).to_owned()));
    assert_eq!(sales.len(), 3);
    complete(&net, &sales);
    assert_books(&net, before);
}
