//! Leaving a chain below the blocks that could be undone.

use pulsar_consensus::synthetic::Forge;
use pulsar_consensus::{Block, Body, SealedBlock, decode};

use super::{add_and_prune, advance_reference, aged, world};
use crate::fixtures::{busy, forge, parameters, spaced, upgraded};
use crate::net::tests::checks::naming;
use crate::net::tests::world::World;
use crate::net::wire::{MAX_ITEMS, Message};

/// Node 0 has pruned the first 10 blocks of its chain. That of node 1 leaves it after block 3.
struct Rivalry {
    world: World,
    ours: Forge,
    theirs: Forge,
    their_blocks: Vec<SealedBlock>,
}

impl Rivalry {
    /// The chain with the smaller gap reaches each height first, and is the better one.
    fn new(mut ours: Forge, our_gap: u64, their_gap: u64) -> Self {
        let mut world = world(&ours, 2, 1_001);
        let shared = busy(&mut ours, 3);
        let mut theirs = ours.clone();
        let their_blocks = [shared.clone(), spaced(&mut theirs, 37, their_gap)].concat();
        let blocks = [shared, aged(&world, &mut ours, 37, our_gap)].concat();
        add_and_prune(&mut world, &blocks);
        assert_eq!(world.state(0).chain.history_from(), 11);
        world.add_blocks(1, &their_blocks);
        world.set_checkpoint(1, &their_blocks[20]);
        Self { world, ours, theirs, their_blocks }
    }

    /// Has node 0 witness blocks of its own chain, until some are firm.
    fn make_firm(&mut self) {
        self.world.produce(0, &mut self.ours, 8);
        self.world.run(30);
        assert!(self.world.state(0).chain.firm_height() > 40);
    }
}

#[test]
fn a_worse_rival_is_judged_by_its_headers_and_nothing_else_is_fetched() {
    let Rivalry { mut world, ours, .. } = Rivalry::new(upgraded(1), 1, 10);
    let sent = world.record(1);
    world.dial(0, 1);
    world.run(60);
    assert!(world.follows(0, &ours) && world.alarms(0).is_empty() && world.bans.is_empty());
    let sent = sent.lock();
    assert!(sent.iter().any(|sent| matches!(sent, Message::ProvenHeaders { .. })));
    assert!(!sent.iter().any(|sent| matches!(sent, Message::Manifest(_) | Message::Blocks(_))));
}

#[test]
fn a_checkpoint_makes_that_rival_the_better_one() {
    let Rivalry { mut world, theirs, their_blocks, .. } = Rivalry::new(upgraded(1), 1, 10);
    world.dial(0, 1);
    world.run(20);
    world.mine(&[naming(&their_blocks[30])]);
    world.read_bitcoin(0);
    world.assert_reaches(0, &theirs);
    world.assert_indexes_like(0, 1);
}

#[test]
fn the_old_state_stays_until_a_better_rival_is_validated_to_its_tip() {
    let Rivalry { mut world, ours, theirs, .. } = Rivalry::new(upgraded(1), 10, 1);
    world.alter(1, |message| {
        if let Message::Blocks(blocks) = message {
            blocks.retain(|raw| decode::<Block>(raw).unwrap().header.height < 40);
        }
    });
    world.dial(0, 1);
    world.run(5);
    assert_eq!(world.nodes[1].served, 9);
    assert!(world.follows(0, &ours));
    assert_eq!(world.alarms(0), ["checkpointed_history_pending"]);
    world.restart(0);
    assert!(world.follows(0, &ours));

    world.nodes[1].tamper = None;
    world.dial(0, 1);
    world.assert_reaches(0, &theirs);
    world.assert_indexes_like(0, 1);
    assert_eq!((world.nodes[1].served, world.alarms(0).len()), (10, 0));
}

#[test]
fn firm_blocks_yield_to_no_rival_below_history_but_for_a_hard_checkpoint() {
    let mut rivalry = Rivalry::new(upgraded(1), 10, 1);
    rivalry.make_firm();
    let Rivalry { mut world, ours, theirs, their_blocks } = rivalry;
    world.dial(0, 1);
    world.run(60);
    assert!(world.follows(0, &ours));
    assert_eq!((world.alarms(0), world.nodes[1].served), (vec!["pin_conflict".into()], 0));

    world.set_checkpoint(0, &their_blocks[5]);
    assert_eq!(world.alarms(0), ["checkpointed_history_pending"]);
    world.dial(0, 1);
    world.assert_reaches(0, &theirs);
    assert_eq!((world.alarms(0).len(), world.state(0).chain.firm_height() <= 3), (0, true));
    assert_eq!(world.bans, []);
}

#[test]
fn a_hard_checkpoint_leads_to_a_worse_rival_whether_its_height_is_pruned_or_only_the_fork() {
    for height in [6, 25] {
        let Rivalry { mut world, theirs, their_blocks, .. } = Rivalry::new(upgraded(1), 1, 10);
        world.set_checkpoint(0, &their_blocks[height - 1]);
        world.dial(0, 1);
        world.assert_reaches(0, &theirs);
        world.restart(0);
        assert!(world.follows(0, &theirs) && world.alarms(0).is_empty(), "{height}");
    }
}

#[test]
fn a_load_that_was_begun_moves_on_once_peers_no_longer_keep_its_state() {
    // At the first height that state is the newest pinned one but one, and at the second older.
    for (height, committing) in [(63, 46), (70, 61)] {
        let Rivalry { mut world, mut theirs, .. } = Rivalry::new(upgraded(1), 10, 1);
        world.alter(1, |message| {
            if let Message::Buckets(lists) = message {
                lists.clear();
            }
        });
        world.dial(0, 1);
        world.run(2);
        assert_eq!(world.state(0).join.view.target.unwrap().committing.height, 31);
        world.restart(0);
        world.nodes[1].tamper = None;
        world.add_blocks(1, &busy(&mut theirs, height - 40));
        world.dial(0, 1);
        world.assert_reaches(0, &theirs);
        assert_eq!(world.state(0).chain.history_from(), committing);
    }
}

#[test]
fn a_rival_that_keeps_sending_full_pages_of_headers_is_asked_ever_less() {
    let Rivalry { mut world, mut theirs, their_blocks, .. } = Rivalry::new(upgraded(1), 1, 10);
    let key = world.dial(1, 0);
    world.run(5);
    let mut taken = 0;
    for _ in 0..40 {
        let tip = theirs.propose(Body::default()).unwrap().header;
        theirs.earliest_slot = tip.slot + 1;
        let (id, known) = (tip.id(), their_blocks[39].header.clone());
        let announcement = Message::Tip(Some(Box::new(tip.clone())));
        world.alter(1, move |message| {
            if let Message::ProvenHeaders { headers, .. } = message {
                *headers = vec![known.clone(); MAX_ITEMS - 1];
                headers.push(tip.clone());
            }
        });
        world.send(1, key, announcement);
        world.tick();
        taken += usize::from(world.state(0).join.view.tree.tips().any(|tip| tip.block == id));
    }
    // 16 MB at first and 1 MB a second, at 2 MB a page.
    assert!((8..=17).contains(&taken), "{taken}");
}

#[test]
fn in_edition_1_such_a_rival_cannot_be_judged_and_the_node_says_so() {
    let Rivalry { mut world, ours, .. } = Rivalry::new(forge(parameters(5), 3), 10, 1);
    world.dial(0, 1);
    world.run(30);
    assert!(world.follows(0, &ours) && world.bans.is_empty());
    assert!(world.warning(0, "history_unavailable").unwrap().contains("below block 11"));
}

#[test]
fn a_rewind_below_history_syncs_anew() {
    let (mut old, mut new) = (upgraded(1), upgraded(1));
    let mut world = world(&old, 2, 1_002);
    advance_reference(&world, &mut old, 1);
    let blocks = aged(&world, &mut old, 40, 1);
    add_and_prune(&mut world, &blocks);
    world.bitcoin.clear();
    world.mine_empty(1_003);
    (0..2).for_each(|node| world.read_bitcoin(node));
    advance_reference(&world, &mut new, 1);
    world.add_blocks(1, &spaced(&mut new, 25, 10));
    world.dial(0, 1);
    world.run(20);
    assert!(world.follows(0, &old));
    assert_eq!(world.alarms(0), ["final_reference_lost"]);

    world.act(0, |state, _, now| state.rewind(now.slot).unwrap());
    world.assert_reaches(0, &new);
    world.restart(0);
    world.assert_indexes_like(0, 1);
    assert!(world.alarms(0).is_empty() && world.bans.is_empty());
}

#[test]
fn a_node_that_has_pruned_past_a_missed_upgrade_serves_none_of_its_fork_and_loads_the_true_chain() {
    let edition_1 = forge(parameters(5), 3);
    let Rivalry { mut world, ours, .. } = Rivalry::new(edition_1, 1, 10);
    let mut theirs = upgraded(6);
    let blocks = [busy(&mut theirs, 3), spaced(&mut theirs, 37, 10)].concat();
    let checkpoints = [naming(&blocks[5]), naming(&blocks[15])];
    world.nodes[0].network = theirs.network.with_checkpoints(&checkpoints).unwrap();
    world.nodes[1].network = theirs.network.clone();
    world.restart(0);
    world.wipe(1);
    world.add_blocks(1, &blocks);
    assert_eq!(world.alarms(0), ["checkpointed_history_pending"]);

    // Its blocks 16 and 31 have no commitments to prove.
    let (sent, key) = (world.record(0), world.dial(1, 0));
    world.send(1, key, Message::GetProvenHeaders { locator: Vec::new(), target: ours.tip.id });
    world.run(1);
    let served = sent.lock().iter().find_map(|message| match message {
        Message::ProvenHeaders { headers, .. } => Some(headers.len()),
        _ => None,
    });
    assert_eq!(served, Some(5));

    world.dial(0, 1);
    world.assert_reaches(0, &theirs);
}
