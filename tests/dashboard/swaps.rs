//! The pages of a swap and of a maker's market.

use std::path::PathBuf;

use serde_json::Value;

use super::assert_in_order;
use super::http::Site;
use crate::harness::{Network, Service, number, text};
use crate::swaps::{settle, show, start};

/// Starts a buy of 0.01 BTC from an outside wallet. Returns it, and the path of its page.
fn ask_for_payment(net: &Network) -> (Value, String) {
    let id = start(&net.node(1), "buy --btc 0.01 --external");
    (show(&net.node(1), &id), format!("/swap/{id}"))
}

fn pay(net: &Network, swap: &Value, btc: &str) -> String {
    let address = text(&swap["bitcoin"]["address"]);
    text(&net.regtest(&format!("fund {address} {btc}"))["txid"]).to_owned()
}

#[test]
fn a_buy_shows_its_payment_request_its_deadlines_and_then_its_history() {
    let net = Network::start();
    let (site, _dashboard) = Site::serve(&net.node(1));
    let (swap, path) = ask_for_payment(&net);
    let uri = text(&swap["payment_uri"]).replace('&', "&amp;");
    let fee = format!(">{} sats", number(&swap["maker_fee_sats"]));
    let page = site.expect(&path, 200, &["class=\"qr\"", &uri, "from an outside wallet", &fee]);
    let timeline =
        ["Timeline", "locking BTC", ">150<", "Now", ">156<", "in 6 blocks, about 60 min"];
    assert_in_order(&page, &timeline);
    assert_in_order(&page, &[">582<", "We can refund the BTC", "in 432 blocks, about 3 days"]);
    net.mine(2);
    site.expect(&path, 200, &["in 4 blocks", "in 430 blocks"]);

    let payment = pay(&net, &swap, "0.01");
    settle(&net, &[0, 1], &[text(&swap["id"])], "completed");
    for site in [&site, &Site::of(&net)] {
        let page = site.expect(&path, 200, &[&payment, "the buyer pays first"]);
        assert_in_order(&page, &["Timeline", "locking BTC", "locking coins", ">completed<"]);
        assert!(!page.contains("bitcoin:") && !page.contains(", about"), "{page}");
    }

    let earned = &net.node(0).json("maker status")["books"]["earned_sats"];
    let earned = format!("+{} BTC", pulsar_consensus::Amount(number(earned)));
    Site::of(&net).expect("/swaps", 200, &["Inventory", "1 completed, 0 failed", &earned]);
    assert!(!site.expect("/swaps", 200, &[&path]).contains("Inventory"));
}

#[test]
fn a_short_payment_is_shown_with_the_reason_for_calling_off() {
    let net = Network::start();
    let (site, _dashboard) = Site::serve(&net.node(1));
    let (swap, path) = ask_for_payment(&net);
    let (id, payment) = (text(&swap["id"]), pay(&net, &swap, "0.004"));
    settle(&net, &[1], &[id], "refunded");
    let page = site.await_parts(&path, &["Called off", ">refunded<", ">spent<"]);
    assert_in_order(&page, &["not traded", &payment, "0.004 BTC"]);
    let reason = text(&show(&net.node(1), id)["called_off"]).replace('`', "");
    assert!(page.contains(&reason[1..]), "no `{reason}` in {page}");
}

#[test]
fn a_coins_first_swap_has_its_deadlines_even_without_the_node() {
    let net = Network::start();
    let path = format!("/swap/{}", start(&net.node(1), "sell --coins 10"));
    let site = Site::of(&net);
    let page = site.expect(&path, 200, &["the coins are locked first"]);
    let deadlines = ["taker's lock", "secret", "We can refund the BTC", "The seller can refund"];
    assert_in_order(&page, &deadlines);
    assert_in_order(&page, &["Now", "in 6 blocks", "in 72 blocks", "in 144 blocks"]);

    net.kill(Service::Node(0));
    let page = site.await_parts(&path, &deadlines);
    assert!(!page.contains(", about"), "{page}");
}

#[test]
fn a_stale_price_is_on_the_page_and_in_the_metrics_until_it_is_renewed() {
    let net = Network::with("--manual --nodes 1");
    let (maker, site) = (net.node(0), Site::of(&net));
    maker.configure("bridge.price_max_age_seconds", 600);
    net.restart(Service::Bridge(0));
    maker.json("maker set --price 100000 --max-daily-loss 0.001");
    let fresh = ["maker_price_stale 0\n", "maker_daily_loss_sats 0\n", "daily_loss_sats 100000\n"];
    site.await_parts("/metrics", &fresh);

    net.advance_clock(601);
    site.await_parts("/metrics", &["\npulsar_maker_price_stale 1\n"]);
    site.expect("/swaps", 200, &[">stale price<", "of 100,000"]);

    maker.json("maker set --price 110000");
    site.await_parts("/metrics", &fresh);
    site.expect("/swaps", 200, &[">open<", "110000"]);
}

#[test]
#[ignore = "needs the first release's program, in PULSAR_RELEASED"]
fn a_released_bridge_is_shown_with_all_that_it_tells() {
    let program = PathBuf::from(std::env::var_os("PULSAR_RELEASED").expect("set PULSAR_RELEASED"));
    let net = Network::started_by(&program, "--manual");
    let id = start(&net.node(1).run_by(&program), "buy --btc 0.01");
    let (site, _dashboard) = Site::serve(&net.node(0));
    let page = site.expect(&format!("/swap/{id}"), 200, &[]);
    assert_in_order(&page, &["Timeline", "Started", "Now", "in 72 blocks", "in 144 blocks"]);
    assert!(!site.expect("/swaps", 200, &[&id, "Tied up"]).contains("Inventory"));
    site.await_parts("/offers", &["older version"]);
    assert!(!site.expect("/metrics", 200, &["pulsar_maker_open 1"]).contains("daily_loss"));
}
