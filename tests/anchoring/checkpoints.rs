//! Checkpoints that must change nothing.

use bitcoin::{Amount, ScriptBuf, TxOut};
use pulsar_consensus::{BlockId, tagged_hash};
use serde_json::{Value, json};

use super::stranger::{Coin, block_id, checkpoint_of, checkpoint_of_tip, mine};
use super::{listed, lone_participant, wait_for_bitcoin_tip};
use crate::harness::{Network, Pulsar, Service, number, wait_until};

fn counting(participant: &Pulsar) -> Vec<Value> {
    let counting = listed(participant).into_iter().filter(|entry| entry["counts"] == true);
    counting.map(|entry| entry["block"].clone()).collect()
}

#[test]
fn ten_thousand_junk_checkpoints_neither_count_nor_hide_a_real_one() {
    const JUNK: u32 = 10_000;
    let (net, a) = lone_participant();
    let mut coin = Coin::mined(&net);
    net.generate(3);
    let (genesis, real) = (block_id(&a, 0), block_id(&a, 3));
    let output = |script: Vec<u8>| TxOut { value: Amount::ZERO, script_pubkey: script.into() };
    let script = checkpoint_of_tip(&a).script_pubkey.into_bytes();
    let lookalikes = vec![
        checkpoint_of(BlockId([!genesis.0[0]; 32]), 3, real),
        output([&script[..], &[0]].concat()),
        output(script[..50].to_vec()),
        // An output type that Bitcoin has yet to define.
        output(ScriptBuf::builder().push_int(9).push_slice([7; 40]).into_bytes()),
    ];
    let fan_out = coin.pay(vec![Coin::output(Amount::from_sat(500)); JUNK as usize]);
    mine(net.bitcoin_client(), &[fan_out.clone(), coin.pay(lookalikes)]);

    // Unknown blocks at every kind of height, and a real block at the wrong ones.
    let junk = (0..JUNK).map(|n| {
        let (unknown, height) = (BlockId(tagged_hash("junk", &n).0), u64::from(n));
        let output = match n % 3 {
            0 => checkpoint_of(genesis, height % 5, unknown),
            1 => checkpoint_of(genesis, u64::MAX - height + 1, unknown),
            _ => checkpoint_of(genesis, height + 4, real),
        };
        Coin::of(&fan_out, n).spend(vec![output])
    });
    let mut junk: Vec<_> = junk.collect();
    junk.insert(2_500, coin.pay(vec![checkpoint_of_tip(&a)]));
    for block in junk.chunks(5_001) {
        mine(net.bitcoin_client(), block);
    }
    wait_for_bitcoin_tip(&net, &a);
    assert_eq!(listed(&a).len(), JUNK as usize + 1);
    assert_eq!(counting(&a), [json!(real)]);

    // The chain goes on, and a new node is not held up either.
    assert_eq!(net.generate(2), 5);
    let fresh = net.join();
    wait_until("a new node to sync", || fresh.json("node status")["height"] == 5);
    assert_eq!(counting(&fresh), [json!(real)]);
    assert_eq!(a.json("node status")["alarms"], json!([]));
}

/// Participant 1 builds a rival history alone and has it checkpointed first, but dated three hours
/// ahead. Until participant 1 comes back, its checkpoint is also one of a withheld block.
#[test]
fn a_withheld_or_future_dated_history_gains_nothing_from_an_earlier_checkpoint() {
    let net = Network::with("--manual --param max_reorg=4");
    let (honest, forger) = (net.node(0), net.node(1));
    let mut coin = Coin::mined(&net);
    net.stop(Service::Node(1));
    net.generate(8);
    let tip = honest.json("node status")["tip"].clone();
    let (honest_checkpoint, true_time) = (checkpoint_of_tip(&honest), net.advance_clock(0));

    net.stop(Service::Node(0));
    net.advance_clock(3 * 3_600);
    net.restart(Service::Node(1));
    assert_eq!(net.generate(20), 20);
    let forged = forger.json("node status")["tip"].clone();
    net.bitcoin("setmocktime", json!([true_time]));
    mine(net.bitcoin_client(), &[coin.pay(vec![checkpoint_of_tip(&forger)])]);
    mine(net.bitcoin_client(), &[coin.pay(vec![honest_checkpoint])]);
    wait_for_bitcoin_tip(&net, &forger);
    assert_eq!((listed(&forger).len(), counting(&forger).len()), (2, 0));
    assert_eq!(forger.json("node status")["last_checkpoint"], json!(null));

    // A new node meets the forger first, too late to see its blocks being made and hold them firm.
    net.advance_clock(600);
    let fresh = net.join();
    wait_until("the new node to be fooled", || fresh.json("node status")["tip"] == forged);
    net.stop(Service::Participant(2));
    net.stop(Service::Node(1));

    net.restart(Service::Node(0));
    wait_for_bitcoin_tip(&net, &honest);
    let status = honest.json("node status");
    assert_eq!((&status["tip"], number(&status["unresolved_checkpoints"])), (&tip, 1));
    assert_eq!(counting(&honest), std::slice::from_ref(&tip));
    assert_eq!(net.generate(1), 9);
    let tip = honest.json("node status")["tip"].clone();

    net.restart(Service::Participant(2));
    wait_until("the new node to find the true chain", || fresh.json("node status")["tip"] == tip);
    let status = honest.json("node status");
    assert_eq!((&status["tip"], &status["alarms"]), (&tip, &json!([])));
}
