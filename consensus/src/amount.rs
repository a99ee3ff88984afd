//! Amounts of coins, and the ratios applied to them.

use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::bytes::serde_as_text;
use crate::decimal::{self, DecimalError};

/// A result below zero or beyond its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an amount is out of range")]
pub struct OutOfRange;

/// A number of atoms. As text it is decimal coins, of 10^8 atoms each.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
)]
pub struct Amount(pub u64);

impl Amount {
    /// No atoms.
    pub const ZERO: Self = Self(0);

    /// Whole coins, saturating.
    pub const fn coins(coins: u64) -> Self {
        Self(coins.saturating_mul(100_000_000))
    }

    /// Checked addition.
    pub fn plus(self, other: Self) -> Result<Self, OutOfRange> {
        self.0.checked_add(other.0).map(Self).ok_or(OutOfRange)
    }

    /// Checked subtraction.
    pub fn minus(self, other: Self) -> Result<Self, OutOfRange> {
        self.0.checked_sub(other.0).map(Self).ok_or(OutOfRange)
    }

    /// Checked sum.
    pub fn sum(amounts: impl IntoIterator<Item = Self>) -> Result<Self, OutOfRange> {
        amounts.into_iter().try_fold(Self::ZERO, Self::plus)
    }

    /// This amount times `ratio`, rounded down.
    pub fn times(self, ratio: Ratio) -> Result<Self, OutOfRange> {
        let product = u128::from(self.0).saturating_mul(ratio.0.into());
        u64::try_from(product / 1_000_000_000).map(Self).map_err(|_| OutOfRange)
    }

    pub(crate) fn credit(&mut self, other: Self) -> Result<(), OutOfRange> {
        self.plus(other).map(|sum| *self = sum)
    }

    pub(crate) fn debit(&mut self, other: Self) -> Result<(), OutOfRange> {
        self.minus(other).map(|rest| *self = rest)
    }
}

impl FromStr for Amount {
    type Err = DecimalError;

    fn from_str(text: &str) -> Result<Self, DecimalError> {
        decimal::parse(text, 8).map(Self)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        decimal::write(f, self.0, 8)
    }
}

serde_as_text!(Amount);

/// A non-negative number in billionths. As text it is a decimal, such as `0.01`.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
)]
pub struct Ratio(pub u64);

impl Ratio {
    /// The ratio 0.
    pub const ZERO: Self = Self(0);
    /// The ratio 1.
    pub const ONE: Self = Self(1_000_000_000);
}

impl FromStr for Ratio {
    type Err = DecimalError;

    fn from_str(text: &str) -> Result<Self, DecimalError> {
        decimal::parse(text, 9).map(Self)
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        decimal::write(f, self.0, 9)
    }
}

serde_as_text!(Ratio);
