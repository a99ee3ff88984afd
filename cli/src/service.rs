//! The three services, and what to tell the user when a call to one fails.

use std::error::Error;
use std::fmt;

use anyhow::{Result, anyhow};
use pulsar_proto::is_unreachable;
use pulsar_wallet::WalletError;
use tonic::{Code, Response, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Node,
    Anchor,
    Bridge,
}

impl Service {
    /// Awaits a gRPC call to this service, and words its failure for the user.
    pub async fn ask<T>(
        self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T> {
        call.await.map(Response::into_inner).map_err(|status| anyhow!(self.explain(&status)))
    }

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
        f.write_str(match self {
            Self::Node => "node",
            Self::Anchor => "anchor",
            Self::Bridge => "bridge",
        })
    }
}

/// An error and its causes in one line, each said once.
pub fn explain(error: &anyhow::Error) -> String {
    let mut line = String::new();
    for cause in error.chain() {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_an_older_service_lacks_is_explained() {
        assert!(Service::Bridge.explain(&Status::unimplemented("")).contains("older version"));
    }
}
