//! Fetching chains from slow, faulty and lying peers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use pulsar_consensus::synthetic::{Forge, sign, user_key};
use pulsar_consensus::{
    Amount, Block, BlockId, Body, Checkpoint, Destination, Header, Lock, Output, Parameters,
    PublicKey, SealError, SealedBlock, SignatureCache, TransactionBody, Violation, decode, encode,
    tagged_hash,
};

use super::checks::naming;
use super::world::World;
use crate::fixtures::{COINS, coin, forge, parameters, pay, split};
use crate::net::protocol::Fault;
use crate::net::wire::{MAX_ITEMS, Malformed, Message};

/// Nodes that start long after every block of the test was made.
fn world(forge: &Forge, nodes: usize) -> World {
    World::new(&forge.network, nodes, forge.tip.slot + 100_000, 0)
}

/// Blocks with little trust.
fn sparse(forge: &mut Forge, count: u64) -> Vec<SealedBlock> {
    let next = |_| {
        forge.earliest_slot = forge.tip.slot + 20;
        forge.extend(Vec::new()).unwrap().block
    };
    (0..count).map(next).collect()
}

/// Headers that follow each other and that nobody signed.
fn invented(first: &Header, count: usize) -> Vec<Header> {
    let child = |h: &Header| {
        Some(Header { parent: h.id(), height: h.height + 1, slot: h.slot + 1, ..h.clone() })
    };
    std::iter::successors(Some(first.clone()), child).skip(1).take(count).collect()
}

#[test]
fn a_third_block_for_its_slot_is_imported_with_its_child_however_large_it_is() {
    let mut forge = forge(Parameters { block_size: 4_000_000, ..Parameters::regtest() }, 1);
    let network = forge.network.clone();
    let [first, second] = [0, 1].map(|index| {
        forge.clone().extend(vec![pay(&network, &coin(&network, index), 1_000).0]).unwrap().block
    });
    let keys = (0..15).map(|byte| PublicKey([byte; 32])).collect();
    let lock = Lock::Pay(Destination::Multisig { required: 1, keys });
    let large = |index| {
        let (outpoint, spent) = coin(&network, index);
        let outputs = vec![Output { value: Amount(1_000), lock: lock.clone() }; 1_990];
        sign(
            &network,
            TransactionBody::new(vec![outpoint], outputs, None),
            &[spent],
            &user_key(0),
            None,
        )
    };
    let third = forge.extend((0..4).map(large).collect()).unwrap().block;
    assert!(third.size() > 3_900_000 && third.header.slot == first.header.slot);
    let child = forge.extend(Vec::new()).unwrap().block;
    let mut world = world(&forge, 2);
    world.add_blocks(0, &[first, second]);
    world.add_blocks(1, &[third, child]);
    world.dial(0, 1);
    world.run_until(5, |world| world.tip(0) == forge.tip.id);
}

#[test]
fn bodies_come_from_several_peers_and_a_restart_resumes() {
    let mut forge = forge(Parameters::regtest(), 1);
    let blocks = forge.extend_by(300).unwrap();
    let mut world = world(&forge, 4);
    (1..4).for_each(|node| world.add_blocks(node, &blocks));
    world.latency = 300..310;
    (1..4).for_each(|node| _ = world.dial(0, node));
    world.run_until(10, |world| world.state(0).chain.tip().height > 0);
    let (chain, now) = (&world.state(0).chain, world.now(0));
    assert_eq!(
        world.protocol(0).sync_progress(&world.state(0).view(), now).unwrap().target_height,
        300
    );
    assert!(world.nodes[1..].iter().all(|node| node.served > 0));

    let height = chain.tip().height as usize;
    world.crash(0);
    world.start(0);
    world.nodes[1].served = 0;
    world.dial(0, 1);
    world.run_until(10, |world| world.tip(0) == forge.tip.id);
    assert_eq!(world.nodes[1].served, 300 - height);
    assert!(world.protocol(0).sync_progress(&world.state(0).view(), world.now(0)).is_none());
}

#[test]
fn a_stalling_peer_is_replaced_and_then_dropped() {
    let mut forge = forge(Parameters::regtest(), 1);
    let blocks = forge.extend_by(20).unwrap();
    let mut world = world(&forge, 3);
    (1..3).for_each(|node| world.add_blocks(node, &blocks));
    world.nodes[1].tamper = Some(Box::new(|m| (!matches!(m, Message::Blocks(_))).then_some(m)));
    let staller = world.dial(0, 1);
    world.run(1);
    world.dial(0, 2);
    world.run_until(20, |world| world.tip(0) == forge.tip.id);
    world.run_until(61, |world| !world.connections.contains_key(&staller));
    assert_eq!(world.bans, []);
}

#[test]
fn nodes_that_differ_by_more_than_a_batch_of_headers_converge() {
    let mut dense = forge(Parameters::regtest(), 1);
    let mut late = dense.clone();
    late.earliest_slot = late.tip.slot + 5_000;
    let chains =
        [&mut dense, &mut late].map(|forge| forge.extend_by(MAX_ITEMS as u64 + 50).unwrap());
    let mut world = world(&late, 2);
    (0..2).for_each(|node| world.add_blocks(node, &chains[node]));
    world.dial(0, 1);
    world.run_until(30, |world| world.tip(1) == dense.tip.id);
    world.run(5);
    assert_eq!((world.tip(0), world.nodes[0].served), (dense.tip.id, chains[0].len()));
    assert_eq!(world.bans, []);
}

#[test]
fn nodes_that_are_firm_on_different_chains_part_and_fall_quiet() {
    let mut forges = [(); 2].map(|()| forge(parameters(5), 1));
    forges[1].earliest_slot = forges[1].tip.slot + 25;
    let mut world = World::new(&forges[0].network, 2, forges[0].tip.slot, 0);
    for _ in 0..30 {
        for (node, forge) in forges.iter_mut().enumerate() {
            let blocks = forge.extend_by(1).unwrap();
            world.nodes[node].skew = (forge.tip.slot - forge.network.file().genesis_time) as i64;
            world.add_blocks(node, &blocks);
        }
    }
    world.nodes.iter_mut().for_each(|node| node.skew = 1_000);
    world.dial(0, 1);
    world.run(600);
    for (node, forge) in forges.iter().enumerate() {
        assert_eq!((world.tip(node), world.nodes[node].served), (forge.tip.id, 30));
    }
    assert_eq!((world.bans.len(), world.connections.len()), (0, 1));
}

#[test]
fn full_blocks_made_alone_reach_everyone_later() {
    let mut forge = forge(Parameters::regtest(), 1);
    let mut rest = coin(&forge.network, COINS);
    let fill = |_| {
        let (tx, first) = split(&forge.network, &rest, 23_000, 0);
        rest = first;
        forge.extend(vec![tx]).unwrap().block
    };
    let blocks: Vec<_> = (0..3).map(fill).collect();
    assert!(blocks.iter().all(|block| block.size() > 950_000));
    let mut world = world(&forge, 3);
    world.add_blocks(0, &blocks);
    world.run(300);
    world.dial(1, 2);
    world.dial(1, 0);
    world.run_until(10, |world| world.tip(2) == forge.tip.id);
}

#[test]
fn an_invalid_block_bans_its_sender_and_goes_no_further() {
    let mut forge = forge(Parameters::regtest(), 1);
    let (tx, _) = pay(&forge.network, &coin(&forge.network, 0), 0);
    let block =
        forge.propose(Body { transactions: vec![tx.clone(), tx], evidence: vec![] }).unwrap();
    let mut world = world(&forge, 3);
    let raw = encode(&block);
    world.nodes[0].tamper = Some(Box::new(move |message| match message {
        Message::Tip(_) => Some(Message::Tip(Some(Box::new(block.header.clone())))),
        Message::Blocks(_) => Some(Message::Blocks(vec![raw.clone()])),
        other => Some(other),
    }));
    world.dial(0, 1);
    world.dial(1, 2);
    world.run(5);
    assert!(matches!(world.bans[..], [(0, Fault::InvalidChain(Violation::MissingInput(_)))]));
    assert_eq!((world.nodes[1].served, world.tip(1)), (0, forge.tip.id));

    // The second time, announcing the block is enough for a ban.
    world.dial(0, 1);
    world.run(5);
    assert_eq!((world.bans.len(), world.nodes[0].served), (2, 1));
}

/// Two nodes, and an invalid block that neither can judge until it has read Bitcoin.
fn waiting_double_spend() -> (Forge, World, Block) {
    let mut forge = forge(Parameters::regtest(), 1);
    let mut world = world(&forge, 2);
    forge.bitcoin = Some(world.mine(&[]));
    let (tx, _) = pay(&forge.network, &coin(&forge.network, 0), 0);
    let body = Body { transactions: vec![tx.clone(), tx], evidence: vec![] };
    let block = forge.propose(body).unwrap();
    (forge, world, block)
}

#[test]
fn a_block_that_proves_invalid_later_bans_its_sender_whatever_it_names_by_then() {
    let (_, mut world, block) = waiting_double_spend();
    let (raw, id) = (encode(&block), block.header.id());
    world.nodes[1].tamper = Some(Box::new(move |message| match message {
        Message::Blocks(_) => Some(Message::Blocks(vec![raw.clone()])),
        other => Some(other),
    }));
    let key = world.dial(0, 1);
    world.send(1, key, Message::Tip(Some(Box::new(block.header))));
    world.run_until(5, |world| world.state(0).chain.holds(id).unwrap());
    world.send(1, key, Message::Tip(None));
    world.run(1);
    assert_eq!(world.bans, []);

    world.read_bitcoin(0);
    assert!(matches!(world.bans[..], [(1, Fault::InvalidChain(Violation::MissingInput(_)))]));
}

#[test]
fn a_peer_that_hangs_up_while_its_invalid_block_waits_for_the_writer_is_still_banned() {
    let (_, mut world, block) = waiting_double_spend();
    world.read_bitcoin(0);
    let raw = encode(&block);
    world.nodes[1].tamper = Some(Box::new(move |message| match message {
        Message::Blocks(_) => Some(Message::Blocks(vec![raw.clone()])),
        other => Some(other),
    }));
    world.nodes[0].busy_until = world.millis + 5_000;
    let key = world.dial(0, 1);
    world.send(1, key, Message::Tip(Some(Box::new(block.header))));
    world.run(2);
    world.reset(key);
    assert!(world.bans.is_empty() && world.protocol(0).may_ban(key));

    world.run(4);
    assert!(matches!(world.bans[..], [(1, Fault::InvalidChain(Violation::MissingInput(_)))]));
}

#[test]
fn a_block_that_proves_invalid_later_bans_its_sender_though_it_sent_another_and_hung_up() {
    let (mut forge, mut world, invalid) = waiting_double_spend();
    forge.earliest_slot = invalid.header.slot + 1;
    let harmless = forge.propose(Body::default()).unwrap();
    let key = world.dial(0, 1);
    for block in [invalid, harmless] {
        let (raw, id) = (encode(&block), block.header.id());
        world.nodes[1].tamper = Some(Box::new(move |message| match message {
            Message::Blocks(_) => Some(Message::Blocks(vec![raw.clone()])),
            other => Some(other),
        }));
        world.send(1, key, Message::Tip(Some(Box::new(block.header))));
        world.run_until(5, |world| world.state(0).chain.holds(id).unwrap());
    }
    world.reset(key);
    assert!(world.bans.is_empty() && world.protocol(0).may_ban(key));

    world.read_bitcoin(0);
    assert!(matches!(world.bans[..], [(1, Fault::InvalidChain(Violation::MissingInput(_)))]));
    assert!(!world.protocol(0).may_ban(key));
}

#[test]
fn a_block_altered_in_transit_is_fetched_from_another_peer() {
    let mut forge = forge(Parameters::regtest(), 1);
    let block =
        forge.extend(vec![pay(&forge.network, &coin(&forge.network, 0), 0).0]).unwrap().block;
    let mut world = world(&forge, 3);
    (1..3).for_each(|node| world.add_blocks(node, std::slice::from_ref(&block)));
    world.nodes[1].tamper = Some(Box::new(|message| match message {
        Message::Blocks(raw) => {
            let header = decode::<Block>(&raw[0]).unwrap().header;
            Some(Message::Blocks(vec![encode(&Block { header, body: Body::default() })]))
        }
        other => Some(other),
    }));
    world.dial(0, 1);
    world.run(2);
    assert_eq!(world.bans, [(1, Fault::Malformed(Malformed::Seal(SealError::TransactionRoot)))]);
    world.dial(0, 2);
    world.run_until(2, |world| world.tip(0) == block.id());
}

#[test]
fn replies_without_requests_and_overlong_lists_are_banned() {
    let forge = forge(Parameters::regtest(), 1);
    let mut world = world(&forge, 2);
    for (message, fault) in [
        (Message::Headers(vec![]), Fault::Unasked),
        (Message::Blocks(vec![]), Fault::Unasked),
        (Message::Located(vec![]), Fault::Unasked),
        (Message::GetItems(Default::default()), Fault::Unasked),
        (Message::Items { transactions: vec![], evidence: vec![] }, Fault::Unasked),
        (
            Message::GetBlocks(vec![BlockId::ZERO; MAX_ITEMS + 1]),
            Fault::Malformed(Malformed::TooLong),
        ),
    ] {
        let key = world.dial(0, 1);
        world.send(0, key, message);
        world.run(1);
        assert_eq!(std::mem::take(&mut world.bans), [(0, fault)]);
    }
}

#[test]
fn invented_headers_neither_silence_a_pool_nor_hold_up_sync() {
    let mut forge = forge(Parameters::regtest(), 1);
    let blocks = forge.extend_by(3).unwrap();
    let mut world = world(&forge, 3);
    world.add_blocks(0, &blocks[..1]);
    world.add_blocks(2, &blocks);
    let headers = invented(&blocks[0].header, 500);
    world.nodes[1].tamper = Some(Box::new(move |message| match message {
        Message::Tip(_) => Some(Message::Tip(headers.last().cloned().map(Box::new))),
        Message::Headers(_) => Some(Message::Headers(headers.clone())),
        _ => None,
    }));
    let liar = world.dial(1, 0);
    for _ in 0..20 {
        world.run(1);
        let now = world.now(0);
        assert_eq!(world.protocol(0).sync_progress(&world.state(0).view(), now), None);
    }
    assert_eq!(world.protocol(0).peer(liar).unwrap().height(), 501);
    world.dial(0, 2);
    world.run_until(2, |world| world.tip(0) == forge.tip.id);
    assert!(world.protocol(0).sync_progress(&world.state(0).view(), world.now(0)).is_none());
}

/// Has node 1 announce a tip far beyond `blocks`, and deliver nothing beyond them.
fn claim_more(world: &mut World, blocks: &[SealedBlock]) {
    world.add_blocks(1, blocks);
    let claim = invented(&blocks.last().unwrap().header, 50);
    world.nodes[1].tamper = Some(Box::new(move |message| match message {
        Message::Tip(_) => Some(Message::Tip(claim.last().cloned().map(Box::new))),
        Message::Headers(_) => None,
        other => Some(other),
    }));
}

fn target_height(world: &World) -> Option<u64> {
    let now = world.now(0);
    world
        .protocol(0)
        .sync_progress(&world.state(0).view(), now)
        .map(|progress| progress.target_height)
}

#[test]
fn a_dialled_peer_that_never_delivers_neither_puts_the_node_behind_nor_sets_its_target() {
    let mut forge = forge(Parameters::regtest(), 1);
    let blocks = forge.extend_by(100).unwrap();
    let mut world = world(&forge, 3);
    claim_more(&mut world, &blocks);
    let liar = world.dial(0, 1);
    for _ in 0..30 {
        world.run(1);
        assert_eq!(target_height(&world), None);
    }
    assert_eq!(world.protocol(0).peer(liar).unwrap().height(), 150);

    world.add_blocks(2, &blocks);
    world.latency = 300..310;
    world.dial(0, 2);
    world.run_until(10, |world| world.state(0).chain.tip().height > 0);
    assert_eq!(target_height(&world), Some(100));
    world.run_until(10, |world| world.tip(0) == forge.tip.id);
    assert_eq!(target_height(&world), None);
}

#[test]
fn a_sync_lasts_over_a_slow_link_and_a_busy_node_but_not_over_a_stall() {
    let mut forge = forge(Parameters::regtest(), 1);
    let (large, _) = split(&forge.network, &coin(&forge.network, COINS), 23_000, 0);
    let mut blocks = vec![forge.extend(vec![large]).unwrap().block];
    blocks.extend(forge.extend_by(60).unwrap());
    let mut world = world(&forge, 2);
    world.add_blocks(1, &blocks);
    let mut replies = 0;
    world.nodes[1].tamper = Some(Box::new(move |message| {
        replies += usize::from(matches!(message, Message::Blocks(_)));
        (replies < 2).then_some(message)
    }));
    world.dial(0, 1);
    world.run_until(5, |world| world.state(0).chain.tip().height > 0);
    // The node spends a long time on one step, and then the entry is silent.
    world.millis += 15_000;
    world.run(15);
    assert_eq!(target_height(&world), Some(61));
    world.run(15);
    assert_eq!((target_height(&world), world.connections.len()), (None, 1));
}

#[test]
fn a_peer_that_keeps_changing_its_story_is_asked_ever_less() {
    let mut forge = forge(Parameters::regtest(), 1);
    let first = forge.extend_by(1).unwrap();
    let mut world = world(&forge, 2);
    world.add_blocks(0, &first);
    let (asked, header) = (Arc::new(AtomicUsize::new(0)), first[0].header.clone());
    let count = Arc::clone(&asked);
    // They follow no block that the victim has.
    let headers = invented(&header, MAX_ITEMS + 1).split_off(1);
    world.nodes[1].tamper = Some(Box::new(move |message| match message {
        Message::Headers(_) => {
            count.fetch_add(1, Ordering::Relaxed);
            Some(Message::Headers(headers.clone()))
        }
        Message::Tip(Some(_)) => Some(message),
        _ => None,
    }));
    let key = world.dial(1, 0);
    for height in 10..50 {
        world.send(
            1,
            key,
            Message::Tip(Some(Box::new(Header {
                height,
                parent: BlockId::ZERO,
                ..header.clone()
            }))),
        );
        world.tick();
    }
    // 16 MB at first and 1 MB a second, at 2 MB a reply.
    assert!((8..=14).contains(&asked.load(Ordering::Relaxed)), "{asked:?}");
}

#[test]
fn a_peer_that_keeps_withholding_what_it_announces_is_banned() {
    let mut forge = forge(Parameters::regtest(), 1);
    let blocks = forge.extend_by(12).unwrap();
    let mut world = world(&forge, 2);
    world.nodes[1].tamper = Some(Box::new(|m| {
        Some(if matches!(m, Message::Blocks(_)) { Message::Blocks(vec![]) } else { m })
    }));
    let key = world.dial(0, 1);
    world.add_blocks(1, &blocks[..1]);
    world.tick();
    assert_eq!(world.protocol(0).peer(key).unwrap().penalty(), 10);
    for block in blocks[1..].chunks(1) {
        world.add_blocks(1, block);
        world.run(1);
    }
    assert_eq!(world.bans, [(1, Fault::Withheld)]);
}

#[test]
fn early_blocks_are_fetched_when_their_slot_comes() {
    let mut forge = forge(Parameters::regtest(), 1);
    let mut world = World::new(&forge.network, 2, forge.tip.slot, 0);
    forge.earliest_slot = forge.tip.slot + 3_000;
    world.nodes[1].skew = 4_000;
    world.add_blocks(1, &forge.extend_by(3).unwrap());
    let key = world.dial(0, 1);
    world.run(600);
    assert_eq!((world.nodes[1].served, world.protocol(0).peer(key).unwrap().penalty()), (0, 0));
    world.nodes[0].skew = 4_000;
    world.run_until(1, |world| world.tip(0) == forge.tip.id);
}

#[test]
fn blocks_that_wait_for_bitcoin_are_fetched_again_when_it_comes() {
    let mut forge = forge(Parameters::regtest(), 1);
    let mut world = world(&forge, 2);
    forge.bitcoin = Some(world.mine(&[]));
    world.read_bitcoin(1);
    world.add_blocks(1, &forge.extend_by(100).unwrap());
    let key = world.dial(0, 1);
    world.run(600);
    assert_eq!(world.state(0).chain.tip().height, 0);
    assert!(world.nodes[1].served < 600, "{}", world.nodes[1].served);
    assert_eq!(world.protocol(0).peer(key).unwrap().penalty(), 0);
    world.read_bitcoin(0);
    world.run_until(1, |world| world.tip(0) == forge.tip.id);
}

#[test]
fn a_new_node_leaves_a_denser_forgery_for_the_chain_that_bitcoin_names() {
    let mut honest = forge(parameters(5), 1);
    let forged = honest.clone().extend_by(60).unwrap();
    let blocks = sparse(&mut honest, 40);
    let mut world = world(&honest, 3);
    world.add_blocks(1, &forged);
    world.add_blocks(2, &blocks);
    world.mine(&[naming(&blocks[30])]);
    world.read_bitcoin(0);
    world.dial(0, 1);
    world.run_until(5, |world| world.tip(0) == forged[59].id());
    world.dial(0, 2);
    world.run_until(5, |world| world.tip(0) == honest.tip.id);
    assert_eq!(world.bans, []);
}

#[test]
fn a_forger_cannot_bar_the_true_history_by_signing_all_its_slots_twice() {
    let mut honest = forge(parameters(50), 1);
    let forgery = |index| {
        let mut forge = honest.clone();
        let first = forge.extend(vec![pay(&forge.network, &coin(&forge.network, index), 0).0]);
        [vec![first.unwrap().block], forge.extend_by(70).unwrap()].concat()
    };
    let forgeries = [0, 1].map(forgery);
    let blocks = honest.extend_by(90).unwrap();
    assert_eq!(blocks[70].header.slot, forgeries[0][70].header.slot);
    let mut world = world(&honest, 2);
    forgeries.iter().for_each(|forged| world.add_blocks(0, forged));
    world.add_blocks(1, &blocks);
    world.mine(&[naming(&blocks[89])]);
    world.read_bitcoin(0);
    world.dial(0, 1);
    world.run_until(5, |world| world.tip(0) == honest.tip.id);
}

#[test]
fn a_flood_of_branches_cannot_push_out_the_history_that_an_outbound_peer_sent() {
    let mut honest = forge(parameters(50), 1);
    let mut flooder = honest.clone();
    let forged = honest.clone().extend_by(30).unwrap();
    let blocks = sparse(&mut honest, 10);
    flooder.earliest_slot = honest.tip.slot + 1;
    let rival = |_| {
        let block = flooder.clone().extend(Vec::new()).unwrap().block;
        flooder.earliest_slot = block.header.slot + 1;
        block
    };
    let flood: Vec<_> = (0..200).map(rival).collect();
    let mut world = world(&honest, 2);
    world.add_blocks(0, &forged);
    world.add_blocks(1, &blocks);
    world.dial(0, 1);
    world.run_until(5, |world| world.state(0).chain.holds(honest.tip.id).unwrap());

    flood.chunks(1).for_each(|block| world.add_blocks(0, block));
    let chain = &world.state(0).chain;
    assert_eq!(chain.side_blocks().len(), 10 + 127);
    assert!(chain.holds(honest.tip.id).unwrap());
}

#[test]
fn a_named_block_is_found_on_a_side_branch_among_junk() {
    let mut best = forge(Parameters::regtest(), 1);
    let stale = sparse(&mut best.clone(), 3);
    let mut world = world(&best, 2);
    world.add_blocks(1, &stale);
    world.add_blocks(1, &best.extend_by(30).unwrap());
    let junk =
        (0..10_000).map(|n| Checkpoint { height: n, block: BlockId(tagged_hash("junk", &n).0) });
    world.mine(&junk.chain([naming(&stale[2])]).collect::<Vec<_>>());
    world.read_bitcoin(0);
    world.dial(0, 1);
    world.run_until(5, |world| world.state(0).chain.holds(stale[2].id()).unwrap());
    assert_eq!((world.tip(0), world.nodes[1].served), (best.tip.id, 33));
}

#[test]
fn a_third_block_for_a_slot_is_fetched_only_when_something_builds_on_it() {
    let base = forge(Parameters::regtest(), 2);
    let version = |index| {
        let mut forge = base.clone();
        let tx = pay(&base.network, &coin(&base.network, index), 0).0;
        (forge.extend(vec![tx]).unwrap().block, forge)
    };
    let [(first, _), (second, _), (third, mut forge)] = [0, 1, 2].map(version);
    let mut world = world(&base, 2);
    world.add_blocks(0, &[first, second]);
    world.add_blocks(1, &[third]);
    world.dial(0, 1);
    world.run(60);
    assert_eq!(world.nodes[1].served, 0);

    let child = forge.propose(Body::default()).unwrap();
    let child = SealedBlock::new(child, &base.network, &SignatureCache::default()).unwrap();
    world.add_blocks(1, std::slice::from_ref(&child));
    world.run_until(2, |world| world.tip(0) == child.id());
}
