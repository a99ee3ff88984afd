//! The narrowest moments of a swap: a broadcast under way, an alarm, a secret of the wrong length.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::hashes::{Hash, sha256};
use bitcoin::secp256k1::{Keypair, Secp256k1};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::taproot::LeafVersion;
use bitcoin::{
    Amount, OutPoint, TapLeafHash, TapSighashType, Transaction, TxIn, TxOut, Witness,
    XOnlyPublicKey, absolute, transaction,
};
use miniscript::descriptor::Tr;

use super::*;
use crate::harness::proxy::Answer;

#[test]
fn a_kill_just_before_or_after_a_broadcast_loses_nothing_and_funds_nothing_twice() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let proxy = Proxy::install(&net);
    net.restart(Service::Bridge(MAKER));

    let mut ids = Vec::new();
    // The maker's broadcast is its lock when the taker sells, and its claim when the taker buys.
    for order in ["sell --coins 20", "buy --btc 0.01"] {
        for reaches_core in [false, true] {
            let caught = Arc::new(AtomicBool::new(false));
            let catch = Arc::clone(&caught);
            proxy.set(move |call| {
                if call.method != "sendrawtransaction" {
                    return call.forward();
                }
                if reaches_core {
                    call.forward();
                }
                catch.store(true, Ordering::SeqCst);
                Answer::Silence
            });
            let id = start(&taker, order);
            generate_until(&net, &taker, &id, "locking_btc");
            if order.starts_with("buy") {
                next_transaction(&net, "");
                net.mine(1);
            }
            wait_until("the maker's broadcast", || caught.load(Ordering::SeqCst));
            net.kill(Service::Bridge(MAKER));
            assert_eq!(mempool(&net).len(), usize::from(reaches_core));

            proxy.heal();
            net.restart(Service::Bridge(MAKER));
            settle(&net, &[MAKER, TAKER], &[&id], "completed");
            ids.push(id);
        }
    }
    let ids = Vec::from_iter(ids.iter().map(String::as_str));
    for (party, funds) in [&maker, &taker].into_iter().zip(before) {
        funds.after(party, &ids).assert_held_by(party, 4);
    }
}

#[test]
fn no_swap_starts_while_the_node_is_in_alarm() {
    let net = Network::with("--manual --param max_reorg=4");
    let taker = net.node(TAKER);
    net.mine(1);
    net.generate(8);
    taker.json("swap quote buy --btc 0.01");

    net.reorg(1);
    assert!(taker.fails("swap buy --btc 0.01 --yes").contains("alarm"));
    assert_eq!(taker.json("swap list"), json!([]));
}

#[test]
fn bitcoin_refuses_a_secret_that_is_not_32_bytes_although_its_hash_is_right() {
    let net = Network::start();
    let taker = net.node(TAKER);
    let swap = show(&taker, &start(&taker, "buy --btc 0.01"));
    let (descriptor, _checksum) = text(&swap["bitcoin"]["descriptor"]).split_once('#').unwrap();
    let sellers_key = &descriptor.split_once("pk(").unwrap().1[..64];
    let key = Keypair::from_seckey_slice(&Secp256k1::new(), &[7; 32]).unwrap();

    for length in [31, 33, 32] {
        // The lock that a seller with this secret would have had the buyer pay.
        let secret = vec![9; length];
        let lock = descriptor
            .replace(text(&swap["hash"]), &sha256::Hash::hash(&secret).to_string())
            .replace(sellers_key, &key.x_only_public_key().0.to_string());
        let claim = funded_claim(&net, &lock.parse().unwrap(), &key, &secret);
        let answer = net.try_bitcoin("sendrawtransaction", json!([serialize_hex(&claim)]));
        match answer {
            Ok(_) => assert_eq!(length, 32),
            Err(error) => assert!(length != 32 && error.to_string().contains("script"), "{error}"),
        }
    }
}

/// Pays `lock` in a block, and signs a spend of it through its claim leaf.
fn funded_claim(
    net: &Network,
    lock: &Tr<XOnlyPublicKey>,
    key: &Keypair,
    secret: &[u8],
) -> Transaction {
    let paid = net.regtest(&format!("fund {} 0.01", lock.address(bitcoin::Network::Regtest)));
    let funding = net.bitcoin("getrawtransaction", json!([paid["txid"]]));
    let funding: Transaction = deserialize_hex(text(&funding)).unwrap();
    net.mine(1);
    let mut outputs = (0..).zip(&funding.output);
    let (vout, spent) = outputs.find(|(_, o)| o.script_pubkey == lock.script_pubkey()).unwrap();

    let previous_output = OutPoint::new(funding.compute_txid(), vout);
    let mut claim = Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn { previous_output, ..TxIn::default() }],
        output: vec![TxOut { value: spent.value - Amount::from_sat(1_000), ..spent.clone() }],
    };
    let leaf = (lock.iter_scripts().next().unwrap().1.encode(), LeafVersion::TapScript);
    let leaf_hash = TapLeafHash::from_script(&leaf.0, leaf.1);
    let sighash = SighashCache::new(&claim)
        .taproot_script_spend_signature_hash(
            0,
            &Prevouts::All(&[spent]),
            leaf_hash,
            TapSighashType::Default,
        )
        .unwrap();
    let signature = Secp256k1::new().sign_schnorr_no_aux_rand(&sighash.into(), key).serialize();
    let control = lock.spend_info().control_block(&leaf).unwrap().serialize();
    claim.input[0].witness =
        Witness::from_slice(&[&signature[..], secret, leaf.0.as_bytes(), &control]);
    claim
}
