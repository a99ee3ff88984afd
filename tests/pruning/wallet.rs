//! What a wallet and a dashboard make of history that is gone.

use std::fs;

use pulsar_consensus::{Destination, Network as Chain, NetworkDefinition, PublicKey};
use pulsar_wallet::SeedFile;

use super::*;
use crate::dashboard::http::Site;

const COIN: u64 = 100_000_000;

/// A wallet's receiving address, however far out.
fn address_at(party: &Pulsar, index: u32) -> String {
    let account = SeedFile::open(&party.dir().join("wallet")).unwrap().account();
    let account: bitcoin::bip32::Xpub = text(&serde_json::json!(account)).parse().unwrap();
    let path = [0, index].map(|index| bitcoin::bip32::ChildNumber::Normal { index });
    let key = account.derive_pub(&bitcoin::key::Secp256k1::new(), &path).unwrap();
    let file = fs::read_to_string(party.dir().join("network.toml")).unwrap();
    let network = Chain::define(toml::from_str::<NetworkDefinition>(&file).unwrap()).unwrap();
    network.address(&Destination::Key(PublicKey(key.to_x_only_pub().serialize())))
}

fn atoms(party: &Pulsar) -> u64 {
    number(&party.json("wallet balance")["atoms"])
}

/// What happened before the blocks were pruned.
struct Past {
    /// A payment of all that the wallet had, whose output has been spent since.
    swept: String,
    /// The signing file of that payment.
    file: String,
    /// A payment whose change is still unspent.
    paid: String,
    /// A payment to the wallet that is still unspent.
    received: String,
    /// A transaction that was built and never sent.
    unsent: String,
    /// An address that was paid and emptied.
    emptied: String,
    /// What the wallet holds, the inputs of `unsent` included.
    held: u64,
}

fn play(net: &Network) -> Past {
    let (alice, bob) = (net.node(FULL), net.node(PRUNING));
    let path = |name| net.dir().join(name).display().to_string();
    let send = |from: &Pulsar, what: String| field(from, &format!("wallet send {what}"), "txid");
    let own = |party| field(party, "wallet address", "address");

    // No block becomes final until the wallet's last look, so its journal keeps every payment.
    let (emptied, file) = (own(&bob), path("sweep"));
    send(&alice, format!("{emptied} 1"));
    net.generate(1);
    let swept = send(&bob, format!("{} all --out {file}", own(&alice)));
    bob.json(&format!("wallet submit {file}"));
    let received = send(&alice, format!("{} 5", address_at(&bob, 150)));
    send(&alice, format!("{} 20", address_at(&bob, 300)));
    net.generate(1);
    let (near, far) = (address_at(&bob, 150), address_at(&bob, 300));
    let paid = send(&bob, format!("{} 2 --from {far}", own(&alice)));
    let unsent = send(&bob, format!("{} 1 --from {near} --out {}", own(&alice), path("unsent")));
    let balance = bob.json("wallet balance");
    let held = number(&balance["pending_atoms"]) + number(&balance["reserved_atoms"]);
    net.generate(1);
    send(&alice, format!("{} all", own(&alice)));
    Past { swept, file, paid, received, unsent, emptied, held }
}

#[test]
fn a_wallet_and_a_dashboard_say_what_is_pruned_and_a_restore_finds_every_coin() {
    let net = start();
    let past = play(&net);
    prune_all(&net);
    old_transactions(&net.node(PRUNING), &past);
    dashboard(&net, &past);
    restore(&net, &past);
}

fn old_transactions(bob: &Pulsar, past: &Past) {
    let Past { swept, file, paid, received, unsent, .. } = past;
    let (history, notes) = noted(bob, "wallet history");
    assert_says(&notes, &format!("pruned the blocks below {}", history_from(bob)));
    assert_says(&notes, &format!("{swept} may have confirmed"));
    let state = |txid: &String| row(&history, txid)["state"].clone();
    assert_eq!([swept, paid, unsent].map(state), ["unknown", "final", "unsent"]);
    assert!(text(&row(&history, paid)["net_atoms"]).starts_with("-2000"), "{history}");
    assert_eq!(row(&history, received)["partial"], true);

    for command in [format!("resend {swept}"), format!("bump {swept}"), format!("submit {file}")] {
        assert_says(&bob.fails(&format!("wallet {command}")), "pruned. Do not pay again");
    }
    bob.json(&format!("wallet resend {paid}"));
    assert_eq!(bob.json("node status")["mempool_transactions"], 0);
    let (balance, notes) = noted(bob, "wallet balance");
    assert_eq!(number(&balance["reserved_atoms"]), 5 * COIN);
    assert!(notes.contains(unsent) && !notes.contains(swept), "{notes}");
    assert_says(&noted(bob, &format!("wallet abandon {swept}")).1, "Do not pay again");
    bob.json(&format!("wallet abandon {unsent}"));
    assert_eq!(atoms(bob), past.held);

    // The last key that is known to be paid is number 300, and the next 100 may have been emptied.
    assert_eq!(field(bob, "wallet address", "address"), address_at(bob, 401));
}

fn dashboard(net: &Network, Past { swept, received, emptied, .. }: &Past) {
    let bob = net.node(PRUNING);
    let (site, _server) = Site::serve(&bob);
    let first = history_from(&bob);
    site.expect("/", 200, &["edition 2", "older ones are pruned"]);
    site.expect("/metrics", 200, &[&format!("node_history_from {first}\n"), "node_edition 2\n"]);
    for height in [0, 2] {
        let page = site.expect(&format!("/block/{height}"), 200, &["pruned", ">final<"]);
        assert!(!page.contains("0 transactions"), "{page}");
    }
    site.expect("/blocks?to=3", 200, &[">pruned<"]);
    site.expect(&format!("/tx/{received}"), 200, &["pruned", "still known", "unspent"]);
    site.expect(&format!("/tx/{swept}"), 404, &["pruned"]);
    site.expect(&format!("/search?q={swept}"), 404, &["pruned"]);
    site.expect(&format!("/address/{emptied}"), 200, &["pruned"]);

    let epoch_start = (first..).find(|height| height % 6 == 1).unwrap();
    let page =
        site.expect(&format!("/block/{epoch_start}"), 200, &["State root", "0 transactions"]);
    assert!(!page.contains("payment"), "{page}");
}

/// The restored wallet first looks while its node has only genesis.
fn restore(net: &Network, Past { held, .. }: &Past) {
    let (alice, bob) = (net.node(FULL), net.node(PRUNING));
    let words = net.dir().join("words");
    fs::write(&words, field(&bob, "wallet words", "words")).unwrap();
    let twin = Pulsar::at(text(&net.regtest("join --stopped")["dir"]));
    fs::remove_dir_all(twin.dir().join("wallet")).unwrap();
    twin.json(&format!("init --restore {}", words.display()));
    twin.configure("node.sync", "snapshot");

    // Without its anchor, the node can check no header.
    net.restart(Service::Node(2));
    let early = twin.command("wallet balance").output().unwrap();
    assert_says(&String::from_utf8_lossy(&early.stderr), "still joining");
    net.up();
    let height = net.node(FULL).json("node status")["height"].clone();
    wait_until("the join", || twin.json("node status")["height"] == height);
    assert!(history_from(&twin) > 1);

    let (balance, notes) = noted(&twin, "wallet balance");
    assert_eq!(number(&balance["atoms"]), *held);
    assert_says(&notes, "its first 10301 receiving");
    assert_says(&twin.json("status")["warnings"].to_string(), "its first 10301 receiving");
    assert_eq!(field(&twin, "wallet address", "address"), address_at(&bob, 401));

    alice.json(&format!("wallet send {} 1", address_at(&bob, 10_400)));
    net.generate(1);
    assert_eq!(atoms(&twin), *held);
    assert_eq!(number(&twin.json("wallet rescan --keys 10100")["atoms"]), held + COIN);
    twin.json(&format!("wallet send {} all", field(&alice, "wallet address", "address")));
    net.generate(1);
    assert_eq!(atoms(&twin), 0);
}
