//! The whole product on two participants, through the commands and JSON keys that scripts rely on.

use serde_json::{Value, json};

use crate::harness::{Network, Pulsar, number, text, wait_for, wait_until};

const COIN: u64 = 100_000_000;

#[track_caller]
fn assert_id(value: &Value) {
    let id = text(value);
    assert!(id.len() == 64 && id.bytes().all(|digit| digit.is_ascii_hexdigit()), "{id}");
}

/// An amount, which must come as a string.
#[track_caller]
fn amount(value: &Value) -> u64 {
    text(value).parse().unwrap()
}

fn balance(node: &Pulsar) -> (u64, u64) {
    let balance = node.json("wallet balance");
    (amount(&balance["atoms"]), amount(&balance["sats"]))
}

fn pay(from: &Pulsar, to: &Pulsar, coins: &str) -> Value {
    let address = to.json("wallet address");
    from.json(&format!("wallet send {} {coins}", text(&address["address"])))["txid"].clone()
}

#[test]
fn two_nodes_agree_on_blocks_and_a_payment() {
    let net = Network::start();
    let (alice, bob) = (net.node(0), net.node(1));
    let bitcoin = net.bitcoin("getblockchaininfo", json!([]));
    let bitcoin = json!({"height": bitcoin["blocks"], "hash": bitcoin["bestblockhash"]});
    let genesis = bob.json("node block 0");
    for node in [&alice, &bob] {
        let status = node.json("node status");
        assert_eq!((&status["height"], &status["final_height"]), (&json!(0), &json!(0)));
        assert_eq!((&status["tip"], &status["bitcoin"]), (&genesis["id"], &bitcoin));
        assert_eq!((&status["peers"], &status["alarms"]), (&json!(1), &json!([])));
        let (atoms, sats) = balance(node);
        assert!(atoms >= 1_000 * COIN && sats >= COIN);
    }

    let before = balance(&bob);
    let txid = pay(&alice, &bob, "1.5");
    assert_eq!(balance(&bob), before);
    assert_eq!(net.generate(1), 1);
    assert_eq!(balance(&bob), (before.0 + 3 * COIN / 2, before.1));
    let block = bob.json("node block 1");
    assert_id(&block["id"]);
    assert_id(&block["pool"]);
    assert_eq!((&block["height"], &block["transactions"]), (&json!(1), &json!([txid])));
    assert!(block["slot"].as_u64() > genesis["slot"].as_u64());
    assert_eq!(block["bitcoin_ref"], bitcoin);
    assert_eq!(alice.json(&format!("node block {}", text(&block["id"]))), block);

    wait_until("a block of the other pool", || {
        let height = net.generate(1);
        alice.json(&format!("node block {height}"))["pool"] != block["pool"]
    });
    let audit = alice.json("node audit");
    assert_id(&audit["state_digest"]);
    assert_eq!(audit["supply_ok"], true);
    assert_eq!(bob.json("node audit"), audit);
}

#[test]
fn a_bitcoin_reorg_undoes_a_checkpoint_and_blocks_until_bitcoin_returns() {
    let net = Network::start();
    let (alice, bob) = (net.node(0), net.node(1));
    net.generate(4);
    let fork = bob.json("node audit");
    assert_eq!(net.bitcoin("getrawmempool", json!([])), json!([]));

    let posted = alice.json("anchor post");
    assert_eq!((&posted["height"], &posted["block"]), (&json!(4), &bob.json("node status")["tip"]));
    assert_eq!(bob.json("anchor list"), json!([]));
    let height = net.mine(1);
    let listed = bob.json("anchor list");
    for key in ["txid", "height", "block"] {
        assert_eq!(listed[0][key], posted[key]);
    }
    assert_eq!(listed[0]["counts"], true);

    let old_block = net.bitcoin("getbestblockhash", json!([]));
    let before = balance(&bob).0;
    pay(&alice, &bob, "2");
    net.generate(3);
    let old_tip = bob.json("node audit");

    assert_eq!(net.reorg(1), height + 1);
    for node in [&alice, &bob] {
        assert_eq!(node.json("node audit"), fork);
        assert_eq!(node.json("anchor list"), json!([]));
    }
    assert_eq!(balance(&bob).0, before);

    let new_block = net.bitcoin("getblockhash", json!([height]));
    net.bitcoin("reconsiderblock", json!([old_block]));
    net.bitcoin("invalidateblock", json!([new_block]));
    net.mine(2);
    for node in [&alice, &bob] {
        assert_eq!(node.json("node audit"), old_tip);
        assert_eq!(node.json("anchor list"), listed);
    }
    assert_eq!(balance(&bob).0, before + 2 * COIN);
}

#[test]
fn a_swap_completes_in_each_direction() {
    let net = Network::start();
    let taker = net.node(1);
    for (order, buying) in [("buy --btc 0.01", true), ("sell --coins 10", false)] {
        let before = balance(&taker);
        let show = format!("swap show {}", text(&taker.json(&format!("swap {order} --yes"))["id"]));
        let swap = wait_for("the swap", || {
            if net.bitcoin("getrawmempool", json!([])) != json!([]) {
                net.mine(1);
            }
            net.generate(1);
            Some(taker.json(&show)).filter(|swap| swap["state"] == "completed")
        });

        let (btc, coins) = (&swap["bitcoin"], &swap["pulsar"]);
        assert_id(&swap["hash"]);
        for leg in [btc, coins] {
            assert_id(&leg["lock_txid"]);
            assert_id(&leg["spend_txid"]);
        }
        assert!(text(&btc["address"]).starts_with("bcrt1p"));
        assert!(
            btc["refund_height"].as_u64().unwrap()
                > number(&net.bitcoin("getblockcount", json!([])))
        );

        let (atoms, sats) = (amount(&coins["atoms"]), amount(&btc["sats"]));
        let expected = if buying {
            assert_eq!(sats, COIN / 100);
            (before.0 + atoms, before.1 - sats)
        } else {
            assert_eq!(atoms, 10 * COIN);
            (before.0 - atoms, before.1 + sats)
        };
        wait_until("the balances, less a fee on each chain", || {
            let (atoms, sats) = balance(&taker);
            (expected.0 - COIN / 100..expected.0).contains(&atoms)
                && (expected.1 - 5_000..expected.1).contains(&sats)
        });
    }
}
