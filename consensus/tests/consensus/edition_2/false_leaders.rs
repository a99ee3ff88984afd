//! What a producer can and cannot gain, before a check of headers alone, by a false commitment.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use super::recorded::*;
use crate::chain::*;

/// The first producer's block on the tip, with a commitment to leaders that it has changed.
fn committing(chain: &Recorded, change: impl FnOnce(&mut Leaders)) -> (Block, CommitmentProof) {
    let mut proof = chain.due().proof;
    change(&mut proof.leaders);
    let commitment = Commitment { leaders: proof.leaders.root(), state: proof.state };
    (chain.block_by(&chain.producers[0], body_of(&[commitment.transaction()], &[])), proof)
}

fn entry(snapshot: &mut [CommittedLeader], pool: PoolId) -> &mut CommittedLeader {
    snapshot.iter_mut().find(|leader| leader.pool == pool).unwrap()
}

fn assert_contradicts(chain: &Recorded, change: impl FnOnce(&mut Leaders)) {
    let (block, proof) = committing(chain, change);
    assert_eq!(chain.judge_block(block.clone()), Err(Violation::WrongParent));
    let verdict = extend(&chain.checked(), &[block.header], &[proof]).map(drop);
    assert_eq!(verdict, Err(HeaderError::FalseLeaders));
}

/// The block with another parent, signed again. Its VRF proof still holds.
fn moved(chain: &Chain, block: &Block, parent: BlockId) -> Header {
    let mut block = block.clone();
    block.header.parent = parent;
    let producer = chain.producers.iter().find(|producer| producer.pool == block.header.pool);
    block.seal(&chain.network, &producer.unwrap().kes);
    block.header
}

#[test]
fn the_seed_the_stake_and_the_present_leaders_are_not_taken_on_trust() {
    let changes: [fn(&mut Leaders); 12] = [
        |leaders| leaders.seed.0[0] ^= 1,
        |leaders| leaders.earlier_stake.0 += 1,
        |leaders| leaders.current[0].pool.0[31] ^= 1,
        |leaders| leaders.current[0].effective.0 += 1,
        |leaders| leaders.current[1].vrf_key = vrf_key(7).public_key(),
        |leaders| leaders.current[2].owner = owner_key(7).public_key(),
        |leaders| leaders.current.truncate(2),
        |leaders| leaders.current.push(leaders.current[2]),
        |leaders| leaders.next.swap(0, 1),
        |leaders| leaders.next.push(leaders.next[2]),
        |leaders| leaders.next.clear(),
        |leaders| leaders.next[0].effective = Amount(u64::MAX),
    ];
    for height in [0, 2 * EPOCH] {
        let mut chain = Recorded::upgraded_at(1);
        chain.grow_to(height);
        let (block, proof) = committing(&chain, |_| ());
        assert!(extend(&chain.checked(), &[block.header], &[proof]).is_ok());
        changes.iter().for_each(|change| assert_contradicts(&chain, change));
    }
}

#[test]
fn a_commitment_cannot_bring_back_a_superseded_certificate() {
    let mut chain = Recorded::upgraded_at(1);
    let [revoked, renewed] = [1, 2].map(|n| chain.pool_id(n));
    chain.producers.truncate(1);
    chain.add_operation(Operation::RevokeCertificates { pool: revoked, counter: 2 }, &owner_key(1));
    chain.grow_to(EPOCH + 1);
    chain.add_by(&Producer::new(&chain.network, renewed, 2, 2));
    chain.grow_to(2 * EPOCH);

    // The last commitment has shown the one counter, and a header since then the other.
    for pool in [revoked, renewed] {
        assert_contradicts(&chain, |leaders| entry(&mut leaders.current, pool).counter = 1);
    }
}

#[test]
fn a_commitment_can_shut_a_pool_out_but_never_let_it_back_in() {
    let mut chain = Recorded::upgraded_at(1);
    chain.grow_to(EPOCH);
    let victim = chain.producers.pop().unwrap();
    let (block, proof) =
        committing(&chain, |leaders| entry(&mut leaders.current, victim.pool).slashed = true);
    let mut checked =
        extend(&chain.checked(), std::slice::from_ref(&block.header), &[proof]).unwrap();

    // The fork goes on with the true chain's slots and τ, so it has gained nothing.
    chain.add_by(&chain.producers[0].clone());
    chain.producers.push(victim.clone());
    let shut_out = moved(&chain, &chain.block_by(&victim, Body::default()), checked.tip().id);
    assert_eq!(extend(&checked, &[shut_out], &[]).map(drop), Err(Violation::PoolSlashed.into()));
    chain.producers.pop();
    chain.grow_to(2 * EPOCH + 1);
    for height in EPOCH + 2..=2 * EPOCH {
        let header = moved(&chain, &chain.block(height).block, checked.tip().id);
        checked = extend(&checked, &[header], &[]).unwrap();
    }
    let ConnectedBlock { block, committed, .. } = chain.block(2 * EPOCH + 1);
    let (header, proof) =
        (moved(&chain, block, checked.tip().id), &committed.as_ref().unwrap().proof);
    let verdict = extend(&checked, &[header], std::slice::from_ref(proof)).map(drop);
    assert_eq!(verdict, Err(HeaderError::FalseLeaders));
}

#[test]
fn a_false_next_snapshot_changes_nothing_for_a_whole_epoch() {
    let mut chain = Recorded::upgraded_at(1);
    chain.grow_to(EPOCH);
    let forger = chain.producers[0].clone();
    let (block, proof) = committing(&chain, |leaders| {
        leaders.next.retain(|leader| leader.pool == forger.pool);
        leaders.next[0].effective = Amount(u64::MAX);
    });
    assert_eq!(chain.judge_block(block.clone()), Err(Violation::WrongParent));
    let mut checked = extend(&chain.checked(), &[block.header], &[proof]).unwrap();

    chain.add_by(&forger);
    while chain.tip.height < 2 * EPOCH {
        let lost = chain.block_at(&forger, chain.slot_where(&forger, false), Body::default());
        let verdict = extend(&checked, &[moved(&chain, &lost, checked.tip().id)], &[]);
        assert_eq!(verdict.map(drop), Err(Violation::NotLeader.into()));

        chain.add_by(&forger);
        let won = moved(&chain, &chain.block(chain.tip.height).block, checked.tip().id);
        checked = extend(&checked, &[won], &[]).unwrap();
    }
}
