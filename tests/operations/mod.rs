//! Running a participant for years: supervision, diagnosis, backups, remote services, upgrades.

mod access;
mod backup;
mod compatibility;
mod delivery;
mod diagnosis;
mod hardship;
mod supervision;
mod tutorials;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{DASHBOARD_PORT, FREE_PORTS, Network, Pulsar, Running, text, wait_until};

/// A path in the checkout.
fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The `sh` blocks of a page of the manual.
fn shell_blocks(page: &str) -> Vec<String> {
    let page = fs::read_to_string(source(page)).unwrap();
    page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap().into()).collect()
}

/// Every file under `dir`, by its path from there.
fn files_in(dir: &Path) -> Vec<String> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.file_type().unwrap().is_dir() {
            files.extend(files_in(&entry.path()).iter().map(|file| format!("{name}/{file}")));
        } else {
            files.push(name);
        }
    }
    files.sort();
    files
}

/// Standard output of a command that must succeed.
#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_refused(pulsar: &Pulsar, command: &str, cause: &str) {
    let error = pulsar.fails(command);
    assert!(error.contains(cause), "`{command}` should say \"{cause}\", but said: {error}");
}

/// A participant with one pool on a chain of its own.
fn stand_alone(dir: &Path) -> Pulsar {
    let (pulsar, file) = (Pulsar::at(dir.join("alone")), dir.join("alone.toml"));
    pulsar.json("init");
    pulsar.json(&format!("network new --name alone --bitcoin none --out {}", file.display()));
    pulsar.json(&format!("init --network {}", file.display()));
    pulsar
}

/// Waits until the three services answer, and a swap could start.
#[track_caller]
fn await_ready(pulsar: &Pulsar) {
    wait_until("the services", || {
        pulsar.try_json("anchor status").is_ok_and(|status| status["balance_sats"].is_string())
            && pulsar.try_json("bridge status").is_ok_and(|status| status["ready"] == true)
    });
}

/// Buys coins from the maker, and moves both chains until the swap is over. Returns its id.
#[track_caller]
fn complete_a_swap(net: &Network, taker: &Pulsar) -> String {
    let id = text(&taker.json("swap buy --btc 0.01 --yes")["id"]).to_owned();
    wait_until("the swap", || {
        if net.bitcoin("getrawmempool", json!([])) != json!([]) {
            net.mine(1);
        }
        net.generate(2);
        taker.json(&format!("swap show {id}"))["state"] == "completed"
    });
    id
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap_or_else(|| panic!("{list} is not a list"))
}
