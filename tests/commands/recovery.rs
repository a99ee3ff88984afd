use std::fs;

use serde_json::json;

use super::{COIN, address, assert_refused, balance, field, own_pool, path, remarks, transfer};
use crate::harness::{Network, Pulsar, Service, wait_until};

/// Leaves a stopped participant with nothing of its wallet, and restores one from words.
fn restore(net: &Network, participant: &Pulsar, words: &str) {
    for lost in ["wallet", "anchor", "bridge"] {
        fs::remove_dir_all(participant.dir().join(lost)).unwrap();
    }
    fs::write(path(net, "words"), format!("  {}\r\n", words.to_uppercase())).unwrap();
    participant.json(&format!("init --restore {}", path(net, "words")));
}

#[test]
fn the_words_alone_restore_coins_stake_history_and_btc() {
    let net = Network::start();
    let (alice, bob) = (net.node(0), net.node(1));
    // The last of these lies beyond the first stretch of keys that a restore searches.
    for skipped in [50, 5] {
        let fresh: Vec<_> =
            (0..skipped).map(|_| field(&bob, "wallet address --new", "address")).collect();
        alice.json(&format!("wallet send {} 3", fresh.last().unwrap()));
        if skipped == 50 {
            assert_refused(&bob, "wallet address --new", "a restore looks no further");
        }
        net.generate(1);
    }
    bob.json(&format!("stake delegate {} 100", own_pool(&alice)));
    bob.json(&format!("wallet send {} 5", address(&alice)));
    net.generate(1);
    let view =
        || ["wallet balance", "wallet history", "stake list"].map(|command| bob.json(command));
    let (before, words) = (view(), field(&bob, "wallet words", "words"));

    net.stop(Service::Participant(1));
    restore(&net, &bob, &words);
    net.up();
    wait_until("the BTC", || bob.json("wallet balance")["sats"] == before[0]["sats"]);
    assert_eq!(view(), before);
    bob.json(&format!("wallet send {} all", address(&alice)));
    net.generate(1);
    assert_eq!(balance(&bob, "atoms"), 0);
}

#[test]
fn a_rival_confirms_and_the_wallet_shows_the_conflict_and_goes_on() {
    let net = Network::start();
    let (alice, twin) = (net.node(0), net.node(1));
    let (start, stranger) = (balance(&alice, "atoms"), address(&twin));
    net.stop(Service::Participant(1));
    restore(&net, &twin, &field(&alice, "wallet words", "words"));

    let parent = field(&alice, &format!("wallet send {} all", address(&alice)), "txid");
    let child = field(&alice, &format!("wallet send {stranger} 1"), "txid");
    assert_refused(&alice, &format!("wallet bump {parent}"), "built on it");
    net.kill(Service::Node(0));
    net.restart(Service::Participant(1));
    let rival = twin.json(&format!("wallet send {stranger} 2"));
    net.generate(1);
    net.up();
    wait_until("the rival's block", || alice.json("node status")["height"] == 1);

    for lost in [&parent, &child] {
        let lost = transfer(&alice, lost);
        assert_eq!((&lost["state"], &lost["rival"]), (&json!("conflicted"), &rival["txid"]));
    }
    let left = start - 2 * COIN - crate::harness::number(&rival["fee_atoms"]);
    assert_eq!(
        ["atoms", "pending_atoms", "reserved_atoms"].map(|key| balance(&alice, key)),
        [left, 0, 0]
    );
    assert_refused(&alice, &format!("wallet resend {parent}"), "refused");
    alice.json(&format!("wallet abandon {child}"));
    assert!(!alice.json("wallet history").to_string().contains(&child));

    let again = field(&alice, &format!("wallet send {stranger} all"), "txid");
    net.generate(1);
    assert_eq!(transfer(&alice, &again)["net_atoms"], format!("-{left}"));
}

#[test]
fn a_restore_finds_coins_beyond_a_payment_that_a_reorg_undid() {
    let net = Network::start();
    let (alice, bob) = (net.node(0), net.node(1));
    let skip =
        || (0..28).fold(String::new(), |_, _| field(&alice, "wallet address --new", "address"));
    let (start, first) = (balance(&alice, "atoms"), address(&alice));
    let (file, near) = (path(&net, "payment"), skip());
    let undone = field(&bob, &format!("wallet send {near} 3 --out {file}"), "txid");
    bob.json(&format!("wallet abandon {undone}"));
    net.stop(Service::Participant(1));
    alice.json(&format!("wallet submit {file}"));
    net.generate(1);
    let far = skip();

    net.stop(Service::Participant(0));
    net.restart(Service::Participant(1));
    bob.json(&format!("wallet send {} all", address(&bob)));
    let height = net.generate(2);
    // Which branch has more trust is a matter of luck, so a checkpoint decides.
    let checkpoint = format!("[{{ height = 1, block = {} }}]", bob.json("node block 1")["id"]);
    alice.configure("node.checkpoints", checkpoint.parse::<toml::Value>().unwrap());
    net.up();
    wait_until("the reorg", || alice.json("node status")["height"] == height);
    let next = address(&alice);
    bob.json(&format!("wallet send {far} 5"));
    net.generate(1);

    let words = field(&alice, "wallet words", "words");
    net.stop(Service::Participant(0));
    restore(&net, &alice, &words);
    net.restart(Service::Node(0));
    assert_eq!(balance(&alice, "atoms"), start + 5 * COIN);
    assert_eq!(next, first, "new payments go where a restore looks first");
}

#[test]
fn a_journal_from_another_chain_leads_no_coins_out_of_reach_unnoticed() {
    let net = Network::with("--manual --nodes 1");
    let (alice, bob) = (net.node(0), net.join());
    let (first, journal) = (address(&bob), bob.dir().join("wallet/journal.json"));
    net.stop(Service::Participant(1));
    let old =
        json!({"format": 1, "used": {"receive": 300, "change": 300}, "issued": 300, "entries": []});
    fs::write(&journal, old.to_string()).unwrap();
    // Without a node, the wallet cannot see that the payments before this address are gone.
    let far = address(&bob);
    net.up();
    assert_eq!(address(&bob), first);
    alice.json(&format!("wallet send {far} 5"));
    net.generate(1);
    assert!(remarks(&bob, "wallet balance").contains("would miss 5 coins"));

    // The words alone still sign for them.
    let (cold, words, file) =
        (Pulsar::at(path(&net, "cold")), path(&net, "words"), path(&net, "pay"));
    fs::write(&words, field(&bob, "wallet words", "words")).unwrap();
    cold.json(&format!("init --restore {words} --network {}", path(&net, "network.toml")));
    alice.json(&format!("wallet send {first} 1 --from {far} --out {file}"));
    assert_eq!(cold.json(&format!("wallet sign {file} --yes"))["complete"], true);

    bob.json(&format!("wallet send {first} all"));
    net.generate(1);
    assert!(!remarks(&bob, "wallet balance").contains("would miss"));
    let held = balance(&bob, "atoms");
    fs::remove_file(journal).unwrap();
    assert!(held > 4 * COIN && balance(&bob, "atoms") == held);
}
