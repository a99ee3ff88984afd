//! Swaps that could outlast an upgrade.

use std::fs;

use tonic::Code;

use super::cheating::Seller;
use super::*;

#[test]
fn no_swap_starts_across_an_upgrade_that_one_side_lacks() {
    let net = Network::with("--manual --rules 1");
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let ready = || {
        for party in [&maker, &taker] {
            wait_until("the bridge", || party.json("bridge status")["ready"] == true);
        }
    };
    // This taker sends no metadata, like one of the first release.
    let released = Seller::new(&net);
    released.quote().unwrap();

    let (file, without) = (taker.dir().join("network.toml"), maker.dir().join("network.toml"));
    // The bridge has the entry, and its node has not read it yet.
    taker.json("network upgrade --height 30");
    net.restart(Service::Bridge(TAKER));
    ready();
    let refusal = taker.fails("swap buy --btc 0.01 --yes");
    assert!(refusal.contains("its node lacks the upgrade at block 30"), "{refusal}");

    net.restart(Service::Participant(TAKER));
    ready();
    let refusal = taker.fails("swap buy --btc 0.01 --yes");
    assert!(refusal.contains("the maker may not follow the upgrade at block 30"), "{refusal}");

    net.stop(Service::Bridge(TAKER));
    let with = fs::read(&file).unwrap();
    fs::copy(without, &file).unwrap();
    net.restart(Service::Bridge(TAKER));
    maker.json("network upgrade --height 30");
    net.restart(Service::Participant(MAKER));
    ready();
    let refusal = taker.fails("swap sell --coins 20 --yes");
    assert!(refusal.contains("block 30") && refusal.contains("restart the node and the bridge"));
    let refusal = released.quote().unwrap_err();
    assert_eq!(refusal.code(), Code::FailedPrecondition);
    assert!(refusal.message().contains("upgrade at block 30"), "{refusal}");
    assert_eq!(maker.json("swap list"), json!([]));

    fs::write(&file, with).unwrap();
    net.restart(Service::Bridge(TAKER));
    ready();
    net.generate(27);
    let id = start(&taker, "buy --btc 0.01");
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
    assert_eq!(maker.json("node status")["edition"], 2);
    // Whoever has come this far has a node with the new rules.
    released.quote().unwrap();
}
