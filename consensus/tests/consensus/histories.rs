//! Random operations, evidence and reorgs over many epochs.
//!
//! The seed is fixed. `PROPTEST_RNG_SEED` chooses another, and `PROPTEST_CASES` more histories.

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;
use crate::model::Model;
use crate::plan::{Action, BlockPlan, Part, Plan, Request, VRF_KEYS, plans};

/// A connected block, and what was before it.
struct Step {
    connected: ConnectedBlock,
    state: Changes,
    model: Option<Model>,
}

pub struct History {
    pub chain: Chain,
    steps: Vec<Step>,
    model: Option<Model>,
    vrf_keys: HashMap<VrfPublicKey, VrfSecretKey>,
    kes: KesSecretKey,
}

/// The pools and the delegations, in a fixed order.
pub fn accounts(chain: &Chain) -> (Vec<PoolId>, Vec<DelegationId>) {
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
    /// Every pool has owner 0.
    pub fn new(definition: impl Into<NetworkDefinition>, plan: &Plan) -> Self {
        let mut definition = definition.into();
        let file = &mut definition.file;
        file.parameters.slashed_share = plan.slashed_share;
        file.pools.iter_mut().for_each(|pool| pool.owner = owner_key(0).public_key());
        let chain = Chain::of(definition);
        let kes = chain.producers[0].kes.clone();
        let vrf_keys = (0..VRF_KEYS).map(vrf_key).map(|key| (key.public_key(), key)).collect();
        Self { chain, steps: Vec::new(), model: None, vrf_keys, kes }
    }

    /// Any pool's keys for the next block, with a certificate that is newer if `renewed`.
    fn producer(&self, pool: PoolId, renewed: bool) -> Producer {
        let chain = &self.chain;
        let vrf_key =
            chain.leader(chain.epoch(), pool).map_or(chain.pool(pool).vrf_key, |l| l.vrf_key);
        let counter = chain.pool(pool).counter + u32::from(renewed);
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

    /// Connects a block with those of the planned operations and evidence that are valid.
    pub fn extend(&mut self, plan: &BlockPlan) -> ConnectedBlock {
        let (state, model) = (self.chain.state.clone(), self.model.clone());
        let (pools, _) = accounts(&self.chain);
        let leads = |id: &&PoolId| self.chain.leader(self.chain.epoch(), **id).is_some();
        let mut leaders: Vec<_> = pools.iter().filter(leads).copied().collect();
        let first = plan.first_leader % leaders.len();
        leaders.rotate_left(first);
        self.chain.producers =
            leaders.into_iter().map(|pool| self.producer(pool, plan.renewed)).collect();
        let accused =
            plan.accused.map(|(pool, renewed)| self.producer(pools[pool % pools.len()], renewed));

        let (index, won) = self.chain.next_leader().unwrap();
        let (network, mut scratch, mut fees) = (self.chain.network.clone(), self.chain.clone(), 0);
        let mut builder = BlockBuilder::new(&network, &state, won).unwrap();
        for request in &plan.requests {
            let (operation, fee) = (operation(request, &scratch), request.fee.0);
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
        self.steps.push(Step { connected: connected.clone(), state, model });
        connected
    }

    pub fn disconnect(&mut self) -> Option<ConnectedBlock> {
        let step = self.steps.pop()?;
        self.chain.disconnect(&step.connected).unwrap();
        assert!(self.chain.state == step.state, "undo is not exact");
        self.model = step.model;
        Some(step.connected)
    }

    pub fn blocks(&self) -> impl Iterator<Item = &ConnectedBlock> {
        self.steps.iter().map(|step| &step.connected)
    }

    fn run(&mut self, plan: &Plan) {
        for block in &plan.blocks {
            self.extend(block);
            (0..block.then_disconnect).for_each(|_| drop(self.disconnect()));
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
        let exit = Request::of(Action::Unstake(Part::All));
        while let count @ 1.. = accounts(&self.chain).1.len() {
            self.extend(&BlockPlan::of(vec![exit.clone(); count]));
        }
        (0..COOL_DOWN).for_each(|_| drop(self.extend(&BlockPlan::of(Vec::new()))));
        let operations = self.steps.iter().map(|step| step.connected.block.txids().len() as u64);
        let (dust, mut left) = (operations.sum::<u64>(), 0);
        for id in accounts(&self.chain).0 {
            let pool = self.chain.pool(id);
            left += pool.cooling.0 + pool.staked().unwrap().0 - pool.pledge().unwrap().0;
        }
        assert!(left <= dust, "{left} atoms belong to nobody");
    }
}

/// The operation that a request stands for on this chain. With no delegation to act on, it opens one.
fn operation(request: &Request, chain: &Chain) -> Operation {
    let (pools, delegations) = accounts(chain);
    // Closed pools refuse almost everything, so open ones are chosen ten times as often.
    let weight = |id: PoolId| if chain.pool(id).status == PoolStatus::Open { 10 } else { 1 };
    let pools: Vec<_> = pools.into_iter().flat_map(|id| vec![id; weight(id)]).collect();
    let pool = pools[request.target % pools.len()];
    let delegation = request.target.checked_rem(delegations.len()).map(|n| delegations[n]);
    let (amount, to, owner) = (request.amount, user(0), owner_key(0).public_key());
    match (request.action, delegation) {
        (Action::CreatePool { key, fixed_cost, margin }, _) => Operation::CreatePool(PoolTerms {
            owner,
            vrf_key: vrf_key(key).public_key(),
            pledge: Amount(chain.network.parameters().minimum_pledge.0 + amount.0 - 1),
            fixed_cost,
            margin,
        }),
        (Action::Decommission, _) => Operation::Decommission { pool, to },
        (Action::ReplaceVrfKey(key), _) => {
            Operation::ReplaceVrfKey { pool, vrf_key: vrf_key(key).public_key() }
        }
        (Action::RevokeCertificates, _) => {
            Operation::RevokeCertificates { pool, counter: chain.pool(pool).counter + 1 }
        }
        (Action::RaisePledge, _) => Operation::RaisePledge { pool, amount },
        (Action::AddToDelegation, Some(delegation)) => {
            Operation::AddToDelegation { delegation, amount }
        }
        (Action::Unstake(part), Some(delegation)) => {
            let held = chain.delegation(delegation).shares.max(1);
            let portion = match part {
                Part::All => Portion::All,
                Part::AllSharesBut(kept) => Portion::Shares((held - kept).max(1)),
                Part::Shares(number) => Portion::Shares(1 + number % held),
            };
            Operation::Unstake { delegation, portion, to }
        }
        (Action::Delegate, _) | (_, None) => Operation::Delegate { pool, owner, amount },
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

pub fn config() -> ProptestConfig {
    // A failure is repeated from its seed, so no file of regressions is written.
    ProptestConfig {
        cases: 10,
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        max_shrink_iters: 2_000,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn random_histories_conserve_the_supply_undo_exactly_and_pay_what_is_owed(plan in plans(46)) {
        let mut history = History::new(file(), &plan);
        history.model = Some(Model::new(&history.chain.network));
        history.run(&plan);
    }

    // At these extremes the model's floating point is too coarse, so the next two run without it.

    #[test]
    fn random_histories_with_stakes_of_a_few_atoms_never_halt(plan in plans(4)) {
        let parameters = Parameters { minimum_pledge: Amount(1), ..parameters() };
        History::new(network_file(parameters, &[Amount(1); 3], None), &plan).run(&plan);
    }

    #[test]
    fn random_histories_with_the_largest_supply_never_halt(plan in plans(62)) {
        let parameters = Parameters {
            genesis_supply: Amount(u64::MAX - (1 << 62)),
            subsidies: vec![Amount(1 << 56)],
            subsidy_period: 1 << 6,
            saturation_pools: 1,
            minimum_pledge: Amount(1),
            ..parameters()
        };
        let pledges = [Amount(1), Amount(1 << 40), Amount(1 << 62)];
        History::new(network_file(parameters, &pledges, None), &plan).run(&plan);
    }
}
