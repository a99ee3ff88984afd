//! Spends of the Bitcoin lock, as a script interpreter judges them.

use std::collections::HashSet;

use miniscript::Interpreter;

use super::*;
use crate::keys::Nonce;
use crate::machine::fees::{RELEASE_VBYTES, SPEND_VBYTES};
use crate::terms::Offer;
use crate::terms::tests::{NONCE, buyer, pay_first_terms, seller, terms};

fn spend(terms: &Terms, path: Path, role: Role) -> Transaction {
    let keys = if role == Role::Seller { seller() } else { buyer() };
    let htlc = Htlc::new(terms).unwrap();
    let payout = TxOut { value: Amount::from_sat(9_000), script_pubkey: htlc.script() };
    let lock = (OutPoint::null(), terms.offer.sats);
    htlc.spend(path.into(), lock, payout, &keys.signer(role, &terms.offer)).unwrap()
}

fn is_valid(terms: &Terms, tx: &Transaction) -> bool {
    let script = Htlc::new(terms).unwrap().script();
    let spent = [TxOut { value: Amount::from_sat(terms.offer.sats), script_pubkey: script }];
    let TxIn { script_sig, witness, sequence, .. } = &tx.input[0];
    let script = &spent[0].script_pubkey;
    Interpreter::from_txdata(script, script_sig, witness, *sequence, tx.lock_time)
        .unwrap()
        .iter(SECP256K1, tx, 0, &Prevouts::All(&spent))
        .all(|step| step.is_ok())
}

#[test]
fn only_the_seller_claims_and_only_with_the_secret() {
    let (terms, claim) = (terms(), Path::Claim(seller().secret(&NONCE)));
    let tx = spend(&terms, claim, Role::Seller);
    assert!(is_valid(&terms, &tx));
    assert_eq!(tx.vsize() as u64, SPEND_VBYTES);
    assert!(!is_valid(&terms, &spend(&terms, claim, Role::Buyer)));
    assert!(!is_valid(&terms, &spend(&terms, Path::Claim(Secret([9; 32])), Role::Seller)));
}

#[test]
fn only_the_buyer_refunds_and_only_from_the_refund_height() {
    let terms = terms();
    let tx = spend(&terms, Path::Refund, Role::Buyer);
    assert!(is_valid(&terms, &tx));
    assert!(!is_valid(&terms, &spend(&terms, Path::Refund, Role::Seller)));

    let early = Htlc { refund_height: 1_071, ..Htlc::new(&terms).unwrap() };
    let signer = buyer().signer(Role::Buyer, &terms.offer);
    let lock = (OutPoint::null(), terms.offer.sats);
    let tx = early.spend(Leaf::Refund, lock, tx.output[0].clone(), &signer).unwrap();
    assert!(!is_valid(&terms, &tx));
}

#[test]
fn a_secret_of_another_length_is_refused() {
    let long = [5; 33];
    let mut terms = terms();
    terms.offer.hash = sha256::Hash::hash(&long);
    terms.offer.initiator = seller().public(Role::Seller, &terms.offer);
    let mut tx = spend(&terms, Path::Claim(Secret([0; 32])), Role::Seller);
    let mut witness = tx.input[0].witness.to_vec();
    witness[1] = long.to_vec();
    assert!(
        ScriptBuf::from(witness[2].clone())
            .to_asm_string()
            .starts_with("OP_SIZE OP_PUSHBYTES_1 20 OP_EQUALVERIFY OP_SHA256")
    );
    tx.input[0].witness = witness.into();
    assert!(!is_valid(&terms, &tx));
}

#[test]
fn a_witness_tells_its_path_even_with_an_annex() {
    let (terms, claim) = (terms(), Path::Claim(seller().secret(&NONCE)));
    for (path, role) in [(claim, Role::Seller), (Path::Refund, Role::Buyer)] {
        let mut witness = spend(&terms, path, role).input[0].witness.clone();
        assert_eq!(path_of(&witness, &terms.offer.hash), path);
        witness.push([0x50; 32]);
        assert_eq!(path_of(&witness, &terms.offer.hash), path);
    }
}

#[test]
fn the_script_commits_to_every_condition() {
    let Terms { offer, participant } = terms();
    let (hash, other) = seller().commitment(Flow::CoinsFirst, &Nonce([8; 32]));
    let variants = [
        Terms { offer, participant },
        Terms { offer, participant: other },
        Terms { offer: Offer { initiator: other, ..offer }, participant },
        Terms { offer: Offer { hash, ..offer }, participant },
        Terms { offer: Offer { bitcoin_refund_height: 1_073, ..offer }, participant },
    ];
    let scripts = variants.map(|terms| Htlc::new(&terms).unwrap().script());
    assert_eq!(HashSet::from(scripts).len(), variants.len());
}

/// A refund of the output `lock` of a pay-first swap, with a release that was signed for `released`.
fn early_refund(released: (OutPoint, u64), lock: OutPoint, paid: u64) -> Transaction {
    let terms = pay_first_terms();
    let htlc = Htlc::new(&terms).unwrap();
    let message = htlc.release_message(released).unwrap();
    let release = SECP256K1.sign_schnorr(&message, &seller().signer(Role::Seller, &terms.offer));
    let payout = TxOut { value: Amount::from_sat(paid), script_pubkey: htlc.script() };
    let signer = buyer().signer(Role::Buyer, &terms.offer);
    htlc.spend(Leaf::Release(release), (lock, terms.offer.sats), payout, &signer).unwrap()
}

#[test]
fn a_release_frees_its_own_output_at_any_fee_and_no_other() {
    let (terms, lock) = (pay_first_terms(), OutPoint::null());
    let sats = terms.offer.sats;
    for paid in [9_000, 8_000] {
        let tx = early_refund((lock, sats), lock, paid);
        assert!(is_valid(&terms, &tx));
        assert_eq!((tx.lock_time, tx.vsize() as u64), (LockTime::ZERO, RELEASE_VBYTES));
    }
    assert!(!is_valid(&terms, &early_refund((lock, sats), OutPoint { vout: 1, ..lock }, 9_000)));
    assert!(!is_valid(&terms, &early_refund((lock, sats + 1), lock, 9_000)));
    assert!(
        Htlc::new(&crate::terms::tests::terms()).unwrap().release_message((lock, sats)).is_err()
    );
}

#[test]
fn the_third_leaf_leaves_the_claim_and_the_refund_as_they_were() {
    let (terms, claim) = (pay_first_terms(), Path::Claim(buyer().secret(&NONCE)));
    let tx = spend(&terms, claim, Role::Seller);
    assert_eq!(tx.vsize() as u64, SPEND_VBYTES);
    assert!(is_valid(&terms, &tx) && is_valid(&terms, &spend(&terms, Path::Refund, Role::Buyer)));
    assert!(!is_valid(&terms, &spend(&terms, claim, Role::Buyer)));
    assert!(!is_valid(&terms, &spend(&terms, Path::Refund, Role::Seller)));
}

#[test]
fn a_refund_that_carries_the_secret_as_its_annex_is_no_claim() {
    let secret = Secret([0x50; 32]);
    let mut witness =
        early_refund((OutPoint::null(), 1), OutPoint::null(), 1).input[0].witness.clone();
    witness.push(secret.0);
    assert_eq!(path_of(&witness, &secret.hash()), Path::Refund);
}

#[test]
fn a_buyer_rebuilds_its_lock_from_the_makers_public_key() {
    let offer = pay_first_terms().offer;
    let participant = crate::keys::pay_first_seller(&seller().maker_key(), &offer);
    let rebuilt = pay_first_script(&Terms { offer, participant }).unwrap();
    assert_eq!(rebuilt, Htlc::new(&pay_first_terms()).unwrap().script());
}
