//! Emission, seeds, snapshots, shares and payouts.

use std::cell::Cell;

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;

/// What a pool earns by making every block of an epoch.
const REWARD: u64 = EPOCH * SUBSIDY.0;

/// A chain on which the first pool, with these terms, makes every block.
fn lone_producer(fixed_cost: Amount, margin: Ratio) -> (Chain, PoolId) {
    let mut file = file();
    file.pools[0] = PoolTerms { fixed_cost, margin, ..file.pools[0] };
    let mut chain = Chain::of(file);
    chain.producers.truncate(1);
    let pool = chain.pool_id(0);
    (chain, pool)
}

/// Unstakes everything in the next block, and returns what arrives exactly a cool-down later.
fn cash_out(chain: &mut Chain, id: DelegationId) -> u64 {
    chain.unstake(id, Portion::All);
    let due = chain.tip.height + COOL_DOWN;
    let paid = chain.run_to(due);
    chain.audit();
    let [(height, output)] = &paid[..] else { panic!("expected one payout: {paid:?}") };
    assert_eq!((*height, &output.lock), (due, &Lock::Pay(user(1))));
    output.value.0
}

/// Each conversion may round one atom against the requester, and none in its favour.
#[track_caller]
fn assert_paid(paid: u64, exact: u64) {
    assert!((exact - 2..=exact).contains(&paid), "paid {paid} for {exact}");
}

#[test]
fn the_default_emission_ends_at_the_final_supply() {
    let p = Parameters::default();
    let subsidies = [0, 1, 262_800, 262_801, 2_628_000, 2_628_001, u64::MAX].map(|h| p.subsidy(h));
    assert_eq!(subsidies, [0, 202, 202, 151, 15, 0, 0].map(Amount::coins));
    assert_eq!(p.supply_at(262_801), Ok(Amount::coins(400_000_000 + 262_800 * 202 + 151)));
    assert_eq!(p.supply_at(u64::MAX), Ok(Amount::coins(599_990_800)));
    assert_eq!(p.saturation(), "599990.8".parse().unwrap());
    assert_eq!([0, 1, 3_600, 3_601].map(|height| p.epoch_of(height)), [0, 0, 0, 1]);
    assert_eq!([0, 1, 2].map(|epoch| p.seed_height(epoch)), [0, 2_400, 6_000]);
}

#[test]
fn the_pledge_is_worth_what_the_specification_says() {
    let p = Parameters::default();
    let weight = |pledge, stake| p.effective_stake(Amount::coins(pledge), Amount::coins(stake)).0;
    let gain = |more: u64, less: u64| format!("{:.1}%", (more as f64 / less as f64 - 1.0) * 100.0);
    assert_eq!(gain(weight(80_000, 600_000), weight(40_000, 600_000)), "0.5%");
    assert_eq!(gain(weight(80_000, 80_000), 2 * weight(40_000, 40_000)), "0.1%");
    assert_eq!(weight(40_000, 6_000_000), weight(40_000, 600_000));
}

#[test]
fn a_seed_hashes_the_first_two_thirds_of_the_epoch_before() {
    let mut chain = Chain::start();
    let mut seed = tagged_hash("first-seed", &chain.network.genesis_id());
    for epoch in 0..3 {
        assert_eq!(chain.view().seed(epoch), Ok(Some(seed)));
        for _ in 0..4 {
            assert_eq!(chain.view().seed(epoch + 1), Ok(None));
            seed = tagged_hash("seed", &(seed, chain.extend(Vec::new()).unwrap().link.vrf_output));
        }
        assert_eq!(chain.view().seed(epoch + 1), Ok(Some(seed)));
        chain.run_to((epoch + 1) * EPOCH);
    }
}

#[test]
fn coins_earn_in_exactly_the_epochs_whose_snapshots_hold_them() {
    for deposited_at in [1, EPOCH - 1] {
        for unstaked_at in [EPOCH, EPOCH + 1, 2 * EPOCH, 2 * EPOCH + 1, 3 * EPOCH, 3 * EPOCH + 1] {
            let (mut chain, pool) = lone_producer(Amount::ZERO, Ratio::ZERO);
            chain.run_to(deposited_at - 1);
            // As much as the pledge will be by then, so that the delegator gets half.
            let deposit = PLEDGE.0 + 2 * REWARD;
            let id = chain.delegate(pool, Amount(deposit));
            chain.run_to(unstaked_at - 1);
            let last_epoch = chain.epoch() + 1;
            let paid = cash_out(&mut chain, id);

            let holds_it = |epoch: &u64| {
                let Leader { stake, pledge, .. } = chain.leader(*epoch, pool).unwrap();
                stake.0 - pledge.0 > deposit / 2
            };
            let counted: Vec<u64> = (0..=last_epoch + 1).filter(holds_it).collect();
            assert_eq!(counted, Vec::from_iter(2..=last_epoch));
            assert_paid(paid, deposit + counted.len() as u64 * REWARD / 2);
        }
    }
}

#[test]
fn the_owner_takes_its_cost_and_then_its_margin() {
    let fifth = "0.2".parse().unwrap();
    for (fixed_cost, margin, shared) in [
        (Amount::coins(212), fifth, Amount::coins(800)),
        (Amount(u64::MAX), Ratio::ZERO, Amount::ZERO),
        (Amount::ZERO, Ratio::ONE, Amount::ZERO),
    ] {
        let (mut chain, pool) = lone_producer(fixed_cost, margin);
        let deposit = 3 * (PLEDGE.0 + 2 * REWARD);
        let id = chain.delegate(pool, Amount(deposit));
        chain.run_to(EPOCH);
        assert_paid(cash_out(&mut chain, id), deposit + shared.0 * 3 / 4);
    }
}

#[test]
fn rewards_compound_into_later_snapshots() {
    let (mut chain, pool) = lone_producer(Amount::ZERO, Ratio::ZERO);
    chain.run_to(2 * EPOCH);
    let stakes = [0, 1, 2, 3].map(|epoch| chain.leader(epoch, pool).unwrap().stake.0 - PLEDGE.0);
    assert_eq!(stakes, [0, 0, REWARD, 2 * REWARD]);
}

#[test]
fn a_decommissioned_pool_leads_and_earns_until_it_leaves_the_snapshots() {
    let mut chain = Chain::start();
    let others = chain.producers.split_off(1);
    chain.decommission(0);
    assert_eq!(chain.run_to(2 * EPOCH), []);
    assert_eq!(chain.next_leader().unwrap_err(), ForgeError::NoLeader);
    assert_eq!(chain.audit().cooling, Amount(PLEDGE.0 + 2 * REWARD));

    chain.producers = others;
    let pledge = Output { value: Amount(PLEDGE.0 + 2 * REWARD), lock: Lock::Pay(user(2)) };
    assert_eq!(chain.run_to(1 + COOL_DOWN), [(1 + COOL_DOWN, pledge.clone())]);
    let coin = (OutPoint { txid: payout_txid(1 + COOL_DOWN), index: 0 }, pledge);
    let spend = sign(&chain.network, sweep(&coin), &[coin.1], &user_key(2), None);
    assert_eq!(chain.judge(&spend), Ok(()));
}

#[test]
fn a_payout_shows_its_worth_while_it_cools() {
    let mut chain = Chain::start();
    let pool = chain.producers.remove(1).pool;
    let id = chain.delegate(pool, Amount(700));
    chain.run_to(EPOCH);
    chain.operate(Operation::AddToDelegation { delegation: id, amount: Amount(30) }, &user_key(1));
    chain.unstake(id, Portion::All);
    let due = chain.tip.height + COOL_DOWN;
    for height in chain.tip.height..due {
        chain.run_to(height);
        let payout = chain.view().payout(due, 0).unwrap().unwrap();
        assert_eq!(payout.value(chain.view(), &chain.pool(pool)), Ok(Amount(730)));
    }
    assert_eq!(chain.run_to(due)[0].1.value, Amount(730));
}

/// A network whose pledges are single atoms, so that one reward multiplies a pool's price.
fn atom_pledges() -> Chain {
    let parameters = Parameters { minimum_pledge: Amount(1), ..parameters() };
    Chain::of(network_file(parameters, &[Amount(1); 2], None))
}

#[test]
fn a_pool_with_a_tiny_pledge_cannot_round_a_deposit_away() {
    let mut chain = atom_pledges();
    chain.run_to(4 * EPOCH);
    let rich = chain.producers.pop().unwrap().pool;
    assert!(chain.pool(rich).earned >= SUBSIDY);
    let id = chain.delegate(rich, Amount(15));
    chain.run_to(6 * EPOCH);
    assert_paid(cash_out(&mut chain, id), 15);
}

#[test]
fn a_tiny_deposit_that_leaves_a_pool_as_it_is_slashed_cannot_halt_the_chain() {
    let mut chain = atom_pledges();
    chain.run_to(4 * EPOCH);
    let id = chain.delegate(chain.pool_id(1), Amount(3));
    chain.run_to(5 * EPOCH);
    chain.unstake(id, Portion::All);
    let due = chain.tip.height + COOL_DOWN;
    chain.run_to(6 * EPOCH);
    chain.slash(1);
    let paid = chain.run_to(due);
    assert_paid(paid[0].1.value.0, 3);
    chain.audit();
}

/// Counts the bytes that the rules read.
struct Meter<'a>(&'a Changes, Cell<usize>);

impl StateView for Meter<'_> {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        let value = self.0.read(key)?;
        self.1.set(self.1.get() + encoded_len(&(key, &value)));
        Ok(value)
    }
}

#[test]
fn no_blocks_cost_grows_with_the_delegators() {
    let costs = |delegators: u64| {
        let (mut chain, pool) = lone_producer(Amount::ZERO, Ratio::ZERO);
        let (owner, amount) = (user_key(1).public_key(), Amount::coins(1));
        let mut scratch = chain.clone();
        let deposits = (0..delegators).map(|_| {
            let tx = scratch.operation(Operation::Delegate { pool, owner, amount }, &user_key(1));
            let applied = apply_transaction(&scratch.network, &scratch.state, &tx).unwrap();
            scratch.state.extend(applied.presumed().delta.changes.clone());
            tx
        });
        chain.extend(deposits.collect()).unwrap();
        Vec::from_iter((0..3 * EPOCH).map(|_| {
            let before = chain.state.clone();
            let ConnectedBlock { block, delta, .. } = chain.extend(Vec::new()).unwrap();
            let meter = Meter(&before, Cell::new(0));
            assert!(connect_block(&chain.network, &meter, &block).is_ok());
            (meter.1.get(), encoded_len(&delta.changes))
        }))
    };
    assert_eq!(costs(1), costs(500));
}
