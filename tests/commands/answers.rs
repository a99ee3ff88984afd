//! Scripts rely on the keys of each JSON answer, and the text shows them in the same order.

use std::fs;

use serde_json::Value;

use super::{address, field, own_pool, path};
use crate::harness::{Network, Pulsar, text};

/// The keys in order, with those of an object, or of a list's first row, in brackets. A string of
/// digits, which is how a wide number is written, is marked with `#`.
fn shape(value: &Value) -> String {
    let describe = |(key, value): (&String, &Value)| match shape(value) {
        _ if value.as_str().is_some_and(|text| text.parse::<i64>().is_ok()) => format!("{key}#"),
        inner if inner.is_empty() => key.clone(),
        inner => format!("{key}({inner})"),
    };
    match value {
        Value::Array(rows) => rows.first().map(shape).unwrap_or_default(),
        Value::Object(fields) => Vec::from_iter(fields.iter().map(describe)).join(" "),
        _ => String::new(),
    }
}

#[track_caller]
fn assert_shape(pulsar: &Pulsar, command: &str, expected: &str) -> Value {
    let answer = pulsar.json(command);
    assert_eq!(shape(&answer), expected, "{command}");
    answer
}

#[test]
fn answers_have_the_released_keys_in_the_released_order() {
    let net = Network::with("--manual --nodes 1");
    let owner = net.node(0);
    let (pool, to, file) = (own_pool(&owner), address(&owner), path(&net, "request"));
    let id = field(&owner, &format!("stake delegate {pool} 5"), "delegation");
    net.generate(1);

    let terms = "stake_atoms# pledge_atoms# effective_atoms# fixed_cost_atoms# margin# blocks";
    let earnings = "earned_atoms# undistributed_atoms# payout_height";
    let show = format!("pool status owner vrf_key counter {terms} {earnings}");
    let stake = format!(
        "pools(pool status pledge_atoms# {earnings}) delegations(delegation value_atoms# \
         reward_atoms# pending_atoms# pool_status pool) cooling"
    );
    for (command, expected) in [
        ("init", "dir network genesis_id address pools words"),
        ("wallet key", "key address"),
        ("wallet history", "txid net_atoms# state height confirmations rival"),
        ("pool list", &format!("pool status {terms}")),
        (&format!("pool show {pool}"), &show),
        ("pool slots --hours 1", "slot time pool"),
        ("stake list", &stake),
        (&format!("pool certify {pool}"), "pool kes_key counter expiry_time"),
        (
            "wallet balance",
            "atoms# pending_atoms# locked_atoms# reserved_atoms# staked_atoms# cooling_atoms# \
             sats# pending_sats#",
        ),
        (
            "pool status",
            "paused pools(pool blocks_won blocks_expected counter expiry_time last_signed_time \
             problem)",
        ),
    ] {
        assert_shape(&owner, command, expected);
    }

    let coin = "(atoms# yours locked_until address)";
    for (command, subject, operation, details) in [
        (format!("wallet send {to} 1"), "", None, ""),
        (format!("pool top-up {pool} 1"), "pool ", Some("raise_pledge"), "(kind pool atoms#)"),
        (
            format!("stake unstake {id} all"),
            "delegation to ",
            Some("unstake"),
            "(kind delegation shares to)",
        ),
    ] {
        let expected = format!("{subject}txid fee_atoms# sent");
        let written = assert_shape(&owner, &format!("{command} --out {file}"), &expected);
        let expected = format!(
            "kind network txid operation{details} inputs{coin} outputs{coin} fee_atoms# complete \
             awaited_keys"
        );
        let shown = assert_shape(&owner, &format!("wallet inspect {file}"), &expected);
        assert_eq!(shown["operation"]["kind"].as_str(), operation);
        assert_shape(&owner, &format!("wallet abandon {}", text(&written["txid"])), "txid");
        fs::remove_file(&file).unwrap();
    }
    assert_eq!(
        owner.command("wallet address").output().unwrap().stdout,
        format!("{to}\n").as_bytes()
    );
}
