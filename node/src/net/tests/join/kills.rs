//! A kill before each write of a join, to whichever store it goes.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pulsar_consensus::synthetic::Forge;

use super::{HONEST, LIAR, one_chain, world};
use crate::fixtures::{busy, spaced, upgraded};
use crate::net::tests::world::World;
use crate::net::wire::Message;
use crate::store::{ON_ANY_WRITE, Table};

struct Killed;

/// Lets node 0 fetch the forge's chain from the honest peer, which writes nothing itself.
fn join(world: &mut World, forge: &Forge) {
    world.dial(0, HONEST);
    world.run_until(30, |world| {
        world.tip(0) == forge.tip.id && !world.state(0).view().needs_maintenance(false).unwrap()
    });
}

/// The same, but it dies after this many writes, and starts again. Returns whether it did die.
fn is_killed_in_join(world: &mut World, forge: &Forge, mut writes: usize) -> bool {
    ON_ANY_WRITE.set(Some(Box::new(move || {
        // Unlike an error, this gives the node no chance to tidy up.
        writes = writes.checked_sub(1).unwrap_or_else(|| resume_unwind(Box::new(Killed)));
    })));
    let outcome = catch_unwind(AssertUnwindSafe(|| join(world, forge)));
    ON_ANY_WRITE.set(None);
    let is_killed = match outcome {
        Err(panic) if !panic.is::<Killed>() => resume_unwind(panic),
        outcome => outcome.is_err(),
    };
    world.restart(0);
    is_killed
}

#[track_caller]
fn assert_has_one_store(world: &World, forge: &Forge) {
    assert!(world.follows(0, forge) && world.bans.is_empty());
    assert!(!world.state(0).join.view.has_staging);
    assert!(world.state(0).chain.open_staged().unwrap().is_none());
    assert_eq!(world.rows(0, Table::CheckedHeaders), []);
}

#[test]
fn a_join_resumes_where_it_was_killed() {
    let (forge, mut world) = one_chain();
    world.mine_empty(3);
    // For each kill, the headers, buckets and blocks that were fetched after it.
    let mut fetched = Vec::new();
    loop {
        world.wipe(0);
        let is_killed = is_killed_in_join(&mut world, &forge, fetched.len());
        let sent = world.record(HONEST);
        join(&mut world, &forge);
        assert_has_one_store(&world, &forge);
        world.assert_indexes_like(0, HONEST);
        assert_eq!(world.state(0).chain.history_from(), 61);
        assert_eq!(world.rows(0, Table::Bitcoin).len(), 3);
        fetched.push(sent.lock().iter().fold(
            [0; 3],
            |[headers, buckets, blocks], sent| match sent {
                Message::ProvenHeaders { headers: more, .. } => {
                    [headers + more.len(), buckets, blocks]
                }
                Message::Buckets(more) => [headers, buckets + more.len(), blocks],
                Message::Blocks(more) => [headers, buckets, blocks + more.len()],
                _ => [headers, buckets, blocks],
            },
        ));
        if !is_killed {
            break;
        }
    }
    assert!(fetched.is_sorted_by(|a, b| (0..3).all(|part| a[part] >= b[part])), "{fetched:?}");
    fetched.dedup();
    let [.., [0, buckets, 10], [0, 0, 10], [0, 0, 0]] = fetched[..] else { panic!("{fetched:?}") };
    assert!(buckets < fetched[0][1], "no kill came between two replies: {fetched:?}");
}

#[test]
fn a_node_that_is_killed_while_it_replaces_its_chain_has_all_of_one_or_all_of_the_other() {
    let (mut old, mut new) = (upgraded(1), upgraded(1));
    let (old_blocks, new_blocks) = (spaced(&mut old, 21, 10), busy(&mut new, 22));
    let mut world = world(&old, 3);
    world.add_blocks(LIAR, &old_blocks);
    world.add_blocks(HONEST, &new_blocks);
    let mut has_new = Vec::new();
    loop {
        world.wipe(0);
        let first = world.dial(0, LIAR);
        world.assert_reaches(0, &old);
        world.reset(first);
        world.run(1);
        let is_killed = is_killed_in_join(&mut world, &new, has_new.len());
        has_new.push(world.follows(0, &new));
        assert!(world.follows(0, &new) || world.follows(0, &old));
        join(&mut world, &new);
        assert_has_one_store(&world, &new);
        if !is_killed {
            break;
        }
    }
    assert!(has_new.is_sorted() && !has_new[10] && has_new[has_new.len() - 2], "{has_new:?}");
}
