//! A Monte Carlo model of the steering attack (docs/security.md).
//!
//! The attacker raises τ on the public chain, forks, and steers τ on its fork. A fork costs nothing
//! to compute, so it builds one in each of several ways, and publishes whichever does best.

mod attack;
mod fork;
mod history;
#[cfg(test)]
mod tests;

use attack::Plan;
pub use attack::{Attack, Moment, Preparation};
use fork::{Fork, Goal, SPRINTS};
use history::History;

use crate::chain::Block;
use crate::model::{Model, ModelError};
use crate::race::Risk;

/// A checkpoint may name a block this many seconds ahead of its Bitcoin block (section 8).
const EARLY_STAMP: f64 = 7_200.0;

/// One in a thousand of a normal distribution lies this many deviations below its mean.
const ONE_IN_A_THOUSAND: f64 = 3.09;

/// The chance that a steered fork undoes a number of blocks.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Steering {
    /// The chance that any way to steer does it, from one point of forking.
    pub risk: Risk,
    /// The chance if the attacker had to keep to the one way that wins most often.
    pub best_way: Risk,
}

/// How long an attacker needs for the `max_reorg` + 1 blocks that propose its fork as the pin, and
/// how far apart that allows honest checkpoints to be. All are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct SafeGap {
    /// The attacker's mean time.
    pub mean: f64,
    /// Its shortest time in any race.
    pub fastest: f64,
    /// The time that it beats once in a thousand forks, by a normal fit to the races.
    pub low: f64,
    /// `low`, less the time that honest pools need for `max_reorg` blocks and the two hours by
    /// which a checkpoint can be early. If this is not above 0, no gap is safe.
    pub gap: f64,
}

impl Model {
    /// Runs `races` races, and at least one, in which a fork must undo `depth` blocks or more.
    pub fn steering(
        &self,
        attack: &Attack,
        depth: u64,
        races: u32,
        seed: u64,
    ) -> Result<Steering, ModelError> {
        if !(1..=self.parameters.max_reorg).contains(&depth) {
            return Err(ModelError::Depth(self.parameters.max_reorg));
        }
        let (plan, races) = (attack.plan()?, races.max(1));
        let (mut wins, mut best_way) = (0, 0);
        for &delay in attack.delays() {
            let (any, best) = self.wins(Plan { delay, ..plan }, depth as usize, races, seed)?;
            (wins, best_way) = (wins.max(any), best_way.max(best));
        }
        Ok(Steering { risk: Risk::of(wins, races), best_way: Risk::of(best_way, races) })
    }

    /// Times `races` forks, and at least two. After a change of stake they start at once, when τ is
    /// at its highest.
    pub fn safe_gap(&self, attack: &Attack, races: u32, seed: u64) -> Result<SafeGap, ModelError> {
        let (plan, races) = (attack.plan()?, races.max(2));
        let mut history = History::new(self, plan, seed)?;
        let (mut sum, mut squares, mut fastest) = (0.0, 0.0, f64::INFINITY);
        for _ in 0..races {
            let public = history.next_fork()?;
            let start = public.tip().slot;
            let fork = Fork::new(public, &plan, Goal::Speed, &mut history.random);
            let times = fork.each_way(|blocks| (blocks[self.max_reorg()].slot - start) as f64)?;
            let time = times.into_iter().fold(f64::INFINITY, f64::min);
            (sum, squares, fastest) = (sum + time, squares + time * time, fastest.min(time));
        }
        let mean = sum / f64::from(races);
        let variance = (squares - sum * mean).max(0.0) / f64::from(races - 1);
        let low = (mean - ONE_IN_A_THOUSAND * variance.sqrt()).max(0.0);
        let honest = (self.parameters.max_reorg * self.parameters.block_spacing) as f64;
        Ok(SafeGap { mean, fastest, low, gap: low - honest - EARLY_STAMP })
    }

    /// How many races any way to steer wins, and how many the best single way does.
    fn wins(
        &self,
        plan: Plan,
        depth: usize,
        races: u32,
        seed: u64,
    ) -> Result<(u32, u32), ModelError> {
        let mut history = History::new(self, plan, seed)?;
        let (mut wins, mut wins_by_way) = (0, [0; SPRINTS.len()]);
        for _ in 0..races {
            let mut public = history.next_fork()?;
            let base = public.height();
            let fork = Fork::new(public.clone(), &plan, Goal::Trust, &mut history.random);
            public.grow(self.max_reorg() + 1, plan.honest, &mut history.random);
            let won = fork.each_way(|blocks| overtakes(blocks, public.above(base), depth))?;
            wins += u32::from(won.contains(&true));
            wins_by_way.iter_mut().zip(won).for_each(|(wins, won)| *wins += u32::from(won));
        }
        Ok((wins, wins_by_way.into_iter().max().unwrap_or(0)))
    }
}

/// Whether a fork can replace `depth` or more public blocks. Both have `max_reorg` + 1 blocks.
fn overtakes(fork: &[Block], public: &[Block], depth: usize) -> bool {
    // The side that first has that many sets the pin, whatever its trust.
    let slot = |blocks: &[Block]| blocks.last().map(|block| block.slot);
    if slot(fork) < slot(public) {
        return true;
    }
    // Otherwise its best chance against each public tip is just before the next public block.
    let (mut coming, mut trust) = (fork.iter().peekable(), 0);
    public.iter().zip(&public[1..]).skip(depth - 1).any(|(tip, next)| {
        while let Some(block) = coming.next_if(|block| block.slot < next.slot) {
            trust = block.trust;
        }
        trust > tip.trust
    })
}
