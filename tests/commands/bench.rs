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
fn the_join_benchmark_puts_each_figure_beside_its_yardstick() {
    let sandbox = Sandbox::new();
    let bench = Pulsar::at(sandbox.dir().join("bench"));
    assert!(bench.fails("bench run slots --part full").contains("`join`"));

    let figures = bench.json("bench run join --blocks 5 --empty-blocks 400 --rounds 1");
    let figure = |work: &str| {
        let found = figures.as_array().unwrap().iter().find(|figure| figure["work"] == work);
        found.unwrap_or_else(|| panic!("no \"{work}\" in {figures}"))
    };
    assert_eq!(figure("validated in full, snapshot join of 5 full blocks")["value"], 2.0);
    for (work, yardstick) in [
        ("full sync of 5 full blocks", "the snapshot join"),
        ("import of 5 full blocks, edition 2", "edition 1"),
        ("snapshot join of 400 empty blocks, full Core", "the check of its headers"),
        ("snapshot join of 400 empty blocks, pruned Core", "the check of its headers"),
    ] {
        assert_eq!(figure(work)["yardstick"], yardstick);
        assert!(figure(work)["ratio"].as_f64().unwrap() > 0.0, "{figures}");
    }
}
