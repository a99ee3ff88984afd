//! What one exhaustive check fixes: the terms, who is honest, and what may go wrong.

use crate::machine::{Approval, Swap};
use crate::model::guard::Guard;
use crate::model::sample_terms;
use crate::terms::{Chain, Flow, Offer, PAY_FIRST_TIMEOUT, Role, Safety, Terms, UnsafeOffer};

/// The least settings in which a block can be shallow, and a block can leave a transaction out.
pub const SAFETY: Safety =
    Safety { bitcoin_timeout: 6, pulsar_timeout: 10, margin: 2, bitcoin_depth: 2, pulsar_depth: 2 };
/// The height by which a buyer who pays first must have done so.
pub const PAY_BY: u32 = 1;

/// A payment to a lock's conditions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Payment {
    Exact,
    Short,
    Larger,
    /// It has conditions under which the payer can take it back at any time.
    Forged,
}

/// Something that can befall an honest side, at any time and any number of times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A shallow block is undone.
    Reorg,
    /// The other chain cannot be read.
    Outage,
    /// Both nodes are a margin behind.
    Lag,
    /// A step cannot be saved, and the bridge is then restarted.
    FullDisk,
    /// Its user cancels, or the other side calls the swap off.
    CallOff,
    /// Its database is lost, perhaps with the wallet's pending payment.
    Rescue,
}

/// A promise of the manual that a check can withdraw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assumption {
    /// For a pay-first maker, Pulsar does not stall across the gap between the time-outs.
    NoStall,
    /// The user voids a second lock that was lost with the wallet's file.
    Voiding,
}

#[derive(Clone, Copy, Debug)]
pub struct Instance {
    pub terms: Terms,
    pub hostile: Option<Role>,
    /// What the hostile side may pay, in this order.
    pub payments: &'static [Payment],
    /// What an outside wallet pays for an honest buyer. If nothing, its bridge pays.
    pub outside: &'static [Payment],
    pub faults: &'static [Fault],
    pub without: Option<Guard>,
    pub withdrawn: Option<Assumption>,
}

impl Instance {
    /// The tightest terms that leave `slack` blocks to spare, against one exact payment.
    pub fn new(flow: Flow, hostile: Option<Role>, slack: u32, faults: &'static [Fault]) -> Self {
        let second = 2 * SAFETY.margin + 1 + slack + u32::from(flow == Flow::PayFirst);
        let terms = sample_terms(flow);
        let terms = Terms { offer: Offer { grace: SAFETY.grace(), ..terms.offer }, ..terms };
        let payments = &[Payment::Exact];
        Self { terms, hostile, payments, outside: &[], faults, without: None, withdrawn: None }
            .with_timeouts(second + 2 * SAFETY.margin, second)
    }

    pub fn with_timeouts(mut self, first: u32, second: u32) -> Self {
        let offer = &mut self.terms.offer;
        (offer.pulsar_refund_height, offer.bitcoin_refund_height) = match offer.flow {
            Flow::CoinsFirst => (first, second),
            Flow::PayFirst => (second, first),
        };
        self
    }

    /// Vets the terms. A pay-first swap is played with the least gap that is safe, in place of the
    /// hundreds of blocks that it really has.
    pub fn vet(&self) -> Result<(), UnsafeOffer> {
        let mut offer = self.terms.offer;
        let gap = offer.bitcoin_refund_height.saturating_sub(offer.pulsar_refund_height);
        if offer.flow == Flow::PayFirst && gap == 2 * SAFETY.margin {
            offer.bitcoin_refund_height = PAY_FIRST_TIMEOUT;
        }
        SAFETY.check(&offer, 0)
    }

    /// The swap as `role` starts it. The maker of a pay-first swap has reserved nothing.
    pub fn swap(&self, role: Role) -> Swap {
        let mut swap = Swap::new(self.terms, role, SAFETY);
        if self.terms.offer.flow == Flow::PayFirst {
            swap.pay_by = Some(PAY_BY);
            match role {
                Role::Seller => swap.approval = Approval::Deferred,
                Role::Buyer => swap.may_fund = self.outside.is_empty(),
            }
        }
        swap
    }

    pub fn allows(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    pub fn amount(&self, chain: Chain, payment: Payment) -> u64 {
        let agreed = self.terms.offer.amount(chain);
        match payment {
            Payment::Exact | Payment::Forged => agreed,
            Payment::Short => agreed - 1,
            Payment::Larger => agreed + 1,
        }
    }

    pub fn is_hostile(&self, role: Role) -> bool {
        self.hostile == Some(role)
    }

    /// The Bitcoin height that does not pass before Pulsar has settled, if one is promised.
    pub fn pulsar_settles_by(&self) -> Option<u32> {
        let is_at_risk = self.terms.offer.flow == Flow::PayFirst && !self.is_hostile(Role::Seller);
        let is_promised = is_at_risk && self.withdrawn != Some(Assumption::NoStall);
        is_promised.then_some(self.terms.offer.pulsar_refund_height + SAFETY.margin)
    }

    /// A margin past both time-outs. From there on nothing goes wrong any more.
    pub fn horizon(&self) -> u32 {
        let offer = &self.terms.offer;
        offer.bitcoin_refund_height.max(offer.pulsar_refund_height) + SAFETY.margin
    }
}
