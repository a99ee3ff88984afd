//! The two tokens of a service, and the check in front of every method.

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
use crate::connections::Caller;

/// The file in a service's directory whose token allows every method.
pub const ADMIN_COOKIE: &str = "admin.cookie";

/// The file whose token allows only methods marked `NO_SIDE_EFFECTS`, health and reflection.
pub const READ_ONLY_COOKIE: &str = "read-only.cookie";

/// A shorter token is what is left of a damaged file, and could be guessed.
const MIN_TOKEN_LENGTH: usize = 32;

pub(crate) struct Gate {
    admin: Cookie,
    read_only: Cookie,
    read_only_methods: HashSet<String>,
}

impl Gate {
    /// Admits nobody until [`Self::refresh`].
    pub(crate) fn new(dir: &Path) -> Self {
        let cookie = |name| Cookie { path: dir.join(name), token: RwLock::default() };
        Self {
            admin: cookie(ADMIN_COOKIE),
            read_only: cookie(READ_ONLY_COOKIE),
            read_only_methods: read_only_methods(),
        }
    }

    /// Makes each token and its file agree.
    pub(crate) fn refresh(&self) -> [Result<(), FileError>; 2] {
        [self.admin.refresh(), self.read_only.refresh()]
    }

    fn admit(&self, method: &str, authorization: &[u8]) -> Result<(), Status> {
        let shown = authorization.strip_prefix(b"Bearer ").unwrap_or_default();
        if self.admin.is(shown) {
            Ok(())
        } else if !self.read_only.is(shown) {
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
        Ok(()) => {
            if let Some(caller) = request.extensions().get::<Caller>() {
                caller.note_authenticated_call();
            }
            next.run(request).await
        }
        Err(refusal) => refusal.into_http(),
    }
}

/// A token and its file. It lasts across restarts, so that a copy on another machine stays good.
struct Cookie {
    path: PathBuf,
    token: RwLock<Option<String>>,
}

impl Cookie {
    fn token(&self) -> Option<String> {
        self.token.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn is(&self, shown: &[u8]) -> bool {
        self.token().is_some_and(|token| shown.ct_eq(token.as_bytes()).into())
    }

    /// Takes the token that the file holds. A deleted file gets a new one, and a damaged file the
    /// one in use, if there is one.
    fn refresh(&self) -> Result<(), FileError> {
        let held = self.token();
        let is_cut = |found: &str| {
            found.len() < MIN_TOKEN_LENGTH
                || held.as_ref().is_some_and(|held| held != found && held.starts_with(found))
        };
        let token = match read_token(&self.path) {
            Ok(found) if !is_cut(&found) => found,
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.write(None)?,
            _ => {
                let outcome = match held {
                    Some(_) => "its token is written again",
                    None => "it has a new token, so replace any copies on other machines",
                };
                let token = self.write(held)?;
                tracing::warn!("{} was damaged; {outcome}", self.path.display());
                token
            }
        };
        *self.token.write().unwrap_or_else(PoisonError::into_inner) = Some(token);
        Ok(())
    }

    fn write(&self, token: Option<String>) -> Result<String, FileError> {
        let token = token.unwrap_or_else(|| hex::encode(rand::random::<[u8; 32]>()));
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
