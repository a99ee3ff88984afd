//! What strangers can tie up, and what they can make a maker lose.

use super::ledger::{Sums, assert_books};
use super::stranger::{Kind, Stranger, await_lock};
use super::*;
use crate::swaps::{show, start};

#[test]
fn abandoned_swaps_of_every_kind_shut_out_no_taker_who_commits() {
    let net = open_market(2, &[]);
    let (maker, taker, stranger) = (net.node(MAKER), net.node(TAKER), Stranger::new(&net));
    let unanswered = || number(&maker.json("maker status")["unanswered_sats"]);
    let opened_at = height(&net);
    for kind in [Kind::Buy, Kind::Buy, Kind::Sale, Kind::Sale] {
        stranger.open_as_released(kind, LARGEST).unwrap();
    }
    assert_eq!(unanswered(), 4 * LARGEST);

    // Nothing more can be tied up for free, though these are worth more than `--max-open`.
    assert!(stranger.open_as_released(Kind::Sale, SMALLEST).is_err());
    assert_eq!(stranger.open(Kind::Buy, SMALLEST).err().unwrap().code(), Code::Aborted);
    for kind in [Kind::Sale, Kind::PayFirst].repeat(6) {
        assert!(!stranger.open(kind, LARGEST).unwrap().offer.reserves);
    }
    assert_eq!(unanswered(), 4 * LARGEST);
    assert_eq!(maker.json("maker status")["unpaid_swaps"], 12);

    assert_eq!(taker.json("swap quote sell --btc 0.05")["reserved"], false);
    let external = taker.json("swap buy --btc 0.05 --external --yes");
    pay(&net, &external["address"], LARGEST);
    let [buy, sale] = ["buy --btc 0.05", "sell --btc 0.05"].map(|order| start(&taker, order));
    assert_eq!(show(&taker, &buy)["flow"], "pay_first");
    complete(&net, &[buy, sale, text(&external["id"]).into()]);
    assert!(height(&net) <= opened_at + 6, "the takers had to wait for a deadline");
}

#[test]
fn abandoned_sales_do_not_use_up_the_daily_loss_however_high_fees_are() {
    // At the higher rate, two failed sales would cost more than the day's share of sales.
    for (rate, sats) in [(20, SMALLEST), (150, LARGEST)] {
        let net = open_market(2, &[("min_sats_per_vbyte", rate)]);
        let stranger = Stranger::new(&net);
        let reserved = (0..20).filter(|_| stranger.open(Kind::Sale, sats).unwrap().offer.reserves);
        assert!((1..20).contains(&reserved.count()));
        complete(&net, &[start(&net.node(TAKER), "sell --btc 0.002")]);
    }
}

#[test]
fn failed_sales_stop_at_the_daily_cap_for_144_blocks_while_buys_go_on() {
    let net = open_market(2, &[("min_sats_per_vbyte", 20)]);
    let (maker, taker, stranger) = (net.node(MAKER), net.node(TAKER), Stranger::new(&net));
    let (before, opened_at) = (Sums::held(&net), height(&net));
    let cap = number(&maker.json("maker status")["max_daily_loss_sats"]) as i64;
    assert_eq!(cap, 100_000);

    let mut failed = Vec::new();
    for sats in [SMALLEST, LARGEST] {
        let refusal = loop {
            match stranger.open(Kind::Sale, sats) {
                Ok(sale) => {
                    stranger.lock([&sale]);
                    await_lock(&net, &sale, "bitcoin");
                    failed.push(sale.id);
                    assert!(failed.len() < 30, "the maker never stops");
                }
                Err(refusal) => break refusal,
            }
        };
        assert!(refusal.message().contains("risks no more"), "{refusal}");
    }
    net.mine(1);
    mine_to(&net, opened_at + 72);
    finish(&net, &[MAKER], &failed);
    assert_states(&maker, &failed, "refunded");
    let loss = before.sats - Sums::held(&net).sats;
    assert!((cap / 3..=cap).contains(&loss), "{} sales have cost {loss} sats", failed.len());
    assert_eq!(maker.json("maker status")["daily_loss_sats"], loss.to_string());

    // A restart does not start the day anew.
    reconfigure(&net, MAKER, &[]);
    let sale = "swap sell --btc 0.001 --yes";
    assert_refused(&taker, sale, "risks no more");
    let buys = ["buy --btc 0.01", "buy --btc 0.01 --pay-first"].map(|order| start(&taker, order));
    assert_eq!(show(&taker, &buys[0])["flow"], "coins_first");
    complete(&net, &buys);

    mine_to(&net, opened_at + 143);
    assert_refused(&taker, sale, "risks no more");
    mine_to(&net, opened_at + 144);
    complete(&net, &[start(&taker, "sell --btc 0.001")]);
    assert_eq!(maker.json("maker status")["daily_loss_sats"], "0");
    assert_books(&net, before);
}
