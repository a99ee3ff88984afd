//! The long-range attack on a node that joins from a snapshot: old keys make a denser history, and
//! leave out the checkpoint that names the true one.

use pulsar_consensus::synthetic::Forge;
use pulsar_consensus::{Body, SealedBlock};

use super::{HONEST, LIAR, assert_joins, world};
use crate::chain::Refusal;
use crate::fixtures::{busy, spaced, upgraded};
use crate::join::{HeaderPage, Need};
use crate::net::tests::checks::naming;
use crate::net::tests::world::World;
use crate::net::wire::Message;

/// The last block that the two histories share.
const FORK: u64 = 3;

struct Attack {
    world: World,
    honest: Forge,
    forged: Forge,
    /// The true history.
    blocks: Vec<SealedBlock>,
}

impl Attack {
    fn new(has_pruned_core: bool) -> Self {
        let mut honest = upgraded(1);
        let shared = busy(&mut honest, FORK);
        let mut forged = honest.clone();
        let forgery = [shared.clone(), busy(&mut forged, 55)].concat();
        let blocks = [shared, spaced(&mut honest, 37, 10)].concat();
        let mut world = world(&honest, 3);
        world.mine(&[naming(&blocks[30])]);
        world.mine_empty(3);
        if has_pruned_core {
            world.prune_core(0);
        }
        (0..3).for_each(|node| world.read_bitcoin(node));
        world.add_blocks(HONEST, &blocks);
        world.add_blocks(LIAR, &forgery);
        world.set_checkpoint(LIAR, &forgery[50]);
        world.alter(LIAR, |message| {
            if let Message::Checkpoints(page) = message {
                page.proofs.clear();
            }
        });
        Self { world, honest, forged, blocks }
    }

    /// A node on a pruned Core that has met both peers, one after the other.
    fn met_in_order(first: usize, second: usize) -> Self {
        let mut attack = Self::new(true);
        let Self { world, honest, forged, .. } = &mut attack;
        world.dial(0, first);
        world.assert_reaches(0, if first == LIAR { forged } else { honest });
        assert_eq!(world.alarms(0), [""; 0]);
        assert!(world.warning(0, "checkpoints_from_peers").is_some());
        world.dial(0, second);
        world.run(30);
        assert_joins(world, honest);
        assert_eq!(world.alarms(0), ["unsettled_rival"]);
        attack
    }

    /// Lets the true chain grow for long enough that blocks become firm. Returns node 0's height of
    /// firmness.
    fn firm_height_later(&mut self) -> u64 {
        self.world.produce(HONEST, &mut self.honest, 8);
        self.world.run(30);
        self.world.assert_reaches(0, &self.honest);
        assert!(self.world.state(HONEST).chain.firm_height() > 40);
        self.world.state(0).chain.firm_height()
    }
}

#[test]
fn with_a_whole_core_the_checkpoint_chooses_and_there_is_no_alarm() {
    let mut attack = Attack::new(false);
    [LIAR, HONEST].into_iter().for_each(|peer| _ = attack.world.dial(0, peer));
    assert_joins(&mut attack.world, &attack.honest);
    assert!(attack.firm_height_later() > 40);
    assert_eq!(attack.world.alarms(0), [""; 0]);
    assert_eq!(attack.world.nodes[LIAR].served, 0);
}

#[test]
fn met_together_the_forgery_is_never_loaded_though_its_peer_is_the_faster() {
    let Attack { mut world, honest, .. } = Attack::new(true);
    world.nodes[HONEST].muted_until = world.millis + 10_000;
    [LIAR, HONEST].into_iter().for_each(|peer| _ = world.dial(0, peer));
    assert_joins(&mut world, &honest);
    assert_eq!(world.state(0).join.view.replacements, 1);
    assert_eq!(world.alarms(0), ["unsettled_rival"]);
}

#[test]
fn a_forgery_that_came_first_is_left_and_firmness_waits_for_a_core_with_the_blocks() {
    let mut attack = Attack::met_in_order(LIAR, HONEST);
    assert!(attack.firm_height_later() <= FORK);

    attack.world.nodes[0].core_from = 0;
    attack.world.read_bitcoin(0);
    assert_eq!(attack.world.alarms(0), [""; 0]);
    assert_eq!(attack.world.warning(0, "checkpoints_from_peers"), None);
    assert!(attack.firm_height_later() > 40);
}

#[test]
fn a_forgery_that_came_second_holds_back_firmness_until_a_hard_checkpoint_above_the_fork() {
    let mut attack = Attack::met_in_order(HONEST, LIAR);
    assert_eq!(attack.world.nodes[LIAR].served, 0);
    assert!(attack.firm_height_later() <= FORK);

    // The alarm outlasts the attacker's connection, a restart, and a checkpoint that both share.
    attack.world.set_checkpoint(0, &attack.blocks[FORK as usize - 1]);
    attack.world.dial(0, HONEST);
    assert!(attack.firm_height_later() <= FORK);
    assert_eq!(attack.world.alarms(0), ["unsettled_rival"]);

    attack.world.set_checkpoint(0, &attack.blocks[FORK as usize]);
    attack.world.dial(0, HONEST);
    assert_eq!(attack.world.alarms(0), [""; 0]);
    assert!(attack.firm_height_later() > 40);
}

#[test]
fn a_node_that_syncs_in_full_beside_a_pruned_core_raises_the_same_alarm() {
    for order in [[LIAR, HONEST], [HONEST, LIAR]] {
        let Attack { mut world, honest, .. } = Attack::new(true);
        world.nodes[0].sync = crate::SyncMode::Full;
        world.restart(0);
        for peer in order {
            world.dial(0, peer);
            world.run(15);
        }
        world.assert_reaches(0, &honest);
        assert_eq!(world.alarms(0), ["unsettled_rival"], "{order:?}");
    }
}

#[test]
fn the_forgery_does_not_win_when_the_honest_peer_stalls_and_then_leaves() {
    let Attack { mut world, honest, .. } = Attack::new(true);
    world.alter(HONEST, |message| {
        if let Message::Buckets(lists) = message {
            lists.clear();
        }
    });
    world.dial(0, LIAR);
    let key = world.dial(0, HONEST);
    world.run(45);
    assert!(world.warning(0, "snapshot_unavailable").is_some());
    world.reset(key);
    world.run(90);
    world.restart(0);
    world.dial(0, LIAR);
    world.run(45);
    assert_eq!((world.state(0).chain.tip().height, world.nodes[LIAR].served), (0, 0));

    world.nodes[HONEST].tamper = None;
    world.dial(0, HONEST);
    assert_joins(&mut world, &honest);
}

#[test]
fn headers_that_were_checked_under_other_hard_checkpoints_are_dropped() {
    let Attack { mut world, blocks, honest, .. } = Attack::new(false);
    world.alter(LIAR, |message| {
        if let Message::Buckets(lists) = message {
            lists.clear();
        }
    });
    world.dial(0, LIAR);
    world.run(5);
    world.restart(0);
    assert!(!world.state(0).join.view.tree.is_empty());

    world.set_checkpoint(0, &blocks[20]);
    assert!(world.state(0).join.view.tree.is_empty());
    world.nodes[LIAR].tamper = None;
    world.dial(0, LIAR);
    world.run(45);
    assert_eq!(world.state(0).chain.tip().height, 0);
    world.dial(0, HONEST);
    assert_joins(&mut world, &honest);
}

#[test]
fn an_invalid_block_on_top_of_the_true_chain_does_not_let_the_forgery_win() {
    let Attack { mut world, blocks, honest, .. } = Attack::new(false);
    world.nodes[HONEST].tamper =
        Some(Box::new(|message| Some(message).filter(|m| !matches!(m, Message::Blocks(_)))));
    world.dial(0, HONEST);
    world.run_until(20, |world| matches!(world.state(0).join.view.need, Need::Blocks { .. }));
    world.restart(0);

    let spent_again = blocks[1].body.transactions.clone();
    let invalid = honest.clone().propose(Body { transactions: spent_again, evidence: Vec::new() });
    let invalid = SealedBlock::new(invalid.unwrap(), &honest.network, &Default::default()).unwrap();
    let now = world.now(0).slot;
    let (state, _) = world.nodes[0].running.as_mut().unwrap();
    let (results, _) = state
        .with_join(|join, chain| {
            let page = HeaderPage { headers: vec![invalid.header.clone()], proofs: Vec::new() };
            join.add_headers(chain, page, Vec::new(), now)?;
            join.decide(chain, &[naming(&invalid)], false, now)?;
            join.add_blocks(chain, [&blocks[30..], &[invalid]].concat(), now)
        })
        .unwrap();
    assert!(matches!(results.last(), Some(Err(Refusal::Invalid(_)))), "{results:?}");

    world.dial(0, LIAR);
    world.run(45);
    assert!(world.follows(0, &honest));
}
