//! Keys on machines that have no node.

use std::fs;

use serde_json::json;

use super::{
    COIN, COOL_DOWN, EPOCH, SHORT_EPOCHS, address, assert_refused, await_block_of, balance, field,
    offline_wallet, path, row, transfer,
};
use crate::harness::{Network, number};

#[test]
fn two_of_three_keys_spend_a_multisig_and_one_does_not() {
    let net = Network::with("--manual --nodes 1");
    let online = net.node(0);
    let [ann, ben, cy] = ["ann", "ben", "cy"].map(|name| offline_wallet(&net, name));
    let [a, b, c] = [&ann, &ben, &cy].map(|wallet| field(wallet, "wallet key", "key"));
    let shared = field(&ann, &format!("wallet multisig 2 {a} {b} {c}"), "address");
    assert_eq!(field(&ben, &format!("wallet multisig 2 {c} {a} {b}"), "address"), shared);
    assert_refused(&ann, &format!("wallet multisig 2 {a} {a}"), "all different");
    online.json(&format!("wallet send {shared} 10"));
    net.generate(1);

    let (payee, file, copy) = (address(&cy), path(&net, "spend"), path(&net, "copy"));
    let send = format!("wallet send {payee} 4 --from {shared} --fee-rate 10");
    assert_refused(&online, &send, "add --out FILE");
    let written = online.json(&format!("{send} --out {file}"));
    let shown = cy.json(&format!("wallet inspect {file}"));
    assert_eq!(row(&shown["outputs"], "address", &payee)["yours"], true);
    assert_eq!(shown["fee_atoms"], written["fee_atoms"]);
    assert_refused(&ann, &format!("wallet sign {file}"), "add --yes");
    assert_refused(&online, &format!("wallet sign {file} --yes"), "awaits no signature");

    fs::copy(&file, &copy).unwrap();
    assert_eq!(ann.json(&format!("wallet sign {file} --yes"))["complete"], false);
    assert_refused(&online, &format!("wallet submit {file}"), "lacks signatures");
    let (signed, tampered) = (fs::read_to_string(&file).unwrap(), path(&net, "tampered"));
    let atoms = |coins: u64| format!("{:016x}", (coins * COIN).swap_bytes());
    fs::write(&tampered, signed.replace(&atoms(4), &atoms(3))).unwrap();
    assert_refused(&ben, &format!("wallet sign {tampered} --yes"), "has been altered");

    cy.json(&format!("wallet sign {copy} --yes"));
    let txid = field(&online, &format!("wallet submit {file} {copy}"), "txid");
    net.generate(1);
    let fee = number(&written["fee_atoms"]);
    assert_eq!(fee, 10 * number(&online.json(&format!("node transaction {txid}"))["size"]));
    let held = |address: &str| {
        number(&online.json(&format!("wallet balance --address {address}"))["atoms"])
    };
    assert_eq!((held(&payee), held(&shared)), (4 * COIN, 6 * COIN - fee));
    assert_eq!(
        row(&online.json(&format!("wallet history --address {shared}")), "txid", &txid)["height"],
        2
    );
}

#[test]
fn an_unsent_transaction_holds_its_coins_until_it_is_abandoned_or_sent() {
    let net = Network::with("--manual --nodes 1");
    let (alice, to) = (net.node(0), address(&offline_wallet(&net, "payee")));
    let start = balance(&alice, "atoms");
    let export =
        |name| field(&alice, &format!("wallet send {to} all --out {}", path(&net, name)), "txid");
    let txid = export("first");
    assert_eq!((balance(&alice, "atoms"), balance(&alice, "reserved_atoms")), (0, start));
    assert_eq!(transfer(&alice, &txid)["state"], "unsent");
    alice.json(&format!("wallet abandon {txid}"));
    assert_eq!(balance(&alice, "atoms"), start);
    let overwrite = format!("wallet send {to} all --out {}", path(&net, "first"));
    assert_refused(&alice, &overwrite, "cannot write");
    assert_eq!(balance(&alice, "atoms"), start);

    let txid = export("second");
    alice.json(&format!("wallet resend {txid}"));
    assert_eq!(transfer(&alice, &txid)["state"], "pending");
}

#[test]
fn a_pool_lives_its_whole_life_with_its_owner_offline() {
    let net = Network::with(&format!("{SHORT_EPOCHS} --nodes 1"));
    let (online, cold) = (net.node(0), offline_wallet(&net, "cold"));
    let (owner, cold_address) =
        (field(&cold, "wallet key", "key"), field(&cold, "wallet key", "address"));
    let with_owner = |command: &str| {
        let file = path(&net, "request");
        let made = online.json(&format!("{command} --out {file}"));
        online.fails(&format!("wallet submit {file}"));
        assert_eq!(cold.json(&format!("wallet sign {file} --yes"))["complete"], true);
        online.json(&format!("wallet submit {file}"));
        fs::remove_file(file).unwrap();
        net.generate(1);
        made
    };
    online.json(&format!("wallet send {cold_address} 200001"));
    net.generate(1);

    let created =
        with_owner(&format!("pool create --pledge 200000 --owner {owner} --from {cold_address}"));
    let pool = created["pool"].as_str().unwrap();
    assert_refused(&online, &format!("pool certify {pool}"), "does not own the pool");
    assert_refused(&online, &format!("pool close {pool} --yes"), "add --out FILE");
    with_owner(&format!("pool certify {pool}"));
    net.generate(2 * EPOCH);
    await_block_of(&net, pool);

    with_owner(&format!("pool top-up {pool} 5"));
    with_owner(&format!("pool close {pool} --yes"));
    net.generate(COOL_DOWN);
    let record = online.json(&format!("pool show {pool}"));
    assert_eq!((&record["status"], &record["owner"]), (&json!("closed"), &json!(owner)));
    let swept = with_owner(&format!("wallet send {} all --from {cold_address}", address(&online)));
    let returned = number(&transfer(&online, swept["txid"].as_str().unwrap())["net_atoms"]);
    assert!(returned > 200_005 * COIN + 200 * COIN, "{returned}");
}
