//! Which of a leg's outputs are examined. The other side can pay the lock's script any number of
//! times, and must not be able to slow down our claim that way.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::terms::{Chain, MIN_ATOMS};

/// How many locks of the agreed amount are kept, and how many others.
const AGREED: usize = 4;
const STRAYS: usize = 8;

/// Whether an output of `amount` can pay for its own refund. A smaller one is ignored.
pub fn is_worth_refunding(chain: Chain, amount: u64) -> bool {
    match chain {
        Chain::Bitcoin => amount >= 2_000,
        Chain::Pulsar => amount >= MIN_ATOMS / 2,
    }
}

/// An output with the agreed conditions.
pub struct Candidate<T> {
    pub output: T,
    pub amount: u64,
    /// No block spends it.
    pub open: bool,
    /// We have paid it, or have paid against it.
    pub relied_on: bool,
}

/// Takes candidates oldest first, and keeps their order.
///
/// The oldest locks of the agreed amount are kept, so a later one cannot push out a lock that was
/// relied on. With `with_strays`, so are the others that are most worth refunding.
pub fn shortlist<T>(
    candidates: impl IntoIterator<Item = Candidate<T>>,
    agreed: u64,
    with_strays: bool,
) -> Vec<T> {
    let all = Vec::from_iter(candidates.into_iter().enumerate());
    let exact = all.iter().filter(|(_, candidate)| candidate.amount == agreed).take(AGREED);
    let own = all.iter().filter(|(_, candidate)| candidate.relied_on);
    let mut kept = BTreeSet::from_iter(exact.chain(own).map(|(index, _)| *index));
    if with_strays {
        let mut strays = Vec::from_iter(all.iter().filter(|(index, _)| !kept.contains(index)));
        strays
            .sort_by_key(|(_, stray)| Reverse((stray.open, stray.amount == agreed, stray.amount)));
        kept.extend(strays.iter().take(STRAYS).map(|(index, _)| *index));
    }
    let chosen = all.into_iter().filter(|(index, _)| kept.contains(index));
    chosen.map(|(_, candidate)| candidate.output).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every hundredth has the agreed amount, the first half are spent, and the last is ours.
    fn flood() -> impl Iterator<Item = Candidate<u64>> {
        (1..=10_000).map(|output| Candidate {
            output,
            amount: if output % 100 == 0 { 7 } else { 20_000 - output },
            open: output > 5_000,
            relied_on: output == 10_000,
        })
    }

    #[test]
    fn a_flood_hides_neither_the_first_agreed_lock_nor_ours_nor_the_best_refunds() {
        assert_eq!(shortlist(flood().take(9_999), 7, false), [100, 200, 300, 400]);
        let listed = |agreed: fn(&Candidate<u64>) -> bool| {
            shortlist(flood().filter(|c| c.amount != 7 || agreed(c)), 7, true)
        };
        let expected = [100, 200, 300, 400].into_iter().chain(5_001..=5_008).chain([10_000]);
        assert_eq!(listed(|agreed| !agreed.open || agreed.relied_on), Vec::from_iter(expected));
        // A record that has forgotten which lock it traded against must still see it.
        assert_eq!(listed(|_| true)[4..12], Vec::from_iter((5_100..=5_800).step_by(100)));
    }

    #[test]
    fn dust_is_ignored() {
        for (chain, least) in [(Chain::Bitcoin, 2_000), (Chain::Pulsar, 50_000)] {
            assert!(is_worth_refunding(chain, least) && !is_worth_refunding(chain, least - 1));
        }
    }
}
