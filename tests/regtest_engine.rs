//! The embedded Bitcoin engine as a program apart from `pulsar`.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use pulsar_mainchain::{Client, Config};
use pulsar_regtest::{Backend, Host, Options};
use tokio_util::sync::CancellationToken;

use crate::harness::{Sandbox, wait_for};

const PULSAR: &str = env!("CARGO_BIN_EXE_pulsar");
const ENGINE: &str = env!("CARGO_BIN_EXE_pulsar-regtest-engine");

/// Links `program` into `dir` under its own name, so that it seems to be installed there.
fn install(program: &str, dir: &Path) -> PathBuf {
    fs::create_dir_all(dir).unwrap();
    let installed = dir.join(Path::new(program).file_name().unwrap());
    fs::hard_link(program, &installed).unwrap();
    installed
}

/// A hard link cannot leave the file system of the build directory.
fn install_root() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

#[test]
fn only_the_engine_program_contains_bitcoins_kernel() {
    // A reject reason of Core's block validation, which survives in a stripped program.
    let has_kernel = |program| {
        let mut grep = Command::new("grep");
        grep.args(["-qF", "bad-txnmrklroot", program]).env("LC_ALL", "C").status().unwrap()
    };
    assert_eq!(has_kernel(ENGINE).code(), Some(0));
    assert_eq!(has_kernel(PULSAR).code(), Some(1), "every command would start 0.1 s later");
}

#[test]
fn a_missing_engine_is_explained_before_anything_is_written() {
    let (root, sandbox) = (install_root(), Sandbox::new());
    let (pulsar, dir) = (install(PULSAR, root.path()), sandbox.dir().join("net"));
    for command in ["up", "demo", "engine --port 0 --time 0"] {
        let mut regtest = Command::new(&pulsar);
        regtest.env_clear().arg("--dir").arg(&dir).arg("regtest").args(command.split(' '));
        let output = regtest.output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{command}: {error}");
        for part in ["pulsar-regtest-engine is neither beside", "cargo install", "BITCOIND_EXE"] {
            assert!(error.contains(part), "{command}: {error}");
        }
        assert!(!dir.exists(), "{command}");
    }
}

#[test]
fn the_engine_is_looked_for_beside_pulsar_then_in_the_package_then_on_the_path() {
    let root = install_root();
    let link = root.path().join("pulsar");
    symlink(install(PULSAR, &root.path().join("usr/bin")), &link).unwrap();
    // Each stand-in for the engine prints its own place. They are made by another process,
    // because a file that a forked test still has open for writing cannot be run.
    for place in ["path", "usr/libexec/pulsar", "usr/bin"] {
        let script = r#"mkdir -p "$1" && cd "$1" && printf '#!/bin/sh\necho %s' "$1" >"$2" && chmod +x "$2""#;
        let mut make = Command::new("sh");
        make.args(["-c", script, "sh", place, "pulsar-regtest-engine"]);
        assert!(make.current_dir(&root).status().unwrap().success());

        let mut pulsar = Command::new(&link);
        pulsar.env_clear().env("PATH", root.path().join("path")).arg("--dir").arg(root.path());
        let output = pulsar.args(["regtest", "engine", "--port=0", "--time=0"]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), place);
    }
}

#[test]
fn a_library_user_can_name_a_wrapper_script_that_has_no_engine_beside_it() {
    let (sandbox, runtime) = (Sandbox::new(), tokio::runtime::Runtime::new().unwrap());
    let script = r#"printf '#!/bin/sh\nexec "%s" "$@"' "$1" >wrapper && chmod +x wrapper"#;
    let mut make = Command::new("sh");
    make.args(["-c", script, "sh", PULSAR]).current_dir(sandbox.dir());
    assert!(make.status().unwrap().success());

    let exe = sandbox.dir().join("wrapper");
    let host = Host { exe, runtime: runtime.handle().clone(), interrupt: Default::default() };
    let backend = Some(Backend::Embedded);
    let options = Options { nodes: Some(1), manual: true, backend, ..Options::default() };
    let network = pulsar_regtest::Network::up(host, sandbox.dir(), &options).unwrap();
    assert!(network.overview().unwrap().bitcoin.pid.is_some());
    network.down().unwrap();
}

#[test]
fn a_library_user_names_only_pulsar_and_can_still_run_the_engine_in_process() {
    let (sandbox, runtime) = (Sandbox::new(), tokio::runtime::Runtime::new().unwrap());
    let exe = sandbox.dir().join("pulsar");
    symlink(PULSAR, &exe).unwrap();
    let host = Host { exe, runtime: runtime.handle().clone(), interrupt: Default::default() };
    let backend = Some(Backend::Embedded);
    let options = Options { nodes: Some(1), manual: true, backend, ..Options::default() };
    let network = pulsar_regtest::Network::up(host, sandbox.dir(), &options).unwrap();
    let tip = network.mine(1, false).unwrap();
    network.down().unwrap();

    let bitcoin = network.overview().unwrap().bitcoin;
    let dir = bitcoin.cookie_file.parent().unwrap().to_owned();
    assert!(dir.join("mempool").exists(), "the engine program should have stopped cleanly");
    let port = bitcoin.rpc_url.rsplit(':').next().unwrap().parse().unwrap();
    let shutdown = CancellationToken::new();
    let token = shutdown.clone();
    #[expect(deprecated)]
    let engine =
        runtime.spawn(async move { pulsar_regtest::run_engine(&dir, port, 0, token).await });
    let (rpc_url, cookie_file) = (Some(bitcoin.rpc_url), Some(bitcoin.cookie_file));
    let config = Config { rpc_url, cookie_file, ..Config::default() };
    let client = Client::new(&config, bitcoin::Network::Regtest).unwrap();
    assert_eq!(wait_for("the engine", || client.chain_info().ok()).tip, tip);
    shutdown.cancel();
    runtime.block_on(engine).unwrap().unwrap();
}
