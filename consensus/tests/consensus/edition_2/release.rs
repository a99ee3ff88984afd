//! Releasing an HTLC, so that its refund is valid at once.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;

type Coin = (OutPoint, Output);

const CLAIMANT: u64 = 1;
const REFUNDER: u64 = 2;

/// Its time-out is far away.
pub fn htlc() -> Lock {
    let [claim_key, refund_key] = [CLAIMANT, REFUNDER].map(|n| user_key(n).public_key());
    let hash = SecretHash::of(&[9; 32]);
    Lock::Htlc(Htlc { hash, claim_key, refund_key, refund_height: 10_000, grace: 100 })
}

pub fn release_of(chain: &Chain, coin: &Coin) -> Signature {
    user_key(CLAIMANT).sign(&release_hash(&chain.network, coin.0, &coin.1))
}

/// Sweeps `coin` less the fee, with a witness that is made from the transaction's message.
fn spend(chain: &Chain, coin: &Coin, fee: u64, witness: impl Fn(&Hash) -> Witness) -> Transaction {
    let mut body = sweep(coin);
    body.outputs[0].value.0 -= fee;
    let message = body.signing_hash(&chain.network, std::slice::from_ref(&coin.1));
    Transaction { body, witnesses: vec![witness(&message)], authorization: None }
}

pub fn refund(chain: &Chain, coin: &Coin, fee: u64, release: Signature) -> Transaction {
    spend(chain, coin, fee, |message| Witness::release(release, user_key(REFUNDER).sign(message)))
}

fn locked(upgrade: u64) -> (Chain, Coin) {
    let mut chain = Chain::of(with_edition_2(file(), upgrade));
    let coin = chain.lock_up(htlc());
    (chain, coin)
}

#[test]
fn a_release_opens_the_refund_at_once_at_any_fee() {
    let (mut chain, coin) = locked(1);
    let plain = spend(&chain, &coin, 0, |m| Witness::Refund(user_key(REFUNDER).sign(m)));
    assert_eq!(chain.judge(&plain), Err(Violation::RefundTooEarly));

    let release = release_of(&chain, &coin);
    let [cheap, dear] = [1, 50_000].map(|fee| refund(&chain, &coin, fee, release));
    assert_eq!([chain.judge(&cheap), chain.judge(&dear)], [Ok(()), Ok(())]);

    // Only the refunder can raise it.
    let raised = Transaction { witnesses: cheap.witnesses, ..dear.clone() };
    assert_eq!(chain.judge(&raised), Err(Violation::BadSignature));
    chain.extend(vec![dear]).unwrap();
    assert_eq!(chain.view().output(coin.0), Ok(None));
}

#[test]
fn a_release_is_valid_from_the_upgrade_on_even_of_an_older_lock() {
    let (mut chain, coin) = locked(4);
    let tx = refund(&chain, &coin, 0, release_of(&chain, &coin));
    chain.run_to(2);
    assert_eq!(chain.judge(&tx), Err(Violation::TimeLocked(4)));
    assert!(!Violation::TimeLocked(4).holds_on_every_chain());
    chain.run_to(3);
    assert_eq!(chain.judge(&tx), Ok(()));
}

#[test]
fn a_network_of_edition_1_has_no_release() {
    let mut chain = Chain::start();
    let coin = chain.lock_up(htlc());
    let tx = refund(&chain, &coin, 0, release_of(&chain, &coin));
    assert_eq!(chain.judge(&tx), Err(Violation::WitnessMismatch));
}

#[test]
fn a_release_is_for_one_output_on_one_network() {
    let (mut chain, coin) = locked(1);
    let twin = chain.lock_up(htlc());
    let elsewhere = Chain::of(NetworkFile { name: "other".into(), ..file() });
    for release in [
        release_of(&chain, &twin),
        release_of(&chain, &(OutPoint { index: 1, ..coin.0 }, coin.1.clone())),
        release_of(&chain, &(coin.0, Output { value: Amount(1), ..coin.1.clone() })),
        release_of(&elsewhere, &coin),
    ] {
        assert_eq!(chain.judge(&refund(&chain, &coin, 0, release)), Err(Violation::BadSignature));
    }
}

#[test]
fn the_claim_key_releases_and_the_refund_key_spends() {
    let (chain, coin) = locked(1);
    let released = release_hash(&chain.network, coin.0, &coin.1);
    let judge = |witness: &dyn Fn(&Hash) -> Witness| chain.judge(&spend(&chain, &coin, 0, witness));
    let by = |releaser, spender| {
        judge(&|m| Witness::release(user_key(releaser).sign(&released), user_key(spender).sign(m)))
    };
    assert_eq!(by(CLAIMANT, REFUNDER), Ok(()));
    for (releaser, spender) in [(REFUNDER, REFUNDER), (CLAIMANT, CLAIMANT), (REFUNDER, CLAIMANT)] {
        assert_eq!(by(releaser, spender), Err(Violation::BadSignature));
    }

    // Neither message stands in for the other.
    let both = |m: &Hash| Witness::release(user_key(CLAIMANT).sign(m), user_key(REFUNDER).sign(m));
    assert_eq!(judge(&both), Err(Violation::BadSignature));
    assert_eq!(judge(&|_| both(&released)), Err(Violation::BadSignature));
    let signature = release_of(&chain, &coin);
    assert_eq!(
        judge(&|_| Witness::Claim { secret: [9; 32], signature }),
        Err(Violation::BadSignature)
    );
}

#[test]
fn a_release_is_exactly_two_signatures_in_order_on_an_htlc() {
    let (mut chain, coin) = locked(1);
    let plain = chain.lock_up(Lock::Pay(user(REFUNDER)));
    let release = release_of(&chain, &coin);
    for indexes in [&[][..], &[0], &[1], &[1, 0], &[0, 2], &[0, 1, 2]] {
        let tx = spend(&chain, &coin, 0, |message| {
            let signature =
                |index| if index == 0 { release } else { user_key(REFUNDER).sign(message) };
            Witness::Multisig(indexes.iter().map(|&index| (index, signature(index))).collect())
        });
        assert_eq!(chain.judge(&tx), Err(Violation::WitnessMismatch));
    }
    let tx = refund(&chain, &plain, 0, release_of(&chain, &plain));
    assert_eq!(chain.judge(&tx), Err(Violation::WitnessMismatch));
}

#[test]
fn a_two_of_two_multisig_is_spent_as_before() {
    let (mut chain, _) = locked(1);
    let mut keys = [user_key(3), user_key(4)];
    keys.sort_by_key(SecretKey::public_key);
    let to = Destination::Multisig {
        required: 2,
        keys: keys.iter().map(SecretKey::public_key).collect(),
    };
    let coin = chain.lock_up(Lock::Pay(to));
    let released = release_hash(&chain.network, coin.0, &coin.1);
    let usual = spend(&chain, &coin, 0, |m| Witness::release(keys[0].sign(m), keys[1].sign(m)));
    assert_eq!(chain.judge(&usual), Ok(()));
    let odd =
        spend(&chain, &coin, 0, |m| Witness::release(keys[0].sign(&released), keys[1].sign(m)));
    assert_eq!(chain.judge(&odd), Err(Violation::BadSignature));
}
