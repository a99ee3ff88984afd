//! What a maker's swaps have earned and cost, from the transactions that blocks hold.

use super::record::Record;
use super::state::State;
use super::summary::{Tally, Transfer};
use crate::market::{price_of, worth};
use crate::terms::Chain;

/// The sums over a maker's swaps that have ended. Arrays are indexed by `Chain as usize`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Books {
    pub completed: u64,
    /// Those that cost a fee, and were not completed.
    pub failed: u64,
    /// Those that the first release ended, which kept no fees.
    pub without_fees: u64,
    pub net: [i128; 2],
    pub fees: [u64; 2],
    pub earned_sats: i128,
}

impl Books {
    pub fn of<'a>(records: impl Iterator<Item = &'a Record>) -> Self {
        let mut books = Self::default();
        for record in records.filter(|record| record.maker && record.swap.state.is_final()) {
            let tallies @ [pulsar, bitcoin] = Chain::BOTH.map(|chain| tally(record, chain));
            for (chain, tally) in tallies.iter().enumerate() {
                books.net[chain] += tally.net();
                books.fees[chain] = books.fees[chain].saturating_add(tally.fees());
            }
            let state = record.swap.state;
            let is_untallied = record.bitcoin.tally.is_none() && state != State::Cancelled;
            let has_cost = is_untallied || tallies.iter().any(|tally| tally.fees() > 0);
            books.completed += u64::from(state == State::Completed);
            books.failed += u64::from(state != State::Completed && has_cost);
            books.without_fees += u64::from(is_untallied);
            books.earned_sats += bitcoin.net() + in_sats(record, pulsar.net());
        }
        books
    }
}

/// The fees that a swap has cost so far, in sats, unless it is completed.
pub fn loss_sats(record: &Record) -> u64 {
    let [atoms, sats] = Chain::BOTH.map(|chain| i128::from(tally(record, chain).fees()));
    let loss = sats - in_sats(record, -atoms);
    if record.swap.state == State::Completed { 0 } else { loss.try_into().unwrap_or(u64::MAX) }
}

/// Rounded down, so that neither a gain nor a loss looks better than it is.
fn in_sats(record: &Record, atoms: i128) -> i128 {
    let (role, offer) = (record.swap.role, &record.swap.terms.offer);
    let price =
        record.pricing.middle_price.unwrap_or_else(|| price_of(role, offer.sats, offer.atoms));
    let sats = worth(atoms.unsigned_abs().try_into().unwrap_or(u64::MAX), price, atoms < 0);
    i128::from(sats) * atoms.signum()
}

/// Without a tally, the state still says where the agreed amounts went.
fn tally(record: &Record, chain: Chain) -> Tally {
    let swap = &record.swap;
    let agreed = Transfer { amount: swap.terms.offer.amount(chain), fee: 0 };
    record.summary(chain).tally.unwrap_or(match (swap.state, chain == swap.role.pays_on()) {
        (State::Completed | State::Lost, true) => Tally { paid: agreed, ..Tally::default() },
        (State::Completed, false) => Tally { received: agreed, ..Tally::default() },
        _ => Tally::default(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::Swap;
    use crate::terms::Role;
    use crate::terms::tests::{SAFETY, terms};

    /// A maker's sale of ten coins for 1,000,000 sats, at a middle price of 99,000 sats a coin.
    fn sale(state: State, [pulsar, bitcoin]: [Option<[(u64, u64); 2]>; 2]) -> Record {
        let swap = Swap { state, ..Swap::new(terms(), Role::Seller, SAFETY) };
        let mut record = Record { maker: true, ..Record::new(swap, None, 0, 0) };
        let tally = |transfers: [(u64, u64); 2]| {
            let [paid, received] = transfers.map(|(amount, fee)| Transfer { amount, fee });
            Tally { paid, received }
        };
        (record.pulsar.tally, record.bitcoin.tally) = (pulsar.map(tally), bitcoin.map(tally));
        record.pricing.middle_price = Some("99000".parse().unwrap());
        record
    }

    #[test]
    fn earnings_are_the_spread_less_the_fees_of_all_swaps_that_have_ended() {
        let (coins, none) = ((1_000_000_000, 500), (0, 0));
        let completed =
            sale(State::Completed, [Some([coins, none]), Some([none, (1_000_000, 310)])]);
        let refunded = sale(State::Refunded, [Some([coins, (coins.0, 200)]), Some([none; 2])]);
        let open = sale(State::Locked, [Some([coins, none]), Some([none; 2])]);
        let taken = Record { maker: false, ..completed.clone() };
        assert_eq!([&completed, &refunded].map(loss_sats), [0, 1]);
        let expected = Books {
            completed: 1,
            failed: 1,
            without_fees: 0,
            net: [-1_000_001_200, 999_690],
            fees: [1_200, 310],
            earned_sats: 10_000 - 310 - 2,
        };
        assert_eq!(Books::of([completed, refunded, open, taken].iter()), expected);
    }

    #[test]
    fn a_swap_of_the_first_release_counts_with_its_amounts() {
        let books =
            Books::of([State::Completed, State::Cancelled].map(|s| sale(s, [None; 2])).iter());
        assert_eq!(
            (books.net, books.without_fees, books.failed),
            ([-1_000_000_000, 1_000_000], 1, 0)
        );
    }
}
