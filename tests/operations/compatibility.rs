//! What each released format has left in `tests/fixtures`, which every later build must open.

use std::collections::BTreeSet;
use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::thread;

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};
use pulsar_host::ClockSetting;
use pulsar_proto::DESCRIPTORS;
use serde_json::{Map, Value, json};

use super::{FREE_PORTS, Running, complete_a_swap, files_in, items, source};
use crate::harness::{Network, Pulsar, Sandbox, text, wait_until};

const PASSWORD: &str = "fixture";

fn fixtures() -> Vec<PathBuf> {
    let entries = fs::read_dir(source("tests/fixtures")).unwrap();
    let fixtures = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
    assert!(!fixtures.is_empty());
    fixtures
}

/// One line for each thing in the API that a client can depend on.
fn promises(descriptors: &FileDescriptorSet) -> BTreeSet<String> {
    fn of_enum(scope: &str, item: &EnumDescriptorProto) -> Vec<String> {
        let name = item.name();
        item.value.iter().map(|v| format!("{scope}.{name} {} {}", v.number(), v.name())).collect()
    }
    fn of_message(scope: &str, message: &DescriptorProto) -> Vec<String> {
        let name = format!("{scope}.{}", message.name());
        let mut lines = vec![name.clone()];
        lines.extend(message.field.iter().map(|field| {
            let oneof = field.oneof_index.map(|index| message.oneof_decl[index as usize].name());
            let (number, label, kind) = (field.number(), field.label(), field.r#type());
            let shape = format!("{label:?} {kind:?}{} {}", field.type_name(), oneof.unwrap_or(""));
            format!("{name} {number} {} {}", field.name(), shape.trim_end())
        }));
        lines.extend(message.nested_type.iter().flat_map(|nested| of_message(&name, nested)));
        lines.extend(message.enum_type.iter().flat_map(|nested| of_enum(&name, nested)));
        lines
    }

    let mut lines = BTreeSet::new();
    for file in &descriptors.file {
        let scope = format!("{}:{}", file.name().trim_start_matches("pulsar/"), file.package());
        lines.extend(file.message_type.iter().flat_map(|message| of_message(&scope, message)));
        lines.extend(file.enum_type.iter().flat_map(|item| of_enum(&scope, item)));
        for (service, rpc) in file.service.iter().flat_map(|s| s.method.iter().map(move |m| (s, m)))
        {
            let stream = |is_stream| if is_stream { "stream " } else { "" };
            let takes = format!("{}{}", stream(rpc.client_streaming()), rpc.input_type());
            let gives = format!("{}{}", stream(rpc.server_streaming()), rpc.output_type());
            let level = rpc.options.clone().unwrap_or_default().idempotency_level();
            lines.insert(format!(
                "{scope}.{}/{} {takes} {gives} {level:?}",
                service.name(),
                rpc.name()
            ));
        }
    }
    lines
}

fn present_api() -> FileDescriptorSet {
    FileDescriptorSet::decode(DESCRIPTORS).unwrap()
}

fn broken_promises(api: &FileDescriptorSet) -> Vec<String> {
    let (kept, read) = (promises(api), |dir: &PathBuf| fs::read_to_string(dir.join("api.txt")));
    let made: String = fixtures().iter().map(|fixture| read(fixture).unwrap()).collect();
    made.lines().filter(|line| !kept.contains(*line)).map(String::from).collect()
}

#[test]
fn the_proto_files_only_grow() {
    assert_eq!(broken_promises(&present_api()), [""; 0]);

    let breaks = |change: fn(&mut prost_types::FileDescriptorProto)| {
        let mut api = present_api();
        change(api.file.iter_mut().find(|file| file.name().ends_with("/anchor.proto")).unwrap());
        !broken_promises(&api).is_empty()
    };
    assert!(!breaks(|file| file.message_type[1].field.push(Default::default())));
    assert!(breaks(|file| drop(file.service[0].method.remove(0))));
    assert!(breaks(|file| drop(file.message_type[1].field.remove(0))));
    assert!(breaks(|file| file.message_type[1].field[0].number = Some(99)));
    assert!(breaks(|file| file.message_type[1].field[0].type_name = None));
}

/// Whether `now` has all that `then` had. An object may have gained keys.
fn keeps(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(key, then)| now.get(key).is_some_and(|now| keeps(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| keeps(now, then))
        }
        _ => now == then,
    }
}

fn copy(from: &Path, to: &Path, wanted: impl Fn(&str) -> bool) {
    for file in files_in(from).iter().filter(|file| wanted(file)) {
        fs::create_dir_all(to.join(file).parent().unwrap()).unwrap();
        fs::copy(from.join(file), to.join(file)).unwrap();
    }
}

/// Runs a participant that has no peer and whose Bitcoin Core is away, so that every answer comes
/// from its own files. Its `pulsar.toml` names `../clock`.
fn open(pulsar: &Pulsar, sandbox: &Path, name: &str) -> Running {
    let core = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", core.local_addr().unwrap());
    thread::spawn(move || core.incoming().for_each(drop));
    fs::write(sandbox.join("password"), PASSWORD).unwrap();
    let mut run = pulsar.command("run node anchor bridge --password-file");
    run.arg(sandbox.join("password")).envs(FREE_PORTS).env("PULSAR_BITCOIN_RPC_URL", url);
    let running = Running::start(&mut run, sandbox, name);
    let all = json!({"node": "running", "anchor": "running", "bridge": "running"});
    wait_until("the services", || pulsar.json("status")["services"] == all);
    running
}

#[test]
fn the_data_of_every_format_still_opens() {
    for fixture in fixtures() {
        let sandbox = Sandbox::new();
        let path = |name: &str| sandbox.dir().join(name).display().to_string();
        copy(&fixture, sandbox.dir(), |_| true);
        let answers = fs::read(fixture.join("answers.json")).unwrap();
        let answers: Map<String, Value> = serde_json::from_slice(&answers).unwrap();
        let [original, restored, imported] =
            ["participant", "restored", "imported"].map(|name| Pulsar::at(path(name)));

        restored.json(&format!("restore {}", path("backup")));
        for pulsar in [&restored, &original] {
            let _running = open(pulsar, sandbox.dir(), "services");
            for (command, then) in &answers {
                let now = pulsar.json(command);
                assert!(keeps(&now, then), "`{command}` gave {then:#}, and now gives {now:#}");
            }
            let address = pulsar.json("wallet address")["address"].take();
            let password = format!("--password-file {}", path("password"));
            pulsar.json(&format!("wallet send {} 1 {password}", text(&address)));
            let can_sign = pulsar.json("pool status")["pools"][0]["problem"].is_null();
            assert_eq!(can_sign, pulsar.dir() == original.dir());
        }

        let totals = imported.json(&format!("node import {}", path("chain.export")));
        assert_eq!(totals["height"], answers["node audit"]["height"]);
        let mut run = imported.command("node run");
        let _node = Running::start(run.envs(FREE_PORTS), sandbox.dir(), "imported");
        wait_until("the node", || imported.try_json("node status").is_ok());
        assert!(keeps(&imported.json("node audit"), &answers["node audit"]));
    }
}

#[test]
#[ignore = "writes tests/fixtures/format-$FORMAT, once for each new format"]
fn make_fixture() {
    let format = std::env::var("FORMAT").expect("set FORMAT to the number of the new format");
    let fixture = source(&format!("tests/fixtures/format-{format}"));
    assert!(!fixture.exists(), "a fixture is never made again");
    let net = Network::with("--manual --param max_reorg=4 --param epoch=12 --param cool_down=28");
    let (pulsar, path) = (net.node(1), |name: &str| net.dir().join(name).display().to_string());

    let pool = pulsar.json("pool list --mine")[0]["pool"].take();
    pulsar.json(&format!("stake delegate {} 1000", text(&pool)));
    let swap = complete_a_swap(&net, &pulsar);
    let paid_first = crate::swaps::start(&pulsar, "buy --btc 0.02 --pay-first");
    crate::swaps::settle(&net, &[1], &[&paid_first], "completed");
    pulsar.json("anchor post");
    // Enough for the first blocks to be pruned.
    net.mine(1_010);
    net.generate(30);
    let address = net.node(0).json("wallet address")["address"].take();
    pulsar.json(&format!("wallet send {} 2.5", text(&address)));
    assert_eq!(items(&pulsar.json("anchor list")).len(), 1);
    let clock = ClockSetting::read(&net.dir().join("clock")).unwrap();
    net.regtest("down");

    fs::write(path("password"), PASSWORD).unwrap();
    pulsar.json(&format!("wallet password --new-password-file {}", path("password")));
    let config = "[node]\nproduce = false\ndiscover = false\nprune = true\n\n\
                  [bitcoin]\nrpc_user = \"user\"\nrpc_password = \"password\"\n\n\
                  [anchor]\nschedule = false\n\n[regtest]\nclock_file = \"../clock\"\n";
    fs::write(pulsar.dir().join("pulsar.toml"), config).unwrap();
    // The addresses of this network's peers will be anyone's later.
    fs::remove_file(pulsar.dir().join("node/addresses")).ok();
    fs::create_dir(&fixture).unwrap();
    pulsar.json(&format!("node export {}", fixture.join("chain.export").display()));
    let pruning = open(&pulsar, net.dir(), "pruning");
    wait_until("pruning", || pulsar.json("node status")["history_from"] != 1);
    drop(pruning);
    let is_data = |file: &str| {
        let name = file.rsplit('/').next().unwrap();
        !(name.starts_with('.') || name.starts_with("LOG") || name.ends_with(".cookie"))
    };
    copy(pulsar.dir(), &fixture.join("participant"), is_data);
    clock.write(&fixture.join("clock")).unwrap();

    pulsar.json(&format!("backup {}", fixture.join("backup").display()));

    let _running = open(&pulsar, net.dir(), "services");
    let commands = [
        "network show",
        "node audit",
        "node block",
        "wallet balance",
        "wallet history",
        "wallet history --btc",
        "stake list",
        "pool list",
        "anchor list",
        "swap list",
    ];
    let answers = Map::from_iter(commands.map(|command| (command.into(), pulsar.json(command))));
    assert_eq!([0, 1].map(|row| text(&answers["swap list"][row]["id"])), [&paid_first, &swap]);
    fs::write(fixture.join("answers.json"), format!("{:#}\n", Value::from(answers))).unwrap();
    let api: String = promises(&present_api()).into_iter().map(|line| line + "\n").collect();
    fs::write(fixture.join("api.txt"), api).unwrap();
}
