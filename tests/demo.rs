//! The demos. Each checks its own story against the chains; these check how they end.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{Pulsar, Sandbox, number, text, wait_for, wait_until};

fn running(dir: &Path) -> usize {
    fn count_pids(value: &Value) -> usize {
        match value {
            Value::Object(fields) => fields.values().map(count_pids).sum(),
            Value::Array(items) => items.iter().map(count_pids).sum(),
            other => other.is_number().into(),
        }
    }
    count_pids(&Pulsar::at(dir).json("regtest status"))
}

/// Returns the narration.
fn play(sandbox: &Sandbox, scenario: &str) -> String {
    let mut demo = Pulsar::at(sandbox.dir()).command("--json regtest demo --scenario");
    let output = demo.arg(scenario).output().unwrap();
    let story = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{story}");
    let answer: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(answer["ok"], true);
    let named = match text(&answer["backend"]) {
        "core" => "Bitcoin Core",
        "embedded" => "embedded engine",
        other => panic!("unknown backend {other}"),
    };
    assert!(story.contains(named), "{story}");
    story
}

#[test]
fn the_tour_passes_and_stops_everything() {
    let sandbox = Sandbox::new();
    let story = play(&sandbox, "tour");
    assert!(story.lines().count() <= 40, "more than a screen:\n{story}");
    assert_eq!(running(sandbox.dir()), 0);

    // What the buyer kept on disk, apart from what the demo says of itself.
    for part in ["bitcoin", "node3"] {
        Pulsar::at(sandbox.dir()).json(&format!("regtest start {part}"));
    }
    let buyer = Pulsar::at(sandbox.dir().join("node3"));
    let swap = buyer.json(&format!("swap show {}", text(&buyer.json("swap list")[0]["id"])));
    assert_eq!((text(&swap["state"]), &swap["external"]), ("completed", &true.into()));
    assert!(story.contains(text(&swap["bitcoin"]["address"])), "{story}");
    let balance = wait_for("the buyer's balance", || {
        buyer.try_json("wallet balance").ok().filter(|balance| !balance["sats"].is_null())
    });
    assert_eq!(number(&balance["sats"]), 0);
    assert!((1..number(&swap["pulsar"]["atoms"])).contains(&number(&balance["atoms"])));
}

#[test]
fn both_sides_of_an_abandoned_swap_are_refunded() {
    let sandbox = Sandbox::new();
    play(&sandbox, "refund");
    assert_eq!(running(sandbox.dir()), 0);
}

#[test]
fn a_long_range_attack_fools_a_new_node_only_without_checkpoints() {
    let sandbox = Sandbox::new();
    play(&sandbox, "long-range");
    // What each newcomer kept on disk, apart from what the demo says of itself.
    for (act, chosen, rejected) in [("without-checkpoints", 3, 0), ("with-checkpoints", 0, 3)] {
        let dir = sandbox.dir().join(act);
        assert_eq!(running(&dir), 0);
        let first_block = |index| {
            let (root, part) = (Pulsar::at(&dir), format!("node{index}/node"));
            root.json(&format!("regtest start {part}"));
            let block = Pulsar::at(dir.join(format!("node{index}"))).try_json("node block 30");
            root.json(&format!("regtest stop {part}"));
            block.unwrap()["id"].clone()
        };
        let newcomer = first_block(4);
        assert_eq!(newcomer, first_block(chosen), "{act}");
        assert_ne!(newcomer, first_block(rejected), "{act}");
    }
}

#[test]
fn a_newcomer_joins_an_old_network_from_a_snapshot() {
    let sandbox = Sandbox::new();
    let story = play(&sandbox, "join");
    assert!(story.contains("checking headers") && story.lines().count() <= 40, "{story}");
    assert_eq!(running(sandbox.dir()), 0);

    // What the newcomer kept on disk, apart from what the demo says of itself.
    let [founder, newcomer] = ["node0", "node2"].map(|name| {
        Pulsar::at(sandbox.dir()).json(&format!("regtest start {name}/node"));
        Pulsar::at(sandbox.dir().join(name))
    });
    assert!(newcomer.fails("node block 1").contains("pruned"));
    assert_eq!(newcomer.json("node audit"), founder.json("node audit"));
}

/// Starts the tour, and returns once its network is up.
fn begin(sandbox: &Sandbox) -> Child {
    let mut demo = Pulsar::at(sandbox.dir()).command("regtest demo");
    let mut demo = demo.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("1.")));
    assert_eq!(running(sandbox.dir()), 10);
    demo
}

#[test]
fn an_interrupted_demo_leaves_no_process() {
    let sandbox = Sandbox::new();
    let mut demo = begin(&sandbox);
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert_eq!(demo.wait().unwrap().code(), Some(1));
    assert_eq!(running(sandbox.dir()), 0);
}

#[test]
fn a_killed_demo_leaves_no_process() {
    let sandbox = Sandbox::new();
    let mut demo = begin(&sandbox);
    demo.kill().unwrap();
    demo.wait().unwrap();
    wait_until("the network to stop", || running(sandbox.dir()) == 0);
}

#[test]
fn a_demo_fails_when_a_step_does_and_leaves_no_process() {
    let sandbox = Sandbox::new();
    let mut demo = begin(&sandbox);
    // Every swap needs the maker.
    Pulsar::at(sandbox.dir()).json("regtest stop node0/bridge --kill");
    assert_eq!(demo.wait().unwrap().code(), Some(1));
    assert_eq!(running(sandbox.dir()), 0);
}
