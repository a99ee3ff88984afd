//! The commitment in an epoch's first block.

use std::cell::Cell;

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use super::recorded::*;
use crate::chain::*;

/// The next block starts epoch 1.
fn before_an_epoch() -> (Recorded, Commitment) {
    let mut chain = Recorded::upgraded_at(1);
    chain.grow_to(EPOCH);
    let due = Commitment::due(&chain.network, &chain.state).unwrap().unwrap();
    (chain, due)
}

/// The verdict on a block of exactly these transactions.
fn judge(chain: &Chain, transactions: &[Transaction]) -> Result<(), Violation> {
    chain.judge_block(chain.block_by(&chain.producers[0], body_of(transactions, &[])))
}

#[test]
fn an_epochs_first_block_starts_with_one_commitment() {
    let (chain, due) = before_an_epoch();
    let payment = || chain.payment(Amount(1), Lock::Pay(user(1)));
    assert_eq!(judge(&chain, &[due.transaction()]), Ok(()));
    assert_eq!(judge(&chain, &[due.transaction(), payment()]), Ok(()));

    assert_eq!(judge(&chain, &[]), Err(Violation::WrongParent));
    assert_eq!(judge(&chain, &[payment()]), Err(Violation::WrongParent));
    assert_eq!(judge(&chain, &[payment(), due.transaction()]), Err(Violation::WrongParent));
    let doubled = [due.transaction(), due.transaction()];
    assert_eq!(judge(&chain, &doubled), Err(Violation::TransactionVersion));
}

#[test]
fn each_root_is_that_of_the_state_after_the_parent() {
    let (mut chain, due) = before_an_epoch();
    let Commitment { leaders, state } = due;
    let other = Hash([7; 32]);
    for false_one in [(other, state), (leaders, other), (state, leaders)] {
        let commitment = Commitment { leaders: false_one.0, state: false_one.1 };
        assert_eq!(judge(&chain, &[commitment.transaction()]), Err(Violation::WrongParent));
    }
    chain.grow_to(2 * EPOCH);
    assert_eq!(judge(&chain, &[due.transaction()]), Err(Violation::WrongParent));
}

#[test]
fn a_commitment_has_one_form() {
    let (chain, due) = before_an_epoch();
    assert_eq!(Commitment::in_transaction(&due.transaction()), Some(due));
    let changes: [fn(&mut Transaction); 9] = [
        |tx| tx.body.version = TRANSACTION_VERSION,
        |tx| tx.body.version += 1,
        |tx| tx.body.inputs.push(OutPoint { txid: TxId::ZERO, index: 0 }),
        |tx| tx.body.outputs[1].value = Amount(1),
        |tx| tx.body.outputs.push(tx.body.outputs[0].clone()),
        |tx| {
            let to = tx.body.outputs[0].lock.destination().unwrap().clone();
            tx.body.outputs[0].lock = Lock::PayFrom { to, height: 0 };
        },
        |tx| tx.body.operation = Some(Operation::CreatePool(pool_terms(7, PLEDGE))),
        |tx| tx.witnesses.push(Witness::Key(Signature::ZERO)),
        |tx| tx.authorization = Some(Signature::ZERO),
    ];
    for change in changes {
        let mut tx = due.transaction();
        change(&mut tx);
        assert_eq!(Commitment::in_transaction(&tx), None);
        assert_eq!(judge(&chain, &[tx]), Err(Violation::WrongParent));
    }
}

#[test]
fn only_the_first_block_of_an_epoch_of_edition_2_commits() {
    let any = before_an_epoch().1.transaction();
    for (upgrade, expected) in
        [(1, &[1, 7, 13][..]), (2, &[7, 13]), (7, &[7, 13]), (8, &[13]), (99, &[])]
    {
        let mut chain = Recorded::upgraded_at(upgrade);
        for height in 1..=14 {
            let commits = expected.contains(&height);
            assert_eq!(chain.network.commits_at(height), commits);
            assert_eq!(judge(&chain, &[]).is_err(), commits);
            if !commits {
                let verdict = judge(&chain, std::slice::from_ref(&any));
                assert_eq!(verdict, Err(Violation::TransactionVersion));
            }
            chain.add(Vec::new());
            assert_eq!(chain.block(height).committed.is_some(), commits);
            let last = expected.iter().copied().rfind(|&at| at <= height);
            assert_eq!(chain.network.last_commitment(height), last);
        }
        assert_eq!(chain.network.first_commitment(), expected.first().copied().or(Some(103)));
    }
}

#[test]
fn a_commitment_is_no_loose_transaction_and_makes_no_output() {
    let (mut chain, due) = before_an_epoch();
    let loose = apply_transaction(&chain.network, &chain.state, &due.transaction());
    assert_eq!(loose.map(drop), Err(Violation::TransactionVersion.into()));

    chain.add(Vec::new());
    let changed = &chain.block(EPOCH + 1).delta.changes.0;
    assert!(!changed.keys().any(|key| matches!(key, Key::Output(_))));
    chain.audit();
}

#[test]
fn a_commitment_counts_towards_the_size_limit() {
    let fan_out = |chain: &Chain| {
        let dust = Output { value: Amount(1), lock: Lock::Pay(user(1)) };
        chain.sign(chain.fund(vec![dust; 300], None), None)
    };
    let probe = Recorded::upgraded_at(1);
    let size = encoded_len(&probe.chain.clone().propose(body_of(&[fan_out(&probe)], &[])).unwrap());

    for (limit, verdict) in [(size, Ok(())), (size - 1, Err(Violation::BlockTooLarge))] {
        let mut chain = Recorded::of(definition(
            Parameters { block_size: limit as u32, ..parameters() },
            1,
            None,
        ));
        let tx = fan_out(&chain);
        let (_, won) = chain.next_leader().unwrap();
        let mut builder = BlockBuilder::new(&chain.network, &chain.state, won).unwrap();
        assert_eq!(builder.add_transaction(&tx, 0).map_err(violation), verdict);
        assert_eq!(chain.judge_body(body_of(std::slice::from_ref(&tx), &[])), verdict);

        // The next block has no commitment, and room to spare.
        chain.add(Vec::new());
        assert_eq!(chain.judge(&tx), Ok(()));
    }
}

#[test]
fn the_leaders_are_both_snapshots_with_the_present_counters_and_slashings() {
    let mut chain = Recorded::upgraded_at(EPOCH + 2);
    let [first, second, third] = [0, 1, 2].map(|n| chain.pool_id(n));
    chain.add_operation(Operation::CreatePool(pool_terms(7, PLEDGE)), &owner_key(7));
    let new = PoolId::created_by(chain.block(1).block.txids().next().unwrap());
    chain.grow_to(EPOCH);
    let vrf_key = vrf_key(8).public_key();
    chain.add_operation(Operation::ReplaceVrfKey { pool: new, vrf_key }, &owner_key(7));
    chain.add_operation(Operation::RevokeCertificates { pool: new, counter: 5 }, &owner_key(7));
    chain.add_slashing(2);
    chain.grow_to(2 * EPOCH);

    let snapshot = |epoch, pools: &[PoolId]| {
        let mut entries = Vec::from_iter(pools.iter().map(|&pool| {
            let Leader { owner, vrf_key, effective, .. } = chain.leader(epoch, pool).unwrap();
            let (counter, slashed) = (if pool == new { 5 } else { 0 }, pool == third);
            CommittedLeader { pool, owner, vrf_key, effective, counter, slashed }
        }));
        entries.sort_by_key(|entry| entry.pool);
        entries
    };
    let expected = Leaders {
        seed: chain.view().seed(2).unwrap().unwrap(),
        earlier_stake: CommittedLeader::total(&snapshot(1, &[first, second, third])).unwrap(),
        current: snapshot(2, &[first, second, third, new]),
        next: snapshot(3, &[first, second, new]),
    };
    let has_new_key = |entries: &[CommittedLeader]| entries.iter().any(|e| e.vrf_key == vrf_key);
    assert!(has_new_key(&expected.next) && !has_new_key(&expected.current));
    assert_eq!(chain.due().proof.leaders, expected);
}

#[test]
fn the_earlier_stake_is_zero_after_an_epoch_of_edition_1() {
    let mut chain = Recorded::upgraded_at(EPOCH + 1);
    chain.grow_to(EPOCH);
    assert_eq!(chain.due().proof.leaders.earlier_stake, Amount::ZERO);
}

/// A store that keeps its sums up to date, and counts what is asked of it.
struct Counting {
    state: Changes,
    sums: BucketSums,
    reads: Cell<u64>,
    reads_of_sums: Cell<u64>,
}

impl StateView for Counting {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        self.reads.update(|reads| reads + 1);
        self.state.read(key)
    }

    fn bucket_sums(&self) -> Result<BucketSums, StorageError> {
        self.reads_of_sums.update(|reads| reads + 1);
        Ok(self.sums.clone())
    }
}

/// How many records each later block reads, after a first one that makes so many outputs.
fn reads_by_block(outputs: usize, epochs: u64) -> Vec<u64> {
    let parameters = Parameters { threshold_window: 4, ..parameters() };
    let mut chain = Recorded::of(definition(parameters, 1, None));
    let dust = Output { value: Amount(1), lock: Lock::Pay(user(1)) };
    chain.add(vec![chain.sign(chain.fund(vec![dust; outputs], None), None)]);

    let (state, sums) = (chain.state.clone(), BucketSums::of_memory(&chain.state));
    let mut store = Counting { state, sums, reads: Cell::new(0), reads_of_sums: Cell::new(0) };
    let reads = (2..=epochs * EPOCH).map(|height| {
        chain.add(vec![chain.payment(Amount(1), Lock::Pay(user(1)))]);
        let ConnectedBlock { block, delta, committed, .. } = chain.block(height);
        assert_eq!(connect_block(&chain.network, &store, block).unwrap().presumed_delta(), delta);
        assert_eq!(store.reads_of_sums.take(), u64::from(committed.is_some()));
        store.sums.apply(delta);
        store.state.extend(delta.changes.clone());
        store.reads.take()
    });
    reads.collect()
}

#[test]
fn a_block_reads_no_more_in_a_large_state_or_an_old_chain() {
    let (small, large) = (reads_by_block(1, 12), reads_by_block(5_000, 3));
    assert_eq!(small[..large.len()], large);
    assert_eq!(small.iter().max(), large.iter().max());
}

#[test]
fn a_store_without_sums_is_at_fault_and_the_block_is_not() {
    struct Plain<'a>(&'a Changes);
    impl StateView for Plain<'_> {
        fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
            self.0.read(key)
        }
    }
    let (mut chain, _) = before_an_epoch();
    let state = chain.state.clone();
    chain.add(Vec::new());
    let result = connect_block(&chain.network, &Plain(&state), &chain.block(EPOCH + 1).block);
    assert!(matches!(result, Err(LedgerError::Storage(_))));
}
