//! Evidence of equivocation, and slashing.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;

fn against(chain: &Chain, n: usize) -> Evidence {
    chain.equivocation(&chain.producers[n], chain.tip.slot + 1)
}

fn slashing(share: Ratio) -> Chain {
    let mut file = file();
    file.parameters.slashed_share = share;
    Chain::of(file)
}

#[test]
fn evidence_is_two_headers_of_one_pool_and_slot() {
    let chain = Chain::start();
    let Evidence([a, b]) = against(&chain, 1);
    assert_eq!(chain.judge_evidence(&Evidence::new(b.clone(), a.clone())), Ok(()));

    let header = |n: usize, slot| chain.block_at(&chain.producers[n], slot, Body::default()).header;
    for evidence in [
        Evidence([b, a.clone()]),
        Evidence([a.clone(), a.clone()]),
        Evidence::new(a.clone(), header(1, a.slot + 1)),
        Evidence::new(a.clone(), header(2, a.slot)),
    ] {
        assert_eq!(chain.judge_evidence(&evidence), Err(Violation::NotEquivocation));
    }
}

#[test]
fn nobody_can_frame_a_pool() {
    let chain = Chain::start();
    let Evidence([honest, _]) = against(&chain, 1);
    let framed = |forged| chain.judge_evidence(&Evidence::new(honest.clone(), forged));

    // Both places in the pair are checked, whichever id is the lower.
    for height in 2..10 {
        let verdict = framed(Header { height, ..honest.clone() });
        assert_eq!(verdict, Err(Violation::EvidenceSeal(SealError::KesSignature)));
    }
    let mut stranger = Producer::new(&chain.network, honest.pool, 7, 0);
    let by = |producer: &Producer| chain.block_at(producer, honest.slot, Body::default()).header;
    assert_eq!(framed(by(&stranger)), Err(Violation::WrongOwner));
    stranger.certificate.grant.owner = honest.certificate.grant.owner;
    assert_eq!(
        framed(by(&stranger)),
        Err(Violation::EvidenceSeal(SealError::CertificateSignature))
    );

    let nobody = Producer::new(&chain.network, PoolId::ZERO, 7, 0);
    let verdict = chain.judge_evidence(&chain.equivocation(&nobody, honest.slot));
    assert_eq!(verdict, Err(Violation::UnknownPool));
}

#[test]
fn a_certificate_convicts_up_to_the_slot_of_the_block_that_supersedes_it() {
    let mut chain = Chain::start();
    let pool = chain.producers.remove(1).pool;
    let mut superseded_at = Vec::new();
    for counter in 1..=5 {
        chain.operate(Operation::RevokeCertificates { pool, counter }, &owner_key(1));
        superseded_at.push(chain.tip.slot);
    }
    for (counter, slot) in (0..).zip(superseded_at) {
        let producer = Producer::new(&chain.network, pool, 1, counter);
        assert_eq!(chain.judge_evidence(&chain.equivocation(&producer, slot)), Ok(()));
        let later = chain.equivocation(&producer, slot + 1);
        assert_eq!(chain.judge_evidence(&later), Err(Violation::CertificateSuperseded));
    }
}

#[test]
fn two_keys_of_one_pool_convict_it_until_the_chain_has_seen_the_newer() {
    let mut chain = Chain::start();
    let old = chain.producers[1].clone();
    let new = Producer::new(&chain.network, old.pool, 1, 1);
    let judge = |chain: &Chain| {
        let [a, b] = [&old, &new].map(|p| chain.block_at(p, chain.tip.slot + 1, Body::default()));
        chain.judge_evidence(&Evidence::new(a.header, b.header))
    };
    assert_eq!(judge(&chain), Ok(()));
    let block = chain.block_by(&new, Body::default());
    chain.connect(block).unwrap();
    assert_eq!(judge(&chain), Err(Violation::CertificateSuperseded));
}

#[test]
fn slashing_takes_the_pledge_and_the_owners_rewards_and_pays_a_twentieth() {
    let mut chain = Chain::start();
    let accused = chain.producers[1].clone();
    let block = chain.block_by(&accused, Body::default());
    chain.connect(block).unwrap();
    chain.operate(Operation::RaisePledge { pool: accused.pool, amount: Amount(19) }, &owner_key(1));
    let at_stake = PLEDGE.0 + chain.pool(accused.pool).undistributed.0 + 19;
    let before = chain.clone();

    let includer = chain.slash(1).block.header.pool;
    let gained = chain.pool(includer).undistributed.0 - before.pool(includer).undistributed.0;
    assert_eq!(gained, SUBSIDY.0 + at_stake / 20);
    assert_eq!(chain.audit().burned.0, at_stake - at_stake / 20);
    assert_eq!(chain.run_to(3 + COOL_DOWN), []);
    assert_eq!(chain.pool(accused.pool).staked(), Ok(Amount::ZERO));
}

#[test]
fn a_slashed_pool_leads_no_further_block_and_is_slashed_once() {
    let mut chain = Chain::start();
    let (accused, evidence) = (chain.producers[1].clone(), against(&chain, 1));
    let twice = body_of(&[], &[evidence.clone(), evidence.clone()]);
    assert_eq!(chain.judge_body(twice), Err(Violation::PoolSlashed));

    chain.slash(1);
    assert_eq!(chain.judge_evidence(&evidence), Err(Violation::PoolSlashed));
    assert!(LeaderElection::new(&chain.network, &chain.state, accused.pool).unwrap().is_none());
    for (height, expected) in [
        (1, Violation::PoolSlashed),
        (EPOCH, Violation::PoolSlashed),
        (2 * EPOCH, Violation::NotInSnapshot),
    ] {
        chain.run_to(height);
        assert_eq!(chain.judge_block(chain.block_by(&accused, Body::default())), Err(expected));
    }
}

#[test]
fn a_pool_cannot_collect_the_bounty_on_itself() {
    let chain = Chain::start();
    let body = body_of(&[], &[against(&chain, 0)]);
    assert_eq!(chain.judge_block(chain.block_by(&chain.producers[1], body.clone())), Ok(()));
    assert_eq!(chain.judge_body(body), Err(Violation::SelfEvidence));
}

#[test]
fn the_slashed_share_is_a_parameter() {
    let off = slashing(Ratio::ZERO);
    assert_eq!(off.judge_evidence(&against(&off, 1)), Err(Violation::SlashingOff));

    let mut chain = slashing("0.25".parse().unwrap());
    chain.slash(1);
    assert_eq!(chain.audit().burned, Amount::coins(237_500));
    let rest = Output::to_key(Amount::coins(750_000), owner_key(1).public_key());
    assert_eq!(chain.run_to(1 + COOL_DOWN), [(1 + COOL_DOWN, rest)]);
}

#[test]
fn evidence_is_good_until_the_pledge_is_paid_out() {
    let mut chain = Chain::start();
    let evidence = against(&chain, 1);
    chain.decommission(1);
    chain.run_to(COOL_DOWN);
    assert_eq!(chain.clone().slash(1).payouts, []);
    assert_eq!(chain.run_to(1 + COOL_DOWN).len(), 1);
    assert_eq!(chain.judge_evidence(&evidence), Err(Violation::EvidenceExpired));
}

#[test]
fn evidence_cannot_close_the_last_open_pool() {
    let mut chain = Chain::start();
    chain.decommission(0);
    assert_eq!(chain.judge_evidence(&against(&chain, 1)), Ok(()));
    chain.decommission(2);
    assert_eq!(chain.judge_evidence(&against(&chain, 1)), Err(Violation::LastOpenPool));
}

#[test]
fn evidence_cannot_leave_an_epoch_without_a_leader() {
    let mut chain = Chain::of(network_file(parameters(), &[PLEDGE; 2], None));
    let evidence = against(&chain, 1);
    chain.decommission(0);
    chain.run_to(EPOCH);
    chain.operate(Operation::CreatePool(pool_terms(7, PLEDGE)), &owner_key(7));

    // Pool 0 still leads this epoch and pool 7 is open, but only the accused leads the next.
    assert_eq!(chain.judge_evidence(&evidence), Err(Violation::LastLeader));

    // Then it leads alone, so only loose evidence can name it.
    chain.run_to(2 * EPOCH);
    let loose = |chain: &Chain| apply_evidence(&chain.network, &chain.state, &evidence).map(drop);
    assert_eq!(loose(&chain), Err(Violation::LastLeader.into()));
    chain.run_to(3 * EPOCH);
    assert_eq!(loose(&chain), Ok(()));
}

#[test]
fn delegators_of_a_slashed_pool_keep_their_stake_and_their_rewards() {
    let mut chain = Chain::start();
    let accused = chain.producers.remove(1);
    let id = chain.delegate(accused.pool, PLEDGE);
    chain.run_to(2 * EPOCH);
    let block = chain.block_by(&accused, Body::default());
    chain.connect(block).unwrap();
    chain.producers.push(accused);
    chain.slash(2);

    chain.run_to(10 * EPOCH);
    chain.unstake(id, Portion::All);
    let due = chain.tip.height + COOL_DOWN;
    let expected = Output { value: Amount(PLEDGE.0 + SUBSIDY.0 / 2), lock: Lock::Pay(user(1)) };
    assert_eq!(chain.run_to(due), [(due, expected)]);
    assert_eq!(chain.audit().cooling, Amount::ZERO);
}
