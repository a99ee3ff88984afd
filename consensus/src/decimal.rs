//! Exact conversion between decimal text and whole numbers of a small unit.

use std::fmt;

/// Text that is not a plain decimal number of the allowed precision.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecimalError {
    /// A comma is refused, because it is a decimal mark to some and groups thousands for others.
    #[error("`{0}` is ambiguous: write decimals with a point, and thousands without a separator")]
    Comma(String),
    /// Anything but digits and one point.
    #[error("`{0}` is not a plain decimal number such as 1.5")]
    Malformed(String),
    /// Finer than the smallest unit.
    #[error("`{0}` has more than {1} decimal places")]
    TooPrecise(String, usize),
    /// More than 2^64 − 1 units.
    #[error("`{0}` is too large")]
    TooLarge(String),
}

pub(crate) fn parse(text: &str, places: usize) -> Result<u64, DecimalError> {
    let text = text.trim();
    if text.contains(',') {
        return Err(DecimalError::Comma(text.into()));
    }
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let mut digits = whole.bytes().chain(fraction.bytes()).peekable();
    if digits.peek().is_none() || !digits.all(|digit| digit.is_ascii_digit()) {
        return Err(DecimalError::Malformed(text.into()));
    }
    if fraction.len() > places {
        return Err(DecimalError::TooPrecise(text.into(), places));
    }
    format!("{whole}{fraction:0<places$}").parse().map_err(|_| DecimalError::TooLarge(text.into()))
}

pub(crate) fn write(f: &mut fmt::Formatter<'_>, units: u64, places: usize) -> fmt::Result {
    let digits = format!("{units:0>width$}", width = places.saturating_add(1));
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
    match fraction.trim_end_matches('0') {
        "" => f.pad(whole),
        fraction => f.pad(&format!("{whole}.{fraction}")),
    }
}
