//! Which blocks are fetched for which swaps.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::constants::genesis_block;
use bitcoin::{Block, Network};
use serde_json::json;

use super::*;
use crate::chains::scripted_core;
use crate::keys::Secret;
use crate::machine::Swap;
use crate::terms::tests::{SAFETY, terms};
use crate::terms::{Offer, Role, Terms};

const TIP: u32 = SHARED_SPAN + 10;

struct Core {
    client: Client,
    tip: BlockRef,
    fetched: Arc<Mutex<Vec<u32>>>,
    calls: Arc<Mutex<usize>>,
}

impl Core {
    /// A chain up to [`TIP`], of which the block at the height `unreadable` cannot be fetched.
    fn new(unreadable: Option<u32>) -> Self {
        let (mut block, mut chain) = (genesis_block(Network::Signet), Vec::new());
        for _ in 0..=TIP {
            let hash = block.block_hash();
            chain.push((json!(hash), serialize_hex::<Block>(&block)));
            block.header.prev_blockhash = hash;
        }
        let tip = BlockRef { height: TIP, hash: block.header.prev_blockhash };
        let fetched = Arc::new(Mutex::new(Vec::new()));
        let calls = Arc::new(Mutex::new(0));
        let (log, count) = (fetched.clone(), calls.clone());
        let client = scripted_core::serve(move |method, params| {
            *count.lock() += 1;
            if method == "getblockhash" {
                return Some(chain.get(params[0].as_u64()? as usize)?.0.clone());
            }
            let (height, (_, hex)) = (0..).zip(&chain).find(|(_, (hash, _))| *hash == params[0])?;
            log.lock().push(height);
            (Some(height) != unreadable).then(|| json!(hex))
        });
        Self { client, tip, fetched, calls }
    }

    /// Reads a swap's blocks as its worker does, and returns the heights that were fetched.
    fn read(&self, watches: &Watches, record: &Record) -> Result<Vec<u32>, Error> {
        self.fetched.lock().clear();
        watches.change(record, &Htlc::new(&record.swap.terms).unwrap().script(), |_| ());
        assert_eq!(watches.sync(record.id(), &self.client, self.tip)?.tip(), Some(self.tip));
        Ok(self.fetched.lock().clone())
    }
}

/// Each first height makes a swap of its own.
fn record(first_height: u32) -> Record {
    let offer = Offer { hash: Secret([first_height as u8; 32]).hash(), ..terms().offer };
    Record::new(Swap::new(Terms { offer, ..terms() }, Role::Buyer, SAFETY), None, first_height, 5)
}

fn open(dir: &tempfile::TempDir, records: &[Record]) -> Watches {
    let records = records.iter().map(|record| (record.id(), Arc::new(record.clone())));
    Watches::open(dir.path().join("watches.json"), &Arc::new(records.collect()))
}

#[test]
fn without_the_file_blocks_are_fetched_once_for_all_but_a_much_older_swap_reads_by_itself() {
    let (core, dir) = (Core::new(None), tempfile::tempdir().unwrap());
    let records = [TIP - 3, TIP - 8, TIP, TIP - 20].map(record);
    let watches = open(&dir, &records);
    let fetched = records.each_ref().map(|record| core.read(&watches, record).unwrap());
    let from = |first| Vec::from_iter(first..=TIP);
    assert_eq!(fetched, [from(TIP - 8), vec![], vec![], from(TIP - 20)]);
}

#[test]
fn a_block_that_cannot_be_read_does_not_stop_the_swaps_that_start_above_it() {
    let (core, dir) = (Core::new(Some(TIP - 5)), tempfile::tempdir().unwrap());
    let records = [TIP - 1, TIP - 8].map(record);
    let watches = open(&dir, &records);
    assert!(core.read(&watches, &records[0]).is_err());
    assert_eq!(core.read(&watches, &records[0]).unwrap(), [TIP - 1, TIP]);
}

#[test]
fn a_rescue_lowers_a_saved_watch_and_a_round_with_the_old_record_does_not_undo_that() {
    let (core, dir, old) = (Core::new(None), tempfile::tempdir().unwrap(), [record(TIP)]);
    let watches = open(&dir, &old);
    assert_eq!(core.read(&watches, &old[0]).unwrap(), [TIP]);
    watches.save();

    let (watches, rescued) = (open(&dir, &old), Record { first_height: TIP - 2, ..old[0].clone() });
    assert_eq!(core.read(&watches, &rescued).unwrap(), [TIP - 2, TIP - 1, TIP]);
    for record in [&old[0], &rescued] {
        assert_eq!(core.read(&watches, record).unwrap(), [0; 0]);
    }
}

#[test]
fn a_restart_does_not_undo_a_rescue_that_lowered_a_watch() {
    let (core, dir, old) = (Core::new(None), tempfile::tempdir().unwrap(), [record(TIP)]);
    let rescued = [Record { first_height: TIP - 2, ..old[0].clone() }];
    let watches = open(&dir, &old);
    core.read(&watches, &old[0]).unwrap();
    watches.save();
    assert_eq!(core.read(&open(&dir, &rescued), &rescued[0]).unwrap(), [TIP - 2, TIP - 1, TIP]);

    // The lower watch is saved, although it has the same tip as the one before it.
    core.read(&watches, &rescued[0]).unwrap();
    watches.save();
    assert_eq!(core.read(&open(&dir, &rescued), &rescued[0]).unwrap(), [0; 0]);
}

#[test]
fn a_swap_whose_view_of_the_tip_is_old_makes_no_calls_for_the_others() {
    let (core, dir) = (Core::new(None), tempfile::tempdir().unwrap());
    let records = [TIP - 2, TIP - 1, TIP].map(record);
    let watches = open(&dir, &records);
    core.read(&watches, &records[0]).unwrap();
    let hash = core.client.block_hash(TIP - 1).unwrap().unwrap();
    *core.calls.lock() = 0;
    let watch = watches.sync(records[0].id(), &core.client, BlockRef { height: TIP - 1, hash });
    // One call finds no reorg, and another no new block.
    assert_eq!((watch.unwrap().tip(), *core.calls.lock()), (Some(core.tip), 2));
}
