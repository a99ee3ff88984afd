//! A maker's price and limits.

use std::path::Path;

use pulsar_consensus::Ratio;
use pulsar_proto::v1::swap_amount::Unit;
use serde::{Deserialize, Serialize};

use crate::store::{self, StoreError};
use crate::terms::{MIN_SATS, Role};

const FILE: &str = "market.json";

/// Atoms in a coin, times the billionths in a [`Ratio`].
const PRICE_SCALE: u128 = 100_000_000 * 1_000_000_000;
const HUNDRED_PERCENT: u128 = 100 * 1_000_000_000;

/// Bounds the work of each pass over the swaps, however small they are.
const MAX_OPEN_SWAPS: u32 = 200;

/// What a maker offers. It can be changed while the bridge runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Market {
    /// Whether quotes are given.
    pub open: bool,
    /// Sats a coin.
    pub price: Ratio,
    /// We sell this many percent above the price, and buy as many below.
    pub spread_percent: Ratio,
    /// The smallest swap.
    pub min_sats: u64,
    /// The largest swap.
    pub max_sats: u64,
    /// The most that all open swaps may be worth.
    pub max_open_sats: u64,
    /// The same for those in which the taker has locked nothing, and which cost it nothing.
    pub max_unanswered_sats: u64,
}

/// The number and the worth of a maker's open swaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exposure {
    pub swaps: u32,
    pub sats: u64,
    pub unanswered_sats: u64,
}

/// Why a maker declines a swap.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Declined {
    #[error("the market is closed; try again later")]
    Closed,
    #[error("swaps must be worth from {min} to {max} sats; choose an amount in that range")]
    Size { min: u64, max: u64 },
    #[error("open swaps tie up all that the maker allows; try a smaller amount, or again later")]
    Full,
}

impl Market {
    /// An open market with cautious limits.
    pub fn new(price: Ratio) -> Self {
        Self {
            open: true,
            price,
            spread_percent: Ratio::ONE,
            min_sats: 100_000,
            max_sats: 5_000_000,
            max_open_sats: 50_000_000,
            max_unanswered_sats: 10_000_000,
        }
    }

    /// Stores these settings in a bridge's directory, where it finds them when it starts.
    pub fn save(&self, dir: &Path) -> Result<(), StoreError> {
        pulsar_host::create_private_dir(dir)?;
        store::write(&dir.join(FILE), self)
    }

    pub(crate) fn load(dir: &Path) -> Result<Option<Self>, StoreError> {
        let path = dir.join(FILE);
        let market: Option<Self> = store::read(&path)?;
        market.as_ref().map_or(Ok(()), Self::check).map_err(|cause| {
            StoreError::Damaged(path.display().to_string(), serde::de::Error::custom(cause))
        })?;
        Ok(market)
    }

    /// Names a setting that makes no sense.
    pub(crate) fn check(&self) -> Result<(), String> {
        let largest = self.max_open_sats.min(self.max_unanswered_sats);
        if self.price == Ratio::ZERO {
            Err("the price must be above zero".into())
        } else if u128::from(self.spread_percent.0) >= HUNDRED_PERCENT {
            Err("the spread must be below 100 percent".into())
        } else if !(MIN_SATS..=self.max_sats).contains(&self.min_sats) {
            Err(format!("the smallest swap must be from {MIN_SATS} sats to the largest swap"))
        } else if self.min_sats > largest {
            Err("the caps on open and unanswered swaps leave no room for the smallest swap".into())
        } else {
            Ok(())
        }
    }

    /// The sats and atoms of a swap in which we are `role`, rounded in our favour.
    pub(crate) fn amounts(&self, role: Role, size: Unit) -> Result<(u64, u64), Declined> {
        let (price, spread) = (u128::from(self.price.0), u128::from(self.spread_percent.0));
        let selling = role == Role::Seller;
        let factor =
            if selling { HUNDRED_PERCENT + spread } else { HUNDRED_PERCENT.saturating_sub(spread) };
        let amounts = || {
            let price = scale(price, factor, HUNDRED_PERCENT, selling)?.into();
            Some(match size {
                Unit::Sats(sats) => (sats, scale(sats.into(), PRICE_SCALE, price, !selling)?),
                Unit::Atoms(atoms) => (scale(atoms.into(), price, PRICE_SCALE, selling)?, atoms),
            })
        };
        amounts().ok_or(Declined::Size { min: self.min_sats, max: self.max_sats })
    }

    /// Whether one more swap of `sats` keeps within the limits.
    pub(crate) fn admit(&self, sats: u64, open: Exposure) -> Result<(), Declined> {
        if !self.open {
            Err(Declined::Closed)
        } else if !(self.min_sats..=self.max_sats).contains(&sats) {
            Err(Declined::Size { min: self.min_sats, max: self.max_sats })
        } else if open.swaps >= MAX_OPEN_SWAPS
            || open.sats.saturating_add(sats) > self.max_open_sats
            || open.unanswered_sats.saturating_add(sats) > self.max_unanswered_sats
        {
            Err(Declined::Full)
        } else {
            Ok(())
        }
    }
}

/// The sats a coin that these amounts come to, rounded against a taker in `role`.
pub fn price_of(role: Role, sats: u64, atoms: u64) -> Ratio {
    Ratio(scale(sats.into(), PRICE_SCALE, atoms.into(), role == Role::Buyer).unwrap_or(u64::MAX))
}

fn scale(value: u128, times: u128, over: u128, round_up: bool) -> Option<u64> {
    let product = value.checked_mul(times)?;
    let quotient = product.checked_div(over)?;
    u64::try_from(quotient + u128::from(round_up && product % over > 0)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const COIN: u64 = 100_000_000;

    fn market() -> Market {
        Market::new("100000".parse().unwrap())
    }

    #[test]
    fn the_spread_and_the_rounding_favour_the_maker() {
        let amounts = |role, size| market().amounts(role, size).unwrap();
        assert_eq!(amounts(Role::Seller, Unit::Atoms(COIN)), (101_000, COIN));
        assert_eq!(amounts(Role::Buyer, Unit::Atoms(COIN)), (99_000, COIN));
        assert_eq!(amounts(Role::Seller, Unit::Atoms(COIN + 1)).0, 101_001);
        assert_eq!(amounts(Role::Buyer, Unit::Atoms(COIN - 1)).0, 98_999);
        assert_eq!(amounts(Role::Seller, Unit::Sats(1_000_000)).1, 990_099_009);
        assert_eq!(amounts(Role::Buyer, Unit::Sats(1_000_000)).1, 1_010_101_011);
        assert_eq!(price_of(Role::Buyer, 101_000, COIN).to_string(), "101000");
        assert!(market().amounts(Role::Seller, Unit::Sats(u64::MAX)).is_err());
    }

    #[test]
    fn each_limit_declines_just_beyond_its_edge() {
        let (market, none) = (market(), Exposure::default());
        let size = || Err(Declined::Size { min: 100_000, max: 5_000_000 });
        assert_eq!(market.admit(99_999, none), size());
        assert_eq!(market.admit(5_000_001, none), size());
        assert_eq!(Market { open: false, ..market }.admit(100_000, none), Err(Declined::Closed));
        let edge = Exposure { swaps: 199, sats: 45_000_000, unanswered_sats: 5_000_000 };
        assert_eq!(market.admit(5_000_000, edge), Ok(()));
        for beyond in [
            Exposure { swaps: 200, ..edge },
            Exposure { sats: 45_000_001, ..edge },
            Exposure { unanswered_sats: 5_000_001, ..edge },
        ] {
            assert_eq!(market.admit(5_000_000, beyond), Err(Declined::Full));
        }
    }
}
