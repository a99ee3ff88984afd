//! Five nodes part and meet again.

use pulsar_proto::v1::chain_event::Event;
use pulsar_proto::v1::{Header, WatchChainRequest};

use super::cluster::{Cluster, Node, agree, ask, block_on, share_state};
use super::load::Load;
use crate::harness::wait_until;

/// Plays a client that last saw `seen`, until it is `height` high. Returns the blocks that it undid.
fn resume(node: &Node, seen: &Header, height: u64) -> usize {
    let request = WatchChainRequest { last_seen: seen.id.clone(), ..Default::default() };
    let mut events = ask(node.client().watch_chain(request)).unwrap();
    let (mut tip, mut undone) = (seen.id.clone(), 0);
    loop {
        match block_on(events.message()).unwrap().unwrap().event.unwrap() {
            Event::Disconnected(header) => {
                assert_eq!(header.id, tip);
                (tip, undone) = (header.parent, undone + 1);
            }
            Event::Connected(block) => {
                let header = block.header.unwrap();
                assert_eq!(header.parent, tip);
                if header.height == height {
                    return undone;
                }
                tip = header.id;
            }
        }
    }
}

#[test]
fn five_nodes_heal_a_partition_and_a_late_joiner_catches_up() {
    let cluster = Cluster::new(5);
    let [mut west, mut a, mut b, mut east, mut gate] = [0, 1, 2, 3, 4].map(|n| cluster.pool(n));
    [&mut west, &mut east].into_iter().for_each(|hub| hub.start(&[]));
    let hubs = [west.address(), east.address()];
    [&mut a, &mut b].into_iter().for_each(|node| node.start(&hubs[..1]));
    gate.start(&hubs);
    wait_until("a few blocks", || west.tip().height >= 2);
    agree(&[&west, &a, &b, &east, &gate]);

    // One side confirms payments that the other does not see.
    gate.start(&hubs[1..]);
    let mut load = Load::new(cluster.network());
    load.send(&mut gate.client()).unwrap();
    load.wait_confirmed_on(&east);
    let height = west.tip().height.max(east.tip().height);
    wait_until("both sides to grow", || west.tip().height.min(east.tip().height) >= height + 3);
    let sides = [(&west, west.tip()), (&east, east.tip())];
    assert!(!west.is_active(&sides[1].1.id) && !east.is_active(&sides[0].1.id));

    gate.start(&hubs);
    agree(&[&west, &a, &b, &east, &gate]);
    load.wait_confirmed_on(&a);
    let height = west.tip().height + 1;
    assert!(sides.iter().map(|(node, seen)| resume(node, seen, height)).sum::<usize>() >= 3);

    let mut latecomer = cluster.node("latecomer");
    latecomer.start(&[b.address()]);
    load.wait_confirmed_on(&latecomer);
    for node in [&a, &b, &east, &gate, &latecomer] {
        share_state(&west, node);
        assert!(!node.log().contains("banned"));
    }
}
