//! The public chain before the fork, on which the attacker drives τ as high as it can.

use pulsar_consensus::Amount;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::attack::{Plan, Preparation};
use crate::chain::Chain;
use crate::lottery::Tickets;
use crate::model::{Model, ModelError};

/// τ and its ceiling settle in this many times [`Model::memory`] blocks.
const SETTLING: usize = 8;

/// The most blocks that the attacker orphans at once. More gains it nothing.
const DEEPEST: usize = 8;

/// A long public chain, from which each race forks at a later point.
pub(super) struct History<'a> {
    chain: Chain<'a>,
    plan: Plan,
    pub random: Pcg64Mcg,
}

/// Blocks of the attacker's with more trust than the longer public chain above their parent.
struct Branch {
    parent: usize,
    slots: Vec<u64>,
    lead: u128,
}

impl<'a> History<'a> {
    pub fn new(model: &'a Model, plan: Plan, seed: u64) -> Result<Self, ModelError> {
        let chain = Chain::steady(model, plan.honest_before, plan.total_before);
        let mut history = Self { chain, plan, random: Pcg64Mcg::seed_from_u64(seed) };
        for _ in 0..SETTLING {
            history.advance()?;
        }
        Ok(history)
    }

    /// The chain at the next point to fork from. No block that counted for the last one's τ counts
    /// for this one's.
    pub fn next_fork(&mut self) -> Result<Chain<'a>, ModelError> {
        self.advance()?;
        let (mut chain, plan) = (self.chain.clone(), &self.plan);
        chain.retarget(Amount(plan.total as u64));
        let delay = chain.model.max_reorg() * plan.delay / 100;
        prepare(&mut chain, delay, plan.honest, plan, &mut self.random)?;
        Ok(chain)
    }

    fn advance(&mut self) -> Result<(), ModelError> {
        let count = self.chain.model.memory();
        prepare(&mut self.chain, count, self.plan.honest_before, &self.plan, &mut self.random)?;
        self.chain.forget();
        Ok(())
    }
}

/// Makes the public chain `count` blocks longer, with `honest` atoms online.
fn prepare(
    chain: &mut Chain,
    count: usize,
    honest: f64,
    plan: &Plan,
    random: &mut Pcg64Mcg,
) -> Result<(), ModelError> {
    if plan.preparation == Preparation::Abstain || count == 0 {
        chain.grow(count, honest, random);
        return Ok(());
    }
    // A block soon after its parent outweighs two slow ones. So the attacker publishes only
    // branches that make the chain shorter, and τ rises to make up for the lost blocks.
    let (model, start) = (chain.model, *chain.tip());
    let mut tickets = Tickets::new(plan.attacker, 2.0 * start.chance, start.slot, random);
    // It replaces no block of its own: it might sign a slot twice, and be slashed.
    let (mut own, mut now) = (chain.height(), start.slot);
    let end = own + count;
    loop {
        now = chain.produce(now, honest, random);
        let height = chain.height();
        if height == end {
            return Ok(());
        }
        let parents = own.max(height.saturating_sub(DEEPEST.min(model.max_reorg())))..height - 1;
        let branches =
            parents.filter_map(|parent| branch(chain, parent, now, &mut tickets).transpose());
        let branches = branches.collect::<Result<Vec<_>, _>>()?;
        let shortest = branches.into_iter().min_by_key(|branch| branch.parent + branch.slots.len());
        // A branch with a wide lead is kept, to swallow the next honest block too.
        if let Some(branch) = shortest.filter(|branch| branch.lead < model.trust.of(0) / 2) {
            chain.rewind(branch.parent);
            branch.slots.into_iter().for_each(|slot| chain.push(slot));
            own = chain.height();
        }
    }
}

fn branch(
    chain: &Chain,
    parent: usize,
    now: u64,
    tickets: &mut Tickets,
) -> Result<Option<Branch>, ModelError> {
    let (model, rival) = (chain.model, chain.tip().trust);
    let (mut tip, mut slots) = (*chain.at(parent), Vec::new());
    while parent + slots.len() + 1 < chain.height() {
        let Some(slot) = tickets.first_win(tip.slot, now, tip.chance)? else { break };
        slots.push(slot);
        tip.trust += model.trust.of(slot - tip.slot);
        if tip.trust > rival {
            return Ok(Some(Branch { parent, slots, lead: tip.trust - rival }));
        }
        // The branch must be valid even if τ falls as fast as it can.
        tip.chance *= 1.0 - 1.0 / model.parameters.threshold_swing as f64;
        tip.slot = slot;
    }
    Ok(None)
}
