//! Background writes and snapshots, on a real database.

use std::collections::BTreeMap;

use pulsar_consensus::synthetic::network_file;
use pulsar_consensus::{Amount, Parameters};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::*;
use rocksdb::Env;
use std::path::Path;

fn network() -> Network {
    Network::new(network_file(Parameters::default(), &[Amount::coins(40_000)], None)).unwrap()
}

/// Sets the keys below 1,000 to `value`, after first deleting them, and deletes key 7.
fn batch(value: u8) -> Batch {
    let mut batch = Batch::default();
    (0..1_000_u16).for_each(|key| batch.delete(Table::Spends, &key));
    (0..1_000_u16).for_each(|key| batch.put(Table::Spends, &key, &value));
    batch.delete(Table::Spends, &7_u16);
    batch
}

#[test]
fn background_batches_are_read_at_once_and_land_in_order() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open_in(&Env::new().unwrap(), dir.path(), &network()).unwrap();
    for value in 1..=3 {
        store.write_in_background(batch(value)).unwrap();
        let read = |key: u16| store.snapshot().get::<u8>(Table::Spends, &key).unwrap();
        assert_eq!([0, 7, 999, 1_000].map(read), [Some(value), None, Some(value), None]);
    }
    assert_eq!(store.snapshot().values::<u8>(Table::Spends).unwrap(), [3; 999]);

    store.write_in_background(batch(4)).unwrap();
    drop(store);
    let store = Store::open_in(&Env::new().unwrap(), dir.path(), &network()).unwrap();
    assert_eq!(store.snapshot().values::<u8>(Table::Spends).unwrap(), [4; 999]);
}

#[test]
fn a_failed_background_batch_fails_everything_after_it() {
    let dir = tempfile::tempdir().unwrap();
    drop(Store::open_in(&Env::new().unwrap(), dir.path(), &network()).unwrap());
    let mut store =
        Store::open_read_only(super::Location::at(&Env::new().unwrap(), dir.path()), &network())
            .unwrap();
    store.write_in_background(batch(1)).unwrap();
    let error = store.snapshot().wait_for_disk().unwrap_err();
    assert_eq!(store.wait_for_disk(), Err(error.clone()));
    assert_eq!(store.check_writes(), Err(error.clone()));
    assert_eq!(store.write_in_background(batch(2)), Err(error));
}

#[test]
fn every_snapshot_keeps_its_rows_whatever_is_written_later() {
    let rng = &mut Pcg64::seed_from_u64(1);
    let env = Env::mem_env().unwrap();
    let mut store = Store::open_in(&env, Path::new("/chain"), &network()).unwrap();
    let (mut rows, mut snapshots) = (BTreeMap::new(), Vec::new());
    for _ in 0..60 {
        let mut batch = Batch::default();
        for _ in 0..20 {
            let key = [rng.gen_range(0..3_u8), rng.gen_range(0..8)];
            let value = rng.gen_bool(0.6).then(|| rng.r#gen::<u8>());
            batch.set(Table::Spends, &key, value);
            // The next table shares the column family, and must never show in a scan.
            batch.put(Table::Stake, &key, &0_u8);
            rows.insert(key, value);
        }
        match rng.gen_bool(0.7) {
            true => store.write_in_background(batch).unwrap(),
            false => store.write(batch).unwrap(),
        }
        if rng.gen_bool(0.1) {
            store.clear(Table::Spends, &[1]).unwrap();
            rows.retain(|key, _| key[0] != 1);
        }
        snapshots.push((store.snapshot().clone(), rows.clone()));
    }
    for (snapshot, rows) in snapshots {
        for (prefix, from) in [(&[][..], &[][..]), (&[1], &[]), (&[1], &[1, 4]), (&[2], &[3])] {
            let wanted = rows.iter().filter(|(key, _)| key.starts_with(prefix) && key[..] >= *from);
            let wanted = wanted.filter_map(|(key, value)| Some((key.to_vec(), vec![(*value)?])));
            let found = snapshot.scan(Table::Spends, prefix, from).unwrap().map(Result::unwrap);
            assert_eq!(Vec::from_iter(found), Vec::from_iter(wanted));
        }
        for (key, value) in rows {
            assert_eq!(snapshot.get(Table::Spends, &key), Ok(value));
        }
    }
}

#[test]
fn closing_waits_for_the_last_snapshot() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = Store::open_in(&Env::new().unwrap(), dir.path(), &network()).unwrap();
    store.write_in_background(batch(1)).unwrap();
    let snapshot = store.snapshot().clone();
    thread::scope(|scope| {
        scope.spawn(move || {
            (0..50).for_each(|_| assert_eq!(snapshot.values(Table::Spends), Ok(vec![1_u8; 999])));
        });
        store.close().unwrap();
        // RocksDB refuses to open a database twice.
        Store::open_in(&Env::new().unwrap(), dir.path(), &network()).unwrap();
    });
}

#[test]
fn a_background_write_that_panics_fails_those_who_wait_for_it() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open_in(&Env::new().unwrap(), dir.path(), &network()).unwrap();
    let write = Arc::new(BackgroundWrite::new(batch(1).sorted()));
    let snapshot = store.snapshot().followed_by(Arc::clone(&write));
    write.run(|_| panic!("a bug in the write"));
    assert_eq!(snapshot.wait_for_disk(), Err(StorageError("a write broke off".into())));
}
