//! What a maker has at stake, and the caps on that.
//!
//! Whatever a stranger can take up for nothing has a room of its own, so that filling it does not
//! keep out a taker who has locked.

use super::books;
use super::record::Record;
use super::state::State;
use crate::market::{Declined, Settings};
use crate::terms::{Flow, Role};

/// Bound the work of each pass over the swaps, however small they are.
const MAX_OPEN_SWAPS: u32 = 512;
const MAX_UNANSWERED_SWAPS: u32 = 128;
/// A buy that is released costs the taker nothing and us little, but it leaves a file for good.
const MAX_FAILED_BUYS: u32 = 256;
/// The Bitcoin blocks for which the cost of a swap counts, from its opening.
const DAY: u32 = 144;

/// The kinds of swap, each with its own share of the caps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The taker sells coins. If that fails, the maker has paid two Bitcoin fees.
    Sale,
    /// The taker buys, and the maker locks first.
    Buy,
    /// The taker buys, and pays first.
    PayFirst,
}

impl Kind {
    pub fn of(flow: Flow, maker_role: Role) -> Self {
        match (flow, maker_role) {
            (Flow::PayFirst, _) => Self::PayFirst,
            (Flow::CoinsFirst, Role::Seller) => Self::Buy,
            (Flow::CoinsFirst, Role::Buyer) => Self::Sale,
        }
    }
}

/// A swap that a maker considers.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub kind: Kind,
    pub sats: u64,
    /// What it would cost the maker if it failed.
    pub risk_sats: u64,
    /// Whether the maker would commit funds to it before the taker has locked.
    pub is_unanswered: bool,
}

/// Some swaps: their number, their worth, and what they have cost or may cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Total {
    pub swaps: u32,
    pub sats: u64,
    pub loss_sats: u64,
}

impl Total {
    fn plus(self, sats: u64, loss_sats: u64) -> Self {
        Self {
            swaps: self.swaps.saturating_add(1),
            sats: self.sats.saturating_add(sats),
            loss_sats: self.loss_sats.saturating_add(loss_sats),
        }
    }
}

/// Arrays are indexed by `Kind as usize`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exposure {
    /// The swaps for which funds are locked or reserved.
    pub open: Total,
    /// Those of them in which the taker has locked nothing.
    pub unanswered: [Total; 3],
    /// The swaps for which nothing is reserved.
    pub unpaid: u32,
    /// What the day's failed swaps have cost, and the open ones would.
    pub loss_sats: [u64; 3],
    /// The day's swaps of [`Kind::Buy`] that have ended without a trade.
    failed_buys: u32,
}

impl Exposure {
    /// At Bitcoin height `height`.
    pub fn of<'a>(records: impl Iterator<Item = &'a Record>, height: u32) -> Self {
        let mut exposure = Self::default();
        for record in records.filter(|record| record.maker) {
            let (swap, offer) = (&record.swap, &record.swap.terms.offer);
            let kind = Kind::of(offer.flow, swap.role) as usize;
            let (unanswered, mut loss) = (&mut exposure.unanswered[kind], books::loss_sats(record));
            if swap.state.is_final() {
                if record.opening_height().saturating_add(DAY) <= height {
                    continue;
                }
                exposure.failed_buys +=
                    u32::from(kind == Kind::Buy as usize && swap.state != State::Completed);
            } else if record.is_unreserved() {
                exposure.unpaid += 1;
                // It cannot be forgotten to make room, so it still takes up a place.
                if record.signed_offer.is_none() {
                    *unanswered = unanswered.plus(0, 0);
                }
            } else {
                loss = loss.max(record.pricing.risk_sats);
                exposure.open = exposure.open.plus(offer.sats, loss);
                if record.summary(swap.role.pays_on().other()).lock_confirmations == 0 {
                    *unanswered = unanswered.plus(offer.sats, loss);
                }
            }
            exposure.loss_sats[kind] = exposure.loss_sats[kind].saturating_add(loss);
        }
        exposure
    }

    /// Whether one more swap keeps within the caps.
    pub fn admit(&self, settings: &Settings, candidate: Candidate) -> Result<(), Declined> {
        let Candidate { kind, sats, risk_sats, is_unanswered } = candidate;
        let (market, open) = (&settings.market, self.open.plus(sats, risk_sats));
        let tenths = if kind == Kind::Sale { 8 } else { 1 };
        let share = settings.max_daily_loss_sats() / 10 * tenths;
        let (loss, waiting) = (self.loss_sats[kind as usize], self.unanswered[kind as usize]);
        // A quarter of a share is for unanswered swaps. The smallest swaps can use up only half of
        // the rest: to use up more, a taker must tie up ever larger sums of its own.
        let half = u128::from(share / 8 * 3);
        let limit = half
            + half * u128::from(sats.min(market.max_sats)) / u128::from(market.max_sats.max(1));
        let committed = loss.saturating_sub(waiting.loss_sats);
        // However high fees are, the default cap lets one swap through. The owner's own is exact.
        let is_affordable = (committed == 0
            || u128::from(committed) + u128::from(risk_sats) <= limit)
            && (settings.max_daily_loss_sats.is_none() || loss.saturating_add(risk_sats) <= share);

        let unanswered = waiting.plus(sats, risk_sats);
        let both_ways =
            self.unanswered.iter().fold(sats, |sum, total| sum.saturating_add(total.sats));
        let has_room = unanswered.swaps <= MAX_UNANSWERED_SWAPS
            && unanswered.sats <= market.max_unanswered_sats
            && (unanswered.loss_sats <= share / 4 || waiting.swaps == 0)
            && (both_ways <= market.max_open_sats / 2 || both_ways == sats)
            && (kind != Kind::Buy || self.failed_buys < MAX_FAILED_BUYS);
        if open.swaps > MAX_OPEN_SWAPS || open.sats > market.max_open_sats {
            Err(Declined::Full)
        } else if (is_unanswered && !has_room) || (kind == Kind::Buy && !is_affordable) {
            Err(Declined::NoRoom)
        } else if !is_affordable {
            Err(Declined::DailyLoss)
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::{Approval, Pricing, Swap, Tally, Transfer};
    use crate::market::Market;
    use crate::terms::tests::{SAFETY, pay_first_terms, terms};

    /// A swap of ours as maker, opened at height 1,000, that the taker has not answered.
    fn record(kind: Kind, sats: u64, risk_sats: u64) -> Record {
        let (mut terms, role, approval) = match kind {
            Kind::Sale => (terms(), Role::Buyer, Approval::Promised),
            Kind::Buy => (terms(), Role::Seller, Approval::Promised),
            Kind::PayFirst => (pay_first_terms(), Role::Seller, Approval::Deferred),
        };
        terms.offer.sats = sats;
        let swap = Swap { approval, ..Swap::new(terms, role, SAFETY) };
        let pricing = Pricing { risk_sats, ..Pricing::default() };
        let signed_offer = Some(String::new());
        Record { maker: true, pricing, signed_offer, ..Record::new(swap, None, 988, 0) }
    }

    fn admit(
        records: &[Record],
        height: u32,
        candidate: (Kind, u64, u64, bool),
    ) -> Result<(), Declined> {
        let (kind, sats, risk_sats, is_unanswered) = candidate;
        let settings = Settings::from(Market::new("100000".parse().unwrap()));
        Exposure::of(records.iter(), height)
            .admit(&settings, Candidate { kind, sats, risk_sats, is_unanswered })
    }

    #[test]
    fn swaps_that_cost_a_stranger_nothing_keep_out_only_their_like() {
        let mut left = vec![record(Kind::Buy, 5_000_000, 1); 2];
        left.extend(vec![record(Kind::PayFirst, 5_000_000, 1); 1_000]);
        let admits = |left: &[Record], kind, is_unanswered| {
            admit(left, 1_000, (kind, 100_000, 620, is_unanswered))
        };
        assert_eq!(admits(&left[1..], Kind::Buy, true), Ok(()));
        assert_eq!(admits(&left, Kind::Buy, true), Err(Declined::NoRoom));
        assert_eq!(admits(&left, Kind::Sale, true), Ok(()));

        for sales in [
            vec![record(Kind::Sale, 5_000_000, 620); 2],
            vec![record(Kind::Sale, 100_000, 620); 32],
        ] {
            let left = [left.clone(), sales].concat();
            assert_eq!(admits(&left, Kind::Sale, true), Err(Declined::NoRoom));
            assert_eq!(admits(&left, Kind::Sale, false), Ok(()));
            assert_eq!(admits(&left, Kind::PayFirst, false), Ok(()));
        }
    }

    #[test]
    fn neither_high_fees_nor_a_wide_room_let_free_swaps_keep_out_a_taker_who_has_locked() {
        let dear = [record(Kind::Sale, 100_000, 90_000)];
        assert_eq!(admit(&dear, 1_000, (Kind::Sale, 100_000, 90_000, false)), Ok(()));

        let market =
            Market { max_unanswered_sats: 50_000_000, ..Market::new("1".parse().unwrap()) };
        let admits = |settings: Settings, count, is_unanswered| {
            let left = vec![record(Kind::Buy, 5_000_000, 0); count];
            let candidate =
                Candidate { kind: Kind::Sale, sats: 5_000_000, risk_sats: 620, is_unanswered };
            Exposure::of(left.iter(), 1_000).admit(&settings, candidate)
        };
        assert_eq!(
            [admits(market.into(), 4, true), admits(market.into(), 5, false)],
            [Ok(()), Ok(())]
        );
        assert_eq!(admits(market.into(), 5, true), Err(Declined::NoRoom));
        let strict = Settings { max_daily_loss_sats: Some(700), ..market.into() };
        assert_eq!(admits(strict, 0, false), Err(Declined::DailyLoss));
    }

    #[test]
    fn the_worth_and_the_number_of_all_open_swaps_are_capped() {
        let answered = |sats, count| {
            let mut record = record(Kind::Buy, sats, 0);
            record.bitcoin.lock_confirmations = 1;
            vec![record; count]
        };
        let admits = |open: Vec<Record>| admit(&open, 1_000, (Kind::PayFirst, 5_000_000, 1, false));
        assert_eq!([admits(answered(5_000_000, 9)), admits(answered(1, 511))], [Ok(()), Ok(())]);
        for full in [answered(5_000_001, 9), answered(1, 512)] {
            assert_eq!(admits(full), Err(Declined::Full));
        }
        let mut released = record(Kind::Buy, 1, 0);
        released.swap.state = State::Refunded;
        let buy = |count| admit(&vec![released.clone(); count], 1_000, (Kind::Buy, 1, 0, true));
        assert_eq!([buy(255), buy(256)], [Ok(()), Err(Declined::NoRoom)]);
        let many = vec![record(Kind::Buy, 1, 0); 128];
        assert_eq!(admit(&many, 1_000, (Kind::Buy, 1, 0, true)), Err(Declined::NoRoom));
    }

    #[test]
    fn failed_sales_stop_small_sales_first_and_for_a_day_and_never_a_buy() {
        let ended = |state, fee| {
            let mut record = record(Kind::Sale, 100_000, 620);
            record.swap.state = state;
            let paid = Transfer { amount: 0, fee };
            record.bitcoin.tally = Some(Tally { paid, ..Tally::default() });
            [record]
        };
        let sale = |records: &[Record], height, sats| {
            admit(records, height, (Kind::Sale, sats, 620, false))
        };
        let failed = ended(State::Refunded, 30_500);
        assert_eq!(sale(&failed, 1_143, 100_000), Err(Declined::DailyLoss));
        assert_eq!(
            [sale(&failed, 1_143, 1_000_000), sale(&failed, 1_144, 100_000)],
            [Ok(()), Ok(())]
        );
        assert_eq!(sale(&ended(State::Completed, 40_500), 1_000, 100_000), Ok(()));

        let spent = ended(State::Refunded, 59_381);
        assert_eq!(sale(&spent, 1_000, 5_000_000), Err(Declined::DailyLoss));
        assert_eq!(admit(&spent, 1_000, (Kind::PayFirst, 100_000, 1, false)), Ok(()));
    }
}
