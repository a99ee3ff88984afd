//! Checking a chain by its headers and its commitments alone.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use super::recorded::*;
use crate::chain::*;

/// The verdict on a next block that starts no epoch.
fn judge(chain: &Recorded, block: Block) -> Result<(), HeaderError> {
    extend(&chain.checked(), &[block.header], &[]).map(drop)
}

fn at(height: u64) -> Recorded {
    let mut chain = Recorded::upgraded_at(1);
    chain.grow_to(height);
    chain
}

#[test]
fn headers_are_checked_in_runs_of_any_length() {
    let chain = at(25 * EPOCH);
    for length in [1, 5, EPOCH as usize, 200] {
        let genesis = HeaderChain::genesis(&chain.network).unwrap().unwrap();
        let checked = chain.blocks.chunks(length).fold(genesis, assert_follows);
        assert_eq!(assert_follows(checked, &[]).tip(), chain.tip);
    }

    // A proof fails in whichever batch it is.
    let (mut headers, proofs) = headers_and_proofs(&chain.blocks);
    let mut last = Block::clone(&chain.block(chain.tip.height).block);
    last.header.vrf.proof[70] ^= 1;
    let producer = chain.producers.iter().find(|p| p.pool == last.header.pool).unwrap();
    last.seal(&chain.network, &producer.kes);
    *headers.last_mut().unwrap() = last.header;
    let genesis = HeaderChain::genesis(&chain.network).unwrap().unwrap();
    assert_eq!(extend(&genesis, &headers, &proofs).map(drop), Err(Violation::VrfProof.into()));
}

#[test]
fn a_chain_that_began_in_edition_1_is_taken_up_at_a_commitment() {
    for upgrade in [2, EPOCH, EPOCH + 1] {
        let mut chain = Recorded::upgraded_at(upgrade);
        chain.add_slashing(2);
        chain.grow_to(3 * EPOCH);
        assert!(HeaderChain::genesis(&chain.network).unwrap().is_none());
        assert_follows(chain.resumed(EPOCH + 1), &chain.blocks[EPOCH as usize + 1..]);
    }
}

#[test]
fn a_gap_in_the_store_is_no_fault_of_the_chain() {
    let chain = at(EPOCH + 2);
    let missing = StorageError("missing".into());
    let leaders = &chain.block(EPOCH + 1).committed.as_ref().unwrap().proof.leaders;
    let header_at = |_| Err(missing.clone());
    let resumed =
        HeaderChain::resume(&chain.network, chain.tip, header_at, |_| Ok(leaders.clone()));
    assert_eq!(resumed.map(drop), Err(LedgerError::Storage(missing).into()));
}

#[test]
fn a_header_alone_is_refused_for_what_the_ledger_refuses() {
    let chain = at(EPOCH + 1);
    let producer = &chain.producers[0];
    let breaks = |expected: Violation, change: &dyn Fn(&mut Header)| {
        let mut block = chain.block_by(producer, Body::default());
        assert_eq!(judge(&chain, block.clone()), Ok(()));
        change(&mut block.header);
        block.seal(&chain.network, &producer.kes);
        assert_eq!(chain.judge_block(block.clone()), Err(expected.clone()));
        assert_eq!(judge(&chain, block), Err(expected.into()));
    };
    breaks(Violation::WrongParent, &|h| h.parent.0[0] ^= 1);
    breaks(Violation::WrongHeight, &|h| h.height += 1);
    breaks(Violation::SlotNotLater, &|h| h.slot = chain.tip.slot);
    breaks(Violation::HeaderVersion, &|h| h.version = 1);
    breaks(Violation::BitcoinReferenceKind, &|h| h.bitcoin = None);
    let lower = BitcoinRef { height: START.height - 1, ..START };
    breaks(Violation::BitcoinReferenceLower, &|h| h.bitcoin = Some(lower));
    let easier = chain.threshold().rescaled(Amount(1_000_001), Amount(1_000_000));
    breaks(Violation::WrongThreshold, &|h| h.threshold = easier);

    let certified = |pool, owner| {
        Certificate::issue(&chain.network, pool, &owner_key(owner), producer.kes.public_key(), 0, 0)
    };
    let stranger = (PoolId::ZERO, certified(PoolId::ZERO, 0));
    breaks(Violation::NotInSnapshot, &|h| (h.pool, h.certificate) = stranger);
    breaks(Violation::WrongOwner, &|h| h.certificate = certified(h.pool, 1));
    let lost = chain.slot_where(producer, false);
    let losing = producer.vrf.prove(&chain.input(lost));
    breaks(Violation::NotLeader, &|h| (h.slot, h.vrf) = (lost, losing));
    breaks(Violation::VrfProof, &|h| h.slot = lost);
}

#[test]
fn a_header_alone_needs_its_seal() {
    let chain = at(1);
    let breaks = |expected: SealError, alter: fn(&mut Header)| {
        let mut block = chain.block_by(&chain.producers[0], Body::default());
        alter(&mut block.header);
        assert_eq!(judge(&chain, block), Err(expected.into()));
    };
    breaks(SealError::KesSignature, |h| h.signature.signature.0[0] ^= 1);
    breaks(SealError::KesSignature, |h| h.witness_root.0[0] ^= 1);
    breaks(SealError::CertificateSignature, |h| h.certificate.signature.0[0] ^= 1);
    breaks(SealError::KesPeriod, |h| h.certificate.grant.first_period = 1);
}

#[test]
fn unknown_rules_stop_the_check() {
    let mut definition = definition(parameters(), 1, None);
    definition.file.upgrades.push(Upgrade {
        height: 2,
        rules: KNOWN_RULES + 1,
        block_size: 10_000,
    });
    let mut chain = Recorded::of(definition);
    chain.grow_to(1);
    let block = chain.block_by(&chain.producers[0], Body::default());
    assert_eq!(judge(&chain, block), Err(LedgerError::UnknownRules(KNOWN_RULES + 1).into()));
}

#[test]
fn a_header_supersedes_a_certificate_at_once() {
    let mut chain = at(1);
    let old = chain.producers[0].clone();
    chain.add_by(&Producer::new(&chain.network, old.pool, 0, 1));
    let stale = chain.block_by(&old, Body::default()).header;
    for checked in [chain.checked(), chain.resumed(2)] {
        let verdict = extend(&checked, std::slice::from_ref(&stale), &[]).map(drop);
        assert_eq!(verdict, Err(Violation::CertificateSuperseded.into()));
    }
}

#[test]
fn a_slashing_or_a_revocation_shows_from_the_next_commitment() {
    let mut chain = at(1);
    let (revoked, slashed) = (chain.producers.remove(1), chain.producers[1].clone());
    let revoke = Operation::RevokeCertificates { pool: revoked.pool, counter: 1 };
    chain.add_operation(revoke, &owner_key(1));
    chain.add_slashing(1);
    for (producer, refusal) in
        [(revoked, Violation::CertificateSuperseded), (slashed, Violation::PoolSlashed)]
    {
        let block = chain.block_by(&producer, Body::default());
        assert_eq!(chain.judge_block(block.clone()), Err(refusal.clone()));
        assert_eq!(judge(&chain, block), Ok(()));

        let mut later = chain.clone();
        later.grow_to(EPOCH + 1);
        assert_eq!(judge(&later, later.block_by(&producer, Body::default())), Err(refusal.into()));
    }
}

#[test]
fn each_commitment_needs_its_own_proof_and_there_is_no_other() {
    let chain = at(EPOCH + 1);
    let genesis = HeaderChain::genesis(&chain.network).unwrap().unwrap();
    let (headers, proofs) = headers_and_proofs(&chain.blocks);
    let [first, second] = [0, 1].map(|n| proofs[n].clone());
    let changed = |change: fn(&mut CommitmentProof)| {
        let mut proofs = proofs.clone();
        change(&mut proofs[1]);
        proofs
    };
    for proofs in [
        vec![first.clone()],
        vec![second.clone(), first.clone()],
        vec![first, second.clone(), second],
        changed(|proof| proof.state.0[0] ^= 1),
        changed(|proof| proof.leaders.seed.0[0] ^= 1),
        changed(|proof| proof.leaders.earlier_stake.0 += 1),
        changed(|proof| proof.leaders.current[0].counter += 1),
        changed(|proof| proof.leaders.next[2].effective.0 += 1),
        changed(|proof| proof.path.0.push(Sibling::Right(Hash::ZERO))),
    ] {
        assert_eq!(extend(&genesis, &headers, &proofs).map(drop), Err(HeaderError::Unproven));
    }
}

#[test]
fn a_proof_shows_only_the_first_transaction() {
    let chain = at(EPOCH);
    let payment = chain.payment(Amount(1), Lock::Pay(user(1)));
    for place in 0..5 {
        let mut transactions = vec![payment.clone(); 4];
        transactions.insert(place, chain.with_commitment(Body::default()).transactions.remove(0));
        let block = chain.block_by(&chain.producers[0], body_of(&transactions, &[]));
        let path = MerklePath::new(&block.body.item_ids(), place).unwrap();
        assert_eq!(CommitmentProof { path, ..chain.due().proof }.is_in(&block.header), place == 0);
    }
}
