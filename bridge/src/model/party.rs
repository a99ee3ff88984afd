//! An honest party: the real state machine, with a memory and a disk.

use crate::machine::{Action, Leg, Observation, Swap};
use crate::terms::{Role, Safety};

/// Small numbers keep schedules short and every edge near.
pub const SAFETY: Safety = Safety {
    bitcoin_timeout: 14,
    pulsar_timeout: 22,
    margin: 4,
    bitcoin_depth: 2,
    pulsar_depth: 2,
};

/// A safety check taken away, by hiding from the machine the fact that the check reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DisabledCheck {
    /// Accepts any time-outs and grace.
    Offer,
    /// Accepts a lock with another key, hash, time-out or grace.
    Conditions,
    /// Accepts a lock of any amount.
    Amount,
    /// Takes one confirmation for the Bitcoin depth.
    BitcoinDepth,
    /// Takes one block for the Pulsar depth.
    PulsarDepth,
    /// Counts Pulsar blocks whose references are shallow.
    References,
    /// Reveals the secret right up to the time-out.
    Margin,
    /// Leaves a late Bitcoin payment to confirm when it will.
    Revocation,
    /// Acts on a step that could not be saved as if it had been.
    FailedSave,
}

impl DisabledCheck {
    fn step(self, swap: &mut Swap, seen: &mut Observation) -> Vec<Action> {
        let offer = swap.terms.offer;
        let legs = [(&mut seen.bitcoin, offer.sats), (&mut seen.pulsar, offer.atoms)];
        for (leg, agreed) in legs {
            for lock in leg.iter_mut().flat_map(|leg| &mut leg.locks) {
                if self == Self::Amount {
                    lock.amount = agreed;
                }
            }
        }
        match self {
            Self::BitcoinDepth => swap.safety.bitcoin_depth = 1,
            Self::PulsarDepth => swap.safety.pulsar_depth = 1,
            Self::Margin if swap.role == Role::Seller => swap.safety.margin = 0,
            _ => {}
        }
        let mut actions = swap.step(seen);
        actions.retain(|action| (self, *action) != (Self::Revocation, Action::Revoke));
        actions
    }
}

/// An honest party's bridge.
#[derive(Debug)]
pub struct Party {
    /// In memory, and as it was last saved. A kill leaves only the second.
    pub swap: Swap,
    saved: Swap,
    /// The output that its saved payment creates, and whether the wallet has let go of that payment.
    pub funding: Option<usize>,
    pub released: bool,
    /// Whether any step has shown it the secret, even if that could not be saved.
    saw_secret: bool,
    /// What its last step read of each chain.
    pub last_read: [Option<Leg>; 2],
}

impl Party {
    pub fn new(swap: Swap) -> Self {
        Self {
            saved: swap.clone(),
            swap,
            funding: None,
            released: false,
            saw_secret: false,
            last_read: [None, None],
        }
    }

    /// Decides and saves, as the executor does.
    pub fn step(
        &mut self,
        mut seen: Observation,
        can_save: bool,
        disabled: Option<DisabledCheck>,
    ) -> Vec<Action> {
        let before = self.swap.clone();
        let mut actions = match disabled {
            Some(disabled) => disabled.step(&mut self.swap, &mut seen),
            None => self.swap.step(&seen),
        };
        self.saw_secret |= self.swap.learned.is_some();
        self.last_read = [seen.pulsar, seen.bitcoin];
        if can_save || self.swap == self.saved {
            self.saved = self.swap.clone();
        } else if disabled != Some(DisabledCheck::FailedSave) {
            self.swap.after_failed_save(&before, &mut actions);
        }
        actions
    }

    pub fn forgot_secret(&self) -> bool {
        self.saw_secret && self.swap.learned.is_none()
    }

    pub fn cancel(&mut self) {
        if self.swap.cancel().is_ok() {
            self.saved = self.swap.clone();
        }
    }

    pub fn restart(&mut self) {
        (self.swap, self.last_read) = (self.saved.clone(), [None, None]);
    }
}
