//! A taker that knows several makers.

use std::fs;
use std::net::{SocketAddr, TcpListener};

use pulsar_consensus::SecretKey;
use tokio::net::TcpSocket;

use super::*;
use crate::swaps::{show, start};

/// The participant that is a second maker.
const RIVAL: usize = 2;

/// Returns the addresses of the maker and of its rival, whose spread is half as wide and whose fees
/// are ten times as high.
fn two_makers() -> (Network, String, String) {
    let net = open_market(3, &[]);
    net.node(RIVAL).configure("bridge.maker_listen", "127.0.0.1:0");
    reconfigure(&net, RIVAL, &[("min_sats_per_vbyte", 20)]);
    net.node(RIVAL).json(&format!("maker set --price {PRICE} --spread 0.5"));
    let address = |index| text(&net.node(index).json("maker status")["address"]).to_owned();
    let (maker, rival) = (address(MAKER), address(RIVAL));
    (net, maker, rival)
}

fn maker_at(address: SocketAddr, seed: u8) -> String {
    format!("{}@{address}", SecretKey::from_seed(&[seed; 32]).public_key())
}

#[test]
fn offers_rank_by_what_the_taker_ends_with_and_a_swap_takes_the_best() {
    let (net, maker, rival) = two_makers();
    let taker = net.node(TAKER);
    // One port refuses connections, and the other takes them and never answers.
    let (closed, mute) = (TcpSocket::new_v4().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let dead = maker_at(closed.local_addr().unwrap(), 1);
    let silent = maker_at(mute.local_addr().unwrap(), 2);

    // The first maker is `maker` in pulsar.toml already, and is asked only once.
    taker.configure("bridge.makers", vec![&*dead]);
    let file = taker.dir().join("network.toml");
    let mut network: toml::Table = fs::read_to_string(&file).unwrap().parse().unwrap();
    network.insert("makers".into(), vec![&*silent, &*rival, &*maker].into());
    pulsar_host::write_private(&file, network.to_string().as_bytes()).unwrap();
    reconfigure(&net, TAKER, &[]);

    // The rival's price is better, but its fee outweighs that in a small swap.
    let cases = [
        ("buy --btc 0.001", [&maker, &rival]),
        ("buy --btc 0.05 --pay-first", [&rival, &maker]),
        ("sell --coins 1.1", [&maker, &rival]),
        ("sell --coins 50", [&rival, &maker]),
    ];
    let ids = at_once(cases, |(order, ranking)| {
        let offers = taker.json(&format!("swap offers {order}"));
        let [best, second, others @ ..] = &offers.as_array().unwrap()[..] else { panic!() };
        assert_eq!([text(&best["maker"]), text(&second["maker"])], ranking, "{offers:#}");
        let proceeds = if order.starts_with("buy") { "net_atoms" } else { "net_sats" };
        assert!(number(&best[proceeds]) > number(&second[proceeds]), "{offers:#}");
        let with_problem = others.iter().filter(|offer| offer["problem"].is_string());
        let mut with_problem = Vec::from_iter(with_problem.map(|offer| text(&offer["maker"])));
        with_problem.sort_by_key(|&maker| maker == silent);
        assert_eq!(with_problem, [&dead, &silent], "{offers:#}");

        let id = start(&taker, order);
        assert_eq!(show(&taker, &id)["maker_address"], **ranking[0]);
        id
    });
    finish(&net, &[MAKER, TAKER, RIVAL], &ids);
    assert_states(&taker, &ids, "completed");
    for index in [MAKER, RIVAL] {
        assert_eq!(Vec::from_iter(states(&net.node(index)).into_values()), ["completed"; 2]);
    }
}

#[test]
fn a_maker_cannot_hide_its_price_from_a_limit_in_its_fee() {
    let (net, maker, rival) = two_makers();
    let taker = net.node(TAKER);
    for (side, limit) in [("buy", 101_001), ("sell", 98_999)] {
        let quote = |maker: &str, coins: &str| {
            format!("swap quote {side} --coins {coins} --maker {maker} --limit {limit}")
        };
        // A fee like our own does not count, although it takes the net price past the limit.
        let net_price: f64 = text(&taker.json(&quote(&maker, "2"))["net_price"]).parse().unwrap();
        assert!(!(98_999.0..=101_001.0).contains(&net_price), "{net_price}");
        assert_refused(&taker, &quote(&rival, "2"), "beyond your limit");
        taker.json(&quote(&rival, "40"));
    }
}
