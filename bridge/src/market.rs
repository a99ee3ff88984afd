//! A maker's price and limits.

use std::path::Path;

use pulsar_consensus::Ratio;
use pulsar_proto::v1::swap_amount::Unit;
use serde::{Deserialize, Serialize};

use crate::store::{self, StoreError};
use crate::terms::{MIN_SATS, Offer, Role};

const FILE: &str = "market.json";

/// Atoms in a coin, times the billionths in a [`Ratio`].
const PRICE_SCALE: u128 = 100_000_000 * 1_000_000_000;
const HUNDRED_PERCENT: u128 = 100 * 1_000_000_000;

/// The daily loss is capped at this fraction of `max_open_sats`, unless the owner sets it.
const OPEN_PER_DAILY_LOSS: u64 = 500;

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
    /// The same for the buys in which the taker has locked nothing, and again for such sales.
    pub max_unanswered_sats: u64,
}

/// All of `market.json`: a [`Market`], which cannot gain fields, and the keys that came later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    #[serde(flatten)]
    pub market: Market,
    /// The most that a day's failed swaps may cost, if the owner has said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_daily_loss_sats: Option<u64>,
    /// When the price was set, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price_time: Option<u64>,
}

impl From<Market> for Settings {
    fn from(market: Market) -> Self {
        Self { market, max_daily_loss_sats: None, price_time: None }
    }
}

impl Settings {
    pub fn max_daily_loss_sats(&self) -> u64 {
        self.max_daily_loss_sats.unwrap_or(self.market.max_open_sats / OPEN_PER_DAILY_LOSS)
    }

    /// A time in the future counts as far off too, since the clock must have been wrong.
    pub fn is_stale(&self, now: u64, max_age: Option<u64>) -> bool {
        max_age.is_some_and(|most| self.price_time.is_none_or(|set| now.abs_diff(set) > most))
    }

    pub fn save(&self, dir: &Path) -> Result<(), StoreError> {
        pulsar_host::create_private_dir(dir)?;
        store::write(&dir.join(FILE), self)
    }

    pub fn load(dir: &Path) -> Result<Option<Self>, StoreError> {
        let path = dir.join(FILE);
        let settings: Option<Self> = store::read(&path)?;
        settings.map_or(Ok(()), |settings| settings.market.check()).map_err(|cause| {
            StoreError::Damaged(path.display().to_string(), serde::de::Error::custom(cause))
        })?;
        Ok(settings)
    }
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
    #[error(
        "unanswered swaps tie up all that the maker allows; try a smaller amount, or again later. A buyer can also use `swap buy --pay-first`, after version 0.1.0"
    )]
    NoRoom,
    #[error("the maker risks no more on fees today; try a larger amount, or again later")]
    DailyLoss,
    #[error("the maker's price is out of date; try again later")]
    StalePrice,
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
        Settings::from(*self).save(dir)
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

    /// Like [`Self::amounts`], with our fee added to what we get or taken from what we pay. The
    /// amount that the taker has named stays as it is.
    pub(crate) fn amounts_with_fee(
        &self,
        role: Role,
        size: Unit,
        fee_sats: u64,
    ) -> Result<(u64, u64), Declined> {
        match size {
            Unit::Sats(sats) => {
                let traded = before_fee(role, sats, fee_sats);
                Ok((sats, self.amounts(role, Unit::Sats(traded))?.1))
            }
            Unit::Atoms(atoms) => {
                let traded = self.amounts(role, size)?.0;
                Ok((before_fee(role.opposite(), traded, fee_sats), atoms))
            }
        }
    }

    pub(crate) fn check_size(&self, sats: u64) -> Result<(), Declined> {
        let (min, max) = (self.min_sats, self.max_sats);
        (min..=max).contains(&sats).then_some(()).ok_or(Declined::Size { min, max })
    }

    /// Whether a swap in which we are `role` loses nothing at today's price, our fee aside.
    pub(crate) fn allows(&self, role: Role, offer: &Offer, fee_sats: u64) -> bool {
        let price = price_of(role, before_fee(role, offer.sats, fee_sats), offer.atoms);
        if role == Role::Seller { price >= self.price } else { price <= self.price }
    }
}

/// The sats that stand for the coins, if a Bitcoin leg of `sats` carries the fee of a maker in
/// `maker_role`.
pub fn before_fee(maker_role: Role, sats: u64, fee_sats: u64) -> u64 {
    match maker_role {
        Role::Seller => sats.saturating_sub(fee_sats),
        Role::Buyer => sats.saturating_add(fee_sats),
    }
}

/// The sats that `atoms` come to at `price`.
pub fn worth(atoms: u64, price: Ratio, round_up: bool) -> u64 {
    scale(atoms.into(), price.0.into(), PRICE_SCALE, round_up).unwrap_or(u64::MAX)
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
    fn the_taker_pays_the_makers_fee_on_whichever_leg_it_has_not_named() {
        let amounts = |role, size| market().amounts_with_fee(role, size, 1_000).unwrap();
        assert_eq!(amounts(Role::Seller, Unit::Atoms(COIN)), (102_000, COIN));
        assert_eq!(amounts(Role::Buyer, Unit::Atoms(COIN)), (98_000, COIN));
        assert_eq!(amounts(Role::Seller, Unit::Sats(102_000)), (102_000, COIN));
        assert_eq!(amounts(Role::Buyer, Unit::Sats(98_000)), (98_000, COIN));
    }

    #[test]
    fn a_late_swap_is_allowed_until_the_price_has_moved_by_the_spread() {
        let allows = |role, sats, price: &str| {
            let offer = Offer { sats, atoms: COIN, ..crate::terms::tests::terms().offer };
            Market::new(price.parse().unwrap()).allows(role, &offer, 1_000)
        };
        assert!(
            allows(Role::Seller, 102_000, "101000") && !allows(Role::Seller, 102_000, "101001")
        );
        assert!(allows(Role::Buyer, 98_000, "99000") && !allows(Role::Buyer, 98_000, "98999"));
    }

    #[test]
    fn sizes_are_declined_just_beyond_their_edges() {
        let fits =
            [99_999, 100_000, 5_000_000, 5_000_001].map(|sats| market().check_size(sats).is_ok());
        assert_eq!(fits, [false, true, true, false]);
    }

    #[test]
    fn a_price_goes_stale_only_if_it_has_a_greatest_age() {
        let (unknown, set) = (Settings::from(market()), Some(1_000));
        let dated = Settings { price_time: set, ..unknown };
        assert!(!unknown.is_stale(u64::MAX, None) && unknown.is_stale(0, Some(600)));
        let stale = [399, 1_600, 1_601].map(|now| dated.is_stale(now, Some(600)));
        assert_eq!(stale, [true, false, true]);
    }
}
