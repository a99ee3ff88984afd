//! The three services, and how an error is worded for the user.

pub use pulsar_health::{CallError, Service};

/// An error and its causes in one line, each said once.
pub fn explain(error: &anyhow::Error) -> String {
    pulsar_operations::explain(error.as_ref())
}
