//! The regtest clock: a file that every Pulsar process reads, and that Bitcoin gets as mock time.

use anyhow::{Result, ensure};
use pulsar_host::{ClockSetting, DirectoryLock};

use crate::network::Network;

impl Network {
    /// Moves the clock ahead, and returns the time.
    pub fn advance_clock(&self, seconds: u32) -> Result<u64> {
        let later = |now: u64| now.saturating_add(seconds.into());
        let fits = u32::try_from(later(self.change_clock(|clock| clock)?)).is_ok();
        ensure!(fits, "Bitcoin's timestamps end in the year 2106; advance by less");
        let time = self.change_clock(|clock| clock.showing(later(clock.now())))?;
        self.update_mock_time();
        Ok(time)
    }

    /// Reads and replaces the clock under a lock, and returns the new time.
    pub(crate) fn change_clock(
        &self,
        change: impl FnOnce(ClockSetting) -> ClockSetting,
    ) -> Result<u64> {
        let _lock = DirectoryLock::acquire(&self.dir)?;
        let clock = change(ClockSetting::read(&self.clock_file())?);
        clock.write(&self.clock_file())?;
        Ok(clock.now())
    }

    /// Sets Bitcoin's mock time if Bitcoin answers. A failure does no harm, because the time is set
    /// again when Bitcoin starts and before it mines.
    pub(crate) fn update_mock_time(&self) {
        self.bitcoin().and_then(|bitcoin| bitcoin.set_mock_time()).ok();
    }
}
