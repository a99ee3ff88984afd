//! The market of a running maker, and its file.

use std::path::PathBuf;

use parking_lot::Mutex;
use pulsar_consensus::Ratio;
use tokio::task::block_in_place;

use super::error::MakerError;
use crate::market::{Declined, Market, Settings};
use crate::store::StoreError;

/// Why the owner's change to the market was not made.
#[derive(Debug, thiserror::Error)]
pub enum SettingsError {
    #[error("there is no market yet; give a price to open one")]
    NoMarket,
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct MarketFile {
    dir: PathBuf,
    /// An error says why the file could not be read.
    settings: Mutex<Result<Option<Settings>, String>>,
    /// The age at which the price goes stale, if it ever does.
    max_price_age: Option<u64>,
}

impl MarketFile {
    /// A market that cannot be read stays closed, since open swaps need the bridge to run.
    pub fn open(dir: PathBuf, max_price_age: Option<u64>) -> Result<Self, StoreError> {
        let settings = match Settings::load(&dir) {
            Err(error @ StoreError::Newer(..)) => return Err(error),
            loaded => Mutex::new(loaded.map_err(|error| error.to_string())),
        };
        Ok(Self { dir, settings, max_price_age })
    }

    pub fn get(&self) -> Option<Settings> {
        self.settings.lock().clone().ok().flatten()
    }

    /// The settings, if new swaps may open.
    pub fn if_open(&self) -> Result<Settings, MakerError> {
        let settings = self.get().ok_or(MakerError::NoPrice)?;
        Ok(settings.market.open.then_some(settings).ok_or(Declined::Closed)?)
    }

    pub fn is_stale(&self, now: u64) -> bool {
        self.get().is_some_and(|settings| settings.is_stale(now, self.max_price_age))
    }

    pub fn is_damaged(&self) -> bool {
        self.settings.lock().is_err()
    }

    /// Saves the market as `change` leaves it, and with the `price` of this time if one is given.
    /// The first price opens a market.
    pub fn update(
        &self,
        price: Option<Ratio>,
        now: u64,
        change: impl FnOnce(&mut Settings),
    ) -> Result<(), SettingsError> {
        let mut current = self.settings.lock();
        let first = price.map(|price| Market::new(price).into());
        let mut settings =
            current.clone().ok().flatten().or(first).ok_or(SettingsError::NoMarket)?;
        if let Some(price) = price {
            (settings.market.price, settings.price_time) = (price, Some(now));
        }
        change(&mut settings);
        settings.market.check().map_err(SettingsError::Invalid)?;
        block_in_place(|| settings.save(&self.dir))?;
        *current = Ok(Some(settings));
        Ok(())
    }

    pub fn warning(&self, now: u64) -> Option<String> {
        let damaged = self.settings.lock().as_ref().err().map(|cause| {
            format!(
                "no quotes are given until `pulsar maker set --price PRICE` writes the market \
                 anew, with the default spread and limits unless you name others: {cause}"
            )
        });
        let stale = self.max_price_age.filter(|_| self.is_stale(now) && self.if_open().is_ok());
        damaged.or(stale.map(|seconds| {
            format!(
                "no quotes are given, since the price is over {seconds} seconds old; mend \
                 price_command, or run `pulsar maker set --price PRICE`"
            )
        }))
    }
}
