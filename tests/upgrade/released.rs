//! The first release as a peer. `PULSAR_RELEASED` names its `pulsar` program.

use std::path::PathBuf;

use super::{assert_no_ban, peer_height, status};
use crate::harness::{Network, Pulsar, Service, wait_until};

pub fn program() -> PathBuf {
    std::env::var_os("PULSAR_RELEASED").expect("set PULSAR_RELEASED").into()
}

/// A network that the release has made. Participant 0 then moves to this build, with an upgrade at
/// block 8, and both reach block 7.
fn before_the_upgrade(release_has_entry: bool) -> Network {
    let program = program();
    let options = "--manual --param max_reorg=4 --param epoch=12 --param cool_down=28";
    let net = Network::started_by(&program, options);
    net.generate(3);
    net.node(0).json("network upgrade --height 8");
    net.restart(Service::Participant(0));
    if release_has_entry {
        net.node(1).json("network upgrade --height 8");
        net.stop(Service::Participant(1));
        Pulsar::at(net.dir()).run_by(&program).json("regtest start node1");
    }
    net.up();
    assert_eq!(net.generate(4), 7);
    assert_eq!(net.node(0).json("node peers")["peers"][0]["edition"], 1);
    assert_eq!(status(&net.node(1), "history_from"), 1);
    net
}

/// Connects the two anew, so that each greets the other with its tip.
fn meet_again(net: &Network, released_height: u64) {
    assert_no_ban(net);
    net.restart(Service::Node(0));
    net.up();
    wait_until("a greeting", || peer_height(&net.node(0)) == Some(released_height));
}

#[test]
#[ignore = "needs the first release's program, in PULSAR_RELEASED"]
fn with_the_entry_the_release_syncs_to_the_upgrade_and_stops() {
    let net = before_the_upgrade(true);
    let (new, released) = (net.node(0), net.node(1));
    net.regtest("generate 10 --node 0");
    meet_again(&net, 7);
    net.regtest("generate 2 --node 0");
    assert_eq!((status(&new, "height"), status(&released, "height")), (19, 7));
    assert_eq!(released.json("node block")["id"], new.json("node block 7")["id"]);
    assert_eq!(released.json("node status")["alarms"][0]["kind"], "unknown_rules");
    assert_no_ban(&net);

    // It needs only the new program to go on from its own store.
    net.restart(Service::Participant(1));
    wait_until("one state", || released.json("node audit") == new.json("node audit"));
    assert_no_ban(&net);
}

#[test]
#[ignore = "needs the first release's program, in PULSAR_RELEASED"]
fn without_the_entry_the_release_forks_unawares() {
    let net = before_the_upgrade(false);
    let (new, released) = (net.node(0), net.node(1));
    // Each in turn has the longer chain.
    net.regtest("generate 7 --node 0");
    net.regtest("generate 10 --node 1");
    meet_again(&net, 17);
    net.regtest("generate 6 --node 0");
    net.regtest("generate 1 --node 1");
    assert_eq!((status(&new, "height"), status(&released, "height")), (20, 18));
    let ids =
        |height| [&new, &released].map(|it| it.json(&format!("node block {height}"))["id"].take());
    assert_eq!(ids(7)[0], ids(7)[1]);
    assert_ne!(ids(8)[0], ids(8)[1]);
    assert_eq!(released.json("node status")["alarms"], serde_json::json!([]));
    assert_no_ban(&net);
}
