//! Files that are empty, cut short or saved by an editor, and the remedies that we print.

use std::fs;

use super::{address, assert_refused, balance, field, path};
use crate::harness::{Network, Service};

#[test]
fn a_damaged_file_is_named_and_left_alone_and_its_remedy_works() {
    let net = Network::with("--manual --nodes 1");
    let alice = net.node(0);
    let (to, words) = (address(&alice), path(&net, "words"));
    fs::write(&words, field(&alice, "wallet words", "words")).unwrap();
    let start = balance(&alice, "atoms");
    alice.json(&format!("wallet send {to} 1 --out {}", path(&net, "node0/pay.toml")));
    let inspect = format!("wallet inspect {}", path(&net, "node0/pay.toml"));
    net.stop(Service::Bridge(0));

    let rejoin = format!("init --network {}", path(&net, "network.toml"));
    for (name, advice, remedy) in [
        ("pay.toml", "ask for it again", None),
        ("network.toml", "move it away, and run `pulsar init --network", Some(rejoin)),
        (
            "wallet/seed.json",
            "run `pulsar init --restore`",
            Some(format!("init --restore {words}")),
        ),
        ("wallet/journal.json", "move it away. The wallet finds", Some("wallet history".into())),
    ] {
        let file = alice.dir().join(name);
        let (good, expected) = (fs::read_to_string(&file).unwrap(), alice.json(&inspect));
        let windows = format!("\u{feff}{}", good.replace('\n', "\r\n"));
        let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [windows.into_bytes(), wide] {
            fs::write(&file, saved).unwrap();
            assert_eq!(alice.json(&inspect), expected, "{name}");
        }
        for damaged in [&[][..], &good.as_bytes()[..good.len() / 2], &[0; 512]] {
            fs::write(&file, damaged).unwrap();
            let error = alice.fails(&inspect);
            assert!(error.contains(name) && error.contains(advice), "{error}");
            assert_eq!(fs::read(&file).unwrap(), damaged);
        }
        fs::remove_file(&file).unwrap();
        match remedy {
            Some(command) => drop(alice.json(&command)),
            None => fs::write(&file, good).unwrap(),
        }
    }
    assert_eq!(balance(&alice, "atoms"), start);
    alice.json(&format!("wallet send {to} all"));

    fs::write(alice.dir().join("cut.pem"), "-----BEGIN CERTIFICATE-----\nMII").unwrap();
    let remote = "remote.node={address='127.0.0.1:1',ca_file='cut.pem',cookie_file='x'}";
    assert_refused(&alice, &format!("node status --set {remote}"), "cut.pem: it is not a whole");
}
