//! `pulsar run`, and what the services write to their logs.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use bitcoin::hex::DisplayHex;
use pulsar_host::DirectoryLock;
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::{Value, json};

use super::{
    DASHBOARD_PORT, FREE_PORTS, Running, assert_refused, await_ready, complete_a_swap, files_in,
    stand_alone,
};
use crate::harness::{Network, Pulsar, Sandbox, Service, number, text, wait_for, wait_until};

const PASSWORD: &str = "correct horse battery staple";

/// A field of each entry that the supervisor has logged about a service.
fn logged(supervisor: &Running, service: &str, field: &str) -> Vec<u64> {
    let output = supervisor.output();
    let lines = output.lines().filter(|line| line.contains("::supervisor"));
    let entries = lines.map(|line| serde_json::from_str::<Value>(line).unwrap()["fields"].take());
    entries.filter(|entry| entry["service"] == service).filter_map(|e| e[field].as_u64()).collect()
}

fn pid(number: u64) -> Pid {
    Pid::from_raw(number.try_into().unwrap()).unwrap()
}

/// Everything secret in a participant's directory, as a log would show it.
fn secrets(pulsar: &Pulsar, words: &str, swap: &str) -> Vec<String> {
    let read = |path: &Path| fs::read_to_string(pulsar.dir().join(path)).unwrap();
    let mut secrets = vec![PASSWORD.into(), words[..20].into(), "tprv".into(), "xprv".into()];
    for file in files_in(pulsar.dir()) {
        if file.ends_with(".cookie") || file == "node/identity" {
            secrets.push(read(file.as_ref()).lines().last().unwrap().into());
        } else if file.ends_with(".vrf") {
            let key = fs::read(pulsar.dir().join(file)).unwrap();
            secrets.extend([key[1..].to_lower_hex_string(), format!("{:?}", &key[1..])]);
        }
    }
    let config: toml::Table = read("pulsar.toml".as_ref()).parse().unwrap();
    let core_cookie = read(config["bitcoin"]["cookie_file"].as_str().unwrap().as_ref());
    secrets.push(core_cookie.trim().split_once(':').unwrap().1.into());
    secrets.push(base64::Engine::encode(&base64::prelude::BASE64_STANDARD, core_cookie.trim()));
    let record = read(format!("bridge/swaps/{swap}.json").as_ref());
    secrets.push(text(&serde_json::from_str::<Value>(&record).unwrap()["swap"]["learned"]).into());
    secrets
}

#[test]
fn services_are_restarted_stop_cleanly_and_log_no_secret() {
    let net = Network::start();
    net.stop(Service::Participant(1));
    let (pulsar, password) = (net.node(1), net.dir().join("password"));
    let words = text(&pulsar.json("wallet words")["words"]).to_owned();
    fs::write(&password, PASSWORD).unwrap();
    pulsar.json(&format!("wallet password --new-password-file {}", password.display()));
    assert_refused(&pulsar, "run", "--password-file");
    assert_refused(&pulsar, "run --password-file /dev/null", "does not open");

    let mut run = pulsar.command("run --log trace --log-format json --password-file");
    let mut supervisor =
        Running::start(run.arg(&password).envs([DASHBOARD_PORT]), net.dir(), "supervisor");
    await_ready(&pulsar);
    // The restarted bridge can have the password only from the supervisor.
    fs::remove_file(password).unwrap();
    kill_process(pid(logged(&supervisor, "bridge", "pid")[0]), Signal::KILL).unwrap();
    let bridge = wait_for("a restart", || logged(&supervisor, "bridge", "pid").get(1).copied());
    await_ready(&pulsar);
    for visible in ["cmdline", "environ"] {
        let bytes = fs::read(format!("/proc/{bridge}/{visible}")).unwrap_or_default();
        assert!(!String::from_utf8_lossy(&bytes).contains(PASSWORD));
    }
    let swap = complete_a_swap(&net, &pulsar);
    pulsar.json("anchor post");

    assert!(supervisor.stop(Signal::TERM).success());
    for (service, starts) in [("node", 1), ("anchor", 1), ("bridge", 2), ("dashboard", 1)] {
        let pids = logged(&supervisor, service, "pid");
        assert_eq!(pids.len(), starts, "{service}");
        assert!(test_kill_process(pid(pids[starts - 1])).is_err(), "the {service} lives on");
        // Only a service that has run to its end takes this file away.
        assert!(!pulsar.dir().join(service).join("endpoint").exists());
    }
    let log = supervisor.output();
    assert!(log.contains("TRACE") && log.contains("swap moved"));
    for line in log.lines() {
        assert!(
            serde_json::from_str::<Value>(line).is_ok_and(|e| e["level"].is_string()),
            "{line}"
        );
    }
    for secret in secrets(&pulsar, &words, &swap) {
        assert_eq!(log.lines().find(|line| line.contains(&secret)), None, "{secret} is logged");
    }
}

#[test]
fn a_failing_service_is_tried_ever_more_slowly_and_none_outlives_the_supervisor() {
    let sandbox = Sandbox::new();
    let pulsar = stand_alone(sandbox.dir());
    assert_refused(&pulsar, "run anchor", "stands alone");

    let obstacle = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = obstacle.local_addr().unwrap();
    let mut run = pulsar.command(&format!("run --log-format json --set node.rpc={taken}"));
    let mut supervisor = Running::start(run.envs(FREE_PORTS), sandbox.dir(), "supervisor");
    wait_until("two failures", || logged(&supervisor, "node", "seconds").starts_with(&[1, 2]));
    drop(obstacle);
    wait_until("the node", || pulsar.try_json("node status").is_ok());
    let output = supervisor.output();
    let complaint = output.lines().find(|line| line.contains("cannot listen")).unwrap();
    assert_eq!(serde_json::from_str::<Value>(complaint).unwrap()["level"], "ERROR");

    let status = pulsar.json("status");
    assert_eq!(status["services"], json!({"node": "running", "anchor": null, "bridge": null}));
    assert!(number(&status["atoms"]) > 0);
    let starts = |service| logged(&supervisor, service, "pid").len();
    assert_eq!(["anchor", "bridge", "dashboard"].map(starts), [0, 0, 1]);
    assert_refused(&pulsar, "run node", "in use");

    supervisor.stop(Signal::KILL);
    wait_until("the node to stop", || {
        DirectoryLock::try_acquire(&pulsar.dir().join("node")).is_ok()
    });
    assert!(!pulsar.dir().join("node/endpoint").exists());
}

#[test]
fn a_service_that_cannot_start_keeps_no_other_from_running() {
    let net = Network::with("--manual --nodes 1");
    let pulsar = net.node(0);
    net.stop(Service::Participant(0));
    let supervise = |name| {
        let mut run = pulsar.command("run --log-format json");
        Running::start(run.envs([DASHBOARD_PORT]), net.dir(), name)
    };
    let answers = |service| pulsar.try_json(&format!("{service} status")).is_ok();

    // As `node import` would.
    let held = DirectoryLock::try_acquire(&pulsar.dir().join("node")).unwrap();
    let mut supervisor = supervise("busy-node");
    wait_until("the bridge", || {
        assert_eq!(supervisor.child.try_wait().unwrap(), None, "{}", supervisor.output());
        answers("bridge") && supervisor.output().contains("in use")
    });
    drop(held);
    await_ready(&pulsar);
    assert_refused(&pulsar, "run", "in use");
    assert_eq!(logged(&supervisor, "bridge", "pid").len(), 1);
    assert!(supervisor.stop(Signal::TERM).success());

    fs::write(pulsar.dir().join("wallet/seed.json"), "").unwrap();
    assert_refused(&pulsar, "run bridge", "seed.json");
    let supervisor = supervise("damaged-seed");
    wait_until("the node", || answers("node") && supervisor.output().contains("seed.json"));
}

#[test]
fn each_service_ends_with_status_0_on_sigterm() {
    let net = Network::with("--manual --nodes 1");
    let pulsar = net.node(0);
    for (name, service) in
        [("bridge", Service::Bridge(0)), ("anchor", Service::Anchor(0)), ("node", Service::Node(0))]
    {
        net.stop(service);
        let mut running = Running::start(pulsar.command(name).arg("run"), net.dir(), name);
        wait_until(name, || pulsar.try_json(&format!("{name} status")).is_ok());
        assert_eq!(running.stop(Signal::TERM).code(), Some(0), "{name}");
    }
}
