//! A price that comes from the operator's own command.

use std::fs;
use std::process::Command;

use super::*;

#[test]
fn a_command_sets_the_price_and_quotes_stop_once_it_has_failed_for_too_long() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let script = |lines: &str| {
        pulsar_host::write_private(&maker.dir().join("price.sh"), lines.as_bytes()).unwrap();
    };
    let market = || maker.json("maker status");
    let quote = "swap quote buy --coins 10";
    script("echo 120000");
    maker.configure("bridge.price_command", ". ./price.sh");
    reconfigure(&net, MAKER, &[("price_interval_seconds", 1), ("price_max_age_seconds", 600)]);
    wait_until("the price", || market()["price"] == "120000");
    assert_eq!(taker.json(quote)["price"], "121200");

    let pipe = maker.dir().join("pipe");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    for (lines, cause) in [
        ("echo 1; echo no feed >&2; exit 3", "no feed"),
        ("echo cheap", "cheap"),
        ("echo 0", "printed \"0\""),
        ("(sleep 100; echo outlived) >pipe & wait", "did not end"),
    ] {
        script(lines);
        for status in ["maker status", "status"] {
            wait_until(&format!("`{status}` to say \"{cause}\""), || {
                let warnings = maker.json(status)["warnings"].take();
                let mut warnings = warnings.as_array().unwrap().iter().map(text);
                warnings.any(|it| it.contains("price_command") && it.contains(cause))
            });
        }
        assert_eq!(taker.json(quote)["price"], "121200");
    }
    // What a hanging command has started is ended with it.
    assert_eq!(fs::read_to_string(pipe).unwrap(), "");
    script("exit 1");

    assert_eq!(market()["price_stale"], false);
    net.advance_clock(601);
    net.generate(1);
    // A restart does not make the price young again.
    reconfigure(&net, MAKER, &[]);
    assert_eq!(market()["price_stale"], true);
    for order in ["buy", "buy --external", "sell"] {
        assert_refused(&taker, &format!("swap {order} --coins 10 --yes"), "out of date");
    }

    script("echo ' 90000.5 '");
    wait_until("the new price", || market()["price"] == "90000.5");
    wait_until("the warnings to end", || market()["warnings"] == json!([]));
    assert_eq!(market()["price_stale"], false);
    assert_eq!(taker.json(quote)["price"], "90900.6");
}

#[test]
fn a_price_that_is_set_by_hand_goes_stale_only_if_it_has_a_greatest_age() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let quote = "swap quote sell --coins 10";
    maker.json("maker set --price 100000");
    net.advance_clock(601);
    net.generate(1);
    taker.json(quote);

    reconfigure(&net, MAKER, &[("price_max_age_seconds", 600)]);
    maker.json("maker set --spread 2");
    assert_refused(&taker, quote, "out of date");
    maker.json("maker set --price 100000");
    assert_eq!(taker.json(quote)["price"], "98000");
}
