//! A pool signs no slot twice, whatever becomes of its keys and its chain.

use std::fs;

use super::*;

/// A pool that has signed a slot half an hour ahead, and whose chain has forgotten that block.
fn after_a_fast_clock() -> (Rig, u64) {
    let mut rig = Rig::new();
    let slot = rig.won_slot(GENESIS_TIME + 1_800);
    rig.produce(slot).unwrap();
    rig.node = empty_node(&rig.other.network);
    (rig, slot)
}

#[track_caller]
fn assert_skips(rig: &mut Rig, slot: u64) {
    rig.restart();
    assert_eq!(rig.produce(slot), Err(Idle::Pool(rig.pool, Problem::NotYet(slot + 1))));
    assert_eq!(rig.produce(rig.won_slot(slot + 1)).unwrap().height, 1);
}

#[test]
fn a_new_key_skips_the_signed_slot_whatever_became_of_the_old_one() {
    let fates: [fn(&Rig); 6] = [
        |_| {},
        |rig| fs::remove_file(rig.kes_file()).unwrap(),
        |rig| fs::write(rig.kes_file(), "").unwrap(),
        |rig| fs::remove_file(rig.key_file(rig.pool, "certificate")).unwrap(),
        |rig| fs::write(rig.key_file(rig.pool, "certificate"), "").unwrap(),
        |rig| fs::remove_file(rig.key_file(rig.pool, "signed")).unwrap(),
    ];
    for outcome_of in fates {
        let (mut rig, slot) = after_a_fast_clock();
        outcome_of(&rig);
        rig.certify(0, 1).unwrap();
        rig.certify(0, 2).unwrap();
        assert_eq!(rig.report(slot).last_signed_slot, Some(slot));
        assert_skips(&mut rig, slot);
    }
}

#[test]
fn a_new_key_need_not_wait_for_the_signed_slot() {
    let (mut rig, slot) = after_a_fast_clock();
    let early = rig.won_slot(GENESIS_TIME + 1);
    assert_eq!(rig.report(early).problem, Some(Problem::KeyTooNew(slot)));
    rig.certify(0, 1).unwrap();
    assert_eq!(rig.produce(early).unwrap().height, 1);
    rig.node = empty_node(&rig.other.network);
    assert_skips(&mut rig, slot);
}

/// Version 0.1.0 wrote the same files, but for the pool's record.
#[test]
fn a_released_key_bars_every_slot_up_to_its_last() {
    let next_steps: [fn(&mut Rig); 3] = [
        |_| {},
        |rig| fs::remove_file(rig.key_file(rig.pool, "certificate")).unwrap(),
        |rig| {
            rig.restart();
            fs::remove_file(rig.kes_file()).unwrap();
        },
    ];
    for next_step in next_steps {
        let (mut rig, slot) = after_a_fast_clock();
        fs::remove_file(rig.key_file(rig.pool, "signed")).unwrap();
        next_step(&mut rig);
        rig.certify(0, 1).unwrap();
        let early = rig.won_slot(GENESIS_TIME + 1);
        assert_eq!(rig.report(early).problem, Some(Problem::NotYet(slot)));
        assert_eq!(rig.produce(early), Err(Idle::NotLeader));
        assert_skips(&mut rig, slot);
    }
}

#[test]
fn a_damaged_record_stops_the_pool_and_no_new_key_replaces_it() {
    let (mut rig, slot) = after_a_fast_clock();
    let record = rig.key_file(rig.pool, "signed");
    fs::write(&record, [1, 2]).unwrap();
    rig.restart();
    let problem = rig.report(slot).problem.unwrap().to_string();
    assert!(problem.contains("delete it only once") && !problem.contains("certify"), "{problem}");
    assert!(matches!(rig.certify(0, 1), Err(KeyError::Damaged(path)) if path == record));
    assert_eq!(fs::read(&record).unwrap(), [1, 2]);

    fs::remove_file(record).unwrap();
    assert_skips(&mut rig, slot);
}

#[test]
fn a_slot_that_only_the_chain_knows_as_signed_gets_no_second_block() {
    let (mut old, mut new) = (Rig::new(), Rig::new());
    let slot = old.won_slot(GENESIS_TIME + 1_800);
    old.produce(slot).unwrap();
    old.node.add_blocks(old.other.extend_by(3).unwrap(), slot).unwrap();
    assert_eq!(old.node.chain.tip(), old.other.tip);

    std::mem::swap(&mut new.node, &mut old.node);
    new.certify(0, 1).unwrap();
    assert_eq!(new.produce(slot), Err(Idle::SignedElsewhere(new.pool)));
    assert!(new.node.mempool.evidence().is_empty());
}

#[test]
fn a_superseded_machine_is_not_told_to_certify_a_key() {
    let (mut old, mut new) = (Rig::new(), Rig::new());
    new.certify(0, 1).unwrap();
    new.produce(new.won_slot(GENESIS_TIME + 1)).unwrap();
    std::mem::swap(&mut new.node, &mut old.node);
    fs::write(old.kes_file(), "").unwrap();
    old.restart();
    let problem = old.report(GENESIS_TIME + KES_PERIODS * KES_PERIOD).problem.unwrap();
    assert_eq!(problem, Problem::Superseded(1));
    assert!(!problem.to_string().contains("certify"));
}
