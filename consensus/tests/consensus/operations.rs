//! The rules for operations on pools and delegations.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;

const STAKE: Amount = Amount::coins(500_000);

fn unstake(delegation: DelegationId, portion: Portion) -> Operation {
    Operation::Unstake { delegation, portion, to: user(1) }
}

/// One operation of each kind on the second genesis pool, with the key that may sign it.
fn each_kind(chain: &Chain, delegation: DelegationId) -> [(Operation, SecretKey); 8] {
    let (pool, amount) = (chain.pool_id(1), Amount(5));
    [
        (Operation::CreatePool(pool_terms(7, PLEDGE)), owner_key(7)),
        (Operation::RaisePledge { pool, amount }, owner_key(1)),
        (Operation::ReplaceVrfKey { pool, vrf_key: vrf_key(7).public_key() }, owner_key(1)),
        (Operation::RevokeCertificates { pool, counter: 1 }, owner_key(1)),
        (Operation::Decommission { pool, to: user(2) }, owner_key(1)),
        (Operation::Delegate { pool, owner: user_key(1).public_key(), amount }, user_key(1)),
        (Operation::AddToDelegation { delegation, amount }, user_key(1)),
        (unstake(delegation, Portion::All), user_key(1)),
    ]
}

#[test]
fn each_operation_needs_its_owner_and_cannot_be_replayed() {
    let mut chain = Chain::start();
    let delegation = chain.delegate(chain.pool_id(1), STAKE);
    for (operation, key) in each_kind(&chain, delegation) {
        // Neither the payer, nor a pool's owner over a delegation, nor the other way round.
        for stranger in [user_key(0), user_key(1), owner_key(1)] {
            if stranger.public_key() != key.public_key() {
                let verdict = chain.judge_operation(operation.clone(), &stranger);
                assert_eq!(verdict, Err(Violation::BadSignature), "{operation:?}");
            }
        }
        let tx = chain.operation(operation.clone(), &key);
        let unsigned = Transaction { authorization: None, ..tx.clone() };
        assert_eq!(chain.judge(&unsigned), Err(Violation::AuthorizationMismatch));

        let mut with_fee = tx.body.clone();
        with_fee.outputs[0].value.0 -= 1;
        let lifted = Transaction { authorization: tx.authorization, ..chain.sign(with_fee, None) };
        assert_eq!(chain.judge(&lifted), Err(Violation::BadSignature), "{operation:?}");

        let mut after = chain.clone();
        after.extend(vec![tx.clone()]).unwrap();
        assert_eq!(after.judge(&tx), Err(Violation::MissingInput(tx.body.inputs[0])));
    }
    let needless = chain.sign(chain.fund(Vec::new(), None), Some(&user_key(0)));
    assert_eq!(chain.judge(&needless), Err(Violation::AuthorizationMismatch));
}

#[test]
fn a_new_pool_has_sound_terms() {
    let chain = Chain::start();
    let minimum = chain.network.parameters().minimum_pledge;
    let terms = PoolTerms { margin: Ratio::ONE, ..pool_terms(7, minimum) };
    let create = |terms| chain.judge_operation(Operation::CreatePool(terms), &owner_key(7));
    assert_eq!(create(terms), Ok(()));
    let small = PoolTerms { pledge: Amount(minimum.0 - 1), ..terms };
    assert_eq!(create(small), Err(Violation::PledgeTooSmall(minimum)));
    let greedy = PoolTerms { margin: Ratio(Ratio::ONE.0 + 1), ..terms };
    assert_eq!(create(greedy), Err(Violation::MarginTooLarge));
    for vrf_key in [VrfPublicKey::ZERO, VrfPublicKey([0xff; 32])] {
        assert_eq!(create(PoolTerms { vrf_key, ..terms }), Err(Violation::InvalidVrfKey));
        let replace = Operation::ReplaceVrfKey { pool: chain.pool_id(1), vrf_key };
        assert_eq!(chain.judge_operation(replace, &owner_key(1)), Err(Violation::InvalidVrfKey));
    }
}

#[test]
fn an_operation_names_something_that_exists_and_moves_something() {
    let mut chain = Chain::start();
    let (pool, owner, key) = (chain.pool_id(1), user_key(1).public_key(), user_key(1));
    let delegation = chain.delegate(pool, STAKE);
    let judge = |operation| chain.judge_operation(operation, &key);

    let nowhere = Operation::Delegate { pool: PoolId::ZERO, owner, amount: STAKE };
    assert_eq!(judge(nowhere), Err(Violation::UnknownPool));
    assert_eq!(judge(unstake(DelegationId::ZERO, Portion::All)), Err(Violation::UnknownDelegation));

    let (amount, zero) = (Amount::ZERO, Err(Violation::ZeroAmount));
    assert_eq!(judge(Operation::Delegate { pool, owner, amount }), zero);
    assert_eq!(judge(Operation::AddToDelegation { delegation, amount }), zero);
    assert_eq!(judge(unstake(delegation, Portion::Shares(0))), zero);
    assert_eq!(chain.judge_operation(Operation::RaisePledge { pool, amount }, &owner_key(1)), zero);

    let to = Destination::Multisig { required: 0, keys: vec![owner] };
    let leave = Operation::Unstake { delegation, portion: Portion::All, to: to.clone() };
    assert_eq!(judge(leave), Err(Violation::MalformedMultisig));
    let close = chain.judge_operation(Operation::Decommission { pool, to }, &owner_key(1));
    assert_eq!(close, Err(Violation::MalformedMultisig));
}

#[test]
fn a_delegator_unstakes_no_more_than_its_shares() {
    let mut chain = Chain::start();
    let id = chain.delegate(chain.pool_id(1), STAKE);
    let judge = |chain: &Chain, portion| chain.judge_operation(unstake(id, portion), &user_key(1));
    chain.run_to(2 * EPOCH - 1);
    assert_eq!(judge(&chain, Portion::Shares(1)), Err(Violation::NotEnoughShares));

    chain.run_to(2 * EPOCH);
    let shares = chain.delegation(id).shares;
    assert_eq!(judge(&chain, Portion::Shares(shares)), Ok(()));
    assert_eq!(judge(&chain, Portion::Shares(shares + 1)), Err(Violation::NotEnoughShares));
    chain.unstake(id, Portion::Shares(1));
    assert_eq!(judge(&chain, Portion::Shares(shares)), Err(Violation::NotEnoughShares));
    chain.unstake(id, Portion::All);
    assert_eq!(judge(&chain, Portion::All), Err(Violation::UnknownDelegation));
}

#[test]
fn a_new_pool_leads_from_the_second_epoch_after_its_own() {
    for height in [1, EPOCH] {
        let mut chain = Chain::start();
        chain.run_to(height - 1);
        let txid = chain.operate(Operation::CreatePool(pool_terms(7, PLEDGE)), &owner_key(7));
        let producer = Producer::new(&chain.network, PoolId::created_by(txid), 7, 0);
        let judge = |chain: &Chain| chain.judge_block(chain.block_by(&producer, Body::default()));
        chain.run_to(2 * EPOCH - 1);
        assert_eq!(judge(&chain), Err(Violation::NotInSnapshot));
        chain.run_to(2 * EPOCH);
        assert_eq!(judge(&chain), Ok(()));
    }
}

#[test]
fn a_new_vrf_key_draws_from_the_second_epoch_after_its_own() {
    let mut chain = Chain::start();
    let old = chain.producers[0].clone();
    let new = Producer { vrf: vrf_key(7), ..old.clone() };
    let replace = Operation::ReplaceVrfKey { pool: old.pool, vrf_key: new.vrf.public_key() };
    chain.operate(replace, &owner_key(0));
    let judge = |chain: &Chain| {
        [&old, &new].map(|producer| chain.judge_block(chain.block_by(producer, Body::default())))
    };
    chain.run_to(2 * EPOCH - 1);
    assert_eq!(judge(&chain), [Ok(()), Err(Violation::VrfProof)]);
    chain.run_to(2 * EPOCH);
    assert_eq!(judge(&chain), [Err(Violation::VrfProof), Ok(())]);
}

#[test]
fn revoking_raises_the_counter_at_once() {
    let mut chain = Chain::start();
    let old = chain.producers.remove(1);
    let revoke = |counter| Operation::RevokeCertificates { pool: old.pool, counter };
    chain.operate(revoke(3), &owner_key(1));
    let judge = |producer: &Producer| chain.judge_block(chain.block_by(producer, Body::default()));
    assert_eq!(judge(&old), Err(Violation::CertificateSuperseded));
    assert_eq!(judge(&Producer::new(&chain.network, old.pool, 1, 3)), Ok(()));
    let again = chain.judge_operation(revoke(3), &owner_key(1));
    assert_eq!(again, Err(Violation::CounterNotHigher(3)));
}

#[test]
fn a_closed_pool_takes_nothing_in_and_lets_everybody_out() {
    let mut chain = Chain::start();
    let delegation = chain.delegate(chain.pool_id(1), STAKE);
    chain.decommission(1);
    let paid_at = chain.tip.height + COOL_DOWN;
    for height in [paid_at - 1, paid_at] {
        chain.run_to(height);
        for (operation, key) in each_kind(&chain, delegation) {
            let allowed = match operation {
                Operation::CreatePool(_) | Operation::Unstake { .. } => true,
                Operation::RevokeCertificates { .. } => height < paid_at,
                _ => false,
            };
            let expected = if allowed { Ok(()) } else { Err(Violation::PoolClosed) };
            assert_eq!(chain.judge_operation(operation.clone(), &key), expected, "{operation:?}");
        }
    }
}

#[test]
fn one_pool_always_stays_open() {
    let mut chain = Chain::start();
    chain.decommission(1);
    chain.decommission(2);
    let last = Operation::Decommission { pool: chain.pool_id(0), to: user(2) };
    assert_eq!(chain.judge_operation(last.clone(), &owner_key(0)), Err(Violation::LastOpenPool));
    chain.operate(Operation::CreatePool(pool_terms(7, PLEDGE)), &owner_key(7));
    assert_eq!(chain.judge_operation(last, &owner_key(0)), Ok(()));
}
