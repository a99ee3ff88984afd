//! Kills, a full disk and a second process.

use std::process::Command;
use std::thread;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::cluster::{Cluster, share_state};
use super::load::Load;
use crate::harness::wait_for;

/// `PULSAR_KILL_SEED` chooses other moments for the kills.
#[test]
fn a_hundred_kills_under_load_lose_no_acknowledged_payment() {
    let cluster = Cluster::new(2);
    let [mut steady, mut victim] = [0, 1].map(|n| cluster.pool(n));
    steady.start(&[]);
    let seed = std::env::var("PULSAR_KILL_SEED").map_or(0, |seed| seed.parse().unwrap());
    let (peer, mut rng) = ([steady.address()], Pcg64::seed_from_u64(seed));
    let mut load = Load::new(cluster.network());
    for round in 0..100 {
        // Alone, nobody can give back what it loses, and it forks, so that it reorganises later.
        victim.start(&peer[..usize::from(round % 10 >= 7)]);
        load.assert_kept_by(&victim);
        let (mut client, life) =
            (victim.client(), Duration::from_micros(rng.gen_range(0..100_000)));
        thread::scope(|scope| {
            scope.spawn(|| while load.send(&mut client).is_ok() {});
            thread::sleep(life);
            victim.kill();
        });
        // Now and then also while it recovers from the last kill.
        if rng.gen_bool(0.2) {
            victim.spawn(victim.pulsar.command("node run"));
            thread::sleep(life);
        }
    }

    victim.start(&peer);
    load.assert_kept_by(&victim);
    assert!(load.acknowledged > 0);
    load.wait_confirmed_on(&steady);
    share_state(&steady, &victim);
    assert!(!steady.log().contains("signed a slot twice"));
}

#[test]
fn a_full_disk_stops_the_node_and_loses_nothing() {
    let cluster = Cluster::new(1);
    let mut node = cluster.pool(0);
    // Past this size of a file, a write fails as it does on a full disk.
    let mut limited = Command::new("sh");
    let plain = node.pulsar.command("node run");
    limited.args(["-c", "trap '' XFSZ; ulimit -f 1000; exec \"$@\"", "sh"]);
    limited.arg(plain.get_program()).args(plain.get_args());
    plain.get_envs().for_each(|(name, _)| _ = limited.env_remove(name));
    node.spawn(limited);
    node.address();

    let (mut load, mut client) = (Load::new(cluster.network()), node.client());
    while load.send(&mut client).is_ok() {}
    let exit = wait_for("the node to stop", || node.process.as_mut().unwrap().try_wait().unwrap());
    assert_eq!(exit.code(), Some(1));
    assert!(load.acknowledged > 0 && node.log().contains("File too large"), "{}", node.log());

    node.start(&[]);
    load.assert_kept_by(&node);
    load.wait_confirmed_on(&node);
    node.audit();
}

#[test]
fn a_second_process_on_a_directory_is_refused_and_does_no_harm() {
    let cluster = Cluster::new(1);
    let mut node = cluster.pool(0);
    node.start(&[]);
    let error = node.pulsar.fails("node run");
    assert!(error.contains("in use"), "{error}");
    let mut load = Load::new(cluster.network());
    load.send(&mut node.client()).unwrap();
    load.wait_confirmed_on(&node);
}
