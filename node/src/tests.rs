//! Readers, peers and pools beside a writer that is held at a known point. Nothing here is timed: a
//! call that waited for the held writer would never return.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use futures::future::BoxFuture;
use pulsar_consensus::synthetic::{Forge, seed};
use pulsar_consensus::{Audit, BitcoinRef, BlockId, Key, LeaderElection, StorageError, encode};
use pulsar_host::{Clock, ClockSetting};
use pulsar_proto::v1::{self, node_server::Node as _, producer_server};
use tempfile::TempDir;
use tokio::sync::{mpsc::UnboundedSender, watch};
use tokio_stream::StreamExt;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Request};

use crate::chain::tests::history::History;
use crate::chain::{ChainView, Feed};
use crate::fixtures::{START, coin, pay};
use crate::handle::{NodeHandle, Priority};
use crate::notices::STUCK_AFTER;
use crate::producer::task::{MAX_DELAY, ProducerTask};
use crate::rpc::Api;
use crate::state::{NodeState, NodeView};
use crate::store::{Batch, Table};
use crate::writer::Unavailable;
use crate::{KeyStore, NodeConfig, net};

/// Turns a call that would never return into a failure.
async fn in_time<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(300), work).await.expect("it waited for the writer")
}

/// A running node with small steps and the keys of pool 0, whose slots the test starts itself.
struct Running {
    dir: TempDir,
    api: Api,
    stop: CancellationToken,
    close: BoxFuture<'static, Result<(), StorageError>>,
}

/// The writer stays where it was stopped until this is dropped.
type Held = mpsc::Sender<()>;

/// Stops the writer before the `count`th write from now on, and then sends what releases it.
fn hold_at_write(chain: &ChainView, mut count: isize, held: UnboundedSender<Held>) {
    chain.store().probe().on_write(move || {
        count -= 1;
        if count == 0 {
            let (release, released) = mpsc::channel();
            held.send(release).ok();
            released.recv().ok();
        }
        Ok(())
    });
}

impl Running {
    fn start(history: &History) -> Self {
        let (dir, stop) = (tempfile::tempdir().unwrap(), CancellationToken::new());
        let (state, now) = history.node_state(1_000_000);
        let (keys, pool) = (KeyStore::new(dir.path()), &History::new(1).forge.producers[0]);
        keys.add_vrf_key(&seed("vrf", 0)).unwrap();
        keys.add_kes_key(pool.kes.clone()).unwrap();
        keys.install(&history.forge.network, pool.pool, &pool.certificate).unwrap();

        let clock = dir.path().join("clock");
        ClockSetting::Frozen(now).write(&clock).unwrap();
        let (node, close) = NodeHandle::start(state, Clock::Regtest(clock), stop.clone());
        let producer = ProducerTask::new(Arc::clone(&node), keys).unwrap();
        let api = Api { node, producer, server_warnings: watch::channel(Vec::new()).1 };
        Self { dir, api, stop, close: Box::pin(close) }
    }

    fn set_time(&self, time: u64) {
        ClockSetting::Frozen(time).write(&self.dir.path().join("clock")).unwrap();
    }

    /// Starts the peer layer, and returns its address.
    async fn connect(&self, peers: Vec<String>) -> String {
        let config = NodeConfig {
            listen: vec!["/ip4/127.0.0.1/tcp/0".into()],
            peers,
            ..NodeConfig::default()
        };
        let (node, dir, stop) =
            (Arc::clone(&self.api.node), self.dir.path().to_owned(), self.stop.clone());
        tokio::spawn(async move { net::run(node, &dir, &config, stop).await.unwrap() });
        loop {
            if let Some(address) = self.api.node.report.lock().peers.own_addresses.first() {
                return address.clone();
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    fn view(&self) -> Arc<NodeView> {
        self.api.node.subscribe().borrow().clone().unwrap()
    }

    async fn status(&self) -> v1::NodeStatus {
        in_time(self.api.get_status(Request::new(v1::GetNodeStatusRequest {})))
            .await
            .unwrap()
            .into_inner()
    }

    async fn tip(&self) -> v1::Header {
        self.status().await.tip.unwrap()
    }

    async fn wait_for_tip(&self, id: BlockId) {
        let mut published = self.api.node.subscribe();
        let reached = published.wait_for(|view| view.as_ref().unwrap().chain.tip().id == id);
        in_time(reached).await.unwrap();
    }

    /// Sets the clock to a slot, and returns once that slot's work is queued.
    async fn start_slot(&self, slot: u64) -> BoxFuture<'static, Result<(), Unavailable>> {
        self.set_time(slot);
        Box::pin(in_time(Arc::clone(&self.api.producer).start_slot(slot, true)).await)
    }

    /// Holds the writer at the start of a change.
    async fn hold_before(&self, change: fn(&mut NodeState)) -> Held {
        let (release, released) = mpsc::channel();
        let (started, has_started) = tokio::sync::oneshot::channel();
        drop(self.api.node.write(Priority::Normal, move |node, _| {
            started.send(()).ok();
            released.recv().ok();
            change(node);
            Ok(())
        }));
        has_started.await.unwrap();
        release
    }

    /// Gives it a better history, and holds its writer after some steps of the switch are written.
    async fn hold_within_switch(&self, better: &History) -> Held {
        let (node, blocks) = (Arc::clone(&self.api.node), better.blocks.clone());
        node.write(Priority::Normal, |node, now| node.add_blocks(blocks, now)).await.unwrap();
        let (held, mut holds) = tokio::sync::mpsc::unbounded_channel();
        tokio::spawn(async move {
            let step = move |node: &mut NodeState, now| {
                // A step of the validation writes at most four times, unless it ends in the switch.
                hold_at_write(&node.chain, 6, held);
                node.validate_rivals(now).map(|()| node.chain.has_rivals())
            };
            while node.write(Priority::Normal, step.clone()).await.unwrap() {}
        });
        in_time(holds.recv()).await.unwrap()
    }

    /// The API, a stream and a new peer all get this history, whole.
    async fn assert_serves(&self, history: &History, address: String) {
        let (api, tip) = (&self.api, history.forge.tip);
        assert_eq!(self.tip().await.id, tip.id.to_string());
        let block =
            in_time(api.get_block(Request::new(Default::default()))).await.unwrap().into_inner();
        assert!(block.active && block.header.unwrap().id == tip.id.to_string());
        let txid = block.txids[0].clone();
        let found =
            in_time(api.get_transaction(Request::new(v1::GetTransactionRequest { txid }))).await;
        assert_eq!(found.unwrap().into_inner().block.unwrap().height, tip.height);
        let audit =
            in_time(api.audit(Request::new(v1::AuditRequest {}))).await.unwrap().into_inner();
        assert_eq!(audit.state_digest, audit_of(&history.forge).digest.to_string());

        let events = api.watch_chain(Request::new(Default::default())).await.unwrap().into_inner();
        let events: Vec<_> = in_time(events.take(history.blocks.len() + 1).collect()).await;
        let Some(v1::chain_event::Event::Connected(last)) =
            &events[tip.height as usize].as_ref().unwrap().event
        else {
            panic!("the stream did not reach the tip");
        };
        assert_eq!(last.txids, block.txids);

        let peer = Running::start(&History::new(1));
        peer.connect(vec![address]).await;
        peer.wait_for_tip(tip.id).await;
        peer.stop.cancel();
    }
}

fn audit_of(forge: &Forge) -> Audit {
    Audit::of_memory(&forge.network, &forge.state).unwrap()
}

/// The first slot from `from` on that pool 0 leads on top of a history.
fn won_slot(history: &History, from: u64) -> u64 {
    let (forge, pool) = (&history.forge, &history.forge.producers[0]);
    let election = LeaderElection::new(&forge.network, &forge.state, pool.pool).unwrap().unwrap();
    election.winning_slots(&pool.vrf, from..u64::MAX).next().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_and_peers_are_served_the_old_chain_in_the_middle_of_a_switch() {
    let (old, new) = (History::sparse(20), History::dense(25));
    let node = Running::start(&old);
    let address = node.connect(Vec::new()).await;
    let held = node.hold_within_switch(&new).await;
    node.assert_serves(&old, address.clone()).await;
    drop(held);
    node.wait_for_tip(new.forge.tip.id).await;
    node.assert_serves(&new, address).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_and_peers_are_served_in_the_middle_of_an_import() {
    let short = History::dense(5);
    let long = short.clone().grown(5);
    let (source, node) = (Running::start(&long), Running::start(&short));
    let (held, mut holds) = tokio::sync::mpsc::unbounded_channel();
    hold_at_write(&node.view().chain, 1, held);
    let address = node.connect(vec![source.connect(Vec::new()).await]).await;
    let held = in_time(holds.recv()).await.unwrap();
    node.assert_serves(&short, address).await;
    drop(held);
    node.wait_for_tip(long.forge.tip.id).await;
}

/// The tip, the state, the indexes and the mempool of a view all belong to one chain.
fn assert_consistent(view: &NodeView, audits: &HashMap<BlockId, Audit>) {
    let (chain, tip, store) = (&view.chain, view.chain.tip(), view.chain.store());
    let audit = Audit::of(chain.network(), store.scan(Table::State, &[], &[]).unwrap()).unwrap();
    assert_eq!(audit, audits[&tip.id]);
    assert_eq!(store.active(tip.height).unwrap().entry, tip);
    assert!(store.active(tip.next_height()).is_err());
    let indexed = store.scan(Table::Transactions, &[], &[]).unwrap().count();
    assert_eq!(indexed as u64, 2 * tip.height);
    for tx in store.block(&tip).unwrap().body.transactions {
        assert_eq!(store.spend(tx.body.inputs[0]).unwrap(), Some((tx.id(), tip.height)));
    }
    for entry in view.mempool.arrivals_from(0) {
        assert!(entry.tx.body.inputs.iter().all(|input| store.spend(*input) == Ok(None)));
    }
    for (side, _) in chain.side_blocks() {
        assert_eq!(store.height_of(side.id), Ok(None));
        assert_eq!(store.header(&side).unwrap().id(), side.id);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_see_one_consistent_tip_through_reorgs() {
    let mut best = History::sparse(1);
    let node = Running::start(&best);
    let mut audits = HashMap::from([(best.forge.tip.id, audit_of(&best.forge))]);
    let mut branches = Vec::new();
    for _ in 0..6 {
        let mut stale = History { gap: 40, ..best.clone() };
        for (history, length) in [(&mut stale, 4), (&mut best, 5)] {
            for _ in 0..length {
                history.grow(1);
                audits.insert(history.forge.tip.id, audit_of(&history.forge));
            }
            branches.push(history.blocks[history.blocks.len() - length..].to_vec());
        }
    }
    let (audits, handle) = (Arc::new(audits), &node.api.node);
    let readers = [(); 2].map(|()| {
        let (handle, audits, stop) = (Arc::clone(handle), Arc::clone(&audits), node.stop.clone());
        tokio::spawn(async move {
            while !stop.is_cancelled() {
                let audits = Arc::clone(&audits);
                let check = move |view: &NodeView| {
                    assert_consistent(view, &audits);
                    Ok(())
                };
                handle.read(check).await.unwrap();
            }
        })
    });

    let mut kept = Vec::new();
    for (index, blocks) in branches.into_iter().enumerate() {
        let (last, pending) = (blocks.last().unwrap().id(), blocks[0].body.transactions.clone());
        handle.write(Priority::Normal, |node, _| node.submit(pending)).await.unwrap();
        handle.write(Priority::Normal, |node, now| node.add_blocks(blocks, now)).await.unwrap();
        loop {
            let view = node.view();
            kept.push(Arc::clone(&view));
            if !view.chain.has_rivals() {
                assert_eq!(view.chain.tip().id, last, "branch {index}");
                break;
            }
            handle.write(Priority::Normal, NodeState::validate_rivals).await.unwrap();
        }
    }
    node.stop.cancel();
    for reader in readers {
        reader.await.unwrap();
    }
    // Each of these was published before later reorgs, which must not show in it.
    kept.iter().for_each(|view| assert_consistent(view, &audits));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_won_slot_goes_ahead_of_queued_work() {
    let history = History::dense(2);
    let (node, slot) = (Running::start(&history), won_slot(&history, history.forge.tip.slot + 1));
    let release = node.hold_before(|_| ()).await;
    let queued = node.api.node.write(Priority::Normal, |node, _| Ok(node.chain.tip()));
    let slot_done = node.start_slot(slot).await;
    drop(release);
    let ((), seen) = tokio::try_join!(slot_done, queued).unwrap();
    assert_eq!((seen.height, seen.slot), (3, slot));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_that_passes_during_a_switch_gets_one_block_on_the_new_chain() {
    let (old, new) = (History::sparse(20), History::dense(25));
    let node = Running::start(&old);
    let too_old = won_slot(&new, old.forge.tip.slot.max(new.forge.tip.slot) + 1);
    let slot = won_slot(&new, too_old + MAX_DELAY);
    node.set_time(too_old);
    let held = node.hold_within_switch(&new).await;
    let mut waiting = Vec::new();
    // The clock steps back once, so that the second slot comes twice.
    for slot in [too_old, slot, slot] {
        waiting.push(node.start_slot(slot).await);
    }
    node.set_time(slot + 5);
    drop(held);
    futures::future::try_join_all(waiting).await.unwrap();

    let look = |view: &NodeView| Ok((view.chain.tip(), view.chain.side_blocks().len()));
    let (tip, side_blocks) = node.api.node.read(look).await.unwrap();
    assert_eq!((tip.parent, tip.slot, side_blocks), (new.forge.tip.id, slot, old.blocks.len()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_is_read_once_it_has_returned_and_a_failed_one_stops_every_read() {
    let history = History::dense(1);
    let (node, network) = (Running::start(&history), &history.forge.network);
    let submit = |index| {
        let raw = encode(&pay(network, &coin(network, index), 1_000).0);
        node.api.submit_transaction(Request::new(v1::SubmitTransactionRequest { raw }))
    };
    for count in 1..=20 {
        submit(100 + count as usize).await.unwrap();
        assert_eq!(node.status().await.mempool_transactions, count);
    }

    let full = StorageError("the disk is full".into());
    let error = full.clone();
    node.view().chain.store().probe().on_write(move || Err(error.clone()));
    let write = submit(150).await.unwrap_err();
    let read = node.api.get_status(Request::new(v1::GetNodeStatusRequest {})).await.unwrap_err();
    for refusal in [write, read, submit(151).await.unwrap_err()] {
        assert_eq!((refusal.code(), refusal.message()), (Code::Unavailable, &*full.to_string()));
    }
    in_time(node.stop.cancelled()).await;
    assert_eq!(node.close.await, Err(full));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_stream_does_not_keep_the_store_open() {
    let node = Running::start(&History::dense(5));
    let mut events =
        node.api.watch_chain(Request::new(Default::default())).await.unwrap().into_inner();
    events.next().await.unwrap().unwrap();
    // Closing returns only once every snapshot has been dropped.
    in_time(node.close).await.unwrap();
    let rest: Vec<_> = in_time(events.collect()).await;
    assert_eq!(rest.last().unwrap().as_ref().unwrap_err().code(), Code::Unavailable);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_is_not_lost_to_a_pause_that_has_ended_by_its_turn() {
    let history = History::dense(2);
    let (node, mut ahead) = (Running::start(&history), history.clone());
    ahead.forge.bitcoin = Some(BitcoinRef { height: START.height + 5, ..START });
    let waiting = ahead.grow(1).to_vec();
    node.api.node.write(Priority::Normal, |node, now| node.add_blocks(waiting, now)).await.unwrap();
    let slot = won_slot(&history, ahead.forge.tip.slot + 1);
    assert!(!node.view().chain.has_old_tip(slot));
    // The view shows a better chain that waits for Bitcoin, and the report a sync that has ended.
    node.api.node.report.lock().sync = Some(v1::SyncProgress::default());
    let held = node.hold_before(|node| node.set_feed(Feed::Synced)).await;
    let done = node.start_slot(slot).await;
    drop(held);
    done.await.unwrap();
    assert_eq!(node.view().chain.tip().slot, slot);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiting_slot_keeps_its_key_and_no_key_follows_a_clock_that_was_set_back() {
    let history = History::dense(2);
    let (node, network) = (Running::start(&history), &history.forge.network);
    let next_period = network.kes_period_start(1);
    let slot = won_slot(&history, next_period - MAX_DELAY);
    assert!(slot < next_period);
    let held = node.hold_before(|_| ()).await;
    let mut waiting = Vec::new();
    for slot in [network.kes_period_start(9), slot, next_period] {
        waiting.push(node.start_slot(slot).await);
    }
    drop(held);
    futures::future::try_join_all(waiting).await.unwrap();
    assert_eq!(node.view().chain.active_at(3).unwrap().unwrap().slot, slot);
    let key = history.forge.producers[0].certificate.grant.kes_key;
    assert_eq!(KeyStore::new(node.dir.path()).kes_key(key).unwrap().key.period(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stored_block_that_cannot_be_read_for_a_peer_stops_the_node() {
    let node = Running::start(&History::dense(3));
    let lose_block = |node: &mut NodeState, _| {
        let mut batch = Batch::default();
        batch.delete_block(&node.chain.store().active(1)?.entry);
        node.chain.update_store(|store| store.write(batch))
    };
    node.api.node.write(Priority::Normal, lose_block).await.unwrap();
    let peer = Running::start(&History::new(1));
    peer.connect(vec![node.connect(Vec::new()).await]).await;
    in_time(node.stop.cancelled()).await;
    assert!(node.close.await.unwrap_err().to_string().contains("is missing"));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_status_waits_while_the_producer_builds_a_block_or_syncs_its_keys() {
    let history = History::dense(2);
    let (node, slot) = (Running::start(&history), won_slot(&history, history.forge.tip.slot + 1));
    let last_signed_slot = async || {
        let request = Request::new(v1::GetProducerStatusRequest {});
        let status = in_time(producer_server::Producer::get_status(&node.api, request)).await;
        status.unwrap().into_inner().pools[0].last_signed_slot
    };
    let (release, released) = mpsc::channel::<()>();
    let (started, has_started) = tokio::sync::oneshot::channel();
    let producer = Arc::clone(&node.api.producer);
    tokio::spawn(async move {
        let hold = move |_: &mut _, _| {
            started.send(()).ok();
            released.recv().ok();
        };
        producer.change(hold).await
    });
    has_started.await.unwrap();

    let slot_done = node.start_slot(slot).await;
    assert_eq!((node.tip().await.height, last_signed_slot().await), (2, None));
    drop(release);
    slot_done.await.unwrap();
    assert_eq!((node.tip().await.height, last_signed_slot().await), (3, Some(slot)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_that_holds_the_writer_for_over_a_minute_raises_an_alarm_until_it_ends() {
    let history = History::dense(2);
    let node = Running::start(&history);
    let held = node.hold_before(|_| ()).await;
    // The network's clock has no say in it.
    node.set_time(history.forge.tip.slot + 3_600);
    assert_eq!(node.status().await.alarms, []);

    *node.api.node.busy_since.lock().as_mut().unwrap() -= STUCK_AFTER + Duration::from_secs(1);
    let kinds: Vec<_> = node.status().await.alarms.into_iter().map(|alarm| alarm.kind).collect();
    assert_eq!(kinds, ["node_stuck"]);

    drop(held);
    node.api.node.write(Priority::Normal, |_, _| Ok(())).await.unwrap();
    assert_eq!(*node.api.node.busy_since.lock(), None);
    assert_eq!(node.status().await.alarms, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_that_the_leader_search_cannot_read_stops_the_node() {
    let history = History::dense(2);
    let (node, pool) = (Running::start(&history), history.forge.producers[0].pool);
    let damage = move |node: &mut NodeState, _| {
        let mut batch = Batch::default();
        batch.set_raw(Table::State, &Key::Pool(pool), Some(&[0xff]));
        node.chain.update_store(|store| store.write(batch))
    };
    node.api.node.write(Priority::Normal, damage).await.unwrap();
    node.start_slot(history.forge.tip.slot + 1).await.await.unwrap_err();
    in_time(node.stop.cancelled()).await;
    node.close.await.unwrap_err();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_block_is_witnessed_when_it_is_made_and_not_at_its_slot() {
    let history = History::dense(2);
    let (node, slot) = (Running::start(&history), won_slot(&history, history.forge.tip.slot + 1));
    let held = node.hold_before(|node| node.set_feed(Feed::Synced)).await;
    let done = node.start_slot(slot).await;
    node.set_time(slot + 5);
    drop(held);
    done.await.unwrap();
    let made = node.view().chain.store().active(3).unwrap();
    assert_eq!((made.entry.slot, made.witnessed), (slot, Some(slot + 5)));
}
