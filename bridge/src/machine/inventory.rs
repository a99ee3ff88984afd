//! Keeping a maker's funds in enough coins to pay every swap that it has accepted.
//!
//! A lock can only spend coins that are in a block, so with few coins the swaps would have to wait
//! for each other's change. A lock therefore also splits off a coin for each swap that lacks one.

use bitcoin::FeeRate;

use super::fees::{self, PULSAR_LOCK_BYTES, SPEND_VBYTES, max_first_fee};
use crate::terms::Safety;

/// The sizes of one further input and one further output.
const INPUT_VBYTES: u64 = 58;
const OUTPUT_VBYTES: u64 = 43;
const PULSAR_INPUT_BYTES: u64 = 105;
const PULSAR_OUTPUT_BYTES: u64 = 45;
/// Keeps a lock far below the size at which it would not be relayed.
const MAX_PIECES: u64 = 100;

/// What the parts of a lock's transaction cost now, in sats or atoms.
#[derive(Clone, Copy)]
pub struct LockCost {
    /// With one input and change.
    pub base: u64,
    pub input: u64,
    pub output: u64,
}

impl LockCost {
    pub fn bitcoin(rate: FeeRate) -> Self {
        let [base, input, output] =
            [SPEND_VBYTES, INPUT_VBYTES, OUTPUT_VBYTES].map(|size| fees::fee_of(rate, size));
        Self { base, input, output }
    }

    pub fn pulsar(atoms_per_byte: u64) -> Self {
        let sizes = [PULSAR_LOCK_BYTES, PULSAR_INPUT_BYTES, PULSAR_OUTPUT_BYTES];
        let [base, input, output] = sizes.map(|size| size.saturating_mul(atoms_per_byte));
        Self { base, input, output }
    }

    /// The fee of a lock, with that of the coin which another lock may split off for it.
    pub fn queued(&self) -> u64 {
        self.base.saturating_add(self.output)
    }

    /// How many coins a lock of `amount` can split off, and still double its fee.
    fn most_pieces(&self, amount: u64) -> u64 {
        ((max_first_fee(amount) / 2).saturating_sub(self.base) / self.output.max(1)).min(MAX_PIECES)
    }
}

/// The values of a wallet's coins that no payment has reserved.
#[derive(Clone, Debug, Default)]
pub struct Coins {
    /// Those that a lock can spend now.
    pub spendable: Vec<u64>,
    /// Those that it can spend within a few blocks.
    pub maturing: Vec<u64>,
}

impl Coins {
    pub fn all(&self) -> impl Iterator<Item = u64> {
        self.spendable.iter().chain(&self.maturing).copied()
    }

    /// Whether they are worth enough for locks of these amounts, even if fees double.
    pub fn cover(&self, locks: &[u64], cost: LockCost) -> bool {
        let worth: u128 = self.all().map(|coin| u128::from(coin.saturating_sub(cost.input))).sum();
        worth >= locks.iter().map(|&lock| u128::from(lock) + 2 * u128::from(cost.queued())).sum()
    }

    /// Whether Bitcoin locks of these amounts can all be paid in half of the blocks that are `left`
    /// until their time-out is too near. The other half is for the takers, and for slow blocks.
    pub fn can_pay_in_time(
        &self,
        locks: &[u64],
        cost: LockCost,
        safety: &Safety,
        left: u32,
    ) -> bool {
        let (Some(&smallest), Some(&largest)) = (locks.iter().min(), locks.iter().max()) else {
            return true;
        };
        let usable = left.saturating_sub(safety.margin).saturating_sub(safety.bitcoin_depth) / 2;
        let rounds = usable / safety.bitcoin_depth.saturating_add(2);
        let mut coins = self.all().filter(|&coin| coin > largest).count().max(1) as u64;
        let mut paid: u64 = 0;
        for _ in 0..rounds {
            paid = paid.saturating_add(coins);
            coins = coins.saturating_mul(1 + cost.most_pieces(smallest));
        }
        paid >= locks.len() as u64
    }

    /// The values of the coins that a lock of `amount` splits off for the locks that are `waiting`.
    pub fn pieces(&self, amount: u64, waiting: &[u64], cost: LockCost) -> Vec<u64> {
        let with_fee = |amount: u64| amount.saturating_add(max_first_fee(amount));
        let mut coins = self.spendable.clone();
        coins.sort_unstable();
        let mut surplus = coins.pop().unwrap_or(0).saturating_sub(with_fee(amount));
        coins.extend(&self.maturing);
        coins.sort_unstable();

        let mut needs = Vec::from_iter(waiting.iter().copied().map(with_fee));
        needs.sort_unstable();
        let mut coins = coins.into_iter();
        needs.retain(|&need| !coins.any(|coin| coin >= need));
        // The largest can take our change.
        needs.pop();
        let fits = |need: &u64| surplus.checked_sub(*need).map(|rest| surplus = rest).is_some();
        needs.into_iter().take(cost.most_pieces(amount) as usize).take_while(fits).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terms::tests::SAFETY;

    fn cost(sats_per_vbyte: u32) -> LockCost {
        LockCost::bitcoin(FeeRate::from_sat_per_vb_u32(sats_per_vbyte))
    }

    fn coins(spendable: &[u64], maturing: &[u64]) -> Coins {
        Coins { spendable: spendable.to_vec(), maturing: maturing.to_vec() }
    }

    #[test]
    fn a_lock_splits_off_only_what_waiting_swaps_lack_and_its_coin_and_fee_allow() {
        let pieces = |coins: Coins, rate| coins.pieces(100_000, &[100_000; 24], cost(rate)).len();
        assert_eq!(pieces(coins(&[100_000_000], &[]), 2), 23);
        assert_eq!(pieces(coins(&[100_000_000, 124_999], &[125_000; 20]), 2), 3);
        assert_eq!(pieces(coins(&[100_000_000; 25], &[]), 2), 0);
        assert_eq!(pieces(coins(&[500_000], &[]), 2), 3);
        assert_eq!(pieces(coins(&[100_000_000], &[]), 40), 3);
        assert_eq!(pieces(coins(&[], &[100_000_000]), 2), 0);
    }

    #[test]
    fn coins_count_for_what_is_left_once_they_are_spent() {
        let cover = |coins: Coins| coins.cover(&[100_000; 2], cost(2));
        assert!(cover(coins(&[], &[201_700])) && !cover(coins(&[], &[201_699])));
        assert!(!cover(coins(&[116; 10_000], &[])));
    }

    #[test]
    fn one_coin_serves_many_swaps_only_while_fees_let_it_be_split() {
        let can_pay = |locks, rate, left| {
            coins(&[100_000_000], &[]).can_pay_in_time(
                &vec![100_000; locks],
                cost(rate),
                &SAFETY,
                left,
            )
        };
        assert!(can_pay(500, 2, 72) && can_pay(5, 80, 72));
        assert!(!can_pay(6, 80, 72) && !can_pay(2, 2, 40));
    }
}
