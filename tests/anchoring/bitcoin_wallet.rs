//! The Bitcoin wallet and script watch that the anchor and the bridge share, on a real chain.

use bitcoin::bip32::Xpriv;
use bitcoin::{Amount, FeeRate, TxOut};
use pulsar_mainchain::{Broadcast, PaymentState, ScriptWatch, Wallet, WalletError};
use serde_json::json;

use super::stranger::{Coin, mine};
use super::{lone_participant, mempool};
use crate::harness::Service;

#[test]
fn payments_share_no_coin_and_survive_restarts_replacements_and_reorgs() {
    let (net, _) = lone_participant();
    net.stop(Service::Participant(0));
    let (core, mut coin) = (net.bitcoin_client(), Coin::mined(&net));
    let (sats, rate) = (Amount::from_sat, FeeRate::from_sat_per_vb_u32);
    let birthday = core.chain_info().unwrap().tip.height;
    let open = || {
        let (network, file) = (bitcoin::Network::Regtest, net.dir().join("wallet.json"));
        let account = Xpriv::new_master(network, &[7; 32]).unwrap();
        let mut wallet = Wallet::open(&file, account, network, birthday).unwrap();
        while !wallet.sync(core).unwrap() {}
        wallet
    };
    let script_pubkey = open().address().script_pubkey();
    let funds = [100_000, 50_000, 20_000]
        .map(|value| TxOut { value: sats(value), script_pubkey: script_pubkey.clone() });
    mine(core, &[coin.pay(funds.into())]);
    assert_eq!(open().balance().spendable, sats(170_000));
    assert_ne!(open().address().script_pubkey(), script_pubkey);

    let mut cautious = open().spending_at_depth(2);
    assert_eq!(cautious.balance().spendable, Amount::ZERO);
    let early = cautious.pay(core, "early", &[Coin::output(sats(25_000))], rate(2), sats(20_000));
    assert!(matches!(early, Err(WalletError::InsufficientFunds { .. })));

    // Each takes the smallest coin that will do, and keeps it across a restart.
    let (limit, output) = (sats(20_000), [Coin::output(sats(25_000))]);
    let first = open().pay(core, "first", &output, rate(2), limit).unwrap();
    let second = open().pay(core, "second", &output, rate(2), limit).unwrap();
    assert_eq!(open().balance().spendable, sats(20_000));
    let refusal =
        |outputs: &[TxOut], rate| open().pay(core, "third", outputs, rate, limit).unwrap_err();
    assert!(matches!(refusal(&output, rate(2)), WalletError::InsufficientFunds { .. }));
    assert!(matches!(refusal(&[Coin::output(sats(1))], rate(2)), WalletError::Invalid(_)));
    assert!(matches!(
        refusal(&[Coin::output(sats(900))], rate(500)),
        WalletError::FeeAboveLimit { .. }
    ));
    assert!(mempool(&net).is_empty());

    // The payee spends the output, so a replacement must pay for that child too.
    assert_eq!(open().push(core, "first", rate(2), limit).unwrap(), Broadcast::Accepted);
    let child = Coin::of(&first.transaction, 0).pay(Vec::new());
    assert_eq!(core.broadcast(&child).unwrap(), Broadcast::Accepted);
    assert_eq!(open().push(core, "first", rate(3), limit).unwrap(), Broadcast::Accepted);
    assert!(open().payment("first").unwrap().fee > first.fee + sats(1_000));

    // A replacement that outgrows its coin takes another. With no outputs it is a cancellation.
    open().pay(core, "first", &output, rate(200), sats(45_000)).unwrap();
    assert_eq!(open().balance().spendable, Amount::ZERO);
    open().pay(core, "second", &[], rate(2), limit).unwrap();
    for label in ["first", "second"] {
        assert_eq!(open().push(core, label, rate(1), limit).unwrap(), Broadcast::Accepted);
    }
    assert_eq!(mempool(&net).len(), 2);

    // A miner takes the oldest attempts after all: their fees count, and the extra coin is free.
    let mut watch = ScriptWatch::new(output[0].script_pubkey.clone(), birthday + 2);
    mine(core, std::slice::from_ref(&first.transaction));
    let block = mine(core, &[child.clone(), second.transaction.clone()]);
    watch.sync(core).unwrap();
    assert_eq!(watch.outputs().len(), 3);
    assert_eq!(watch.outputs()[0].spend, Some((child.into(), birthday + 3)));
    let paid = open().payment("first").unwrap();
    assert_eq!((paid.state, paid.fee), (PaymentState::Confirmed(birthday + 2), first.fee));
    assert_eq!(open().balance().spendable, sats(120_000) - first.fee - second.fee);
    assert_eq!(
        open().history().iter().map(|entry| entry.fee).sum::<Amount>(),
        first.fee + second.fee
    );
    assert!(matches!(
        open().pay(core, "first", &output, rate(9), limit),
        Err(WalletError::NotPending(_))
    ));

    net.bitcoin("invalidateblock", json!([block]));
    watch.sync(core).unwrap();
    assert_eq!((watch.outputs().len(), &watch.outputs()[0].spend), (1, &None));
    assert_eq!(open().payment("second").unwrap().state, PaymentState::Pending);
    assert_eq!(open().balance().spendable, sats(45_000) - first.fee);
    open().forget("second").unwrap();
    assert_eq!(open().balance().spendable, sats(145_000) - first.fee);
}
