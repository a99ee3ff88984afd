//! Arguments that several commands take.

use std::any::TypeId;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::Context as _;
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Arg, Args, Command};
use pulsar_consensus::{Amount, DecimalError, PublicKey, Ratio};
use pulsar_operations::input::is_present;

/// Makes [`typed_path`] the value parser of every path argument of a command and its subcommands,
/// so that no command can forget it.
pub fn with_typed_paths(command: Command) -> Command {
    let retype = |argument: Arg| {
        if argument.get_value_parser().type_id() != TypeId::of::<PathBuf>() {
            return argument;
        }
        argument.value_parser(PathBufValueParser::new().map(typed_path))
    };
    command.mut_args(retype).mut_subcommands(with_typed_paths)
}

/// Expands `~` and trims blanks. No shell does that in a systemd unit or in `--flag=~/x`, and a
/// file of environment variables can leave a blank at the end. A path that exists is never changed.
fn typed_path(path: PathBuf) -> PathBuf {
    if is_present(&path) {
        return path;
    }
    let path = path.to_str().map_or(path.as_path(), |text| Path::new(text.trim()));
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.into(),
    }
}

/// Wrong usage that clap cannot detect, because it depends on other arguments. The process exits
/// with status 2, as it does for clap's own errors.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub &'static str);

/// What a pool's owner takes from each epoch's reward.
#[derive(Args, Clone, Copy)]
pub struct Charges {
    /// What the owner takes first from each epoch's reward
    #[arg(long, default_value = "0", value_name = "COINS")]
    pub cost: Amount,
    /// The owner's part of the rest, such as 0.02 for 2%
    #[arg(long, default_value = "0", value_parser = fraction, value_name = "FRACTION")]
    pub margin: Ratio,
}

pub fn fraction(text: &str) -> Result<Ratio, String> {
    let advice = "write a fraction from 0 to 1, such as 0.3 for 30%";
    match text.parse() {
        Ok(ratio) if ratio <= Ratio::ONE => Ok(ratio),
        Ok(_) => Err(advice.into()),
        Err(error) => Err(format!("{error}; {advice}")),
    }
}

/// A key as `pulsar wallet key` prints it.
pub fn public_key(text: &str) -> anyhow::Result<PublicKey> {
    let key = text.parse().ok().filter(PublicKey::is_valid);
    key.context("this is not a public key; copy it again from `pulsar wallet key`")
}

/// A Bitcoin fee rate in sat/vB, such as 1.5, as sats for 1,000 vB.
pub fn sats_per_kvb(text: &str) -> anyhow::Result<u64> {
    let Ratio(billionths) = text.parse().context(Usage("--fee-rate is in sat/vB"))?;
    Ok(billionths.div_ceil(1_000_000))
}

/// An amount, or the word `all`.
#[derive(Clone, Copy)]
pub enum Quantity {
    Exactly(Amount),
    All,
}

impl FromStr for Quantity {
    type Err = DecimalError;

    fn from_str(text: &str) -> Result<Self, DecimalError> {
        if text.trim().eq_ignore_ascii_case("all") {
            Ok(Self::All)
        } else {
            text.parse().map(Self::Exactly)
        }
    }
}
