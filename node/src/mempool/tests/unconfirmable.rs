//! A transaction that cannot confirm never keeps out one that can.

use pulsar_consensus::synthetic::{Producer, pool_terms, vrf_key};
use pulsar_consensus::{Changes, PoolId, PoolStatus, Upgrade, apply_transaction};

use super::*;
use crate::fixtures::parameters;
use crate::mempool::admit::Origin;

impl Bench {
    /// Confirms a split of the rest of the supply into equal coins.
    fn mint(&mut self, count: u32) -> Vec<Coin> {
        let (fan, (first, part)) = split(&self.forge.network, &self.coin(COINS), count.into(), 0);
        self.confirm(&[&fan]);
        (0..count).map(|index| (OutPoint { index, ..first }, part.clone())).collect()
    }

    fn act(&self, coin: &Coin, fee: u64, operation: Operation, owner: u64) -> Transaction {
        let change = Amount(coin.1.value.0 - operation.deposit().0 - fee);
        let outputs = vec![Output { value: change, ..coin.1.clone() }];
        let body = TransactionBody::new(vec![coin.0], outputs, Some(operation));
        let (spent, owner) = (std::slice::from_ref(&coin.1), owner_key(owner));
        sign(&self.forge.network, body, spent, &user_key(0), Some(&owner))
    }

    fn delegate(&self, coin: &Coin, fee: u64, pool: PoolId) -> Transaction {
        let (owner, amount) = (owner_key(DELEGATOR).public_key(), Amount(5_000));
        self.act(coin, fee, Operation::Delegate { pool, owner, amount }, DELEGATOR)
    }

    fn close(&self, coin: &Coin, fee: u64, owner: u64) -> Transaction {
        let pool = self.genesis_pool(owner);
        self.act(coin, fee, Operation::Decommission { pool, to: me() }, owner)
    }

    fn genesis_pool(&self, n: u64) -> PoolId {
        self.forge.network.genesis_pools().nth(n as usize).unwrap().0
    }

    fn submit(&mut self, transactions: Vec<Transaction>) {
        self.pool.submit(self.forge.view(), &self.cache, transactions);
    }

    fn fees(&self) -> (u64, u64) {
        (self.pool.minimum_rate(), self.pool.estimate(self.forge.view(), 1).unwrap())
    }

    /// Has pool 0 make all further blocks, under a certificate with this counter.
    fn produce_under(&mut self, counter: u32) {
        let pool = self.genesis_pool(0);
        self.forge.producers = vec![Producer::new(&self.forge.network, pool, 0, counter)];
    }
}

/// The number of the key that owns every delegation.
const DELEGATOR: u64 = 1_000;

fn change(tx: &Transaction) -> Coin {
    (OutPoint { txid: tx.id(), index: 0 }, tx.body.outputs[0].clone())
}

#[test]
fn delegations_to_a_pool_that_closes_keep_nothing_out_and_leave_with_its_block() {
    let mut bench = Bench::with(1_000_000, 100_000_000);
    let (coins, pool) = (bench.mint(8_000), bench.genesis_pool(1));
    bench.submit(coins.iter().map(|coin| bench.delegate(coin, 50_000, pool)).collect());
    assert!(bench.pool.len() == 8_000 && bench.fees().1 > 100);
    let (close, payment) =
        (bench.close(&bench.coin(0), 90_000, 1), bench.pay(&bench.coin(1), 500).0);
    [&close, &payment].into_iter().for_each(|tx| bench.add(tx));
    assert_eq!(bench.fees(), (1, 1));
    let late = bench.offer(&bench.delegate(&bench.coin(2), 50_000, pool));
    assert!(late.unwrap_err().to_string().contains("closes the pool"));

    assert_eq!(txids(&bench.mine()), [close.id(), payment.id()]);
    assert_eq!((bench.pending(), bench.fees()), (vec![], (1, 1)));
    bench.add(&bench.pay(&coins[0], 500).0);
}

#[test]
fn the_least_fee_falls_with_the_transactions_that_raised_it() {
    let mut bench = Bench::with(1_000_000, 100_000);
    let pool = bench.genesis_pool(1);
    bench.submit((1..150).map(|n| bench.delegate(&bench.coin(n), 50_000, pool)).collect());
    assert!(bench.fees().0 > 100);
    bench.confirm(&[&bench.close(&bench.coin(0), 0, 1)]);
    assert_eq!((bench.pending(), bench.fees()), (vec![], (1, 1)));
}

#[test]
fn a_pending_closing_frees_a_full_mempool_of_every_deposit_but_its_own_ancestors() {
    // However little it pays, a child can have it mined first.
    for fee in [50_000, 900_000] {
        let mut bench = Bench::with(1_000_000, 100_000);
        let pool = bench.genesis_pool(1);
        let parent = bench.delegate(&bench.coin(0), 900_000, pool);
        bench.add(&parent);
        bench.submit((1..150).map(|n| bench.delegate(&bench.coin(n), 50_000, pool)).collect());
        assert!(bench.pool.len() > 50 && bench.fees().0 > 100);

        let dear = bench.delegate(&bench.coin(150), 5_000_000, pool);
        let close = bench.close(&change(&parent), fee + 20_000, 1);
        let payment = bench.pay(&bench.coin(2), 500).0;
        [&dear, &close, &payment].into_iter().for_each(|tx| bench.add(tx));
        assert_eq!(bench.pool.len(), 3);
        assert_eq!(bench.offer(&dear), Err(Policy::PoolClosing.into()));

        // Taking the closing back must pay for relaying what it pushed out.
        let refusal = bench.offer(&bench.pay(&change(&parent), fee + 21_000).0).unwrap_err();
        assert!(matches!(refusal, Refusal::Policy(Policy::ReplacementFeeTooLow(_))), "{refusal}");
        assert_eq!(txids(&bench.mine()), [parent.id(), close.id(), payment.id()]);
    }
}

#[test]
fn a_child_of_both_a_closing_and_a_later_deposit_carries_no_ancestor_into_a_block() {
    let mut bench = Bench::new();
    let close = bench.close(&bench.coin(0), 500, 1);
    let deposit = bench.delegate(&bench.coin(1), 600, bench.genesis_pool(1));
    // Policy keeps such a pair out, but not what a reorg or a restart brings back.
    let returned = [&close, &deposit].map(|tx| (tx.clone(), Origin::Block));
    bench.pool.admit(bench.forge.view(), &bench.cache, returned.into_iter());
    let (cheap, fair) = (bench.pay(&bench.coin(2), 300).0, bench.pay(&bench.coin(3), 50_000).0);
    let (inputs, spent): (_, Vec<_>) = [&close, &deposit, &cheap].map(change).into_iter().unzip();
    let body = TransactionBody::new(inputs, vec![spent[0].clone()], None);
    let child = sign(&bench.forge.network, body, &spent, &user_key(0), None);
    [&cheap, &fair, &child].into_iter().for_each(|tx| bench.add(tx));
    assert_eq!(bench.pool.len(), 5);

    assert_eq!(txids(&bench.mine())[0], fair.id());
}

#[test]
fn an_operation_outlives_a_void_one_before_it() {
    let mut bench = Bench::new();
    let (pool, amount) = (bench.genesis_pool(1), Amount(5_000));
    let open = bench.delegate(&bench.coin(0), 1_000, pool);
    let delegation = DelegationId::created_by(open.id());
    bench.confirm(&[&open]);
    let add = Operation::AddToDelegation { delegation, amount };
    let leave = Operation::Unstake { delegation, portion: Portion::All, to: me() };
    let add = bench.act(&bench.coin(1), 1_000, add, DELEGATOR);
    let leave = bench.act(&bench.coin(2), 1_000, leave, DELEGATOR);
    [&add, &leave, &bench.pay(&change(&add), 1_000).0].into_iter().for_each(|tx| bench.add(tx));
    bench.confirm(&[&bench.close(&bench.coin(3), 0, 1)]);
    assert_eq!(bench.pending(), [leave.id()]);

    // Here it is the block's own certificate that voids the revocation.
    let pool = bench.genesis_pool(0);
    let revoke = Operation::RevokeCertificates { pool, counter: 1 };
    let raise = bench.act(&bench.coin(5), 900, Operation::RaisePledge { pool, amount }, 0);
    bench.add(&bench.act(&bench.coin(4), 900, revoke, 0));
    bench.add(&raise);
    bench.produce_under(1);
    assert_eq!(txids(&bench.mine()), [leave.id(), raise.id()]);
    assert_eq!(bench.pending(), []);
}

#[test]
fn children_of_more_than_a_block_of_ancestors_keep_nothing_out() {
    let mut bench = Bench::with(200_000, 100_000_000);
    let mut last = bench.coin(COINS);
    for _ in 0..3 {
        let (fan, first) = split(&bench.forge.network, &last, 2_200, 100_000);
        bench.add(&fan);
        last = first;
    }
    let child = |index| bench.pay(&(OutPoint { index, ..last.0 }, last.1.clone()), 2_000_000).0;
    bench.submit((0..2_200).map(child).collect());
    assert_eq!(bench.pool.len(), 2_203);

    let payment = bench.pay(&bench.coin(1), 500).0;
    bench.add(&payment);
    assert!(txids(&bench.mine()).contains(&payment.id()));
}

#[test]
fn what_a_smaller_block_cannot_hold_leaves_at_the_upgrade() {
    let mut file = forge(Parameters::regtest(), 1).network.file().clone();
    file.upgrades = vec![Upgrade { height: 2, rules: 1, block_size: 10_000 }];
    let mut bench = Bench::on(Forge::new(file).unwrap(), 10_000_000);
    let small = bench.pay(&bench.coin(1), 1_000).0;
    bench.add(&split(&bench.forge.network, &bench.coin(0), 500, 1_000_000).0);
    bench.add(&small);
    bench.confirm(&[]);
    assert_eq!(bench.pending(), [small.id()]);
}

const BLOCK_SIZE: usize = 150_000;
/// More than the mempool holds, than a block holds, and than a full block passes over.
const FLOOD: usize = 2_600;

/// Random transactions of every kind, among blocks of our own and of others.
struct History {
    bench: Bench,
    rng: Pcg64,
    coins: Vec<Coin>,
    /// With the number of the owner's key. The first makes the blocks, and is never closed.
    pools: Vec<(PoolId, u64)>,
    delegations: Vec<DelegationId>,
    chain: Vec<ConnectedBlock>,
}

impl History {
    fn new(seed: u64) -> Self {
        let parameters = Parameters { block_size: BLOCK_SIZE as u32, ..parameters(2) };
        let mut bench = Bench::on(forge(parameters, 6), 2_900_000);
        bench.produce_under(0);
        let (coins, pools) = (bench.mint(3_400), (0..6).map(|n| (bench.genesis_pool(n), n)));
        let (pools, rng) = (pools.collect(), Pcg64::seed_from_u64(seed));
        Self { bench, rng, coins, pools, delegations: Vec::new(), chain: Vec::new() }
    }

    /// The coins that nothing spends, the newest last.
    fn free_coins(&self) -> impl DoubleEndedIterator<Item = &Coin> {
        let Bench { forge, pool, .. } = &self.bench;
        self.coins.iter().filter(|(outpoint, _)| {
            pool.spender(*outpoint).is_none()
                && (pool.get(outpoint.txid).is_some()
                    || forge.view().output(*outpoint).unwrap().is_some())
        })
    }

    /// It often spends a pending output, and sometimes conflicts.
    fn transaction(&mut self) -> Transaction {
        let (roll, back) = (self.rng.gen_range(0..10), self.rng.gen_range(0..20));
        let coin = match roll {
            0 => self.coins.iter().rev().nth(back),
            1..5 => self.free_coins().rev().nth(back),
            _ => self.free_coins().nth(back),
        };
        let (coin, rng) = (coin.unwrap().clone(), &mut self.rng);
        let (fee, amount) = (rng.gen_range(400..40_000), Amount(5_000));
        let (pool, owner) = *self.pools.choose(rng).unwrap();
        let recent = &self.delegations[self.delegations.len().saturating_sub(25)..];
        let delegation = recent.choose(rng).copied().unwrap_or(DelegationId::ZERO);
        let held = self.bench.forge.view().delegation(delegation).unwrap();
        let shares = held.map_or(1, |held| held.settled(self.bench.forge.view()).unwrap().shares);
        let (pledge, new_owner) = (Amount::coins(40_000), self.pools.len() as u64);
        let unstake = |portion| (Operation::Unstake { delegation, portion, to: me() }, DELEGATOR);
        let counter = self.bench.forge.view().pool(pool).unwrap().map_or(0, |pool| pool.counter);
        let (counter, vrf_key) = (counter + rng.gen_range(1..4), vrf_key(owner).public_key());
        let (operation, signer) = match rng.gen_range(0..40) {
            0 | 1 if coin.1.value > Amount::coins(41_000) => {
                (Operation::CreatePool(pool_terms(new_owner, pledge)), new_owner)
            }
            2 if owner > 0 => (Operation::Decommission { pool, to: me() }, owner),
            3..6 => (Operation::RaisePledge { pool, amount }, owner),
            6..8 => (Operation::ReplaceVrfKey { pool, vrf_key }, owner),
            8..13 => (Operation::RevokeCertificates { pool, counter }, owner),
            13..17 => {
                let owner = owner_key(DELEGATOR).public_key();
                (Operation::Delegate { pool, owner, amount }, DELEGATOR)
            }
            17..25 => (Operation::AddToDelegation { delegation, amount }, DELEGATOR),
            25..27 => unstake(Portion::All),
            27..33 => unstake(Portion::Shares(shares / 5 * 2 + 1)),
            _ => return self.bench.pay(&coin, fee).0,
        };
        self.bench.act(&coin, fee, operation, signer)
    }

    fn remember(&mut self, tx: &Transaction) {
        self.coins.push(change(tx));
        match tx.body.operation {
            Some(Operation::CreatePool(_)) => {
                self.pools.push((PoolId::created_by(tx.id()), self.pools.len() as u64));
            }
            Some(Operation::Delegate { .. }) => {
                self.delegations.push(DelegationId::created_by(tx.id()));
            }
            _ => {}
        }
    }

    /// Fills the mempool with delegations to one pool, and returns a closing that outbids them.
    fn flood(&mut self) -> Option<Transaction> {
        let state = self.bench.forge.view();
        let is_open = |id| state.pool(id).unwrap().is_some_and(|p| p.status == PoolStatus::Open);
        let (pool, owner) = *self.pools[1..].iter().find(|(id, _)| is_open(*id))?;
        let coins: Vec<_> = self.free_coins().take(FLOOD + 1).cloned().collect();
        let flood = coins[1..].iter().map(|coin| self.bench.delegate(coin, 50_000, pool));
        self.bench.submit(flood.collect());
        Some(self.bench.act(
            &coins[0],
            9_000_000,
            Operation::Decommission { pool, to: me() },
            owner,
        ))
    }

    /// Offers evidence against a genesis pool, if it still leads.
    fn equivocate(&mut self) {
        let (pool, n) = self.pools[self.rng.gen_range(1..6)];
        let mut cheat = self.bench.forge.clone();
        let counter = cheat.view().pool(pool).unwrap().unwrap().counter;
        cheat.producers = vec![Producer::new(&cheat.network, pool, n, counter)];
        let other = Body { transactions: vec![self.transaction()], evidence: vec![] };
        if let [Ok(a), Ok(b)] = [Body::default(), other].map(|body| cheat.propose(body)) {
            let evidence = Evidence::new(a.header, b.header);
            self.bench.pool.add_evidence(self.bench.forge.view(), evidence).ok();
        }
    }

    /// Our own block, or one of another's that holds whichever of `foreign` are valid.
    fn block(&mut self, foreign: Option<Vec<Transaction>>) {
        let bench = &mut self.bench;
        let least = bench.forge.view().pool(self.pools[0].0).unwrap().unwrap().counter;
        let counter = least + u32::from(self.rng.gen_bool(0.2));
        if bench.forge.producers[0].certificate.grant.counter != counter {
            bench.produce_under(counter);
        }
        let before: Vec<_> = bench.pool.arrivals_from(0).map(|entry| entry.tx.clone()).collect();
        let block = match foreign {
            None => {
                let block = bench.mine();
                let is_full = block.block.size() > BLOCK_SIZE / 100 * 98;
                assert!(is_full || bench.pool.len() == 0, "{} were left out", bench.pool.len());
                block
            }
            Some(mut transactions) => {
                let (network, won) = (&bench.forge.network, bench.forge.next_leader().unwrap().1);
                let mut builder = BlockBuilder::new(network, bench.forge.view(), won).unwrap();
                transactions.retain(|tx| builder.add_transaction(tx, 0).is_ok());
                bench.connect(Body { transactions, evidence: vec![] })
            }
        };

        let confirmed = txids(&block);
        let mut gone = before;
        gone.retain(|tx| bench.pool.get(tx.id()).is_none() && !confirmed.contains(&tx.id()));
        if !gone.is_empty() {
            assert_eq!(bench.pool.minimum_rate(), 1, "the dead have left the least fee raised");
        }
        for tx in &gone {
            let refusal = bench.offer(tx);
            assert!(matches!(refusal, Err(Refusal::NotNow(_))), "dropped {tx:?}: {refusal:?}");
        }
        self.coins.extend(block.block.body.transactions.iter().map(change));
        self.chain.push(block);
    }

    /// The ledger itself judges each entry, after all its ancestors.
    fn assert_all_can_confirm(&self) {
        let Bench { forge, pool, .. } = &self.bench;
        let is_leaf =
            |entry: &&crate::mempool::Entry| pool.graph.children(entry.txid).next().is_none();
        let worst = pool.graph.best_first().rev().find(is_leaf).map(|entry| entry.txid);
        assert_eq!(pool.graph.worst_leaf().map(|entry| entry.txid), worst);
        for entry in pool.arrivals_from(0) {
            let mut changes = Changes::default();
            let mut apply = |tx| {
                let applied = apply_transaction(&forge.network, &changes.over(forge.view()), tx)?;
                changes.extend(applied.presumed().delta.changes.clone());
                Ok::<_, pulsar_consensus::LedgerError>(())
            };
            for ancestor in pool.graph.ancestors(&entry.parents) {
                apply(&ancestor.tx).ok();
            }
            assert_eq!(apply(&entry.tx), Ok(()), "kept {:?}", entry.tx.body.operation);
        }
    }

    fn step(&mut self) {
        match self.rng.gen_range(0..100) {
            0..4 => self.block(None),
            4..10 => {
                let pending: Vec<_> = self.bench.pool.arrivals_from(0).take(60).collect();
                let some = pending.into_iter().filter(|_| self.rng.gen_bool(0.2));
                let mut foreign: Vec<_> = some.map(|entry| entry.tx.clone()).collect();
                foreign.extend((0..4).map(|_| self.transaction()));
                self.block(Some(foreign));
            }
            10 => self.chain.pop().iter().for_each(|tip| self.bench.disconnect(tip)),
            11 => self.bench.restart(),
            12 if self.rng.gen_bool(0.3) => self.equivocate(),
            _ => {
                let tx = self.transaction();
                if self.bench.offer(&tx).is_ok() {
                    self.remember(&tx);
                }
                return;
            }
        }
        self.assert_all_can_confirm();
    }
}

/// `PULSAR_MEMPOOL_SEEDS=0..100` runs more seeds.
#[test]
fn over_all_operations_what_cannot_confirm_leaves_and_nothing_else_does() {
    let seeds = std::env::var("PULSAR_MEMPOOL_SEEDS").unwrap_or("0..3".into());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse().unwrap()..end.parse::<u64>().unwrap() {
        println!("seed {seed}");
        let mut history = History::new(seed);
        (0..100).for_each(|_| history.step());
        history.block(None);
        let close = history.flood().expect("a pool is still open");
        assert!(history.bench.pool.len() > 2_100 && history.bench.fees().0 > 100);
        if seed % 2 == 0 {
            history.bench.add(&close);
            history.block(None);
        } else {
            history.block(Some(vec![close]));
        }
        history.assert_all_can_confirm();
        assert_eq!(history.bench.fees(), (1, 1));

        (0..700).for_each(|_| history.step());
        history.block(None);
        assert_eq!(history.bench.pending(), []);
    }
}
