//! Released names that have been replaced.

use std::path::Path;

use pulsar_regtest_engine::{Options, run};
use tokio_util::sync::CancellationToken;

/// The released form of [`engine::run`](run), which never prunes.
#[deprecated = "use `engine::run`"]
pub async fn run_engine(
    dir: &Path,
    port: u16,
    time: u32,
    shutdown: CancellationToken,
) -> anyhow::Result<()> {
    run(dir, Options { port, time, prune: false }, shutdown).await
}
