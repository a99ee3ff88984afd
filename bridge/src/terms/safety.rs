//! What each party demands of the terms, for its own safety.

use bitcoin::absolute::LOCK_TIME_THRESHOLD;
use serde::{Deserialize, Serialize};

use super::offer::{Chain, Flow, MIN_ATOMS, MIN_SATS, Offer};

/// Bitcoin blocks from a quote to the time-out of a BTC lock that is paid first. It is the same for
/// everyone, so that a rescue need not guess it.
pub const PAY_FIRST_TIMEOUT: u32 = 432;
/// By how many blocks the two sides may disagree on the height from which that counts.
pub const HEIGHT_TOLERANCE: u32 = 12;

/// One party's own time-outs and confirmation depths. The other side neither sees nor sets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Safety {
    /// Bitcoin blocks from a quote to the time-out of the second lock.
    pub bitcoin_timeout: u32,
    /// Bitcoin blocks from a quote to the time-out of coins that are locked first.
    pub pulsar_timeout: u32,
    /// Bitcoin blocks within which we expect to run and get a transaction confirmed.
    pub margin: u32,
    /// Confirmations after which a Bitcoin transaction is taken to stay.
    pub bitcoin_depth: u32,
    /// The same on Pulsar, counting only blocks whose references have the Bitcoin depth.
    pub pulsar_depth: u32,
}

/// Why an offer is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnsafeOffer {
    /// A leg could not pay for its own claim.
    #[error("a swap needs at least {MIN_SATS} sats and {MIN_ATOMS} atoms; swap a larger amount")]
    TooSmall,
    /// No time to lock both legs outside the margin.
    #[error("the {leg:?} leg would time out in {left} blocks, and more than {needed} are needed")]
    TooSoon {
        /// The chain of the second lock.
        leg: Chain,
        /// Blocks until the time-out.
        left: u32,
        /// Twice the margin.
        needed: u32,
    },
    /// The initiator could claim late and still refund.
    #[error("the two time-outs are {gap} blocks apart, and at least {needed} are needed")]
    TooClose {
        /// Blocks between the time-outs.
        gap: u32,
        /// Twice the margin, and any delay of the refund.
        needed: u32,
    },
    /// A buyer who pays first counts from a height that is far from ours.
    #[error("the two sides are over {HEIGHT_TOLERANCE} Bitcoin blocks apart; check Bitcoin Core")]
    OtherHeight,
    /// Funds would be tied up for long.
    #[error("a refund would take more than twice as long as the [bridge] time-outs allow")]
    TooLate,
    /// The buyer would have too few blocks to claim after a stall, or a refund would take too long.
    #[error("a grace of {grace} Pulsar blocks is outside {least} to {most}")]
    Grace {
        /// The grace on offer.
        grace: u32,
        /// Our Pulsar depth.
        least: u32,
        /// The most that we wait.
        most: u32,
    },
}

impl Safety {
    /// The confirmations that we ask for on `chain`.
    pub fn depth(&self, chain: Chain) -> u32 {
        if chain == Chain::Bitcoin { self.bitcoin_depth } else { self.pulsar_depth }
    }

    /// The grace that we quote. Twice the depth leaves room for a reorg right after a stall.
    pub fn grace(&self) -> u32 {
        self.pulsar_depth.saturating_mul(2)
    }

    /// Checks that two margins lie between the time-outs, if the second lock can be refunded only
    /// `delay` Bitcoin blocks after its own. The grace does that to coins which are locked second.
    pub fn check_gap(&self, offer: &Offer, delay: u32) -> Result<(), UnsafeOffer> {
        let [first, second] =
            [offer.first_chain(), offer.second_chain()].map(|chain| offer.refund_height(chain));
        let (gap, needed) =
            (first.saturating_sub(second), self.margin.saturating_mul(2).saturating_add(delay));
        if gap < needed { Err(UnsafeOffer::TooClose { gap, needed }) } else { Ok(()) }
    }

    /// Checks an offer at Bitcoin height `height`, before anything is agreed (section 9).
    pub fn check(&self, offer: &Offer, height: u32) -> Result<(), UnsafeOffer> {
        if offer.sats < MIN_SATS || offer.atoms < MIN_ATOMS {
            return Err(UnsafeOffer::TooSmall);
        }
        let needed = self.margin.saturating_mul(2);
        let leg = offer.second_chain();
        let (first, second) = (offer.refund_height(leg.other()), offer.refund_height(leg));
        let left = second.saturating_sub(height);
        if left <= needed {
            return Err(UnsafeOffer::TooSoon { leg, left, needed });
        }
        self.check_gap(offer, 0)?;
        let longest = first.saturating_sub(height);
        if offer.flow == Flow::PayFirst && longest.abs_diff(PAY_FIRST_TIMEOUT) > HEIGHT_TOLERANCE {
            return Err(UnsafeOffer::OtherHeight);
        }
        if left / 2 > self.bitcoin_timeout
            || (offer.flow == Flow::CoinsFirst && longest / 2 > self.pulsar_timeout)
            || first >= LOCK_TIME_THRESHOLD
        {
            return Err(UnsafeOffer::TooLate);
        }
        let (least, most) = (self.pulsar_depth, self.grace().saturating_mul(4));
        if !(least..=most).contains(&offer.grace) {
            return Err(UnsafeOffer::Grace { grace: offer.grace, least, most });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terms::tests::{SAFETY, pay_first_terms, terms};

    #[test]
    fn btc_that_is_paid_first_times_out_last_and_at_the_usual_distance() {
        let good = pay_first_terms().offer;
        let check = |offer, height| SAFETY.check(&offer, height);
        assert_eq!([988, 1_000, 1_012].map(|height| check(good, height)), [Ok(()), Ok(()), Ok(())]);
        assert_eq!(SAFETY.check_gap(&good, 324), Ok(()));
        assert_eq!(
            SAFETY.check_gap(&good, 325),
            Err(UnsafeOffer::TooClose { gap: 360, needed: 361 })
        );
        for height in [987, 1_013] {
            assert_eq!(check(good, height), Err(UnsafeOffer::OtherHeight));
        }
        assert_eq!(
            check(Offer { pulsar_refund_height: 1_036, ..good }, 1_000),
            Err(UnsafeOffer::TooSoon { leg: Chain::Pulsar, left: 36, needed: 36 })
        );
        assert_eq!(
            check(Offer { pulsar_refund_height: 1_397, ..good }, 1_000),
            Err(UnsafeOffer::TooClose { gap: 35, needed: 36 })
        );
        assert_eq!(
            check(Offer { pulsar_refund_height: 1_146, ..good }, 1_000),
            Err(UnsafeOffer::TooLate)
        );
    }

    #[test]
    fn each_unsafe_offer_is_refused_for_its_own_reason() {
        let good = terms().offer;
        let check = |offer| SAFETY.check(&offer, 1_000);
        assert_eq!(check(good), Ok(()));
        assert_eq!(check(Offer { sats: MIN_SATS - 1, ..good }), Err(UnsafeOffer::TooSmall));
        assert_eq!(check(Offer { atoms: MIN_ATOMS - 1, ..good }), Err(UnsafeOffer::TooSmall));
        assert_eq!(
            check(Offer { bitcoin_refund_height: 1_036, ..good }),
            Err(UnsafeOffer::TooSoon { leg: Chain::Bitcoin, left: 36, needed: 36 })
        );
        assert_eq!(
            check(Offer { pulsar_refund_height: 1_107, ..good }),
            Err(UnsafeOffer::TooClose { gap: 35, needed: 36 })
        );
        assert_eq!(
            check(Offer { pulsar_refund_height: u32::MAX, ..good }),
            Err(UnsafeOffer::TooLate)
        );
        assert_eq!(
            check(Offer { bitcoin_refund_height: 1_200, pulsar_refund_height: 1_250, ..good }),
            Err(UnsafeOffer::TooLate)
        );
        for grace in [29, 241] {
            let refusal = UnsafeOffer::Grace { grace, least: 30, most: 240 };
            assert_eq!(check(Offer { grace, ..good }), Err(refusal));
        }
    }
}
