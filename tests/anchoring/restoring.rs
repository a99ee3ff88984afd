//! Finding a BTC wallet's coins from the seed alone.

use std::fs;

use bitcoin::{Address, Amount};
use pulsar_mainchain::{PaymentState, Wallet};
use serde_json::{Value, json};

use super::account::{Account, CHANGE, MAX_FEE, RECEIVE, REGTEST, away, rate, sats};
use super::{forbid_scans, listed, mempool, wait_for_bitcoin_tip};
use crate::harness::proxy::Answer;
use crate::harness::{Network, Service, number, text, wait_for, wait_until};

#[test]
fn a_year_of_checkpoints_is_restored_beside_a_pruned_core_at_the_first_try() {
    let mut account = Account::start("--prune");
    // The first release took a new change address for each checkpoint, and spent the one before.
    account.fund(&[(CHANGE, 8_760, 900_000), (RECEIVE, 40, 50_000), (RECEIVE, 2_000, 7_000)]);
    account.net.prune();
    account.fund(&[(RECEIVE, 2_001, 3_000)]);
    let miner = Address::from_script(&account.script(RECEIVE, 5), REGTEST).unwrap();
    account.net.bitcoin("generatetoaddress", json!([1, miner]));

    // Another scan is under way, and then ours is aborted, with a part of the coins.
    let mut wallet = Wallet::open(&account.file("wallet"), account.key, REGTEST, 1).unwrap();
    account.proxy.set(|call| match call.method.as_str() {
        "scantxoutset" => Answer::Error(-8, "Scan already in progress".into()),
        _ => call.forward(),
    });
    let wait = wait_for("the wallet to queue", || match wallet.sync(&account.core) {
        Ok(true) => panic!("it went on without its coins"),
        Ok(false) => None,
        Err(error) => Some(error.to_string()),
    });
    assert!(wait.contains("starts by itself"), "{wait}");
    account.proxy.set(|call| match call.method.as_str() {
        "scantxoutset" => Answer::Result(
            json!({"success": false, "height": 9_999, "bestblock": "00".repeat(32), "unspents": []}),
        ),
        _ => call.forward(),
    });
    wait_until("the abort", || wallet.sync(&account.core).is_ok_and(|synced| !synced));
    account.proxy.heal();
    account.sync(&mut wallet);

    assert_eq!(wallet.balance().spendable, sats(960_000));
    assert!(wallet.balance().pending > Amount::ONE_BTC);
    assert_eq!(wallet.address().script_pubkey(), account.script(RECEIVE, 2_002));
    assert_eq!((wallet.history().len(), wallet.has_whole_history()), (2, false));
    assert_eq!(wallet.warnings(), [""; 0]);

    // What was found is saved, and can be spent.
    account.proxy.set(forbid_scans);
    let mut wallet = account.open("wallet", 1);
    let paid = wallet.pay(&account.core, "paid", &away(955_000), rate(2), MAX_FEE).unwrap();
    wallet.send(&account.core, &paid).unwrap();
    assert_eq!(paid.transaction.output[1].script_pubkey, account.script(CHANGE, 8_761));
    account.net.mine(1);
    account.sync(&mut wallet);
    assert_eq!(wallet.balance().spendable, sats(5_000) - paid.fee);
    assert_eq!((wallet.history()[2].fee, wallet.warnings().len()), (paid.fee, 0));
}

#[test]
fn a_wallet_that_was_away_while_core_pruned_learns_what_it_missed() {
    let mut account = Account::start("--prune");
    let (birthday, core) = (account.height(), &account.core.clone());
    let (mut wallet, mut twin) = (account.create("wallet"), account.create("twin"));
    account.fund(&[(RECEIVE, 0, 100_000), (RECEIVE, 0, 200_000), (RECEIVE, 0, 400_000)]);
    account.sync(&mut wallet);
    account.sync(&mut twin);
    let ours = wallet.pay(core, "ours", &away(60_000), rate(2), sats(1_000)).unwrap();
    let theirs = twin.pay(core, "theirs", &away(199_500), rate(2), sats(500)).unwrap();
    assert_eq!(theirs.transaction.output.len(), 1);
    fs::copy(account.file("wallet"), account.file("copy")).unwrap();
    account.mine(&[&ours.transaction, &theirs.transaction]);
    let mined_at = account.height();
    account.fund(&[(RECEIVE, 1, 30_000)]);
    let first_kept = account.net.prune();

    // Without the search it lacks the new coin, and says so. It counts none that is spent.
    account.proxy.set(forbid_scans);
    let mut copy = account.open("copy", birthday);
    assert_eq!(copy.balance().spendable, sats(440_000) - ours.fee);
    assert_eq!(copy.payment("ours").unwrap().state, PaymentState::Confirmed(mined_at));
    let [warning] = copy.warnings().try_into().unwrap();
    assert!(warning.contains(&format!("below height {first_kept}")), "{warning}");
    assert!(warning.starts_with("the restore is incomplete") && warning.contains("scantxoutset"));

    account.proxy.heal();
    wait_until("the search to be tried again", || {
        copy.sync(core).unwrap() && copy.warnings().is_empty()
    });
    account.sync(&mut wallet);
    for wallet in [&wallet, &copy] {
        assert_eq!(wallet.balance().spendable, sats(470_000) - ours.fee);
        assert_eq!(wallet.payment("ours").unwrap().state, PaymentState::Confirmed(mined_at));
        assert_eq!(wallet.history().last().unwrap().fee, ours.fee);
        assert!(!wallet.has_whole_history());
    }

    // Addresses that were given out and emptied in unread blocks can still be paid. A near one is
    // seen in its block, and a far one by the search at the next start.
    let before = wallet.balance().spendable;
    account.fund(&[(RECEIVE, 150, 1_000), (RECEIVE, 1_500, 2_000)]);
    account.sync(&mut wallet);
    assert_eq!(wallet.balance().spendable, before + sats(1_000));
    let mut wallet = account.open("wallet", birthday);
    wait_until("the far coin", || {
        wallet.sync(core).unwrap() && wallet.balance().spendable == before + sats(3_000)
    });
    assert_eq!(wallet.history().last().unwrap().received, sats(3_000));
}

#[test]
fn a_birthday_that_is_too_high_hides_no_coin_and_lowering_it_brings_the_history() {
    let mut account = Account::start("");
    let (birthday, core) = (account.height(), &account.core.clone());
    let mut original = account.create("original");
    account.fund(&[(RECEIVE, 0, 100_000), (RECEIVE, 1, 300_000)]);
    account.net.mine_empty(360);
    // This stands for a wallet that the first release restored from too high a birthday.
    account.create("released");
    account.edit_file("released", |file| drop(file.as_object_mut().unwrap().remove("coverage")));
    account.sync(&mut original);
    let paid = original.pay(core, "paid", &away(60_000), rate(2), sats(1_000)).unwrap();
    account.mine(&[&paid.transaction]);
    account.sync(&mut original);

    // The payment's coin is in an unread block, so its change must not pass for income.
    let restored = account.open("restored", account.height() + 1_000);
    assert_eq!(restored.balance(), original.balance());
    assert_eq!((restored.history(), restored.has_whole_history()), (Vec::new(), false));
    assert_eq!(restored.unknown_fees_since(0), 1);

    // The same in a file of the first release.
    fs::copy(account.file("restored"), account.file("older")).unwrap();
    account.edit_file("older", |file| drop(file.as_object_mut().unwrap().remove("coverage")));
    let older = Wallet::open(&account.file("older"), account.key, REGTEST, birthday).unwrap();
    assert_eq!((older.history(), older.has_whole_history()), (Vec::new(), false));

    let corrected = account.open("restored", birthday);
    assert_eq!(
        (corrected.balance(), corrected.history()),
        (original.balance(), original.history())
    );
    assert_eq!((corrected.has_whole_history(), corrected.unknown_fees_since(0)), (true, 0));

    let mut upgraded = account.open("released", birthday);
    wait_until("the missed coins", || {
        upgraded.sync(core).unwrap() && upgraded.balance() == original.balance()
    });
    assert_eq!(upgraded.history(), original.history());
}

#[test]
fn blocks_alone_show_addresses_that_are_paid_far_apart_and_out_of_order() {
    let mut account = Account::start("");
    let mut running = account.create("running");
    account.fund(&[(RECEIVE, 270, 1_000), (RECEIVE, 180, 2_000), (RECEIVE, 90, 4_000)]);
    account.sync(&mut running);
    assert_eq!(running.balance().spendable, sats(7_000));

    // The last of many payments that were pending at once is the only one to confirm.
    account.fund(&[(CHANGE, 600, 8_000)]);
    account.proxy.set(forbid_scans);
    let restored = account.open("restored", account.height());
    assert_eq!((restored.balance().spendable, restored.warnings().len()), (sats(15_000), 0));
}

#[test]
fn the_anchor_and_the_bridge_recover_from_lost_and_damaged_files_beside_a_pruned_core() {
    let net = Network::with("--nodes 1 --manual --prune");
    let a = net.node(0);
    let payee = Address::p2wsh(&bitcoin::ScriptBuf::new(), REGTEST);
    a.json(&format!("wallet send --btc {payee} 0.25"));
    for _ in 0..3 {
        net.generate(1);
        a.json("anchor post");
        net.mine(1);
    }
    net.prune();
    let funds = || (a.json("anchor status")["balance_sats"].take(), a.json("wallet balance"));
    let before = funds();
    assert_eq!(number(&before.0), 100_000_000 - 3 * 171);

    net.stop(Service::Anchor(0));
    net.stop(Service::Bridge(0));
    fs::write(a.dir().join("anchor/wallet.json"), "{\"format\":1,\"bdk\":").unwrap();
    fs::remove_file(a.dir().join("bridge/wallet.json")).unwrap();
    a.configure(
        "anchor.wallet_birthday",
        net.bitcoin("getblockcount", json!([])).as_i64().unwrap(),
    );
    net.up();
    wait_until("every coin", || funds() == before);

    let status = wait_for("the anchor to be ready", || {
        Some(a.json("anchor status")).filter(|status| status["posting_obstacle"].is_null())
    });
    assert_eq!(status["fees_incomplete"], true);
    assert!(text(&status["warnings"][0]).ends_with("wallet.json.damaged"), "{status}");
    let log = fs::read_to_string(net.dir().join("logs/node0-anchor.log")).unwrap();
    assert_eq!(log.matches("wallet.json.damaged").count(), 1);
    fs::remove_file(a.dir().join("anchor/wallet.json.damaged")).unwrap();
    wait_until("the warning to pass", || a.json("anchor status")["warnings"] == json!([]));

    wait_for_bitcoin_tip(&net, &a);
    net.generate(1);
    a.json("anchor post");
    a.json(&format!("wallet send --btc {payee} all"));
    assert_eq!(mempool(&net).len(), 2);
    net.mine(1);
    assert_eq!((listed(&a).len(), &a.json("wallet balance")["sats"]), (4, &Value::from("0")));
}
