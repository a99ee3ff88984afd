//! The three services, and what to tell the user when a call to one fails.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use pulsar_proto::is_unreachable;
use tonic::{Code, Response, Status};

/// A service that takes longer to answer counts as hung. Prometheus gives a scrape 10 seconds, and
/// the metrics of the other services must still arrive within those.
pub const TIMEOUT: Duration = Duration::from_secs(8);

/// One of the processes of a participant that serve gRPC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// Validates the chain and produces blocks.
    Node,
    /// Tells the node of Bitcoin's blocks, and posts checkpoints.
    Anchor,
    /// Holds the BTC wallet, and carries out swaps.
    Bridge,
}

/// A failed gRPC call. Its message names the cause and the next step.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.0.explain(&self.1))]
pub struct CallError(pub Service, pub Status);

impl Service {
    /// Every service, each after those that it depends on.
    pub const ALL: [Self; 3] = [Self::Node, Self::Anchor, Self::Bridge];

    /// The name of its command, its directory and its section of `pulsar.toml`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Anchor => "anchor",
            Self::Bridge => "bridge",
        }
    }

    /// Awaits a gRPC call to this service, however long it takes.
    pub async fn ask<T>(
        self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, CallError> {
        call.await.map(Response::into_inner).map_err(|status| CallError(self, status))
    }

    /// Words the failure of a call to this service for the user.
    pub fn explain(self, status: &Status) -> String {
        let message = status.message();
        match status.code() {
            _ if is_unreachable(status) => {
                // Only the innermost error tells a closed port from a wrong certificate.
                let causes = std::iter::successors(status.source(), |&cause| cause.source());
                let cause = causes.last().map_or_else(|| message.into(), ToString::to_string);
                format!(
                    "cannot reach the {self} ({cause}); start it with `pulsar {self} run`, or \
                     check --dir and any [remote.{self}]"
                )
            }
            Code::Unauthenticated | Code::PermissionDenied => {
                format!("the {self} refused our token ({message}); check the cookie file")
            }
            Code::Unimplemented => {
                format!(
                    "the {self} is of an older version that cannot do this; upgrade and restart it"
                )
            }
            _ => message.to_owned(),
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Awaits a gRPC call, which fails with `DEADLINE_EXCEEDED` after [`TIMEOUT`].
pub async fn with_timeout<T>(
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let expired = |_| Status::deadline_exceeded(format!("silent for {} s", TIMEOUT.as_secs()));
    tokio::time::timeout(TIMEOUT, call).await.map_err(expired)?.map(Response::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_an_older_service_lacks_is_explained() {
        assert!(Service::Bridge.explain(&Status::unimplemented("")).contains("older version"));
    }
}
