//! A file that fails stops only its pool, and only until it is mended.

use std::fs;

use pulsar_consensus::synthetic::vrf_key;

use super::*;

/// A node with the keys of both pools, and a slot in a later KES period that both win, pool 0 with
/// the better VRF output.
fn two_pools() -> (Rig, PoolId, u64) {
    let mut rig = Rig::new();
    let (keys, second) = (rig.keys(), rig.other.producers[0].clone());
    keys.add_vrf_key(&seed("vrf", 1)).unwrap();
    keys.add_kes_key(second.kes).unwrap();
    keys.install(&rig.other.network, second.pool, &second.certificate).unwrap();
    rig.restart();

    let election =
        |pool| LeaderElection::new(&rig.other.network, rig.other.view(), pool).unwrap().unwrap();
    let (ours, theirs) = (election(rig.pool), election(second.pool));
    let slot =
        theirs.winning_slots(&second.vrf, GENESIS_TIME + KES_PERIOD..u64::MAX).find(|&slot| {
            ours.prove(&vrf_key(0), slot).output() < theirs.prove(&second.vrf, slot).output()
        });
    (rig, second.pool, slot.unwrap())
}

#[track_caller]
fn assert_only_pool_0_stops(rig: &mut Rig, second: PoolId, slot: u64, file: &Path) {
    assert_eq!(rig.produce(slot).unwrap().pool, Some(second));
    rig.producer.retry_files(&rig.producer.failed_pools());
    let warnings = crate::notices::warnings(&rig.node.chain, &rig.producer, at(slot)).unwrap();
    let warnings = Vec::from_iter(warnings.iter().filter(|it| it.kind != "bitcoin_behind"));
    let file = file.to_str().unwrap();
    assert!(matches!(warnings[..], [only] if only.message.contains(file)), "{warnings:?}");
}

#[track_caller]
fn assert_pool_0_signs(rig: &mut Rig, after: u64) {
    rig.producer.retry_files(&rig.producer.failed_pools());
    assert_eq!(rig.report(after).problem, None);
    let mut slots = after + 1..after + 200;
    assert!(slots.any(|slot| rig.produce(slot).is_ok_and(|made| made.pool == Some(rig.pool))));
}

#[test]
fn a_file_that_cannot_be_written_stops_one_pool_as_it_evolves_or_signs() {
    for (is_record, has_evolved) in [(false, false), (false, true), (true, false), (true, true)] {
        let (mut rig, second, slot) = two_pools();
        if has_evolved {
            let moment = Moment { far_behind: true, ..at(slot) };
            assert_eq!(
                produce(&mut rig.producer, &mut rig.node, moment).unwrap(),
                Err(Idle::FarBehind)
            );
        }
        let file = if is_record { rig.key_file(rig.pool, "signed") } else { rig.kes_file() };
        // Permissions would not stop a test that runs as root.
        let aside = rig.dir.path().join("aside");
        fs::rename(&file, &aside).and_then(|()| fs::create_dir(&file)).unwrap();
        assert_only_pool_0_stops(&mut rig, second, slot, &file);

        fs::remove_dir(&file).and_then(|()| fs::rename(aside, &file)).unwrap();
        assert_pool_0_signs(&mut rig, slot);
    }
}

#[test]
fn a_damaged_file_stops_one_pool_and_not_the_start_or_the_other_pools_next_key() {
    let files: [fn(&Rig) -> PathBuf; 4] = [
        Rig::kes_file,
        |rig| rig.key_file(rig.pool, "certificate"),
        |rig| rig.key_file(rig.pool, "signed"),
        |rig| rig.key_file(vrf_key(0).public_key(), "vrf"),
    ];
    for file in files {
        let (mut rig, second, slot) = two_pools();
        let (file, network) = (file(&rig), &rig.other.network);
        let whole = fs::read(&file).unwrap();
        fs::write(&file, &whole[..whole.len() / 2]).unwrap();
        let kes = rig.keys().create_kes_key().unwrap();
        let renewed = Certificate::issue(network, second, &owner_key(1), kes, 0, 1);
        rig.keys().install(network, second, &renewed).unwrap();
        rig.restart();
        assert_only_pool_0_stops(&mut rig, second, slot, &file);

        fs::write(&file, whole).unwrap();
        assert_pool_0_signs(&mut rig, slot);
    }
}

#[test]
fn a_damaged_record_of_a_jump_holds_the_pools_until_the_clock_is_confirmed() {
    let mut rig = Rig::new();
    let slot = rig.won_slot(GENESIS_TIME + 1);
    fs::write(rig.key_file("clock", "leap"), "").unwrap();
    for _ in 0..2 {
        rig.restart();
        let pause = rig.produce(slot).unwrap_err().to_string();
        assert!(pause.contains("clock.leap is damaged") && pause.contains("confirm-clock"));
    }
    rig.producer.confirm_clock(BOOT);
    rig.restart();
    assert_eq!(rig.produce(slot).unwrap().height, 1);
}
