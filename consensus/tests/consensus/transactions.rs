//! Payments, multisig, time locks and HTLCs.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;

const SECRET: [u8; 32] = [0x5e; 32];

/// The verdict on a valid payment after its signer changed the body and signed again.
fn resigned(chain: &Chain, change: impl FnOnce(&mut TransactionBody)) -> Result<(), Violation> {
    let Transaction { mut body, .. } = chain.payment(Amount(7), Lock::Pay(user(1)));
    assert_eq!(chain.judge(&chain.sign(body.clone(), None)), Ok(()));
    change(&mut body);
    chain.judge(&chain.sign(body, None))
}

/// The verdict on sweeping `coin` with a witness over the right message.
fn spend(
    chain: &Chain,
    coin: &(OutPoint, Output),
    witness: impl FnOnce(&Hash) -> Witness,
) -> Result<(), Violation> {
    let body = sweep(coin);
    let message = body.signing_hash(&chain.network, std::slice::from_ref(&coin.1));
    chain.judge(&Transaction { body, witnesses: vec![witness(&message)], authorization: None })
}

/// Signing keys in the order of their public keys.
fn signers(count: u64) -> Vec<SecretKey> {
    let mut keys: Vec<_> = (10..10 + count).map(user_key).collect();
    keys.sort_by_key(SecretKey::public_key);
    keys
}

fn multisig(required: u8, signers: &[SecretKey]) -> Destination {
    Destination::Multisig { required, keys: signers.iter().map(SecretKey::public_key).collect() }
}

/// User 1 claims and user 2 refunds.
fn htlc(refund_height: u32, grace: u32) -> Lock {
    let [claim_key, refund_key] = [1, 2].map(|n| user_key(n).public_key());
    Lock::Htlc(Htlc { hash: SecretHash::of(&SECRET), claim_key, refund_key, refund_height, grace })
}

fn refund(message: &Hash) -> Witness {
    Witness::Refund(user_key(2).sign(message))
}

#[test]
fn a_transaction_has_the_right_shape() {
    let chain = Chain::start();
    assert_eq!(resigned(&chain, |b| b.version += 1), Err(Violation::TransactionVersion));
    assert_eq!(resigned(&chain, |b| b.outputs.clear()), Err(Violation::NoEffect));
    assert_eq!(resigned(&chain, |b| b.inputs.push(b.inputs[0])), Err(Violation::DuplicateInput));
    assert_eq!(resigned(&chain, |b| b.outputs[0].value.0 = 0), Err(Violation::ZeroAmount));

    // With no input this would balance, and anybody could replay it.
    let revoke = Operation::RevokeCertificates { pool: chain.pool_id(1), counter: 1 };
    let body = TransactionBody::new(Vec::new(), Vec::new(), Some(revoke));
    assert_eq!(chain.judge(&chain.sign(body, Some(&owner_key(1)))), Err(Violation::NoInputs));

    let payment = chain.payment(Amount(7), Lock::Pay(user(1)));
    for count in [0, 2] {
        let witnesses = vec![payment.witnesses[0].clone(); count];
        let tx = Transaction { witnesses, ..payment.clone() };
        assert_eq!(chain.judge(&tx), Err(Violation::WitnessCount));
    }
}

#[test]
fn no_transaction_makes_coins() {
    let chain = Chain::start();
    assert_eq!(resigned(&chain, |b| b.outputs[0].value.0 += 1), Err(Violation::Overspend));
    let wrap_around = |body: &mut TransactionBody| {
        body.outputs.iter_mut().for_each(|output| output.value.0 += 1 << 63);
    };
    assert_eq!(resigned(&chain, wrap_around), Err(Violation::AmountOutOfRange));

    let raise = |amount| Some(Operation::RaisePledge { pool: chain.pool_id(0), amount });
    for (amount, expected) in [(8, Violation::Overspend), (u64::MAX, Violation::AmountOutOfRange)] {
        let body = chain.fund(Vec::new(), raise(Amount(7)));
        let body = TransactionBody { operation: raise(Amount(amount)), ..body };
        assert_eq!(chain.judge(&chain.sign(body, Some(&owner_key(0)))), Err(expected));
    }
}

#[test]
fn an_output_is_spent_once_and_only_after_it_is_made() {
    let mut chain = Chain::start();
    let [first, rival] = [1, 2].map(|n| chain.payment(Amount(n), Lock::Pay(user(0))));
    let spent = Err(Violation::MissingInput(first.body.inputs[0]));
    assert_eq!(chain.judge_body(body_of(&[first.clone(), rival.clone()], &[])), spent);

    let coin = (OutPoint { txid: first.id(), index: 0 }, first.body.outputs[0].clone());
    let child = sign(&chain.network, sweep(&coin), &[coin.1], &user_key(0), None);
    let backwards = body_of(&[child.clone(), first.clone()], &[]);
    assert_eq!(chain.judge_body(backwards), Err(Violation::MissingInput(coin.0)));

    chain.extend(vec![first, child]).unwrap();
    assert_eq!(chain.judge(&rival), spent);
}

#[test]
fn the_fee_and_the_subsidy_accrue_to_the_producer() {
    let mut chain = Chain::start();
    let mut body = chain.fund(Vec::new(), None);
    body.outputs[0].value.0 -= 1_234;
    let tx = chain.sign(body, None);
    let applied = apply_transaction(&chain.network, &chain.state, &tx).unwrap();
    assert_eq!(applied.presumed().fee, Amount(1_234));
    let producer = chain.extend(vec![tx]).unwrap().block.header.pool;
    assert_eq!(chain.pool(producer).undistributed, Amount(SUBSIDY.0 + 1_234));
    assert_eq!(chain.audit().undistributed, Amount(SUBSIDY.0 + 1_234));
}

#[test]
fn a_signature_covers_the_network_the_body_and_the_spent_outputs() {
    let chain = Chain::start();
    let (key, coin) = (user_key(0), chain.purse());
    let signed = |network: &Network, spent: &Output, key: &SecretKey| {
        sign(network, sweep(&coin), std::slice::from_ref(spent), key, None)
    };
    let good = signed(&chain.network, &coin.1, &key);
    assert_eq!(chain.judge(&good), Ok(()));

    let other_network = Network::new(NetworkFile { name: "other".into(), ..file() }).unwrap();
    let other_value = Output { value: Amount(1), ..coin.1.clone() };
    let mut redirected = good.clone();
    redirected.body.outputs[0].lock = Lock::Pay(user(3));
    for bad in [
        signed(&other_network, &coin.1, &key),
        signed(&chain.network, &other_value, &key),
        signed(&chain.network, &coin.1, &user_key(1)),
        redirected,
    ] {
        assert_eq!(chain.judge(&bad), Err(Violation::BadSignature));
    }
}

#[test]
fn a_remembered_signature_does_not_vouch_for_another() {
    let chain = Chain::start();
    let cache = SignatureCache::default();
    let verify = |tx: &Transaction| {
        let unverified = apply_transaction(&chain.network, &chain.state, tx).unwrap();
        unverified.verify_and_remember(&cache).map(drop)
    };
    let good = chain.payment(Amount(1), Lock::Pay(user(1)));
    let bad = Transaction { witnesses: vec![Witness::Key(Signature::ZERO)], ..good.clone() };
    assert_eq!(bad.id(), good.id());
    for _ in 0..2 {
        assert_eq!(verify(&good), Ok(()));
        assert_eq!(verify(&bad), Err(Violation::BadSignature));
    }
}

#[test]
fn a_multisig_is_well_formed() {
    let chain = Chain::start();
    let keys = signers(16);
    let [a, b] = [keys[0].clone(), keys[1].clone()];
    let pay = |to| chain.judge(&chain.payment(Amount(1), Lock::Pay(to)));
    assert_eq!(pay(multisig(1, &keys[..1])), Ok(()));
    assert_eq!(pay(multisig(15, &keys[..15])), Ok(()));
    for to in [
        multisig(0, &keys[..2]),
        multisig(3, &keys[..2]),
        multisig(0, &[]),
        multisig(1, &keys),
        multisig(2, &[a.clone(), a.clone()]),
        multisig(1, &[b, a]),
    ] {
        let locked = chain.payment(Amount(1), Lock::PayFrom { to: to.clone(), height: 9 });
        assert_eq!(chain.judge(&locked), Err(Violation::MalformedMultisig));
        assert_eq!(pay(to), Err(Violation::MalformedMultisig));
    }
}

#[test]
fn a_multisig_takes_exactly_its_required_signatures() {
    let mut chain = Chain::start();
    let keys = signers(3);
    let coin = chain.lock_up(Lock::Pay(multisig(2, &keys)));
    let signed = |places_and_signers: &[(u8, usize)]| {
        spend(&chain, &coin, |message| {
            let sign = |&(place, signer): &(u8, usize)| (place, keys[signer].sign(message));
            Witness::Multisig(places_and_signers.iter().map(sign).collect())
        })
    };
    assert_eq!(signed(&[(0, 0), (1, 1)]), Ok(()));
    assert_eq!(signed(&[(0, 0), (2, 2)]), Ok(()));
    assert_eq!(signed(&[(0, 0), (1, 0)]), Err(Violation::BadSignature));
    assert_eq!(signed(&[(0, 0)]), Err(Violation::WitnessMismatch));
    assert_eq!(signed(&[(0, 0), (0, 0)]), Err(Violation::WitnessMismatch));
    assert_eq!(signed(&[(1, 1), (0, 0)]), Err(Violation::WitnessMismatch));
    assert_eq!(signed(&[(0, 0), (3, 2)]), Err(Violation::WitnessMismatch));
    assert_eq!(signed(&[(0, 0), (1, 1), (2, 2)]), Err(Violation::WitnessMismatch));
    let single = spend(&chain, &coin, |message| Witness::Key(keys[0].sign(message)));
    assert_eq!(single, Err(Violation::WitnessMismatch));
}

#[test]
fn a_time_lock_opens_at_its_height() {
    let mut chain = Chain::start();
    let coin = chain.lock_up(Lock::PayFrom { to: user(1), height: 4 });
    let by = |n| move |message: &Hash| Witness::Key(user_key(n).sign(message));
    chain.run_to(2);
    assert_eq!(spend(&chain, &coin, by(1)), Err(Violation::TimeLocked(4)));
    chain.run_to(3);
    assert_eq!(spend(&chain, &coin, by(1)), Ok(()));
    assert_eq!(spend(&chain, &coin, by(2)), Err(Violation::BadSignature));
}

#[test]
fn an_htlc_needs_bitcoin_and_a_grace() {
    let pay = |chain: &Chain, lock| chain.judge(&chain.payment(Amount(1), lock));
    let (anchored, alone) = (Chain::start(), Chain::of(NetworkFile { bitcoin: None, ..file() }));
    assert_eq!(pay(&anchored, htlc(110, 1)), Ok(()));
    assert_eq!(pay(&anchored, htlc(110, 0)), Err(Violation::ZeroGrace));
    assert_eq!(pay(&alone, htlc(110, 1)), Err(Violation::HtlcWithoutBitcoin));
}

#[test]
fn a_claim_needs_the_secret_and_the_claim_key() {
    let mut chain = Chain::start();
    let coin = chain.lock_up(htlc(110, 1));
    let claim = |secret, n| {
        spend(&chain, &coin, |m| Witness::Claim { secret, signature: user_key(n).sign(m) })
    };
    assert_eq!(claim(SECRET, 1), Ok(()));
    assert_eq!(claim([0; 32], 1), Err(Violation::WrongSecret));
    assert_eq!(claim(SECRET, 2), Err(Violation::BadSignature));
    let plain = spend(&chain, &coin, |message| Witness::Key(user_key(1).sign(message)));
    assert_eq!(plain, Err(Violation::WitnessMismatch));
}

#[test]
fn a_refund_waits_for_the_bitcoin_height_and_then_for_the_grace() {
    let mut chain = Chain::start();
    let coin = chain.lock_up(htlc(110, 3));
    chain.bitcoin = Some(BitcoinRef { height: 109, ..START });
    chain.run_to(9);
    chain.bitcoin = Some(BitcoinRef { height: 110, ..START });

    // Block 10 is the first to reference the height, so block 13 is the first to take the refund.
    for tip in 9..12 {
        chain.run_to(tip);
        assert_eq!(spend(&chain, &coin, refund), Err(Violation::RefundTooEarly));
    }
    chain.run_to(12);
    assert_eq!(spend(&chain, &coin, refund), Ok(()));
    let by_claimant = spend(&chain, &coin, |message| Witness::Refund(user_key(1).sign(message)));
    assert_eq!(by_claimant, Err(Violation::BadSignature));
    let claim = |m: &Hash| Witness::Claim { secret: SECRET, signature: user_key(1).sign(m) };
    assert_eq!(spend(&chain, &coin, claim), Ok(()));
}

#[test]
fn a_grace_cannot_reach_back_before_genesis() {
    let mut chain = Chain::start();
    let coin = chain.lock_up(htlc(0, 3));
    assert_eq!(spend(&chain, &coin, refund), Err(Violation::RefundTooEarly));
    chain.run_to(2);
    assert_eq!(spend(&chain, &coin, refund), Ok(()));
}
