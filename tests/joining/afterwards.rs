//! What a node does once it has joined.

use super::{
    EPOCH, MAX_REORG, address, assert_pruned, await_state_of, copy_keys, newcomer, pay_self, run,
    start, status,
};
use crate::harness::Service;

#[test]
fn a_snapshot_node_serves_a_newcomer_produces_blocks_and_restarts() {
    let net = start(1, "--rules 2");
    let founder = net.node(0);
    let old_payment = pay_self(&founder);
    let committing = 2 * EPOCH + 1;
    net.generate(committing + MAX_REORG);
    let first = newcomer(&net);
    run(&net, 1);
    await_state_of(&founder, &[&first]);
    assert_eq!(status(&first, "history_from"), committing);

    let block = format!("node block {committing}");
    assert_eq!(first.json(&block), founder.json(&block));
    let export = net.dir().join("exported");
    assert_pruned(&first, &format!("node block {}", committing - 1));
    assert_pruned(&first, &format!("node transaction {old_payment}"));
    assert_pruned(&first, &format!("node export {}", export.display()));
    assert!(!export.exists());

    // From here on, no running node has ever had the old blocks.
    net.stop(Service::Participant(0));
    let second = newcomer(&net);
    second.configure("node.peers", vec![address(&first)]);
    run(&net, 2);
    await_state_of(&first, &[&second]);
    assert_eq!(status(&second, "history_from"), committing);

    net.kill(Service::Node(1));
    copy_keys(&founder, &first);
    run(&net, 1);
    await_state_of(&second, &[&first]);
    assert_eq!(status(&first, "history_from"), committing);
    // Among these is an epoch's first block, whose commitment a full node must find true.
    let height = net.generate(EPOCH);
    run(&net, 0);
    await_state_of(&first, &[&founder, &second]);
    assert_eq!((status(&founder, "height"), status(&founder, "history_from")), (height, 1));
}
