//! The wallet, staking, pool, swap and network commands, used as the manual describes them.

mod answers;
mod bench;
mod calc;
mod damage;
mod founding;
mod frame;
mod limits;
mod makers;
mod payments;
mod pool_keys;
mod recovery;
mod signing;
mod staking;
mod swaps;

use serde_json::Value;

use crate::harness::{Network, Pulsar, number, text};

const COIN: u64 = 100_000_000;

/// Epochs and a cool-down that a test can wait out.
const SHORT_EPOCHS: &str = "--manual --param max_reorg=2 --param epoch=6 --param cool_down=14";
const EPOCH: u64 = 6;
const COOL_DOWN: u64 = 14;

/// One text field of a command's answer.
#[track_caller]
fn field(pulsar: &Pulsar, command: &str, key: &str) -> String {
    text(&pulsar.json(command)[key]).to_owned()
}

#[track_caller]
fn address(pulsar: &Pulsar) -> String {
    field(pulsar, "wallet address", "address")
}

#[track_caller]
fn balance(pulsar: &Pulsar, key: &str) -> u64 {
    number(&pulsar.json("wallet balance")[key])
}

/// The row of a list whose `key` is `value`.
#[track_caller]
fn row(list: &Value, key: &str, value: &str) -> Value {
    let found = list.as_array().unwrap().iter().find(|row| row[key] == value);
    found.unwrap_or_else(|| panic!("no {key} is {value} in {list}")).clone()
}

#[track_caller]
fn transfer(pulsar: &Pulsar, txid: &str) -> Value {
    row(&pulsar.json("wallet history"), "txid", txid)
}

/// The pool that a regtest participant starts with.
#[track_caller]
fn own_pool(pulsar: &Pulsar) -> String {
    text(&pulsar.json("pool list --mine")[0]["pool"]).to_owned()
}

#[track_caller]
fn assert_refused(pulsar: &Pulsar, command: &str, cause: &str) {
    let error = pulsar.fails(command);
    assert!(error.contains(cause), "`{command}` should say \"{cause}\", but said: {error}");
}

/// What a command that must succeed says on standard error.
#[track_caller]
fn remarks(pulsar: &Pulsar, command: &str) -> String {
    let output = pulsar.command(command).output().unwrap();
    let remarks = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "`{command}` failed: {remarks}");
    remarks
}

/// A wallet on the same network whose machine has no node.
fn offline_wallet(net: &Network, name: &str) -> Pulsar {
    let wallet = Pulsar::at(net.dir().join(name));
    wallet.json(&format!("init --network {}", path(net, "node0/network.toml")));
    wallet
}

fn path(net: &Network, name: &str) -> String {
    net.dir().join(name).display().to_string()
}

/// Generates blocks until `pool` has made one.
fn await_block_of(net: &Network, pool: &str) {
    crate::harness::wait_until("a block of the pool", || {
        let height = net.generate(1);
        net.node(0).json(&format!("node block {height}"))["pool"] == pool
    });
}
