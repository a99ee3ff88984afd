//! Looking after nodes that lack the old blocks.

use std::fs;

use super::{SHORT_EPOCHS, assert_refused, run_node, status};
use crate::harness::{Network, Pulsar, Service, text, wait_until};

#[test]
fn a_pruning_node_and_a_snapshot_node_are_backed_up_and_restored() {
    let net = Network::with(&format!("{SHORT_EPOCHS} --nodes 1 --rules 2"));
    let join = |key, value: toml::Value| {
        let pulsar = Pulsar::at(text(&net.regtest("join --stopped")["dir"]));
        pulsar.configure(key, value);
        pulsar
    };
    // No bridge needs to read the thousand Bitcoin blocks that make Pulsar's first ones old.
    net.stop(Service::Bridge(0));
    net.generate(8);
    net.mine_empty(1_010);
    net.generate(20);
    let nodes = [join("node.prune", true.into()), join("node.sync", "snapshot".into())];

    for (index, pulsar) in (1..).zip(nodes) {
        let start = || [Service::Node(index), Service::Anchor(index)].map(|it| net.restart(it));
        let await_tip = || {
            let audit = net.node(0).json("node audit");
            wait_until("the tip", || pulsar.try_json("node audit").as_ref() == Ok(&audit));
            audit
        };
        start();
        let audit = await_tip();
        wait_until("a short history", || status(&pulsar, "history_from") > 1);
        assert!(pulsar.json("status")["history_from"].as_u64() > Some(1));
        let diagnosis = pulsar.json("doctor");
        assert_eq!(diagnosis["ok"], true, "{diagnosis:#}");

        // One backup of the running node, and one of the stopped node.
        let [hot, cold] = ["hot", "cold"].map(|name| net.dir().join(format!("{name}{index}")));
        pulsar.json(&format!("backup {}", hot.display()));
        net.stop(Service::Participant(index));
        pulsar.json(&format!("backup {}", cold.display()));
        for backup in [cold, hot] {
            fs::remove_dir_all(pulsar.dir()).unwrap();
            pulsar.json(&format!("restore {}", backup.display()));
            // With no peer, all that it knows is from the backup.
            let _node = run_node(&pulsar, net.dir());
            assert_eq!(pulsar.json("node audit"), audit);
            assert!(status(&pulsar, "history_from") > 1);
            assert_refused(&pulsar, "node block 1", "pruned");
        }
        net.generate(7);
        start();
        await_tip();
    }
}
