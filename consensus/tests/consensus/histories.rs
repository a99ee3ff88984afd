//! Random operations, evidence and reorgs over many epochs.
//!
//! Set `PULSAR_SEEDS` to run more of them.

use std::collections::HashMap;

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

use crate::chain::*;
use crate::model::Model;

/// Every pool has owner 0, and one of this many VRF keys.
const VRF_KEYS: u64 = 8;

/// A connected block, and what was before it.
struct Step {
    connected: ConnectedBlock,
    state: Changes,
    model: Option<Model>,
}

struct History {
    chain: Chain,
    steps: Vec<Step>,
    model: Option<Model>,
    rng: ChaCha8Rng,
    /// Amounts range from one atom to 2 to this power.
    bits: u32,
    vrf_keys: HashMap<VrfPublicKey, VrfSecretKey>,
    kes: KesSecretKey,
}

/// The pools and the delegations, in an order that the seed decides alone.
fn accounts(chain: &Chain) -> (Vec<PoolId>, Vec<DelegationId>) {
    let (mut pools, mut delegations) = (Vec::new(), Vec::new());
    for record in &chain.state.0 {
        match record {
            (Key::Pool(id), Some(_)) => pools.push(*id),
            (Key::Delegation(id), Some(_)) => delegations.push(*id),
            _ => {}
        }
    }
    pools.sort();
    delegations.sort();
    (pools, delegations)
}

impl History {
    fn new(mut file: NetworkFile, seed: u64, bits: u32) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let shares = [Ratio::ONE, Ratio::ONE, Ratio(333_333_333), Ratio(1)];
        file.parameters.slashed_share = *shares.choose(&mut rng).unwrap();
        file.pools.iter_mut().for_each(|pool| pool.owner = owner_key(0).public_key());
        let chain = Chain::of(file);
        let kes = chain.producers[0].kes.clone();
        let vrf_keys = (0..VRF_KEYS).map(vrf_key).map(|key| (key.public_key(), key)).collect();
        Self { chain, steps: Vec::new(), model: None, rng, bits, vrf_keys, kes }
    }

    fn amount(&mut self) -> Amount {
        let bits = self.rng.gen_range(0..=self.bits);
        Amount(self.rng.gen_range(1..=1 << bits))
    }

    fn random_operation(&mut self, chain: &Chain) -> Operation {
        let (pools, delegations) = accounts(chain);
        let open = |id: &PoolId| if chain.pool(*id).status == PoolStatus::Open { 10 } else { 1 };
        let pool = *pools.choose_weighted(&mut self.rng, open).unwrap();
        let (amount, to, owner) = (self.amount(), user(0), owner_key(0).public_key());
        let vrf_key = vrf_key(self.rng.gen_range(0..VRF_KEYS)).public_key();
        match (self.rng.gen_range(0..40), delegations.choose(&mut self.rng).copied()) {
            (0..2, _) => Operation::CreatePool(PoolTerms {
                owner,
                vrf_key,
                pledge: Amount(chain.network.parameters().minimum_pledge.0 + amount.0 - 1),
                fixed_cost: self.amount(),
                margin: Ratio(self.rng.gen_range(0..=3) * Ratio::ONE.0 / 3),
            }),
            (2, _) => Operation::Decommission { pool, to },
            (3, _) => Operation::ReplaceVrfKey { pool, vrf_key },
            (4, _) => Operation::RevokeCertificates { pool, counter: chain.pool(pool).counter + 1 },
            (5..8, _) => Operation::RaisePledge { pool, amount },
            (8..16, Some(delegation)) => Operation::AddToDelegation { delegation, amount },
            (16..23, Some(delegation)) => {
                Operation::Unstake { delegation, portion: Portion::All, to }
            }
            (23..30, Some(delegation)) => {
                let held = chain.delegation(delegation).shares.max(1);
                let choices = [1, held, (held - 1).max(1), self.rng.gen_range(1..=held)];
                let portion = Portion::Shares(*choices.choose(&mut self.rng).unwrap());
                Operation::Unstake { delegation, portion, to }
            }
            _ => Operation::Delegate { pool, owner, amount },
        }
    }

    /// Any pool's keys for the next block. Now and then its certificate is a newer one.
    fn producer(&mut self, pool: PoolId) -> Producer {
        let chain = &self.chain;
        let vrf_key =
            chain.leader(chain.epoch(), pool).map_or(chain.pool(pool).vrf_key, |l| l.vrf_key);
        let counter = chain.pool(pool).counter + u32::from(self.rng.gen_bool(0.05));
        let certificate = Certificate::issue(
            &chain.network,
            pool,
            &owner_key(0),
            self.kes.public_key(),
            0,
            counter,
        );
        Producer { pool, vrf: self.vrf_keys[&vrf_key].clone(), kes: self.kes.clone(), certificate }
    }

    /// Connects a block of the valid ones among `count` operations, and perhaps of evidence.
    fn extend(&mut self, count: usize, mut next: impl FnMut(&mut Self, &Chain) -> Operation) {
        let (state, model) = (self.chain.state.clone(), self.model.clone());
        let (pools, _) = accounts(&self.chain);
        let leads = |id: &&PoolId| self.chain.leader(self.chain.epoch(), **id).is_some();
        let leaders: Vec<_> = pools.iter().filter(leads).copied().collect();
        self.chain.producers = leaders.into_iter().map(|pool| self.producer(pool)).collect();
        self.chain.producers.shuffle(&mut self.rng);
        let accused = *pools.choose(&mut self.rng).unwrap();
        let accused = self.rng.gen_bool(0.05).then(|| self.producer(accused));

        let (index, won) = self.chain.next_leader().unwrap();
        let (network, mut scratch, mut fees) = (self.chain.network.clone(), self.chain.clone(), 0);
        let mut builder = BlockBuilder::new(&network, &state, won).unwrap();
        for _ in 0..count {
            let operation = next(self, &scratch);
            let fee = self.amount().0 / 1_000;
            if operation.deposit().0.saturating_add(fee) > scratch.purse().1.value.0 / 2 {
                continue;
            }
            let mut body = scratch.fund(Vec::new(), Some(operation.clone()));
            body.outputs[0].value.0 -= fee;
            let tx = scratch.sign(body, Some(&owner_key(0)));
            if let Err(error) = builder.add_transaction(&tx, 0) {
                assert_fairly_refused(&operation, &violation(error));
                continue;
            }
            if let Some(model) = &mut self.model {
                model.operate(tx.id(), &operation, scratch.view());
            }
            let applied = apply_transaction(&network, &scratch.state, &tx).unwrap();
            scratch.state.extend(applied.presumed().delta.changes.clone());
            fees += fee;
        }
        if let Some(accused) = accused {
            use Violation::*;
            let refusal = builder.add_evidence(&self.chain.equivocation(&accused, won.slot));
            assert!(matches!(
                refusal.map_err(violation),
                Ok(())
                    | Err(SelfEvidence | PoolSlashed | EvidenceExpired | LastOpenPool | LastLeader)
            ));
        }

        let block = builder.sign(&self.chain.producers[index].kes);
        let connected = self.chain.connect(block).unwrap();
        self.chain.audit();
        if let Some(model) = &mut self.model {
            model.finish(&connected, fees, self.chain.view());
        }
        self.steps.push(Step { connected, state, model });
    }

    fn disconnect(&mut self) {
        let Some(step) = self.steps.pop() else { return };
        self.chain.disconnect(&step.connected).unwrap();
        assert!(self.chain.state == step.state, "undo is not exact");
        self.model = step.model;
    }

    fn run(&mut self) {
        while self.chain.tip.height < 20 * EPOCH {
            let count = self.rng.gen_range(0..5);
            self.extend(count, Self::random_operation);
            if self.rng.gen_bool(0.05) {
                (0..self.rng.gen_range(1..=COOL_DOWN + 1)).for_each(|_| self.disconnect());
            }
        }
        self.pay_everybody_out();

        let mut fresh = Chain::of(self.chain.network.file().clone());
        for step in &self.steps {
            fresh.connect(decode(&encode(&*step.connected.block)).unwrap()).unwrap();
        }
        assert!(fresh.state == self.chain.state, "a fresh replay differs");
        assert_eq!(fresh.audit(), self.chain.audit());
    }

    /// Every delegator can leave, and then the pools owe nothing but rounding dust.
    fn pay_everybody_out(&mut self) {
        while let count @ 1.. = accounts(&self.chain).1.len() {
            self.extend(count, |_, chain| {
                let delegation = accounts(chain).1[0];
                Operation::Unstake { delegation, portion: Portion::All, to: user(0) }
            });
        }
        (0..COOL_DOWN).for_each(|_| self.extend(0, Self::random_operation));
        let operations = self.steps.iter().map(|step| step.connected.block.txids().len() as u64);
        let (dust, mut left) = (operations.sum::<u64>(), 0);
        for id in accounts(&self.chain).0 {
            let pool = self.chain.pool(id);
            left += pool.cooling.0 + pool.staked().unwrap().0 - pool.pledge().unwrap().0;
        }
        assert!(left <= dust, "{left} atoms belong to nobody");
    }
}

/// A delegator can always leave in full, and nothing else fails but for a stated rule.
fn assert_fairly_refused(operation: &Operation, violation: &Violation) {
    let fair = match operation {
        Operation::Unstake { portion: Portion::All, .. } | Operation::CreatePool(_) => false,
        Operation::Unstake { .. } => *violation == Violation::NotEnoughShares,
        _ => matches!(
            violation,
            Violation::PoolClosed | Violation::LastOpenPool | Violation::CounterNotHigher(_)
        ),
    };
    assert!(fair, "{operation:?} was refused: {violation}");
}

fn seeds() -> impl Iterator<Item = u64> {
    let count = std::env::var("PULSAR_SEEDS").map_or(8, |count| count.parse().unwrap());
    (0..count).inspect(|seed| println!("seed {seed}"))
}

#[test]
fn random_histories_conserve_the_supply_undo_exactly_and_pay_what_is_owed() {
    for seed in seeds() {
        let mut history = History::new(file(), seed, 46);
        history.model = Some(Model::new(&history.chain.network));
        history.run();
    }
}

// At these extremes the model's floating point is too coarse, so the next two run without it.

#[test]
fn random_histories_with_stakes_of_a_few_atoms_never_halt() {
    let parameters = Parameters { minimum_pledge: Amount(1), ..parameters() };
    for seed in seeds() {
        History::new(network_file(parameters.clone(), &[Amount(1); 3], None), seed, 4).run();
    }
}

#[test]
fn random_histories_with_the_largest_supply_never_halt() {
    let parameters = Parameters {
        genesis_supply: Amount(u64::MAX - (1 << 62)),
        subsidies: vec![Amount(1 << 56)],
        subsidy_period: 1 << 6,
        saturation_pools: 1,
        minimum_pledge: Amount(1),
        ..parameters()
    };
    let pledges = [Amount(1), Amount(1 << 40), Amount(1 << 62)];
    for seed in seeds() {
        History::new(network_file(parameters.clone(), &pledges, None), seed, 62).run();
    }
}
