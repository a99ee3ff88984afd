//! `pulsar status`, `pulsar doctor` and the shell completions.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::thread;

use pulsar_host::ClockSetting;
use serde_json::{Value, json};

use super::{Running, await_ready, files_in, items, output_of};
use crate::harness::proxy::{Answer, Proxy};
use crate::harness::{Network, Pulsar, Sandbox, Service, text, wait_until};

/// Each check that is not ok, as `RESULT CHECK: MESSAGE`. The disk is the machine's own affair.
fn complaints(pulsar: &Pulsar, options: &str) -> Vec<String> {
    let output = pulsar.command(&format!("doctor --json {options}")).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let checks = items(&report["checks"]);
    let is_ok = checks.iter().all(|check| check["result"] != "failed");
    assert_eq!((&report["ok"], output.status.success()), (&json!(is_ok), is_ok));
    let line = |c: &Value| ["result", "check", "message"].map(|key| text(&c[key])).join(" ");
    checks.iter().filter(|c| c["result"] != "ok" && c["check"] != "disk").map(line).collect()
}

#[track_caller]
fn assert_finds(pulsar: &Pulsar, options: &str, start: &str, remedy: &str) {
    let found = complaints(pulsar, options);
    assert!(
        found.iter().any(|line| line.starts_with(start) && line.contains(remedy)),
        "{found:#?}"
    );
}

#[test]
fn status_and_doctor_tell_a_healthy_participant_from_each_fault() {
    let net = Network::start();
    let pulsar = net.node(0);
    net.generate(3);
    await_ready(&pulsar);
    wait_until("no complaint", || complaints(&pulsar, "").is_empty());
    let status = pulsar.json("status");
    assert_eq!((&status["height"], &status["warnings"]), (&json!(3), &json!([])));
    assert_eq!(status["sats"], pulsar.json("wallet balance")["sats"]);
    let screen = output_of(&mut pulsar.command("status"));
    assert!(screen.lines().count() < 24 && screen.lines().all(|line| line.len() <= 80), "{screen}");
    assert!(screen.contains("node running, anchor running, bridge running"), "{screen}");

    let penniless = net.join();
    await_ready(&penniless);
    let address = penniless.json("anchor status")["address"].take();
    assert_finds(&penniless, "", "warning funds", text(&address));

    let clock = net.dir().join("slow-clock");
    ClockSetting::Frozen(1_600_000_000).write(&clock).unwrap();
    let slow = format!("--set regtest.clock_file={}", clock.display());
    assert_finds(&pulsar, &slow, "failed clock", "NTP");
    ClockSetting::Frozen(2_000_000_000).write(&clock).unwrap();
    assert_finds(&pulsar, &slow, "warning clock", "NTP");
    assert_finds(&pulsar, &slow, "failed keys a KES key expired", "pool certify");

    fs::write(net.dir().join("wrong.cookie"), "user:wrong").unwrap();
    assert_finds(&pulsar, "--set bitcoin.cookie_file=../wrong.cookie", "failed bitcoin", "refused");

    net.stop(Service::Participant(0));
    net.stop(Service::Bitcoin);
    assert_eq!(pulsar.json("status")["services"]["node"], "stopped");
    assert_finds(&pulsar, "", "failed services the node is not running", "pulsar run");
    assert_finds(&pulsar, "", "warning services the bridge is not running", "pulsar run");
    assert_finds(&pulsar, "", "failed bitcoin", "start it");
    let squatter = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = format!("--set anchor.rpc={}", squatter.local_addr().unwrap());
    assert_finds(&pulsar, &taken, "failed ports", "change anchor.rpc");

    fs::set_permissions(pulsar.dir().join("wallet/seed.json"), Permissions::from_mode(0o644))
        .unwrap();
    assert_finds(&pulsar, "", "failed keys", "chmod 600");
    let key = files_in(pulsar.dir()).into_iter().find(|file| file.ends_with(".kes")).unwrap();
    fs::remove_file(pulsar.dir().join(key)).unwrap();
    assert_finds(&pulsar, "", "failed keys", "pulsar pool certify");
}

fn forbid(proxy: &Proxy, methods: &'static [&str]) {
    proxy.set(move |call| match methods.contains(&call.method.as_str()) {
        true => Answer::Http(403),
        false => call.forward(),
    });
}

/// Waits until doctor has one complaint, with this start and these words. A lone participant also
/// lacks peers.
#[track_caller]
fn await_only_complaint(pulsar: &Pulsar, start: &str, words: &str) {
    wait_until(&format!("doctor to say only `{start}`, with `{words}`"), || {
        let mut found = complaints(pulsar, "");
        found.retain(|line| !line.contains("no peer"));
        matches!(&found[..], [only] if only.starts_with(start) && only.contains(words))
    });
}

#[test]
fn each_cause_is_named_once_however_many_services_it_stops() {
    let net = Network::with("--nodes 1 --manual");
    let (pulsar, proxy) = (net.node(0), Proxy::install(&net));
    let notes = String::from_utf8(pulsar.command("doctor").output().unwrap().stderr).unwrap();
    assert!(
        notes.contains("The bridge started before") && !notes.contains("The anchor"),
        "{notes}"
    );
    net.restart(Service::Bridge(0));
    net.generate(1);
    await_ready(&pulsar);

    forbid(&proxy, &["getnetworkinfo", "estimatesmartfee"]);
    await_only_complaint(&pulsar, "warning bitcoin", "`estimatesmartfee`, `getnetworkinfo`");

    proxy.set(|_| Answer::Error(-28, "Loading block index".into()));
    await_only_complaint(&pulsar, "failed bitcoin", "Loading block index");
    wait_until("one warning for all three effects", || {
        let warnings = pulsar.json("status")["warnings"].take();
        let effects = "Bitcoin is not followed, no checkpoint can be posted, no swap can start: ";
        items(&warnings).len() == 2 && text(&warnings[1]).starts_with(effects)
    });

    forbid(&proxy, &["sendrawtransaction"]);
    await_only_complaint(&pulsar, "failed bitcoin", "`sendrawtransaction` is forbidden");

    proxy.heal();
    await_ready(&pulsar);
    let journal = pulsar.dir().join("wallet/journal.json");
    fs::write(&journal, "{").unwrap();
    await_only_complaint(&pulsar, "failed services", "journal.json is damaged");
    fs::remove_file(journal).unwrap();

    net.stop(Service::Anchor(0));
    await_only_complaint(&pulsar, "warning services", "the anchor is not running");
}

#[test]
fn doctor_fails_while_a_wallet_cannot_be_restored_beside_a_pruned_core() {
    let net = Network::with("--nodes 1 --manual --prune");
    let pulsar = net.node(0);
    net.stop(Service::Bridge(0));
    net.prune();
    net.generate(1);
    fs::remove_file(pulsar.dir().join("bridge/wallet.json")).unwrap();

    // Core allows the call, so only the bridge knows that it fails.
    let proxy = Proxy::install(&net);
    proxy.set(|call| match call.method.as_str() {
        "scantxoutset" => Answer::Error(-32603, "Unable to read UTXO set".into()),
        _ => call.forward(),
    });
    net.restart(Service::Bridge(0));
    await_only_complaint(&pulsar, "failed services", "Unable to read UTXO set");
    let warnings = pulsar.json("status")["warnings"].to_string();
    assert_eq!(warnings.matches("Unable to read UTXO set").count(), 1, "{warnings}");
}

/// A Bitcoin Core that gives the answer under each method's name, or an error if that has a code.
fn scripted_core(answers: Value) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut reader = BufReader::new(&stream);
            reader.by_ref().lines().find(|line| line.as_ref().unwrap().is_empty());
            let mut body = serde_json::Deserializer::from_reader(reader).into_iter::<Value>();
            let request = body.next().unwrap().unwrap();
            let answer = &answers[text(&request["method"])];
            let key = if answer["code"].is_number() { "error" } else { "result" };
            let body = json!({"id": request["id"], key: answer}).to_string();
            write!(&stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).ok();
        }
    });
    url
}

#[test]
fn doctor_names_what_is_wrong_with_bitcoin_core() {
    let (sandbox, hash) = (Sandbox::new(), "ab".repeat(32));
    let (pulsar, file) = (Pulsar::at(sandbox.dir().join("me")), sandbox.dir().join("signet.toml"));
    let (file, start) = (file.display(), format!("--bitcoin signet --start 100:{hash}"));
    let core_with = |pointer: &str, value: Value| {
        let mut answers = json!({
            "getblockchaininfo": {
                "chain": "signet", "blocks": 200, "headers": 200, "bestblockhash": hash,
                "initialblockdownload": false,
            },
            "getblockhash": hash,
            "getblockheader": {"time": 1},
            "getblock": {"code": -1, "message": "Block not available (pruned data)"},
            "getnetworkinfo": {"version": 280_000, "connections_out": 8, "timeoffset": 0},
        });
        *answers.pointer_mut(pointer).unwrap() = value;
        pulsar.configure("bitcoin.rpc_url", scripted_core(answers));
    };
    pulsar.json("init");
    core_with("/getblockhash", json!(hash));
    pulsar.configure("bitcoin.rpc_user", "user");
    pulsar.configure("bitcoin.rpc_password", "password");
    for key in ["node.rpc", "anchor.rpc", "bridge.rpc", "dashboard.listen"] {
        pulsar.configure(key, "127.0.0.1:0");
    }
    pulsar.configure("node.listen", vec!["/ip4/127.0.0.1/tcp/0"]);
    pulsar.json(&format!("network new --name trial {start} --out {file}"));
    pulsar.json(&format!("init --network {file}"));
    let found = complaints(&pulsar, "");
    assert!(!found.iter().any(|line| line.contains(" bitcoin ") || line.contains(" clock ")));

    for (pointer, value, start, remedy) in [
        ("/getnetworkinfo/version", json!(270_100), "failed bitcoin", "upgrade to 28"),
        ("/getblockchaininfo/chain", json!("main"), "failed bitcoin", "set rpc_url"),
        ("/getblockhash", json!("cd".repeat(32)), "failed bitcoin", "start block"),
        ("/getblockchaininfo/initialblockdownload", json!(true), "warning bitcoin", "syncing"),
        ("/getblockchaininfo/headers", json!(250), "warning bitcoin", "50 blocks behind"),
        ("/getnetworkinfo/timeoffset", json!(-40), "warning clock", "40 s"),
        ("/getblockheader/time", json!(1u64 << 40), "failed clock", "NTP"),
    ] {
        core_with(pointer, value);
        assert_finds(&pulsar, "", start, remedy);
    }
    let _node = Running::start(&mut pulsar.command("node run"), sandbox.dir(), "node");
    wait_until("the node", || pulsar.try_json("node status").is_ok());
    assert_finds(&pulsar, "", "failed bitcoin", "pruned");
    // With the block's count of transactions, the node can take its checkpoints from peers.
    core_with("/getblockheader", json!({"time": 1, "nTx": 7}));
    let found = complaints(&pulsar, "");
    assert!(!found.iter().any(|line| line.contains(" bitcoin ")), "{found:#?}");
}

#[test]
fn bash_completes_commands_and_flags() {
    let pulsar = Pulsar::at("unused");
    let script = output_of(&mut pulsar.command("completions bash"));
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("pulsar.bash"), script).unwrap();
    let complete = "source pulsar.bash; COMP_WORDS=(pulsar wallet send --lock) COMP_CWORD=3; \
                    _pulsar pulsar --lock send; echo ${COMPREPLY[@]}";
    let offered = output_of(Command::new("bash").args(["-c", complete]).current_dir(dir.path()));
    assert_eq!(offered.trim(), "--lock-until");
    for shell in ["zsh", "fish"] {
        let script = output_of(pulsar.command("completions").arg(shell));
        assert!(script.contains("doctor") && !script.contains('\u{fffd}'));
    }
}
