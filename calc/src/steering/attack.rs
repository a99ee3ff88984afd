//! Who attacks, how it prepares, and when it forks.

use pulsar_consensus::Ratio;

use crate::chain::ONLINE;
use crate::model::{ModelError, fraction};

/// How long after a change of stake to fork, in percent of `max_reorg`. A fork at once is the
/// fastest, but the public chain is fast then too. A later one meets a public chain at its usual
/// pace, and still has the high ceiling.
const DELAYS: [usize; 5] = [0, 20, 40, 60, 80];

/// A minority that steers τ on a private fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attack {
    /// Its fraction of the effective stake that is online after the fork.
    pub stake: Ratio,
    /// What it does in the days before.
    pub preparation: Preparation,
    /// What else happens as it forks.
    pub moment: Moment,
}

/// How an attacker raises τ on the public chain, so that its fork starts fast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preparation {
    /// It makes no blocks.
    Abstain,
    /// It publishes only branches that replace honest blocks by fewer of its own. That is stronger,
    /// and shows as many short reorgs.
    Orphan,
}

/// The circumstances of the fork. After an outage, the chain has had time to regain its pace, which
/// is the worst case. The attacker forks at the change, or at the best of several points soon
/// after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Moment {
    /// The stake online does not change.
    Steady,
    /// This fraction of the honest stake comes back online.
    Returning(Ratio),
    /// This fraction of the total stake, which is offline, leaves the snapshot.
    Leaving(Ratio),
}

/// An attack with one time to fork. Stake is in atoms, before the change and after it.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub attacker: f64,
    pub honest_before: f64,
    pub honest: f64,
    pub total_before: f64,
    pub total: f64,
    pub preparation: Preparation,
    /// One of [`DELAYS`].
    pub delay: usize,
}

impl Attack {
    /// The strongest attack that is modelled, while the stake online does not change.
    pub fn by(stake: Ratio) -> Self {
        Self { stake, preparation: Preparation::Orphan, moment: Moment::Steady }
    }

    /// The times to fork that are worth trying.
    pub(super) fn delays(&self) -> &'static [usize] {
        if self.moment == Moment::Steady { &[0] } else { &DELAYS }
    }

    /// The plan with no delay.
    pub(super) fn plan(&self) -> Result<Plan, ModelError> {
        let attacker = ONLINE * fraction(self.stake, "attacker's")?;
        let (honest, total, preparation) = (ONLINE - attacker, ONLINE, self.preparation);
        let (honest_before, total_before) = match self.moment {
            Moment::Steady => (honest, total),
            Moment::Returning(part) => (honest * (1.0 - fraction(part, "returning")?), total),
            Moment::Leaving(part) => (honest, total / (1.0 - fraction(part, "leaving")?)),
        };
        Ok(Plan { attacker, honest_before, honest, total_before, total, preparation, delay: 0 })
    }
}
