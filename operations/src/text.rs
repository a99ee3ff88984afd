//! Errors and times as an operator reads them.

use std::error::Error;

use pulsar_health::Service;
use pulsar_wallet::WalletError;
use tonic::Status;

/// An error and its causes in one line, each said once.
pub fn explain(error: &(dyn Error + 'static)) -> String {
    let mut line = String::new();
    for cause in std::iter::successors(Some(error), |&cause| cause.source()) {
        let text = match (cause.downcast_ref(), cause.downcast_ref::<Status>()) {
            (Some(WalletError::Node(status)), _) => Service::Node.explain(status),
            (_, Some(status)) => status.message().to_owned(),
            _ => cause.to_string(),
        };
        if line.is_empty() {
            line = text;
        } else if !line.contains(&text) {
            line = format!("{line}: {text}");
        }
    }
    line
}

/// A Unix time as a date in UTC.
pub fn date(time: u64) -> String {
    let timestamp =
        i64::try_from(time).ok().and_then(|time| jiff::Timestamp::from_second(time).ok());
    timestamp.map_or_else(|| time.to_string(), |timestamp| timestamp.to_string())
}
