//! How nodes find, keep and refuse each other.

#[cfg(target_os = "linux")]
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use super::cluster::{Cluster, Node};
use crate::harness::wait_until;

fn split(address: &str) -> (&str, &str) {
    address.split_once("/p2p/").unwrap()
}

fn knows(node: &Node, address: &str) -> bool {
    node.peers().iter().any(|peer| peer.id == split(address).1)
}

#[test]
fn nodes_find_each_other_through_a_boot_node_and_outlive_it() {
    let mut cluster = Cluster::new(1);
    let mut boot = cluster.node("boot");
    boot.start(&[]);
    cluster.file.boot_nodes = vec![boot.address()];
    let [mut first, mut second, mut hermit] =
        ["first", "second", "hermit"].map(|name| cluster.node(name));
    hermit.pulsar.configure("node.discover", false);
    hermit.start(&[]);
    first.start(&[]);
    wait_until("the boot node's first peer", || boot.peers().len() == 1);
    second.start(&[]);
    let (address, identity) = (first.address(), second.address());
    wait_until("discovery", || knows(&second, &address));
    let saved = second.pulsar.dir().join("node/addresses");
    let port = split(&address).0.rsplit('/').next().unwrap();
    wait_until("the address on disk", || {
        std::fs::read_to_string(&saved).is_ok_and(|text| text.contains(port))
    });

    boot.kill();
    second.start(&[]);
    assert_eq!(split(&second.address()).1, split(&identity).1);
    wait_until("a saved address", || knows(&second, &address));
    assert_eq!(hermit.peers(), []);
}

#[test]
fn another_network_or_identity_is_refused_with_the_reason() {
    let mut cluster = Cluster::new(1);
    let [mut host, mut friend] = ["host", "friend"].map(|name| cluster.node(name));
    let genesis = cluster.network().genesis_id();
    cluster.file.genesis_time -= 1;
    let mut stranger = cluster.node("stranger");
    host.start(&[]);
    let address = host.address();
    let (place, id) = split(&address);

    stranger.start(&[place.into()]);
    wait_until("the refusal", || {
        stranger.log().contains(&format!("another network: its genesis is {genesis}"))
    });
    friend.start(&[format!("{place}/p2p/{}", split(&stranger.address()).1)]);
    wait_until("the refusal", || friend.log().contains(&format!("its identity is {id}")));
    assert_eq!((stranger.peers(), friend.peers()), (vec![], vec![]));
}

#[test]
fn a_bad_address_or_a_taken_port_names_its_setting() {
    let cluster = Cluster::new(1);
    let [mut first, second] = ["first", "second"].map(|name| cluster.node(name));
    let error = second.pulsar.fails("node run --set node.peers=127.0.0.1:9641");
    assert!(error.contains("`127.0.0.1:9641` in node.peers"), "{error}");
    first.start(&[]);
    let error =
        second.pulsar.fails(&format!("node run --set node.listen={}", split(&first.address()).0));
    assert!(error.contains("in use") && error.contains("node.listen"), "{error}");
}

#[test]
fn an_unreadable_boot_node_is_named_and_skipped() {
    let mut cluster = Cluster::new(1);
    let mut boot = cluster.node("boot");
    boot.start(&[]);
    cluster.file.boot_nodes = vec!["/not/an/address".into(), boot.address()];
    let mut node = cluster.node("node");
    node.start(&[]);
    wait_until("the other boot node", || knows(&node, &boot.address()));
    assert!(node.log().contains("`/not/an/address` in the network's boot_nodes"));
}

#[test]
#[cfg(target_os = "linux")]
fn a_node_out_of_descriptors_says_so_once_and_takes_peers_again_afterwards() {
    let cluster = Cluster::new(1);
    let [mut host, mut guest] = ["host", "guest"].map(|name| cluster.node(name));
    host.start(&[]);
    let address = host.address();
    let (pid, limit) =
        (Pid::from_child(host.process.as_ref().unwrap()), getrlimit(Resource::Nofile));
    prlimit(Some(pid), Resource::Nofile, Rlimit { current: Some(3), ..limit }).unwrap();
    guest.start(std::slice::from_ref(&address));
    wait_until("the failed accept", || host.log().contains("cannot accept"));

    prlimit(Some(pid), Resource::Nofile, limit).unwrap();
    wait_until("the peer", || knows(&guest, &address));
    assert_eq!(host.log().matches("cannot accept").count(), 1);
}
