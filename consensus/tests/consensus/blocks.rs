//! Seals, headers, the size limit, upgrades and the builder.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;

/// The verdict on a valid block after its producer changed the header and signed again.
fn resigned(chain: &Chain, change: impl FnOnce(&mut Header)) -> Result<(), Violation> {
    let producer = &chain.producers[0];
    let mut block = chain.block_by(producer, Body::default());
    assert_eq!(chain.judge_block(block.clone()), Ok(()));
    change(&mut block.header);
    block.seal(&chain.network, &producer.kes);
    chain.judge_block(block)
}

fn seal(chain: &Chain, block: Block) -> Result<(), SealError> {
    SealedBlock::new(block, &chain.network, &SignatureCache::default()).map(drop)
}

/// A payment of one atom to each of so many outputs, which take 42 bytes each.
fn fan_out(chain: &Chain, outputs: usize) -> Transaction {
    let dust = Output { value: Amount(1), lock: Lock::Pay(user(1)) };
    chain.sign(chain.fund(vec![dust; outputs], None), None)
}

#[test]
fn a_block_altered_in_transit_keeps_its_id_and_fails_its_seal() {
    let chain = Chain::start();
    let payment = chain.payment(Amount(1), Lock::Pay(user(1)));
    let evidence = chain.equivocation(&chain.producers[1], chain.tip.slot + 1);
    let block = chain.block_by(&chain.producers[0], body_of(&[payment], &[evidence]));
    assert_eq!(chain.judge_block(block.clone()), Ok(()));

    let breaks = |expected, alter: fn(&mut Block)| {
        let mut altered = block.clone();
        alter(&mut altered);
        assert_eq!(altered.header.id(), block.header.id());
        assert_eq!(seal(&chain, altered), Err(expected));
    };
    breaks(SealError::CertificateSignature, |b| b.header.certificate.signature.0[0] ^= 1);
    breaks(SealError::KesSignature, |b| b.header.signature.signature.0[0] ^= 1);
    breaks(SealError::KesSignature, |b| b.header.signature.path[7].0[0] ^= 1);
    breaks(SealError::TransactionRoot, |b| b.body.transactions.clear());
    breaks(SealError::TransactionRoot, |b| b.body.transactions[0].body.outputs[0].value.0 += 1);
    breaks(SealError::TransactionRoot, |b| b.body.evidence.push(b.body.evidence[0].clone()));
    breaks(SealError::WitnessRoot, |b| b.body.transactions[0].witnesses.clear());
    breaks(SealError::WitnessRoot, |b| b.body.evidence[0].0[1].signature.signature.0[0] ^= 1);
}

#[test]
fn no_bit_of_a_block_can_change_without_breaking_its_seal() {
    let chain = Chain::start();
    let revoke = Operation::RevokeCertificates { pool: chain.pool_id(2), counter: 1 };
    let body = body_of(
        &[chain.operation(revoke, &owner_key(2))],
        &[chain.equivocation(&chain.producers[1], chain.tip.slot + 1)],
    );
    let bytes = encode(&chain.block_by(&chain.producers[0], body));
    assert_eq!(seal(&chain, decode(&bytes).unwrap()), Ok(()));
    for index in 0..bytes.len() {
        let mut altered = bytes.clone();
        altered[index] ^= 1 << (index % 8);
        assert!(!decode(&altered).is_ok_and(|block| seal(&chain, block).is_ok()), "byte {index}");
    }
}

#[test]
fn a_kes_key_signs_each_slot_of_its_life_in_that_slots_period() {
    let chain = Chain::start();
    let mut producer = chain.producers[0].clone();
    let (pool, kes_key) = (producer.pool, producer.kes.public_key());
    producer.certificate = Certificate::issue(&chain.network, pool, &owner_key(0), kes_key, 2, 0);
    let life = producer.certificate.grant.slots(&chain.network);
    let period = chain.network.parameters().kes_period;
    assert_eq!(life, GENESIS_TIME + 2 * period..GENESIS_TIME + 258 * period);

    let sealed = |by: &Producer, slot| seal(&chain, chain.block_at(by, slot, Body::default()));
    assert_eq!(sealed(&producer, life.start - 1), Err(SealError::KesPeriod));
    assert_eq!(sealed(&producer, life.start), Ok(()));
    assert_eq!(sealed(&producer, life.start + period - 1), Ok(()));
    assert_eq!(sealed(&producer, life.start + period), Err(SealError::KesSignature));
    producer.kes.evolve(255).unwrap();
    assert_eq!(sealed(&producer, life.start), Err(SealError::KesSignature));
    assert_eq!(sealed(&producer, life.end - 1), Ok(()));
    assert_eq!(sealed(&producer, life.end), Err(SealError::KesPeriod));
}

#[test]
fn signatures_are_good_for_one_network_and_certificates_for_one_pool() {
    let chain = Chain::start();
    let other = Chain::of(NetworkFile { name: "other".into(), ..file() });
    let block = chain.block_by(&chain.producers[0], Body::default());
    assert_eq!(seal(&other, block), Err(SealError::KesSignature));

    let Producer { pool, certificate, .. } = chain.producers[0];
    assert!(certificate.verifies(&chain.network, pool));
    assert!(!certificate.verifies(&other.network, pool));
    assert!(!certificate.verifies(&chain.network, chain.pool_id(1)));
}

#[test]
fn a_header_follows_its_parent() {
    let chain = Chain::start();
    assert_eq!(resigned(&chain, |h| h.parent.0[0] ^= 1), Err(Violation::WrongParent));
    assert_eq!(resigned(&chain, |h| h.height += 1), Err(Violation::WrongHeight));
    assert_eq!(resigned(&chain, |h| h.height -= 1), Err(Violation::WrongHeight));
    assert_eq!(resigned(&chain, |h| h.version += 1), Err(Violation::HeaderVersion));
    let easier = chain.threshold().rescaled(Amount(1_000_001), Amount(1_000_000));
    assert_eq!(resigned(&chain, |h| h.threshold = easier), Err(Violation::WrongThreshold));
}

#[test]
fn a_leader_cannot_use_its_slot_twice_in_one_chain() {
    let mut chain = Chain::start();
    let producer = chain.producers[0].clone();
    let first = chain.block_by(&producer, Body::default());
    chain.connect(first).unwrap();
    let second = chain.block_at(&producer, chain.tip.slot, Body::default());
    assert_eq!(chain.judge_block(second), Err(Violation::SlotNotLater));
}

#[test]
fn a_slot_is_early_only_beyond_the_clock_lead() {
    let network = Network::new(file()).unwrap();
    assert!(!network.is_early(1_002, 1_000));
    assert!(network.is_early(1_003, 1_000));
    assert!(!network.is_early(u64::MAX, u64::MAX));
}

#[test]
fn bitcoin_references_never_go_down() {
    let chain = Chain::start();
    let at = |height| Some(BitcoinRef { height, hash: BitcoinHash([7; 32]) });
    assert_eq!(resigned(&chain, |h| h.bitcoin = at(START.height)), Ok(()));
    assert_eq!(resigned(&chain, |h| h.bitcoin = at(START.height + 50)), Ok(()));
    let lower = resigned(&chain, |h| h.bitcoin = at(START.height - 1));
    assert_eq!(lower, Err(Violation::BitcoinReferenceLower));
    assert_eq!(resigned(&chain, |h| h.bitcoin = None), Err(Violation::BitcoinReferenceKind));
}

#[test]
fn a_stand_alone_chain_runs_without_references() {
    let mut chain = Chain::of(NetworkFile { bitcoin: None, ..file() });
    chain.lock_up(Lock::Pay(user(1)));
    chain.run_to(3 * EPOCH);
    assert_eq!((chain.tip.bitcoin, chain.audit().height), (None, 3 * EPOCH));
    assert_eq!(resigned(&chain, |h| h.bitcoin = Some(START)), Err(Violation::BitcoinReferenceKind));
}

#[test]
fn only_the_leader_of_a_slot_makes_its_block() {
    let chain = Chain::start();
    let producer = &chain.producers[0];
    let lost = chain.slot_where(producer, false);
    let block = chain.block_at(producer, lost, Body::default());
    assert_eq!(chain.judge_block(block), Err(Violation::NotLeader));

    // A winning VRF proof of another slot, of another key, and with a damaged proof.
    assert_eq!(resigned(&chain, |h| h.slot = lost), Err(Violation::VrfProof));
    let borrower = Producer { vrf: vrf_key(1), ..producer.clone() };
    let block = chain.block_by(&borrower, Body::default());
    assert_eq!(chain.judge_block(block), Err(Violation::VrfProof));
    assert_eq!(resigned(&chain, |h| h.vrf.proof[70] ^= 1), Err(Violation::VrfProof));
}

#[test]
fn a_certificate_comes_from_the_pools_owner() {
    let chain = Chain::start();
    let Producer { pool, certificate: Certificate { grant, .. }, .. } = chain.producers[0];
    let foreign = Certificate::issue(&chain.network, pool, &owner_key(1), grant.kes_key, 0, 0);
    assert_eq!(resigned(&chain, |h| h.certificate = foreign), Err(Violation::WrongOwner));
}

#[test]
fn a_higher_counter_replaces_a_key_without_a_transaction() {
    let mut chain = Chain::start();
    let old = chain.producers[0].clone();
    let new = Producer::new(&chain.network, old.pool, 0, 5);
    let block = chain.block_by(&new, Body::default());
    chain.connect(block).unwrap();
    assert_eq!(chain.judge_block(chain.block_by(&new, Body::default())), Ok(()));
    let stale = chain.block_by(&old, Body::default());
    assert_eq!(chain.judge_block(stale), Err(Violation::CertificateSuperseded));
}

#[test]
fn a_side_branchs_leaders_are_checked_while_it_shares_the_seed() {
    let mut chain = Chain::start();
    chain.run_to(EPOCH);
    let header = chain.block_by(&chain.producers[0], Body::default()).header;
    let check = |fork, header| check_side_leader(&chain.network, &chain.state, fork, header);
    assert_eq!(check(4, &header), Ok(true));
    let moved = Header { slot: header.slot + 1, ..header.clone() };
    assert_eq!(check(4, &moved), Err(Violation::VrfProof.into()));
    assert_eq!(check(3, &moved), Ok(false));
}

#[test]
fn the_size_limit_holds_to_the_byte_and_switches_with_an_upgrade() {
    let probe = Chain::start();
    let block = probe.block_by(&probe.producers[0], body_of(&[fan_out(&probe, 300)], &[]));
    let size = encoded_len(&block) as u32;

    let mut file = file();
    file.parameters.block_size = size - 1;
    file.upgrades = vec![Upgrade { height: 3, rules: 1, block_size: size }];
    let mut chain = Chain::of(file);
    let full = body_of(&[fan_out(&chain, 300)], &[]);
    chain.run_to(1);
    assert_eq!(chain.judge_body(full.clone()), Err(Violation::BlockTooLarge));
    assert_eq!(resigned(&chain, |h| h.version = 2), Err(Violation::HeaderVersion));
    chain.run_to(2);
    assert_eq!(chain.judge_body(full), Ok(()));
    assert_eq!(resigned(&chain, |h| h.version = 1), Err(Violation::HeaderVersion));
}

#[test]
fn unknown_rules_stop_the_chain_without_marking_a_block_invalid() {
    let upgrades = vec![Upgrade { height: 3, rules: KNOWN_RULES + 1, block_size: 10_000 }];
    let mut chain = Chain::of(NetworkFile { upgrades, ..file() });
    chain.run_to(2);
    let block = chain.block_by(&chain.producers[0], Body::default());
    let unknown = LedgerError::UnknownRules(KNOWN_RULES + 1);
    assert_eq!(check_succession(&chain.network, &chain.tip, &block.header), Err(unknown.clone()));
    assert_eq!(chain.connect(block).unwrap_err(), ForgeError::Ledger(unknown));
}

#[test]
fn the_builder_skips_what_is_invalid_or_too_large_and_its_block_is_valid() {
    let mut file = file();
    file.parameters.block_size = 10_000;
    let mut chain = Chain::of(file);
    chain.producers.truncate(1);
    let producer = chain.producers[0].clone();
    let accused = Producer::new(&chain.network, chain.pool_id(1), 1, 0);
    let evidence = chain.equivocation(&accused, chain.tip.slot + 1);

    let locked = chain.payment(Amount(5), Lock::PayFrom { to: user(0), height: 2 });
    let child = |index: u32| {
        let coin =
            (OutPoint { txid: locked.id(), index }, locked.body.outputs[index as usize].clone());
        sign(&chain.network, sweep(&coin), &[coin.1], &user_key(0), None)
    };
    let (_, won) = chain.next_leader().unwrap();
    let mut builder = BlockBuilder::new(&chain.network, &chain.state, won).unwrap();
    let mut add = |tx: &Transaction| builder.add_transaction(tx, encoded_len(&evidence));
    assert_eq!(add(&fan_out(&chain, 200)), Err(Violation::BlockTooLarge.into()));
    assert_eq!(add(&locked), Ok(()));
    assert_eq!(add(&locked), Err(Violation::MissingInput(locked.body.inputs[0]).into()));
    assert_eq!(add(&child(0)), Err(Violation::TimeLocked(2).into()));
    assert_eq!(add(&child(1)), Ok(()));
    let own = chain.equivocation(&producer, chain.tip.slot + 1);
    assert_eq!(builder.add_evidence(&own), Err(Violation::SelfEvidence.into()));
    assert_eq!(builder.add_evidence(&evidence), Ok(()));

    let room = builder.room();
    let block = builder.sign(&producer.kes);
    assert_eq!(block.body, body_of(&[locked.clone(), child(1)], &[evidence]));
    assert_eq!(encoded_len(&block) + room, 10_000);
    assert_eq!(chain.judge_block(block), Ok(()));
}
