//! The package and the Python example. They need more than Rust, so only `.ci/run` asks for them.

use std::process::Command;

use serde_json::Value;

use super::{Running, files_in, output_of, source};
use crate::harness::{Network, Sandbox, text, wait_until};

#[test]
#[ignore = "needs Debian's packaging tools"]
fn the_unpacked_package_runs_the_demo() {
    let sandbox = Sandbox::new();
    let dir = sandbox.dir();
    let mut package = Command::new(source("scripts/package"));
    let deb = output_of(package.args(["--binary", env!("CARGO_BIN_EXE_pulsar"), "--out"]).arg(dir));
    output_of(Command::new("dpkg-deb").args(["--extract", deb.trim(), "root"]).current_dir(dir));
    let control = output_of(Command::new("dpkg-deb").args(["--field", deb.trim(), "Depends"]));
    assert!(control.contains("libstdc++6"), "{control}");
    let files = files_in(&dir.join("root"));
    for file in [
        "lib/systemd/system/pulsar.service",
        "usr/libexec/pulsar/pulsar-regtest-engine",
        "usr/share/bash-completion/completions/pulsar",
        "usr/share/doc/pulsar/docs/operations.md",
        "usr/share/pulsar/proto/pulsar/v1/node.proto",
    ] {
        assert!(files.iter().any(|found| found == file), "{file}");
    }

    let mut demo = Command::new(dir.join("root/usr/bin/pulsar"));
    demo.args(["regtest", "demo", "--json"]).current_dir(dir).env_clear().env("HOME", dir);
    assert_eq!(serde_json::from_str::<Value>(&output_of(&mut demo)).unwrap()["ok"], true);
}

#[test]
#[ignore = "installs grpcio"]
fn the_python_example_follows_a_reorg_and_a_restart() {
    output_of(Command::new(source("scripts/python")).arg("--version"));
    let net = Network::with("--manual --nodes 1");
    let mut python = Command::new(source("scripts/python"));
    python.arg(source("examples/follow_chain.py")).arg(net.node(0).dir());
    let example = Running::start(&mut python, net.dir(), "example");
    let await_tip = || {
        let tip = net.node(0).json("node status")["tip"].take();
        wait_until("the example to reach the tip", || {
            let (output, mut chain) = (example.output(), Vec::new());
            for line in output.lines() {
                match Vec::from_iter(line.split(' '))[..] {
                    ["connected", height, id, ..] => {
                        assert_eq!(height, chain.len().to_string());
                        chain.push(id);
                    }
                    ["disconnected", _, id] => assert_eq!(chain.pop(), Some(id)),
                    _ => {}
                }
            }
            chain.last() == Some(&text(&tip))
        });
    };

    net.generate(2);
    net.mine(6);
    net.generate(2);
    await_tip();
    net.reorg(6);
    net.generate(1);
    await_tip();
    assert!(example.output().contains("disconnected 4 "));
    net.restart(crate::harness::Service::Participant(0));
    net.up();
    net.generate(1);
    await_tip();
}
