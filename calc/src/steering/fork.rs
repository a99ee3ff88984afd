//! The private fork. The attacker first holds it just below the pace, so that τ keeps rising, and
//! then sprints.

use pulsar_consensus::Ceiling;
use rand_pcg::Pcg64Mcg;

use super::attack::Plan;
use crate::chain::{Block, Chain};
use crate::lottery::Tickets;
use crate::model::{Edition, ModelError, as_float};

/// The ways to steer: where the sprint starts, in percent of `max_reorg`. They descend, so that
/// each fork is made by rewinding the one before.
pub(super) const SPRINTS: [usize; 7] = [90, 80, 70, 60, 45, 25, 0];

/// This close to the ceiling, holding back costs more than τ can gain.
const NEAR_CEILING: f64 = 0.95;

/// A block is skipped ahead of need if it adds under this part of the most trust that a block can,
/// and the window is within this many spacings of being too fast.
const WEAK: f64 = 0.6;
const SLACK: u64 = 8;

/// What the attacker wants of its fork.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    Trust,
    Speed,
}

pub(super) struct Fork<'a> {
    chain: Chain<'a>,
    /// The height of the last public block.
    base: usize,
    tickets: Tickets,
    goal: Goal,
}

impl<'a> Fork<'a> {
    pub fn new(chain: Chain<'a>, plan: &Plan, goal: Goal, random: &mut Pcg64Mcg) -> Self {
        let parameters = &chain.model.parameters;
        // τ can rise no further than this, and the attacker has no use for many times the pace.
        let swing = 1.0 + 1.0 / parameters.threshold_swing as f64;
        let rise = swing.powf(parameters.max_reorg as f64).min(8.0 * plan.total / plan.attacker);
        let tip = chain.tip();
        let tickets = Tickets::new(plan.attacker, tip.chance * rise, tip.slot, random);
        Self { base: chain.height(), chain, tickets, goal }
    }

    /// Builds `max_reorg` + 1 blocks in each way of [`SPRINTS`], on the same luck, and judges them.
    pub fn each_way<T>(mut self, judge: impl Fn(&[Block]) -> T) -> Result<Vec<T>, ModelError> {
        let (max_reorg, mut verdicts) = (self.chain.model.max_reorg(), Vec::new());
        for percent in SPRINTS {
            let sprint = self.base + max_reorg * percent / 100;
            self.chain.rewind(sprint);
            while self.chain.height() <= self.base + max_reorg {
                let slot = if self.chain.height() < sprint && !self.is_near_ceiling() {
                    self.held_slot()?
                } else {
                    self.win_after(self.chain.tip().slot)?
                };
                self.chain.push(slot);
            }
            verdicts.push(judge(self.chain.above(self.base)));
        }
        Ok(verdicts)
    }

    fn win_after(&mut self, slot: u64) -> Result<u64, ModelError> {
        self.tickets.next_win(slot, self.chain.tip().chance)
    }

    fn is_near_ceiling(&self) -> bool {
        matches!(self.chain.model.edition, Edition::Two(Ceiling::Factor(factor))
            if self.chain.rise() > NEAR_CEILING * as_float(factor))
    }

    /// The next slot to use while τ is to rise by a full swing.
    fn held_slot(&mut self) -> Result<u64, ModelError> {
        let (model, parent) = (self.chain.model, self.chain.tip().slot);
        let parameters = &model.parameters;
        let span = parameters.threshold_window * parameters.block_spacing;
        let window_start = self.chain.at(self.chain.height() + 1 - model.window()).slot;
        let earliest =
            window_start.saturating_add(span + span.div_ceil(parameters.threshold_swing));
        let mut slot = self.win_after(parent.max(earliest - 1))?;

        // Some slots must go unused, and it knows the coming ones. So it skips those that stand
        // alone, and keeps the bursts, which carry the trust.
        let pace = self.chain.tip().chance * self.tickets.stake() * parameters.block_spacing as f64;
        let is_choosy = self.goal == Goal::Trust && pace > 1.0;
        while is_choosy && slot - earliest < SLACK * parameters.block_spacing {
            let (next, trust) = (self.win_after(slot)?, |gap| model.trust.of(gap) as f64);
            if trust(slot - parent) + trust(next - slot) - trust(next - parent) >= WEAK * trust(0) {
                break;
            }
            slot = next;
        }
        Ok(slot)
    }
}
