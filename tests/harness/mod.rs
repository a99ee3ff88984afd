//! What every scenario needs: a network, its participants' command lines, and a way to wait.

mod network;
pub mod proxy;
mod pulsar;
mod running;
mod sandbox;

use std::thread;
use std::time::{Duration, Instant};

pub use network::{Network, Service};
pub use pulsar::Pulsar;
pub use running::{DASHBOARD_PORT, FREE_PORTS, Running};
pub use sandbox::Sandbox;

/// Far beyond what anything takes, so that a busy machine fails no test.
const DEADLINE: Duration = Duration::from_secs(240);

/// Polls until `probe` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < DEADLINE, "timed out waiting for {what}");
        thread::sleep(
            (start.elapsed() / 4).clamp(Duration::from_millis(20), Duration::from_secs(1)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// A JSON number, or an amount, which JSON gives as a string of digits.
#[track_caller]
pub fn number(value: &serde_json::Value) -> u64 {
    let number = value.as_u64().or_else(|| value.as_str()?.parse().ok());
    number.unwrap_or_else(|| panic!("{value} is not a whole number"))
}

#[track_caller]
pub fn text(value: &serde_json::Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}
