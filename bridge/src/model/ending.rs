//! What must hold for an honest side once everything has settled.

use crate::machine::State;

/// The fault that a missing guard must lead to.
pub const LOSS: &str = "lost its funds";

/// What the chains say that an honest side ended with, and what it says itself.
#[derive(Debug)]
pub struct Ending {
    pub state: State,
    /// The agreed amount of its own lock.
    pub price: u64,
    /// What it has paid into locks and has not got back.
    pub paid: u64,
    /// The locks of at least the agreed amount that it has claimed.
    pub received: u64,
    /// The locks on its own leg that are refunded, and those that are unspent.
    pub refunded: u64,
    pub open: u64,
    /// It has lost its record, and a lock of the hostile side passes for one of the swap's own. Its
    /// funds must be safe all the same, but its state may tell of that decoy.
    pub is_misled: bool,
    /// The other side has taken a payment that reached a block only after the secret was out. No
    /// promise covers that payment, so it is not part of `paid`.
    pub has_forfeited: bool,
}

impl Ending {
    pub fn fault(&self, is_other_honest: bool) -> Option<&'static str> {
        let expected = match (self.received, self.refunded) {
            (0, 0) => State::Cancelled,
            (0, _) => State::Refunded,
            _ => State::Completed,
        };
        let is_rightly_lost = self.state == State::Lost && self.has_forfeited && self.received == 0;
        if self.open > self.received {
            Some("left a lock unrefunded")
        } else if self.paid > self.received.min(1) * self.price {
            Some(LOSS)
        } else if self.is_misled {
            None
        } else if !self.state.is_final() {
            Some("did not finish")
        } else if self.state != expected && !is_rightly_lost {
            Some("reports the wrong ending")
        } else if is_other_honest && self.paid < self.received * self.price {
            Some("took both legs")
        } else {
            None
        }
    }
}
