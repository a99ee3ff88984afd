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
