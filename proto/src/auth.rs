//! The two tokens of a service, and the check in front of every method.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use prost::Message;
use prost_types::FileDescriptorSet;
use prost_types::method_options::IdempotencyLevel;
use pulsar_host::{FileError, read_optional, write_private};
use subtle::ConstantTimeEq;
use tonic::Status;

use crate::DESCRIPTORS;

/// The file in a service's directory whose token allows every method.
pub const ADMIN_COOKIE: &str = "admin.cookie";

/// The file whose token allows only methods marked `NO_SIDE_EFFECTS`, health and reflection.
pub const READ_ONLY_COOKIE: &str = "read-only.cookie";

pub(crate) struct Gate {
    admin: String,
    read_only: String,
    read_only_methods: HashSet<String>,
}

impl Gate {
    /// Tokens last across restarts, so that a copy on another machine stays good.
    pub(crate) fn open(dir: &Path) -> Result<Self, FileError> {
        Ok(Self {
            admin: load_or_create(&dir.join(ADMIN_COOKIE))?,
            read_only: load_or_create(&dir.join(READ_ONLY_COOKIE))?,
            read_only_methods: read_only_methods(),
        })
    }

    fn admit(&self, method: &str, authorization: &[u8]) -> Result<(), Status> {
        let shown = authorization.strip_prefix(b"Bearer ").unwrap_or_default();
        let is = |token: &str| bool::from(shown.ct_eq(token.as_bytes()));
        if is(&self.admin) {
            Ok(())
        } else if !is(&self.read_only) {
            Err(Status::unauthenticated(
                "the token is missing or wrong; send `authorization: Bearer` and the service's cookie",
            ))
        } else if method.starts_with("/grpc.") || self.read_only_methods.contains(method) {
            Ok(())
        } else {
            Err(Status::permission_denied(format!("{method} needs the token in {ADMIN_COOKIE}")))
        }
    }
}

pub(crate) async fn guard(State(gate): State<Arc<Gate>>, request: Request, next: Next) -> Response {
    let authorization = request.headers().get("authorization").map(|value| value.as_bytes());
    match gate.admit(request.uri().path(), authorization.unwrap_or_default()) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_http(),
    }
}

fn load_or_create(path: &Path) -> Result<String, FileError> {
    let saved = read_optional(path)?.unwrap_or_default();
    let saved = String::from_utf8_lossy(&saved).trim().to_owned();
    if !saved.is_empty() {
        return Ok(saved);
    }
    let token = hex::encode(rand::random::<[u8; 32]>());
    write_private(path, token.as_bytes())?;
    Ok(token)
}

fn read_only_methods() -> HashSet<String> {
    let mut methods = HashSet::new();
    for file in FileDescriptorSet::decode(DESCRIPTORS).unwrap_or_default().file {
        for service in &file.service {
            for method in &service.method {
                let level = method.options.as_ref().map(|options| options.idempotency_level());
                if level == Some(IdempotencyLevel::NoSideEffects) {
                    methods.insert(format!(
                        "/{}.{}/{}",
                        file.package(),
                        service.name(),
                        method.name()
                    ));
                }
            }
        }
    }
    methods
}
