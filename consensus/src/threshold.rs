//! The threshold τ, which keeps blocks at their spacing (section 5).

use std::str::FromStr;
use std::{fmt, io};

use borsh::{BorshDeserialize, BorshSerialize};
use ruint::aliases::{U256, U512};

use crate::{Amount, Parameters, Ratio, VrfOutput};

/// τ: each atom of effective stake leads a slot with chance τ / 2^256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Threshold(U256);

/// Text that is not a threshold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a threshold is a whole decimal number from 1000 to 2^256 - 1")]
pub struct ThresholdError;

impl Threshold {
    const MINIMUM: u64 = 1_000;

    /// The τ at which this much effective stake expects one leader per spacing.
    pub fn for_stake(parameters: &Parameters, total: Amount) -> Self {
        let divisor = product(parameters.block_spacing, total.0);
        Self::clamped(U512::from(U256::MAX).checked_div(divisor).unwrap_or(U512::MAX))
    }

    /// Whether a pool with this effective stake leads with this output.
    pub fn admits(self, output: &VrfOutput, effective: Amount) -> bool {
        U512::from(U256::from_be_bytes(output.0))
            < self.wide().saturating_mul(U512::from(effective.0))
    }

    /// The next τ, after `gaps` gaps that took `span` seconds.
    pub fn adjusted(self, parameters: &Parameters, span: u64, gaps: u64) -> Self {
        let target = product(gaps, parameters.block_spacing);
        let Some(ideal) = self.wide().saturating_mul(U512::from(span)).checked_div(target) else {
            return self;
        };
        let swing =
            self.wide().checked_div(U512::from(parameters.threshold_swing)).unwrap_or_default();
        Self::clamped(
            ideal.clamp(self.wide().saturating_sub(swing), self.wide().saturating_add(swing)),
        )
    }

    /// Rescales τ so that blocks keep their spacing when the stake that may lead goes from `old` to
    /// `new`.
    pub fn rescaled(self, old: Amount, new: Amount) -> Self {
        let scaled = self.wide().saturating_mul(U512::from(old.0));
        scaled.checked_div(U512::from(new.0)).map_or(self, Self::clamped)
    }

    /// The highest τ whose product with the stake `new` is at most `factor` times this τ × `old`.
    pub(crate) fn raised(self, factor: Ratio, old: Amount, new: Amount) -> Self {
        let scaled = self.wide().saturating_mul(product(factor.0, old.0));
        Self::clamped(scaled.checked_div(product(Ratio::ONE.0, new.0)).unwrap_or(U512::MAX))
    }

    fn wide(self) -> U512 {
        U512::from(self.0)
    }

    fn clamped(value: U512) -> Self {
        Self(value.saturating_to::<U256>().max(U256::from(Self::MINIMUM)))
    }
}

fn product(a: u64, b: u64) -> U512 {
    U512::from(a).saturating_mul(U512::from(b))
}

impl FromStr for Threshold {
    type Err = ThresholdError;

    fn from_str(text: &str) -> Result<Self, ThresholdError> {
        U256::from_str_radix(text.trim(), 10)
            .ok()
            .filter(|value| *value >= U256::from(Self::MINIMUM))
            .map(Self)
            .ok_or(ThresholdError)
    }
}

impl fmt::Display for Threshold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl BorshSerialize for Threshold {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        self.0.to_le_bytes::<32>().serialize(writer)
    }
}

impl BorshDeserialize for Threshold {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        <[u8; 32]>::deserialize_reader(reader).map(|bytes| Self(U256::from_le_bytes(bytes)))
    }
}
