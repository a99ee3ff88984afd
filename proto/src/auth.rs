//! A service's two tokens, and the check that runs before every method.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use prost::Message;
use prost_types::FileDescriptorSet;
use prost_types::method_options::IdempotencyLevel;
use pulsar_host::{FileError, read_trimmed, write_private};
use subtle::ConstantTimeEq;
use tonic::Status;

use crate::DESCRIPTORS;
use crate::connections::{Access, Caller};

/// The file in a service's directory whose token allows every method.
pub const ADMIN_COOKIE: &str = "admin.cookie";

/// The file whose token allows only methods marked `NO_SIDE_EFFECTS`, health and reflection.
pub const READ_ONLY_COOKIE: &str = "read-only.cookie";

const SAFE_TOKEN_LENGTH: usize = 32;

pub(crate) struct Authenticator {
    admin: Cookie,
    read_only: Cookie,
    read_only_methods: HashSet<String>,
}

impl Authenticator {
    /// Refuses every call until the first [`Self::refresh`].
    pub(crate) fn new(dir: &Path) -> Self {
        let cookie = |name| Cookie { path: dir.join(name), token: RwLock::default() };
        Self {
            admin: cookie(ADMIN_COOKIE),
            read_only: cookie(READ_ONLY_COOKIE),
            read_only_methods: read_only_methods(),
        }
    }

    /// Reads each token from its file, and writes a new one if the file is missing or damaged.
    pub(crate) fn refresh(&self) -> [Result<(), FileError>; 2] {
        [self.admin.refresh(), self.read_only.refresh()]
    }

    fn authorize(&self, method: &str, authorization: &[u8]) -> Result<Access, Status> {
        let presented = authorization.strip_prefix(b"Bearer ").unwrap_or_default();
        if self.admin.matches(presented) {
            Ok(Access::Admin)
        } else if !self.read_only.matches(presented) {
            Err(Status::unauthenticated(
                "the token is missing or wrong; send `authorization: Bearer` and the service's cookie",
            ))
        } else if method.starts_with("/grpc.") || self.read_only_methods.contains(method) {
            Ok(Access::ReadOnly)
        } else {
            Err(Status::permission_denied(format!("{method} needs the token in {ADMIN_COOKIE}")))
        }
    }
}

pub(crate) async fn require_token(
    State(authenticator): State<Arc<Authenticator>>,
    request: Request,
    next: Next,
) -> Response {
    let authorization = request.headers().get("authorization").map(|value| value.as_bytes());
    match authenticator.authorize(request.uri().path(), authorization.unwrap_or_default()) {
        Ok(access) => {
            if let Some(caller) = request.extensions().get::<Caller>() {
                caller.note_call(access);
            }
            next.run(request).await
        }
        Err(refusal) => refusal.into_http(),
    }
}

/// A token and its file. The token is kept across restarts, so that a copy on another machine stays
/// valid.
struct Cookie {
    path: PathBuf,
    token: RwLock<Option<String>>,
}

impl Cookie {
    fn token(&self) -> Option<String> {
        self.token.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn matches(&self, presented: &[u8]) -> bool {
        self.token().is_some_and(|token| presented.ct_eq(token.as_bytes()).into())
    }

    /// Loads the token from the file. A deleted, emptied or damaged file gets a new token and never
    /// the old one, because the operator may be trying to revoke it.
    fn refresh(&self) -> Result<(), FileError> {
        let current = self.token();
        let is_truncated = |found: &str| {
            current.as_ref().is_some_and(|current| current != found && current.starts_with(found))
        };
        let token = match read_token(&self.path) {
            Ok(found) if !is_truncated(&found) => found,
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.renew()?,
            Err(error) if error.kind() != io::ErrorKind::InvalidData => {
                return Err(FileError::at("read", &self.path)(error));
            }
            _ => {
                let token = self.renew()?;
                let path = self.path.display();
                tracing::warn!("{path} was damaged and has a new token; replace any copies of it");
                token
            }
        };
        if token.len() < SAFE_TOKEN_LENGTH && current.as_ref() != Some(&token) {
            let path = self.path.display();
            tracing::warn!("the token in {path} is short enough to guess; delete it for a new one");
        }
        *self.token.write().unwrap_or_else(PoisonError::into_inner) = Some(token);
        Ok(())
    }

    fn renew(&self) -> Result<String, FileError> {
        let token = hex::encode(rand::random::<[u8; 32]>());
        write_private(&self.path, token.as_bytes()).map(|()| token)
    }
}

pub(crate) fn read_token(path: &Path) -> io::Result<String> {
    let token = read_trimmed(path)?;
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "it does not hold a token"));
    }
    Ok(token)
}

fn read_only_methods() -> HashSet<String> {
    let mut methods = HashSet::new();
    for file in FileDescriptorSet::decode(DESCRIPTORS).unwrap_or_default().file {
        for service in &file.service {
            for method in &service.method {
                let level = method.options.as_ref().map(|options| options.idempotency_level());
                if level == Some(IdempotencyLevel::NoSideEffects) {
                    let path = format!("/{}.{}/{}", file.package(), service.name(), method.name());
                    methods.insert(path);
                }
            }
        }
    }
    methods
}
