//! What a maker does with the releases and call-offs of a buyer that is no bridge.

use bitcoin::hashes::{Hash as _, sha256};
use pulsar_consensus::{Amount, Hash, Htlc, Lock, OutPoint, Output, SecretKey, release_hash};
use pulsar_proto::v1::{LockRelease, SwapNotice};

use super::cheating::agreed_lock;
use super::stranger::Stranger;
use super::*;

#[test]
fn a_forged_or_misdirected_release_or_call_off_changes_nothing() {
    let net = Network::start();
    let (maker, stranger) = (net.node(MAKER), Stranger::new(&net));
    let (buyer, forger) = (SecretKey::from_seed(&[4; 32]), SecretKey::from_seed(&[5; 32]));
    let ids = [(); 2].map(|()| stranger.buy(1_000_000, &buyer).unwrap());
    await_pulsar_mempools(&net, 2);
    net.generate(3);

    let [swap, other] = ids.each_ref().map(|id| show(&maker, id));
    let lock_of = |swap: &Value| {
        let txid = text(&swap["pulsar"]["lock_txid"]).parse().unwrap();
        let value = Amount(number(&swap["pulsar"]["atoms"]));
        (OutPoint { txid, index: 0 }, Output { value, lock: Lock::Htlc(agreed_lock(swap)) })
    };
    let release = |key: &SecretKey, (at, lock): &(OutPoint, Output)| LockRelease {
        txid: at.txid.to_string(),
        index: at.index,
        amount: lock.value.0,
        signature: key.sign(&release_hash(&stranger.network, *at, lock)).to_string(),
    };
    let notice = |releases| SwapNotice { id: ids[0].clone(), releases, ..SwapNotice::default() };
    let (at, lock) = lock_of(&swap);
    let good = release(&buyer, &(at, lock.clone()));
    let elsewhere = release(&buyer, &(OutPoint { index: 1, ..at }, lock.clone()));
    let of_other_swap = release(&buyer, &lock_of(&other));
    let with_signature =
        |of: &LockRelease| LockRelease { signature: of.signature.clone(), ..good.clone() };
    let releases = [
        release(&forger, &(at, lock.clone())),
        release(&buyer, &(at, Output { value: Amount(lock.value.0 - 1), ..lock.clone() })),
        with_signature(&elsewhere),
        with_signature(&of_other_swap),
        LockRelease { signature: "00".into(), ..good.clone() },
        elsewhere,
        of_other_swap,
    ];
    let call_off = |key: &SecretKey, swap: &Value| {
        let Htlc { hash, refund_key: seller, claim_key: buyer, .. } = agreed_lock(swap);
        let parts = [stranger.network.genesis_id().0, hash.0, seller.0, buyer.0].concat();
        let digest = sha256::Hash::hash(&[b"pulsar/swap/call-off", &parts[..]].concat());
        key.sign(&Hash(digest.to_byte_array())).to_string()
    };
    let calling_off = |call_off_signature| SwapNotice { call_off_signature, ..notice(vec![]) };
    let call_offs =
        [call_off(&forger, &swap), call_off(&buyer, &other), good.signature.clone(), "-".into()];
    let call_offs = call_offs.map(calling_off);

    for bad in releases.map(|release| notice(vec![release])).into_iter().chain(call_offs) {
        stranger.notify(bad.clone()).unwrap();
        assert_eq!(show(&maker, &ids[0]), swap, "after {bad:?}");
    }
    assert_eq!(maker.json("node status")["mempool_transactions"], 0);

    // The real ones work, and a call-off alone refunds nothing.
    stranger.notify(calling_off(call_off(&buyer, &swap))).unwrap();
    assert_eq!(show(&maker, &ids[0])["state"], "awaiting_refund");
    stranger.notify(notice(vec![good])).unwrap();
    settle(&net, &[MAKER], &[&ids[0]], "refunded");
    assert_eq!(show(&maker, &ids[1]), other);
}
