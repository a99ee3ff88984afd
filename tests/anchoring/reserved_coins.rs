//! Which coins a BTC payment takes, and how they come back when it cannot confirm.

use std::fs;

use bitcoin::{Amount, ScriptBuf, TxOut};
use pulsar_mainchain::{Broadcast, PaymentState, Wallet, WalletError};
use serde_json::json;

use super::account::{Account, MAX_FEE, RECEIVE, REGTEST, away, rate, sats};
use super::{forbid_scans, mempool};
use crate::harness::proxy::Answer;

fn state(wallet: &Wallet, label: &str) -> PaymentState {
    wallet.payment(label).unwrap().state
}

#[test]
fn a_payment_that_loses_a_coin_frees_the_others_once_the_rival_is_deep() {
    let mut account = Account::start("");
    let (birthday, core) = (account.height(), &account.core.clone());
    let (mut wallet, mut twin) = (account.create("wallet"), account.create("twin"));
    account.fund(&[(RECEIVE, 0, 10_000); 10]);
    account.sync(&mut wallet);
    account.sync(&mut twin);
    let ours = wallet.pay(core, "ours", &away(95_000), rate(1), MAX_FEE).unwrap();
    assert_eq!(ours.transaction.input.len(), 10);
    let rival = twin.pay(core, "rival", &away(9_700), rate(1), MAX_FEE).unwrap();
    account.mine(&[&rival.transaction]);
    let rival_height = account.height();

    account.net.mine_empty(4);
    account.sync(&mut wallet);
    assert_eq!(wallet.balance().spendable, Amount::ZERO);
    account.net.mine_empty(1);
    account.sync(&mut wallet);
    assert_eq!(wallet.balance().spendable, sats(90_000));

    // Its coins may have gone to other payments by now, so not even a reorg revives it.
    account.invalidate(rival_height);
    let mut wallet = account.open("wallet", birthday);
    assert_eq!(state(&wallet, "ours"), PaymentState::Unfunded);
    assert_eq!(wallet.balance().spendable, sats(100_000));
    assert!(matches!(wallet.push(core, "ours", rate(1), MAX_FEE), Err(WalletError::NotPending(_))));
    account.mine(&[&ours.transaction]);
    account.sync(&mut wallet);
    assert_eq!(state(&wallet, "ours"), PaymentState::Confirmed(rival_height));
}

#[test]
fn a_coin_that_is_reorganised_away_holds_no_other() {
    let mut account = Account::start("");
    let core = &account.core.clone();
    let mut wallet = account.create("wallet");
    account.fund(&[(RECEIVE, 0, 50_000), (RECEIVE, 0, 40_000)]);
    account.fund(&[(RECEIVE, 1, 9_000), (RECEIVE, 1, 8_000)]);
    account.sync(&mut wallet);
    let first = wallet.pay(core, "bumped", &away(49_000), rate(1), sats(1_000)).unwrap();
    wallet.pay(core, "doomed", &away(45_000), rate(1), MAX_FEE).unwrap();
    assert_eq!(wallet.bump(core, "bumped", rate(20), MAX_FEE).unwrap().transaction.input.len(), 2);

    account.invalidate(account.height());
    account.net.mine_empty(5);
    account.sync(&mut wallet);
    assert_eq!(wallet.balance().spendable, Amount::ZERO);
    account.net.mine_empty(1);
    // While Core has blocks to connect, the coin may be in one of them.
    account.proxy.set(|call| {
        call.edit("getblockchaininfo", |info| {
            (info["headers"], info["initialblockdownload"]) = (json!(9_999), json!(false));
        })
    });
    account.sync(&mut wallet);
    assert_eq!(wallet.balance().spendable, Amount::ZERO);
    account.proxy.heal();
    account.sync(&mut wallet);
    assert_eq!(state(&wallet, "doomed"), PaymentState::Unfunded);
    assert_eq!(wallet.balance().spendable, sats(40_000));
    // Only its replacement has lost a coin, so the payee can still be paid.
    assert_eq!(wallet.payment("bumped"), Some(first));
}

#[test]
fn a_dead_payment_frees_its_coins_although_core_forbids_the_search() {
    let mut account = Account::start("");
    let core = &account.core.clone();
    account.proxy.set(forbid_scans);
    let mut wallet = account.open("wallet", account.height());
    account.fund(&[(RECEIVE, 0, 50_000)]);
    account.fund(&[(RECEIVE, 1, 9_000)]);
    account.sync(&mut wallet);
    wallet.pay(core, "doomed", &away(55_000), rate(1), MAX_FEE).unwrap();

    account.invalidate(account.height());
    account.net.mine_empty(1);
    account.sync(&mut wallet);
    account.net.mine_empty(6);
    account.sync(&mut wallet);
    assert_eq!(wallet.balance().spendable, sats(50_000));
}

#[test]
fn a_payment_does_not_take_a_coin_whose_change_would_be_lost_to_the_fee() {
    let mut account = Account::start("");
    let core = &account.core.clone();
    let mut wallet = account.create("wallet");
    account.fund(&[(RECEIVE, 0, 10_400), (RECEIVE, 0, 50_000)]);
    account.sync(&mut wallet);
    let paid = wallet.pay(core, "paid", &away(10_000), rate(1), sats(342)).unwrap();
    assert_eq!(paid.fee, sats(paid.transaction.vsize() as u64));
}

#[test]
fn a_quote_is_the_real_fee_and_a_payment_too_large_to_relay_says_what_fits() {
    let mut account = Account::start("");
    let (birthday, core) = (account.height(), &account.core.clone());
    let mut wallet = account.create("wallet");
    account.fund(&[(RECEIVE, 0, 2_500); 2_000]);
    account.sync(&mut wallet);

    let quoted = wallet.quote(core, &away(1_000_000), rate(2), MAX_FEE).unwrap();
    let paid = wallet.pay(core, "paid", &away(1_000_000), rate(2), MAX_FEE).unwrap();
    assert_eq!((paid.fee, quoted), (quoted, sats(2 * paid.transaction.vsize() as u64)));
    wallet.forget("paid").unwrap();
    let mut after = |earlier| wallet.quote_after(core, earlier, &away(1_000_000), rate(2), MAX_FEE);
    let earlier = [1_000_000; 4].map(away).concat();
    assert_eq!(after(&earlier[..3]).unwrap(), quoted);
    assert!(matches!(after(&earlier), Err(WalletError::InsufficientFunds { .. })));

    let odd = [TxOut { value: sats(9_000), script_pubkey: ScriptBuf::from(vec![0x51]) }];
    for (outputs, cause) in [(away(329), "at least 330 sats"), (odd, "does not relay")] {
        let refusal = wallet.quote(core, &outputs, rate(1), MAX_FEE).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
    let refusal = wallet.quote(core, &away(4_800_000), rate(1), MAX_FEE).unwrap_err().to_string();
    let sweep = wallet.sweep(core, "all", &away(0)[0].script_pubkey, rate(1), MAX_FEE);
    assert!(sweep.unwrap_err().to_string().contains("needs 2000 coins"));
    let most = refusal.split_once("at most ").unwrap().1.split_once(',').unwrap().0;
    let most = most.parse::<Amount>().unwrap().to_sat();
    let part = wallet.pay(core, "part", &away(most), rate(1), MAX_FEE).unwrap();
    wallet.send(core, &part).unwrap();

    // The first release saved such payments, and they held their coins for good.
    let held = wallet.balance().spendable;
    account.edit_file("wallet", |file| {
        file["payments"]["part"][0]["transaction"]["input"][0]["script_sig"] =
            json!("00".repeat(1_000));
    });
    assert!(held < sats(1_000_000));
    assert_eq!(account.open("wallet", birthday).balance().spendable, sats(5_000_000));
}

#[test]
fn a_payment_replaces_only_its_own_attempts_whatever_core_or_the_disk_withholds() {
    let mut account = Account::start("");
    let (birthday, core) = (account.height(), &account.core.clone());
    fs::create_dir(account.file("dir")).unwrap();
    let (mut lost, mut wallet) = (account.create("lost"), account.create("dir/wallet"));
    account.fund(&[(RECEIVE, 0, 50_000), (RECEIVE, 0, 60_000)]);
    for wallet in [&mut lost, &mut wallet] {
        account.sync(wallet);
        let payment = wallet.pay(core, "paid", &away(10_000), rate(5), sats(9_000)).unwrap();
        wallet.send(core, &payment).unwrap();
    }
    assert_eq!(mempool(&account.net).len(), 2);

    // It is cancelled although Core does not show the rival, and the file cannot be written.
    account.proxy.set(|call| match call.method.as_str() {
        "gettxspendingprevout" => Answer::Http(403),
        _ => call.forward(),
    });
    fs::rename(account.file("dir"), account.file("away")).unwrap();
    assert!(matches!(wallet.bump(core, "paid", rate(9), MAX_FEE), Err(WalletError::File(_))));
    let cancellation = wallet.pay(core, "paid", &[], rate(1), MAX_FEE).unwrap();
    assert_eq!(wallet.push(core, "paid", rate(1), MAX_FEE).unwrap(), Broadcast::Accepted);
    assert!(matches!(wallet.sync(core), Err(WalletError::File(_))));
    fs::rename(account.file("away"), account.file("dir")).unwrap();
    account.sync(&mut wallet);
    let reopened = Wallet::open(&account.file("dir/wallet"), account.key, REGTEST, birthday);
    assert_eq!(reopened.unwrap().payment("paid"), Some(cancellation));
}

#[test]
fn only_a_sweep_to_the_wallet_itself_takes_back_a_payment_that_it_has_lost() {
    let mut account = Account::start("");
    let core = &account.core.clone();
    let (mut lost, mut wallet) = (account.create("lost"), account.create("wallet"));
    account.fund(&[(RECEIVE, 0, 50_000), (RECEIVE, 0, 60_000)]);
    account.sync(&mut lost);
    account.sync(&mut wallet);
    let payment = lost.pay(core, "paid", &away(10_000), rate(5), sats(9_000)).unwrap();
    lost.send(core, &payment).unwrap();

    let out = wallet.sweep(core, "out", &away(0)[0].script_pubkey, rate(1), MAX_FEE).unwrap();
    assert_eq!(out.transaction.output[0].value + out.fee, sats(60_000));
    wallet.forget("out").unwrap();
    let own = wallet.address().script_pubkey();
    let back = wallet.sweep(core, "back", &own, rate(1), MAX_FEE).unwrap();
    wallet.send(core, &back).unwrap();
    assert_eq!(mempool(&account.net), [json!(back.transaction.compute_txid())]);
}
