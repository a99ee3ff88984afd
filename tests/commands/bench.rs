//! The benchmark commands that scripts rely on. Nothing here judges a speed.

use crate::harness::{Pulsar, Sandbox, number};

#[test]
fn a_chain_of_full_blocks_is_made_and_imported_whole() {
    let sandbox = Sandbox::new();
    let pulsar = Pulsar::at(sandbox.dir().join("importer"));
    let file = sandbox.dir().join("chain").display().to_string();
    let made = pulsar.json(&format!("bench make-chain {file} --blocks 2"));
    assert_eq!([number(&made["transactions"]), number(&made["signatures"])], [9_990; 2]);

    let imported = pulsar.json(&format!("node import {file}"));
    assert_eq!([number(&imported["height"]), number(&imported["transactions"])], [2, 9_990]);
    assert!(pulsar.json("bench limit")["signatures_per_second"].as_f64().unwrap() > 0.0);
}

#[test]
fn the_sync_benchmark_times_status_calls() {
    let sandbox = Sandbox::new();
    let figures = Pulsar::at(sandbox.dir().join("bench")).json("bench run sync --blocks 2");
    let milliseconds = ["p50", "p99", "max"].map(|name| {
        let work = format!("status call, {name}, sync of 2 full blocks");
        let figure = figures.as_array().unwrap().iter().find(|figure| figure["work"] == work);
        figure.unwrap()["value"].as_f64().unwrap()
    });
    assert!(milliseconds[0] > 0.0 && milliseconds.is_sorted(), "{figures}");
}

/// The benchmark itself fails unless each node joins as it was told to, and reaches its peer's state.
#[test]
fn the_join_benchmark_puts_a_snapshot_join_beside_its_yardsticks() {
    let sandbox = Sandbox::new();
    let bench = Pulsar::at(sandbox.dir().join("bench"));
    let figures = bench.json("bench run join --part empty --empty-blocks 1500");
    for core in ["full", "pruned"] {
        let work = format!("snapshot join of 1500 empty blocks, {core} Core");
        let figure = figures.as_array().unwrap().iter().find(|figure| figure["work"] == work);
        assert_eq!(figure.unwrap()["yardstick"], "the check of its headers");
        assert!(figure.unwrap()["ratio"].as_f64().unwrap() > 0.0, "{figures}");
    }
}
