//! Running on files from a backup, which do not show what the bridge did after it was taken.

use std::path::Path;

use crate::machine::Record;
use crate::market::Settings;
use crate::store::{Store, StoreError};

/// Makes a restored directory safe to run on. As after a rescue, no swap is funded or released any more, since
/// the lost bridge may have paid it. The market is closed, since its price is old.
pub fn disarm_restored(dir: &Path) -> Result<(), StoreError> {
    let store = Store::open(dir.join("swaps"))?;
    for mut record in store.records().values().map(|record| Record::clone(record)) {
        record.swap.disarm();
        store.save(&record)?;
    }
    match Settings::load(dir) {
        Ok(Some(mut settings)) => {
            settings.market.open = false;
            settings.save(dir)
        }
        // The bridge gives no quotes from a damaged market, and says so.
        Ok(None) | Err(StoreError::Damaged(..)) => Ok(()),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_market_does_not_stop_a_restore() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("market.json"), "").unwrap();
        disarm_restored(dir.path()).unwrap();
        assert!(Settings::load(dir.path()).is_err());
    }
}
