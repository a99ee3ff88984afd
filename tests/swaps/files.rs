//! Swaps whose files are damaged, locked or cannot be written.

use std::fs;
use std::path::PathBuf;

use super::*;

/// Makes every write of the maker's swaps, wallet and progress fail, as a full disk does, until it
/// is dropped. Permissions would not stop a test that runs as root.
struct FullDisk(PathBuf);

impl FullDisk {
    const FILES: [&str; 2] = ["wallet.json", "watches.json"];

    fn new(net: &Network) -> Self {
        let dir = net.node(MAKER).dir().join("bridge");
        fs::rename(dir.join("swaps"), dir.join("swaps.aside")).unwrap();
        for file in Self::FILES.map(|name| dir.join(name)) {
            // The bridge may write the file between the two steps.
            wait_until("the file to be blocked", || {
                fs::remove_file(&file).ok();
                fs::create_dir(&file).is_ok()
            });
        }
        Self(dir)
    }
}

impl Drop for FullDisk {
    fn drop(&mut self) {
        fs::rename(self.0.join("swaps.aside"), self.0.join("swaps")).unwrap();
        Self::FILES.iter().for_each(|name| fs::remove_dir(self.0.join(name)).unwrap());
    }
}

#[test]
fn on_a_full_disk_a_refund_goes_out_and_climbs() {
    let net = Network::start();
    let (maker, id) = (net.node(MAKER), sell_and_vanish(&net, "--btc 0.01"));
    let full = FullDisk::new(&net);
    mine_to(&net, number(&show(&maker, &id)["bitcoin"]["refund_height"]));
    let refund = next_transaction(&net, "");
    let first_fee = fee_of(&net, &refund);
    show(&maker, &id);
    net.mine_empty(20);
    assert!(fee_of(&net, &next_transaction(&net, &refund)) > first_fee);
    assert!(maker.json("status")["warnings"].to_string().contains("cannot be saved"));
    assert_eq!(times_logged(&net, "cannot be saved"), 1);

    drop(full);
    settle(&net, &[MAKER], &[&id], "refunded");
    net.restart(Service::Bridge(MAKER));
    assert_eq!(states(&maker, &[&id]), ["refunded"]);
}

#[test]
fn on_a_full_disk_a_public_secret_is_used_but_none_is_revealed_and_no_swap_starts() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let (bought, sold) = (start(&taker, "sell --coins 20"), start(&taker, "buy --btc 0.01"));
    generate_until(&net, &maker, &bought, "locking_btc");
    generate_until(&net, &taker, &sold, "locking_btc");
    wait_until("both Bitcoin locks", || mempool(&net).len() == 2);
    let full = FullDisk::new(&net);

    settle(&net, &[MAKER], &[&bought], "completed");
    let held = show(&maker, &sold);
    assert_eq!(held["bitcoin"]["lock_confirmations"], 1);
    assert_eq!(held["bitcoin"]["spend_txid"], Value::Null);
    assert!(text(&held["problem"]).contains("cannot write"));
    assert!(taker.fails("swap buy --btc 0.01 --yes").contains("not ready"));

    drop(full);
    settle(&net, &[MAKER, TAKER], &[&bought, &sold], "completed");
}

#[test]
fn with_every_file_emptied_the_bridge_starts_and_refunds_on_both_chains() {
    // On edition 2 the cancelled buy would be released, and need no time-out.
    let net = Network::with("--manual --rules 1");
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = Funds::of(&maker);
    let sold = start(&taker, "buy --btc 0.01");
    taker.json(&format!("swap cancel {sold}"));
    let bought = sell_and_vanish(&net, "--coins 20");
    generate_until(&net, &maker, &sold, "locking_btc");
    net.kill(Service::Bridge(MAKER));
    let swaps = [&sold, &bought].map(|id| format!("bridge/swaps/{id}.json"));
    let others = ["bridge/market.json", "bridge/watches.json", "wallet/journal.json"];
    for file in swaps.iter().map(String::as_str).chain(others) {
        fs::write(maker.dir().join(file), "").unwrap();
    }

    net.restart(Service::Bridge(MAKER));
    let warnings = maker.json("status")["warnings"].to_string();
    for named in ["market.json", &sold, &bought] {
        assert!(warnings.contains(named), "{warnings}");
    }
    net.mine(150);
    settle(&net, &[MAKER], &[&sold, &bought], "refunded");
    assert_eq!(times_logged(&net, "market.json"), 1);

    // The remedies work.
    maker.json("maker set --price 100000");
    fs::remove_file(maker.dir().join("wallet/journal.json")).ok();
    assert!(!maker.json("status")["warnings"].to_string().contains("market.json"));
    before.assert_held_by(&maker, 2);
}

#[test]
fn a_late_lock_is_taken_back_although_the_wallet_that_signed_it_is_damaged() {
    let net = Network::start();
    let taker = net.node(TAKER);
    let id = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &id, "locking_btc");
    let lock = next_transaction(&net, "");
    let raw = net.bitcoin("getrawtransaction", json!([lock]));
    net.kill(Service::Bridge(TAKER));
    fs::write(taker.dir().join("bridge/wallet.json"), "").unwrap();
    net.mine_empty(60);

    net.restart(Service::Bridge(TAKER));
    next_transaction(&net, &lock);
    settle(&net, &[TAKER], &[&id], "cancelled");
    assert!(net.try_bitcoin("sendrawtransaction", json!([raw])).is_err());
}

#[test]
fn neither_a_command_that_keeps_the_wallet_nor_a_taken_port_holds_up_a_refund() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let id = start(&taker, "buy --btc 0.01");
    net.kill(Service::Bridge(TAKER));
    generate_until(&net, &maker, &id, "locking_btc");
    net.kill(Service::Bridge(MAKER));
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for setting in ["bridge.maker_listen", "bridge.rpc"] {
        maker.configure(setting, taken.local_addr().unwrap().to_string());
    }
    let _held = pulsar_host::DirectoryLock::acquire(&maker.dir().join("wallet")).unwrap();

    net.restart(Service::Bridge(MAKER));
    let warnings = maker.json("bridge status")["warnings"].to_string();
    assert!(warnings.contains("takers cannot reach") && warnings.contains("another port"));
    net.mine(150);
    settle(&net, &[MAKER], &[&id], "refunded");
}
