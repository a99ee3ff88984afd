//! A node that is not told of an upgrade.

use super::{assert_no_ban, assert_refused, peer_height, status, warning};
use crate::harness::{Network, Running, Service, text, wait_for, wait_until};

#[test]
fn a_node_without_the_entry_is_warned_goes_on_and_rejoins_by_a_hard_checkpoint() {
    let net = Network::with("--manual --rules 1");
    let (upgraded, unaware) = (net.node(0), net.node(1));
    upgraded.json("network upgrade --height 13");
    net.restart(Service::Node(0));
    net.up();
    let message = wait_for("the warning", || warning(&unaware, "peer_upgrade"));
    assert!(message.contains("13"), "{message}");
    assert!(unaware.json("status")["warnings"].to_string().contains("13"));
    assert_eq!(warning(&upgraded, "peer_upgrade"), None);

    // Each in turn has the longer chain.
    net.generate(12);
    net.regtest("generate 3 --node 0");
    net.regtest("generate 6 --node 1");
    net.restart(Service::Node(1));
    net.up();
    wait_until("each to show the other their last common block", || {
        (peer_height(&unaware), peer_height(&upgraded)) == (Some(12), Some(12))
    });
    net.regtest("generate 1 --node 1");
    assert_eq!((status(&upgraded, "height"), status(&unaware, "height")), (15, 19));
    assert_eq!((status(&upgraded, "edition"), status(&unaware, "edition")), (2, 1));
    assert_eq!(unaware.json("node status")["alarms"], serde_json::json!([]));
    assert_no_ban(&net);

    // The way back, as the manual gives it.
    assert_refused(&unaware, "network upgrade --height 13", "A node that missed the upgrade");
    net.stop(Service::Node(1));
    unaware.json(&format!("init --network {}", upgraded.dir().join("network.toml").display()));
    let mut refusing = Running::start(&mut unaware.command("node run"), net.dir(), "refusing");
    assert!(!wait_for("the node to refuse", || refusing.child.try_wait().unwrap()).success());
    assert!(refusing.output().contains("hard checkpoint"), "{}", refusing.output());
    let block = text(&upgraded.json("node block 13")["id"]).to_owned();
    unaware.configure("node.checkpoints", vec![toml::toml! { height = 13 block = block }]);
    net.up();
    wait_until("one state", || unaware.json("node audit") == upgraded.json("node audit"));
    assert_eq!(warning(&unaware, "peer_upgrade"), None);
    net.regtest("generate 1 --node 1");
    wait_until("the pool's block", || status(&upgraded, "height") == 16);
    assert_no_ban(&net);
}
