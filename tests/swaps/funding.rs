//! A swap is accepted only if the wallet's real coins can pay its lock.

use std::str::FromStr;

use bitcoin::bip32::Xpriv;
use bitcoin::{Address, Amount, FeeRate, TxOut};
use pulsar_mainchain::Wallet;

use super::*;

/// Adds a participant that has nothing, and waits until it could swap.
fn newcomer(net: &Network) -> Pulsar {
    let party = net.join();
    net.generate(1);
    wait_until("the bridge to be ready", || party.json("bridge status")["ready"] == true);
    party
}

/// Pays a participant `count` coins of `sats` each, in one block.
fn pay_coins(net: &Network, party: &Pulsar, count: usize, sats: u64) {
    let (core, regtest) = (net.bitcoin_client(), bitcoin::Network::Regtest);
    let (dir, account) = (tempfile::tempdir().unwrap(), Xpriv::new_master(regtest, &[9; 32]));
    let (file, account) = (dir.path().join("wallet.json"), account.unwrap());
    let birthday = core.chain_info().unwrap().tip.height + 1;
    Wallet::create(&file, &account, regtest, birthday).unwrap();
    let mut payer = Wallet::open(&file, account, regtest, birthday).unwrap();
    net.regtest(&format!("fund {} 0.1", payer.address()));
    net.mine(1);
    wait_until("the payer's funds", || payer.sync(core).unwrap());

    let to = Address::from_str(text(&party.json("wallet address --btc")["address"])).unwrap();
    let coin =
        TxOut { value: Amount::from_sat(sats), script_pubkey: to.assume_checked().script_pubkey() };
    let rate = FeeRate::from_sat_per_vb_u32(2);
    let paid = payer.pay(core, "coins", &vec![coin; count], rate, Amount::ONE_BTC).unwrap();
    core.broadcast(&paid.transaction).unwrap();
    net.mine(1);
}

#[track_caller]
fn assert_refused(net: &Network, party: &Pulsar, order: &str, cause: &str) {
    let open = || net.node(MAKER).json("swap list").as_array().unwrap().len();
    let before = open();
    let error = party.fails(&format!("swap {order} --yes"));
    assert!(error.contains(cause), "{error}");
    assert_eq!(open(), before, "the maker was asked to lock");
}

#[test]
fn a_buy_that_the_coins_cannot_pay_is_refused_before_the_maker_locks() {
    let net = Network::start();
    let party = newcomer(&net);
    let address = party.json("wallet address --btc")["address"].clone();
    net.bitcoin("generatetoaddress", json!([1, address]));
    net.mine(1);
    assert_refused(&net, &party, "buy --btc 0.01", "free to spend now");
    assert_refused(&net, &party, "sell --coins 20", "free to spend now");

    // Enough for the fee of one input, but not for that of five.
    pay_coins(&net, &party, 5, 200_000);
    assert_refused(&net, &party, "buy --btc 0.0099969", "free to spend now");
    // The first swap takes three coins, and its change is not there in time for the second.
    let id = start(&party, "buy --btc 0.0045");
    assert_refused(&net, &party, "buy --btc 0.0045", "free to spend now");
    settle(&net, &[MAKER, 2], &[&id], "completed");
}

#[test]
fn a_quote_shows_the_fee_that_many_small_coins_really_cost() {
    let net = Network::start();
    let party = newcomer(&net);
    pay_coins(&net, &party, 100, 2_500);
    assert_refused(&net, &party, "buy --btc 0.0025", "free to spend now");

    let quoted = number(&party.json("swap quote buy --btc 0.002")["bitcoin_fee_sats"]);
    let id = start(&party, "buy --btc 0.002");
    generate_until(&net, &party, &id, "locking_btc");
    assert!(quoted > 9_000, "{quoted}");
    assert_eq!(fee_in_sats(&net, &next_transaction(&net, "")), quoted);
}

#[test]
fn a_late_lock_of_many_coins_is_taken_back_in_a_fee_spike() {
    let net = Network::start();
    let party = newcomer(&net);
    pay_coins(&net, &party, 100, 2_500);
    let id = start(&party, "buy --btc 0.002");
    generate_until(&net, &party, &id, "locking_btc");
    let lock = next_transaction(&net, "");
    net.kill(Service::Bridge(2));
    net.mine_empty(60);
    // At this rate the replacement would cost more than the whole lock.
    party.configure("bridge.min_sats_per_vbyte", 50);

    net.restart(Service::Bridge(2));
    assert!((90_000..=100_000).contains(&fee_in_sats(&net, &next_transaction(&net, &lock))));
    settle(&net, &[2], &[&id], "cancelled");
}
