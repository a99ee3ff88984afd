//! A power cut after each write of a deep switch.

use pulsar_consensus::{Block, BlockIndexEntry, StateView, StorageError};

use super::history::History;
use super::*;

/// The store holds a prefix of one of the histories, exactly as a node that synced it would.
fn assert_valid(env: &Env, histories: &[&History]) -> BlockIndexEntry {
    let mut forge = History::new(1).forge;
    let store = Store::open_in(env, Path::new("/chain"), &forge.network).unwrap();
    let store = store.snapshot();
    let tip = (store as &dyn StateView).tip().unwrap().link;
    let mut prefixes = histories.iter().filter_map(|h| h.blocks.get(..tip.height as usize));
    let blocks = prefixes.find(|blocks| blocks.last().is_none_or(|last| last.id() == tip.id));
    for block in blocks.unwrap() {
        forge.connect(Block::clone(block)).unwrap();
        assert_eq!(store.active(forge.tip.height).unwrap().entry, forge.tip);
    }
    let audit = Audit::of(&forge.network, store.scan(Table::State, &[], &[]).unwrap()).unwrap();
    assert_eq!(audit, Audit::of_memory(&forge.network, &forge.state).unwrap());
    tip
}

/// Restarts a node on `network` and does `work`, with the power cut after no write, after one, and
/// so on. Each time it is then started again, and must end as `check` says. Returns the tips that
/// the cuts left.
fn cut_everywhere(
    prepare: impl Fn() -> Node,
    network: &Network,
    work: impl Fn(&mut Chain, u64) -> Result<(), StorageError>,
    histories: &[&History],
    check: impl Fn(&Node),
) -> Vec<BlockIndexEntry> {
    let mut tips = Vec::new();
    loop {
        let Node { env, chain, now } = prepare();
        drop(chain);
        let run = |mut writes: usize| {
            let store = Store::open_in(&env, Path::new("/chain"), network).unwrap();
            store.snapshot().probe().on_write(move || {
                writes = writes.checked_sub(1).ok_or(StorageError("the power is cut".into()))?;
                Ok(())
            });
            let mut chain = Chain::open_with_steps(store, network.clone(), SMALL_STEP, now)?;
            work(&mut chain, now)?;
            while chain.has_rivals() {
                chain.validate_rivals(now)?;
            }
            Ok::<_, StorageError>(chain)
        };
        let has_finished = run(tips.len()).is_ok();
        tips.push(assert_valid(&env, histories));
        let chain = run(usize::MAX).unwrap();
        check(&Node { env, chain, now });
        if has_finished {
            return tips;
        }
    }
}

fn add(history: &History) -> impl Fn(&mut Chain, u64) -> Result<(), StorageError> {
    |chain, now| chain.add_blocks(history.blocks.clone(), now).map(drop)
}

/// How many different blocks of a history, short of its last, were left as the tip.
fn stops_within(history: &History, tips: &[BlockIndexEntry]) -> usize {
    let inner = history.blocks.iter().rev().skip(1);
    inner.filter(|block| tips.iter().any(|tip| tip.id == block.id())).count()
}

fn finality(node: &Node) -> (u64, u64) {
    (node.chain.final_height(), node.chain.firm_height())
}

#[test]
fn a_switch_to_the_pinned_history_survives_a_cut_at_every_step() {
    let (old, new) = (History::sparse(14), History::dense(15));
    let fresh = new.node();
    let check = |node: &Node| {
        node.assert_follows(&new.forge);
        node.assert_stores_the_chain_of(&fresh);
        assert_eq!(finality(node), finality(&fresh));
    };
    let tips = cut_everywhere(|| old.node(), &new.forge.network, add(&new), &[&old, &new], check);
    assert!(stops_within(&old, &tips) >= 3 && stops_within(&new, &tips) >= 3, "{tips:?}");
}

#[test]
fn a_hard_checkpoint_overrules_firm_blocks_across_a_cut_at_every_step() {
    let (old, new) = (History::sparse(16), History::new(16).grown(14));
    let prepare = || {
        let mut node = Node::with_steps(&old.forge, SMALL_STEP);
        node.witness(&old.blocks);
        assert!(node.chain.firm_height() > 0);
        node.now += 1_000;
        node
    };
    let check = |node: &Node| {
        node.assert_follows(&new.forge);
        assert_eq!(finality(node), (14 - MAX_REORG, 0));
    };
    let tips = cut_everywhere(prepare, &new.checkpointed(7), add(&new), &[&old, &new], check);
    assert!(stops_within(&old, &tips) >= 3, "{tips:?}");
}

#[test]
fn a_rival_that_turns_out_invalid_moves_neither_the_tip_nor_finality_at_any_step() {
    let (old, forged) = (History::sparse(16), History::dense(9).counterfeit().grown(6));
    let prepare = || {
        let mut node = Node::with_steps(&old.forge, SMALL_STEP);
        node.witness(&old.blocks);
        node.chain.tick(node.now).unwrap();
        node
    };
    let before = prepare();
    assert!(before.chain.firm_height() > 0);
    let check = |node: &Node| {
        node.assert_stores_the_chain_of(&before);
        assert_eq!((finality(node), node.chain.pin_conflict()), (finality(&before), false));
        assert!(!node.chain.holds(forged.blocks[9].id()).unwrap());
    };
    let tips = cut_everywhere(prepare, &old.forge.network, add(&forged), &[&old], check);
    assert!(tips.len() > 8 && tips.iter().all(|tip| *tip == old.forge.tip), "{tips:?}");
}

#[test]
fn a_rewind_survives_a_cut_at_every_step() {
    let mut history = History::dense(2);
    let (earlier, a) = (history.clone(), bitcoin_block("a", 0, &[]));
    history.forge.bitcoin = Some(BitcoinRef { height: START.height + 1, hash: a.hash });
    history.grow(15);
    let prepare = || {
        let mut node = earlier.node();
        node.mine(a.clone());
        node.add(&history.blocks);
        node.reorg_bitcoin(START, &[bitcoin_block("b", 0, &[])]);
        node
    };
    let rewind = |chain: &mut Chain, now| chain.rewind(now).map(drop);
    let check = |node: &Node| {
        node.assert_follows(&earlier.forge);
        assert_eq!((finality(node), node.chain.lost_reference()), ((0, 0), None));
    };
    let tips = cut_everywhere(prepare, &history.forge.network, rewind, &[&history], check);
    assert!(stops_within(&history, &tips) >= 4, "{tips:?}");
}
