//! The mempool against real chains.

mod unconfirmable;

use std::collections::BTreeMap;

use pulsar_consensus::synthetic::{Forge, owner_key, sign, user_key};
use pulsar_consensus::{
    Amount, BlockBuilder, Body, ConnectedBlock, DelegationId, Destination, Evidence, Htlc, Lock,
    Operation, OutPoint, Output, Parameters, Portion, SecretHash, SecretKey, Signature,
    SignatureCache, Transaction, TransactionBody, TxId, Violation, Witness,
};
use pulsar_proto::relay::MAX_ANCESTORS;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::{Mempool, Policy, Refusal};
use crate::fixtures::{COINS, Coin, START, coin, forge, pay, split};

/// A mempool with its chain and its store.
struct Bench {
    forge: Forge,
    pool: Mempool,
    cache: SignatureCache,
    disk: BTreeMap<TxId, Vec<u8>>,
}

impl Bench {
    fn new() -> Self {
        Self::with(1_000_000, 10_000_000)
    }

    fn with(block_size: u32, max_bytes: usize) -> Self {
        Self::on(forge(Parameters { block_size, ..Parameters::regtest() }, 3), max_bytes)
    }

    fn on(forge: Forge, max_bytes: usize) -> Self {
        let pool = Mempool::new(forge.network.clone(), max_bytes);
        Self { forge, pool, cache: SignatureCache::default(), disk: BTreeMap::new() }
    }

    fn coin(&self, index: usize) -> Coin {
        coin(&self.forge.network, index)
    }

    fn pay(&self, coin: &Coin, fee: u64) -> (Transaction, Coin) {
        pay(&self.forge.network, coin, fee)
    }

    /// Spends a coin to one output under `lock`, with an operation if there is one.
    fn spend(
        &self,
        coin: &Coin,
        lock: Lock,
        operation: Option<(Operation, SecretKey)>,
    ) -> (Transaction, Coin) {
        let (operation, owner) = operation.unzip();
        let deposit = operation.as_ref().map_or(0, |operation| operation.deposit().0);
        let output = Output { value: Amount(coin.1.value.0 - deposit - 1_000), lock };
        let body = TransactionBody::new(vec![coin.0], vec![output.clone()], operation);
        let made = (OutPoint { txid: body.id(), index: 0 }, output);
        (
            sign(
                &self.forge.network,
                body,
                std::slice::from_ref(&coin.1),
                &user_key(0),
                owner.as_ref(),
            ),
            made,
        )
    }

    fn operate(&self, index: usize, operation: Operation, owner: SecretKey) -> Transaction {
        let coin = self.coin(index);
        self.spend(&coin, coin.1.lock.clone(), Some((operation, owner))).0
    }

    fn offer(&mut self, tx: &Transaction) -> Result<TxId, Refusal> {
        self.pool.submit(self.forge.view(), &self.cache, vec![tx.clone()]).remove(0)
    }

    #[track_caller]
    fn add(&mut self, tx: &Transaction) {
        assert_eq!(self.offer(tx), Ok(tx.id()));
    }

    fn pending(&self) -> Vec<TxId> {
        self.pool.arrivals_from(0).map(|entry| entry.txid).collect()
    }

    /// Connects someone else's block, which is validated in full.
    fn connect(&mut self, body: Body) -> ConnectedBlock {
        let block = self.forge.propose(body).unwrap();
        let connected = self.forge.connect(block).unwrap();
        let blocks = std::slice::from_ref(&connected.block);
        self.pool.follow(self.forge.view(), &self.cache, blocks).unwrap();
        connected
    }

    fn confirm(&mut self, transactions: &[&Transaction]) -> ConnectedBlock {
        self.connect(Body {
            transactions: transactions.iter().copied().cloned().collect(),
            evidence: vec![],
        })
    }

    /// Connects a block that the mempool fills.
    fn mine(&mut self) -> ConnectedBlock {
        let (index, won) = self.forge.next_leader().unwrap();
        let mut builder = BlockBuilder::new(&self.forge.network, self.forge.view(), won).unwrap();
        self.pool.fill(&mut builder).unwrap();
        let body = builder.sign(&self.forge.producers[index].kes).body;
        self.connect(body)
    }

    fn disconnect(&mut self, tip: &ConnectedBlock) {
        self.forge.disconnect(tip).unwrap();
        self.pool
            .reorganise(self.forge.view(), &self.cache, vec![(*tip.block).clone()], &[])
            .unwrap();
    }

    fn restart(&mut self) {
        for (key, record) in self.pool.take_journal() {
            self.disk.remove(&key);
            self.disk.extend(record.map(|record| (key, record)));
        }
        assert_eq!(self.disk.len(), self.pool.len() + self.pool.evidence().len());
        self.pool = Mempool::new(self.forge.network.clone(), self.pool.max_bytes);
        self.pool
            .restore(
                self.forge.view(),
                &self.cache,
                vec![],
                self.disk.clone().into_iter().collect(),
            )
            .unwrap();
    }
}

fn txids(block: &ConnectedBlock) -> Vec<TxId> {
    block.block.txids().collect()
}

fn me() -> Destination {
    Destination::Key(user_key(0).public_key())
}

#[test]
fn blocks_take_the_best_payers_and_a_child_pays_for_its_parent() {
    let mut bench = Bench::new();
    let (parent, change) = bench.pay(&bench.coin(0), 200);
    let (child, _) = bench.pay(&change, 9_000);
    let [low, middle, high] =
        [(1, 300), (2, 4_000), (3, 5_000)].map(|(n, fee)| bench.pay(&bench.coin(n), fee).0);
    [&low, &parent, &middle, &child, &high].into_iter().for_each(|tx| bench.add(tx));
    assert_eq!(txids(&bench.mine()), [high, parent, child, middle, low].map(|tx| tx.id()));
    assert_eq!((bench.pool.len(), bench.pool.bytes(), bench.pool.graph.memory()), (0, 0, 0));
}

#[test]
fn each_of_a_batch_gets_its_own_result() {
    let mut bench = Bench::new();
    let (good, change) = bench.pay(&bench.coin(0), 1_000);
    let (mut forged, orphaned) = bench.pay(&bench.coin(1), 1_000);
    forged.witnesses = vec![Witness::Key(Signature([1; 64]))];
    let (child, free) = (bench.pay(&change, 1_000).0, bench.pay(&bench.coin(2), 10).0);
    let dust = bench.pay(&bench.coin(3), Amount::coins(1).0 - 499).0;
    let huge = split(&bench.forge.network, &bench.coin(COINS), 3_000, 1_000_000).0;
    let cases = [
        (good.clone(), Ok(good.id())),
        (forged, Err(Refusal::Invalid(Violation::BadSignature))),
        (bench.pay(&orphaned, 1_000).0, Err(Refusal::NotNow(Violation::MissingInput(orphaned.0)))),
        (child.clone(), Ok(child.id())),
        (good.clone(), Ok(good.id())),
        (free.clone(), Err(Policy::FeeTooLow(Amount(free.size() as u64)).into())),
        (dust, Err(Policy::Dust.into())),
        (huge, Err(Policy::TooLarge(100_000).into())),
    ];
    let (batch, expected): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    assert_eq!(bench.pool.submit(bench.forge.view(), &bench.cache, batch), expected);
    assert_eq!(bench.pending(), [good.id(), child.id()]);
    assert_eq!(bench.pool.spender(change.0), Some(child.id()));
}

#[test]
fn a_replacement_pays_for_all_that_it_pushes_out() {
    let mut bench = Bench::new();
    let (first, change) = bench.pay(&bench.coin(0), 1_000);
    bench.add(&first);
    bench.add(&bench.pay(&change, 2_000).0);
    let least = 3_000 + first.size() as u64;
    let short = bench.pay(&bench.coin(0), least - 1).0;
    assert_eq!(bench.offer(&short), Err(Policy::ReplacementFeeTooLow(Amount(least)).into()));
    let bulky = split(&bench.forge.network, &bench.coin(0), 100, 10_000).0;
    assert_eq!(bench.offer(&bulky), Err(Policy::ReplacementRateTooLow.into()));

    let (both, spent) = (vec![bench.coin(0).0, change.0], [bench.coin(0).1, change.1.clone()]);
    let body = TransactionBody::new(both, vec![change.1], None);
    let own_rival = sign(&bench.forge.network, body, &spent, &user_key(0), None);
    assert_eq!(bench.offer(&own_rival), Err(Policy::ReplacesAncestor.into()));

    let enough = bench.pay(&bench.coin(0), least).0;
    bench.add(&enough);
    assert_eq!(bench.pending(), [enough.id()]);
}

#[test]
fn a_refund_cannot_pin_the_claim_of_an_htlc() {
    let mut bench = Bench::new();
    let (secret, key) = ([7; 32], user_key(0).public_key());
    let hash = SecretHash::of(&secret);
    let htlc =
        Htlc { hash, claim_key: key, refund_key: key, refund_height: START.height, grace: 1 };
    let (lock, locked) = bench.spend(&bench.coin(0), Lock::Htlc(htlc), None);
    bench.confirm(&[&lock]);
    let network = bench.forge.network.clone();
    let unlock = |extra: &[Coin], outputs: u64, fee: u64, claim: bool| {
        let (inputs, spent): (_, Vec<_>) = [&locked].into_iter().chain(extra).cloned().unzip();
        let output = Output::to_key(Amount((locked.1.value.0 - fee) / outputs), key);
        let body = TransactionBody::new(inputs, vec![output.clone(); outputs as usize], None);
        let mut tx = sign(&network, body, &spent, &user_key(0), None);
        let Witness::Key(signature) = tx.witnesses[0] else { unreachable!() };
        tx.witnesses[0] =
            if claim { Witness::Claim { secret, signature } } else { Witness::Refund(signature) };
        let first = (OutPoint { txid: tx.id(), index: 0 }, output);
        (tx, first)
    };

    // Not by its size, nor by a parent that keeps it out of blocks, nor by descendants.
    assert_eq!(bench.offer(&unlock(&[], 100, 5_000, false).0), Err(Policy::TooLarge(1_000).into()));
    let (parent, change) = bench.pay(&bench.coin(1), 200);
    bench.add(&parent);
    assert_eq!(
        bench.offer(&unlock(&[change], 1, 0, false).0),
        Err(Policy::HtlcSpendHasParent.into())
    );
    let (refund, refunded) = unlock(&[], 20, 1_000, false);
    bench.add(&refund);
    assert_eq!(bench.offer(&bench.pay(&refunded, 1_000).0), Err(Policy::ParentSpendsHtlc.into()));

    let (claim, _) = unlock(&[], 1, 1_300, true);
    bench.add(&claim);
    assert_eq!(bench.pool.spender(locked.0), Some(claim.id()));
}

#[test]
fn chains_are_bounded_but_all_of_a_disconnected_block_returns() {
    let mut bench = Bench::new();
    let mut coin = bench.coin(0);
    let entry = |_| {
        let (tx, change) = bench.pay(&coin, 1_000);
        coin = change;
        tx
    };
    let chain: Vec<_> = (0..MAX_ANCESTORS + 50).map(entry).collect();
    chain[..=MAX_ANCESTORS].iter().for_each(|tx| bench.add(tx));
    assert_eq!(bench.offer(&chain[MAX_ANCESTORS + 1]), Err(Policy::TooManyAncestors.into()));

    let block = bench.confirm(&chain.iter().collect::<Vec<_>>());
    let last = bench.pay(&coin, 1_000).0;
    bench.add(&last);
    bench.disconnect(&block);
    bench.restart();
    assert_eq!(txids(&bench.mine()), [txids(&block), vec![last.id()]].concat());
}

#[test]
fn a_full_mempool_evicts_the_worst_and_asks_more_for_a_while() {
    let mut bench = Bench::with(10_000, 100_000);
    let payments: Vec<_> =
        (0..150).map(|n| bench.pay(&bench.coin(n), 1_000 + 100 * n as u64).0).collect();
    assert_eq!(bench.pool.estimate(bench.forge.view(), 1), Ok(1));
    payments.iter().for_each(|tx| bench.add(tx));
    let evicted = payments.len() - bench.pool.len();
    assert!(evicted > 0 && bench.pool.graph.memory() <= 100_000);
    assert_eq!(
        bench.pending(),
        payments[evicted..].iter().map(Transaction::id).collect::<Vec<_>>()
    );
    assert!(matches!(
        bench.offer(&payments[evicted - 1]),
        Err(Refusal::Policy(Policy::FeeTooLow(_)))
    ));

    let [soon, later] =
        [1, 5].map(|blocks| bench.pool.estimate(bench.forge.view(), blocks).unwrap());
    assert!(soon > later && later == bench.pool.minimum_rate());
    let urgent = bench.pay(&bench.coin(150), soon * payments[0].size() as u64).0;
    bench.add(&urgent);
    assert!(txids(&bench.mine()).contains(&urgent.id()) && bench.pool.len() > 0);
    (0..40).for_each(|_| drop(bench.mine()));
    assert_eq!(bench.pool.minimum_rate(), 1);
}

#[test]
fn a_confirmed_rival_drops_a_transaction_with_its_descendants() {
    let mut bench = Bench::new();
    let (ours, change) = bench.pay(&bench.coin(0), 5_000);
    let bystander = bench.pay(&bench.coin(1), 1_000).0;
    [&ours, &bench.pay(&change, 1_000).0, &bystander].into_iter().for_each(|tx| bench.add(tx));
    bench.confirm(&[&bench.pay(&bench.coin(0), 0).0]);
    assert_eq!(bench.pending(), [bystander.id()]);
}

#[test]
fn a_time_lock_is_heeded_and_a_reorg_can_close_it_again() {
    let mut bench = Bench::new();
    let (lock, locked) = bench.spend(&bench.coin(0), Lock::PayFrom { to: me(), height: 2 }, None);
    let spend = bench.spend(&locked, Lock::Pay(me()), None).0;
    bench.add(&lock);
    assert_eq!(bench.offer(&spend), Err(Refusal::NotNow(Violation::TimeLocked(2))));
    let block = bench.mine();
    bench.add(&spend);
    bench.disconnect(&block);
    assert_eq!(bench.pending(), [lock.id()]);
}

#[test]
fn operations_on_one_delegation_follow_each_other() {
    let mut bench = Bench::new();
    let (pool, owner, amount) =
        (bench.forge.producers[0].pool, user_key(0).public_key(), Amount(5_000));
    let open = bench.operate(0, Operation::Delegate { pool, owner, amount }, user_key(0));
    let delegation = DelegationId::created_by(open.id());
    let add = bench.operate(1, Operation::AddToDelegation { delegation, amount }, user_key(0));
    let leave = Operation::Unstake { delegation, portion: Portion::All, to: me() };
    let [leave, again] = [2, 3].map(|index| bench.operate(index, leave.clone(), user_key(0)));
    [&open, &add, &leave].into_iter().for_each(|tx| bench.add(tx));
    assert_eq!(bench.offer(&again), Err(Refusal::NotNow(Violation::UnknownDelegation)));
    bench.restart();
    assert_eq!(txids(&bench.mine()), [open, add, leave].map(|tx| tx.id()));
}

#[test]
fn of_operations_that_exclude_each_other_one_is_left_out_and_then_dropped() {
    let mut bench = Bench::new();
    for n in 0..3 {
        let close = Operation::Decommission { pool: bench.forge.producers[n].pool, to: me() };
        bench.add(&bench.operate(n, close, owner_key(n as u64)));
    }
    assert_eq!(txids(&bench.mine()).len(), 2);
    assert_eq!(bench.pending(), []);
}

#[test]
fn evidence_is_kept_until_it_is_in_a_block_and_comes_back_with_a_reorg() {
    let mut bench = Bench::new();
    let mut cheat = bench.forge.clone();
    cheat.producers = vec![bench.forge.producers.remove(0)];
    let other = Body { transactions: vec![bench.pay(&bench.coin(0), 0).0], evidence: vec![] };
    let [a, b] = [Body::default(), other].map(|body| cheat.propose(body).unwrap().header);
    let same = bench.pool.add_evidence(bench.forge.view(), Evidence::new(a.clone(), a.clone()));
    assert_eq!(same, Err(Refusal::Invalid(Violation::NotEquivocation)));
    bench.pool.add_evidence(bench.forge.view(), Evidence::new(a, b)).unwrap();
    bench.restart();
    let block = bench.mine();
    assert_eq!((block.block.body.evidence.len(), bench.pool.evidence().len()), (1, 0));
    bench.restart();
    bench.disconnect(&block);
    assert_eq!(bench.pool.evidence().len(), 1);
}

/// `mine` validates each block in full, so an entry that should have gone would stay for ever.
#[test]
fn random_histories_build_valid_blocks_and_drain() {
    for seed in 0..8 {
        let (mut bench, mut rng) = (Bench::with(10_000, 40_000), Pcg64::seed_from_u64(seed));
        let mut coins: Vec<Coin> = (0..20).map(|index| bench.coin(index)).collect();
        let mut chain = Vec::new();
        for _ in 0..400 {
            let coin = coins[coins.len().saturating_sub(30)..].choose(&mut rng).unwrap().clone();
            match rng.gen_range(0..40) {
                0 | 1 => chain.push(bench.mine()),
                2 => chain.pop().iter().for_each(|tip| bench.disconnect(tip)),
                3 => {
                    let before = bench.pending();
                    bench.restart();
                    assert_eq!(bench.pending(), before, "seed {seed}");
                }
                roll => {
                    let height = bench.forge.tip.height + rng.gen_range(0..3);
                    let (tx, made) = match roll {
                        4..8 => bench.spend(&coin, Lock::PayFrom { to: me(), height }, None),
                        _ => bench.pay(&coin, rng.gen_range(100..20_000)),
                    };
                    coins.extend(bench.offer(&tx).is_ok().then_some(made));
                }
            }
        }
        bench.mine();
        assert_eq!(bench.pending(), [], "seed {seed}");
        bench.restart();
    }
}

#[test]
fn one_forged_payment_among_many_is_the_only_one_refused() {
    let mut bench = Bench::new();
    let (fan, (first, part)) = split(&bench.forge.network, &bench.coin(0), 1_000, 0);
    bench.confirm(&[&fan]);
    let pay = |index| bench.pay(&(OutPoint { index, ..first }, part.clone()), 1_000).0;
    let mut payments: Vec<_> = (0..1_000).map(pay).collect();
    payments[700].witnesses = payments[0].witnesses.clone();

    let results = bench.pool.submit(bench.forge.view(), &bench.cache, payments.clone());
    let refused: Vec<_> = (0..1_000).filter(|&index| results[index].is_err()).collect();
    assert_eq!(refused, [700]);
    assert_eq!(bench.offer(&payments[700]), Err(Refusal::Invalid(Violation::BadSignature)));
}
