//! What every command promises, and the commands that need no node.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::{assert_refused, field, remarks};
use crate::harness::{Pulsar, text};

fn founder() -> (tempfile::TempDir, Pulsar) {
    let dir = tempfile::tempdir().unwrap();
    let pulsar = Pulsar::at(dir.path().join("founder"));
    let file = dir.path().join("network.toml");
    pulsar.json("init");
    pulsar.json(&format!("network new --name test --bitcoin none --out {}", file.display()));
    pulsar.json(&format!("init --network {}", file.display()));
    (dir, pulsar)
}

#[test]
fn failures_have_their_exit_status_a_next_step_and_no_backtrace() {
    let (_dir, pulsar) = founder();
    for (command, status, advice) in [
        ("node status --json", 1, "start it with `pulsar node run`"),
        ("wallet balance", 1, "start it with `pulsar node run`"),
        ("node run --set regtest.clock_file=clock", 1, "only a regtest network"),
        ("--set node.prodcue=false node status --set node.produce=false", 1, "`produce`"),
        ("node block tip", 2, "expected a height"),
        ("wallet send ADDRESS 1,000", 2, "ambiguous"),
        ("wallet send ADDRESS 0.000000001", 2, "more than 8 decimal places"),
        ("walet", 2, "wallet"),
    ] {
        let output = pulsar.command(command).env("RUST_BACKTRACE", "1").output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), output.stdout.len()), (Some(status), 0), "{command}");
        assert!(error.contains(advice) && !error.contains("backtrace"), "{command}: {error}");
    }
}

#[test]
fn files_saved_on_windows_read_the_same_and_a_mistyped_key_is_named() {
    let (_dir, pulsar) = founder();
    let clean = pulsar.json("network show");
    let path = pulsar.dir().join("network.toml");
    let text = format!("\u{feff}{}", fs::read_to_string(&path).unwrap().replace('\n', " \r\n"));
    fs::write(&path, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    assert_eq!(pulsar.json("network show"), clean);

    fs::write(&path, text.replace("epoch = 3600", "epoch = 2999")).unwrap();
    assert_refused(&pulsar, "network show", "`parameters.epoch` must be at least");
    fs::write(pulsar.dir().join("pulsar.toml"), "[node]\r\npeer = []\r\n").unwrap();
    assert_refused(
        &pulsar,
        "node status",
        "line 2, at `peer`: unknown key `peer`; the nearest right one is `peers`",
    );
}

#[test]
fn init_never_replaces_a_wallet_or_a_network() {
    let ((dir, pulsar), (other_dir, other)) = (founder(), founder());
    let words = field(&pulsar, "wallet words", "words");
    let certificates = || fs::read_dir(pulsar.dir().join("node/keys")).unwrap().count();
    let before = certificates();
    assert!(pulsar.json("init")["words"].is_null());
    assert_eq!(certificates(), before);

    let other_words = dir.path().join("words");
    fs::write(&other_words, field(&other, "wallet words", "words")).unwrap();
    assert_refused(&pulsar, &format!("init --restore {}", other_words.display()), "another wallet");
    let other_network = other_dir.path().join("network.toml");
    assert_refused(
        &pulsar,
        &format!("init --network {}", other_network.display()),
        "another network",
    );
    assert_eq!(field(&pulsar, "wallet words", "words"), words);

    let foreign = field(&other, "wallet address", "address");
    assert_refused(&pulsar, &format!("wallet send {foreign} 1"), "another network");
}

#[test]
fn checkpoints_and_upgrades_are_added_under_the_same_genesis_id() {
    let (dir, pulsar) = founder();
    let (file, before) = (dir.path().join("network.toml"), pulsar.json("network show"));
    let additions = format!(
        "[[checkpoints]]\nheight = 5\nblock = '{}'\n[[upgrades]]\nheight = 9\nrules = 1\nblock_size = 20000",
        "ab".repeat(32)
    );
    fs::write(&file, fs::read_to_string(&file).unwrap() + &additions).unwrap();
    pulsar.json(&format!("init --network {}", file.display()));
    let after = pulsar.json("network show");
    assert_eq!(after["genesis_id"], before["genesis_id"]);
    assert_eq!(
        (&after["checkpoints"][0]["height"], &after["upgrades"][0]["height"]),
        (&5.into(), &9.into())
    );
}

#[test]
fn an_encrypted_seed_is_private_and_needs_its_password_only_to_sign() {
    let dir = tempfile::tempdir().unwrap();
    let pulsar = Pulsar::at(dir.path().join("cold"));
    let [right, wrong] = ["right", "wrong"].map(|password| {
        fs::write(dir.path().join(password), format!("{password}\r\n")).unwrap();
        dir.path().join(password).display().to_string()
    });
    let words = field(&pulsar, &format!("init --encrypt --password-file {right}"), "words");
    let seed = pulsar.dir().join("wallet/seed.json");
    assert!(!fs::read_to_string(&seed).unwrap().contains(&words[..20]));
    for path in [seed.as_path(), seed.parent().unwrap()] {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0);
    }

    let key = field(&pulsar, "wallet key", "key");
    assert_refused(&pulsar, "wallet words", "--password-file");
    assert_refused(&pulsar, &format!("wallet words --password-file {wrong}"), "does not open");
    pulsar.json(&format!("wallet password --password-file {right} --new-password-file {wrong}"));
    pulsar.json(&format!("wallet password --password-file {wrong} --remove"));
    assert_eq!(field(&pulsar, "wallet words", "words"), words);
    assert_eq!(field(&pulsar, "wallet key", "key"), key);
}

#[test]
fn a_corrected_network_takes_nothing_from_a_failed_try() {
    let dir = tempfile::tempdir().unwrap();
    let (pulsar, file) = (Pulsar::at(dir.path().join("founder")), dir.path().join("network.toml"));
    pulsar.json("init");
    let new = format!("network new --name test --bitcoin none --out {}", file.display());
    assert_refused(&pulsar, &format!("{new} --boot-node 192.0.2.1"), "HOST:PORT");
    pulsar.fails(&format!("{new} --param saturation_pools=500 --param epoch=1"));
    let made = pulsar.json(&format!("{new} --boot-node localhost:9641"));
    assert_eq!(made["pledged_atoms"], founder().1.json("network show")["pledged_atoms"]);
    assert_eq!(made["boot_nodes"][0], "/ip4/127.0.0.1/tcp/9641");
}

#[test]
fn wrong_usage_exits_with_2_whichever_chain_it_is_for() {
    let (_dir, pulsar) = founder();
    let to = field(&pulsar, "wallet address", "address");
    for usage in [
        format!("{to} 1 --fee-rate 1.5"),
        to,
        "--btc bcrt1q 1 --fee-rate x".into(),
        "--btc bcrt1q".into(),
    ] {
        let output = pulsar.command(&format!("wallet send {usage}")).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{usage}");
    }
}

#[test]
fn no_setting_is_ignored_in_silence() {
    let (dir, pulsar) = founder();
    let [one, other] = ["one", "other"].map(|password| {
        fs::write(dir.path().join(password), password).unwrap();
        format!("--password-file {}", dir.path().join(password).display())
    });
    for (command, remark) in [
        ("wallet key --set bridge.margin=20".into(), "has no effect"),
        ("wallet key --log warning".into(), "taken for `warn`"),
        (format!("init {one}"), "only with --encrypt"),
    ] {
        assert!(remarks(&pulsar, &command).contains(remark), "{command}");
    }
    pulsar.json(&format!("wallet password --new-password-file {}/one", dir.path().display()));
    pulsar.json(&format!("init --encrypt {one}"));
    assert_refused(&pulsar, &format!("init --encrypt {other}"), "keeps its password");
}

#[test]
fn a_counter_that_could_be_irrevocable_is_refused_only_in_a_signing_file() {
    let (dir, pulsar) = founder();
    let pool = text(&pulsar.json("init")["pools"][0]).to_owned();
    let certify = format!("pool certify {pool} --counter 2147483648");
    let file = dir.path().join("request");
    pulsar.json(&format!("{certify} --out {}", file.display()));
    assert_refused(&pulsar, &format!("wallet sign {} --yes", file.display()), "irrevocable");

    // Here the owner has typed the counter, and nobody else has chosen it.
    assert_eq!(pulsar.json(&certify)["counter"], 2_147_483_648_u32);
}

#[test]
fn a_tilde_that_no_shell_expanded_is_the_home_directory() {
    let home = tempfile::tempdir().unwrap();
    fs::write(home.path().join("password"), "secret").unwrap();
    for command in [
        "init --encrypt --password-file ~/password",
        "network new --name test --bitcoin none --out ~/network.toml",
        "calc trust 1 --network ~/network.toml",
    ] {
        let mut run = Pulsar::at("~/participant\r").command(command);
        let output = run.env("HOME", home.path()).current_dir(home.path()).output().unwrap();
        assert!(output.status.success(), "{command}");
    }
    assert!(home.path().join("participant/wallet/seed.json").exists());
    assert!(home.path().join("network.toml").exists());
}
