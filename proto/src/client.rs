//! The client side. A connection is made on first use, and made again whenever it has broken.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use pulsar_host::FileError;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Status};

use crate::auth::read_token;
use crate::endpoint::EndpointFile;
use crate::v1::node_client::NodeClient;
use crate::{ADMIN_COOKIE, MAX_MESSAGE_SIZE, READ_ONLY_COOKIE, pem};

/// What a generated client takes, as in `ProducerClient::new(target.connect()?)`.
pub type Connection = InterceptedService<Channel, Token>;

/// A service on another machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Remote {
    /// `HOST:PORT` of its TLS listener. The certificate must name that host.
    pub address: String,
    /// The certificate that signed the service's, in PEM.
    pub ca_file: PathBuf,
    /// A copy of one of its cookies.
    pub cookie_file: PathBuf,
}

/// Where a service is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// On this machine, with this as its own directory. It need not have started yet.
    Local(PathBuf),
    /// On another machine.
    Remote(Remote),
}

impl Target {
    /// Returns a lazy connection that uses the admin token. While the service is down, calls fail
    /// with `UNAVAILABLE`. Call it inside a tokio runtime.
    pub fn connect(&self) -> Result<Connection, FileError> {
        self.connect_with(ADMIN_COOKIE)
    }

    /// Like [`Self::connect`], but with the read-only token of a local service. A remote service is
    /// always called with the token in its `cookie_file`.
    pub fn connect_read_only(&self) -> Result<Connection, FileError> {
        self.connect_with(READ_ONLY_COOKIE)
    }

    fn connect_with(&self, local_cookie: &str) -> Result<Connection, FileError> {
        let (channel, cookie) = match self {
            Self::Local(dir) => (local_channel(dir), dir.join(local_cookie)),
            Self::Remote(remote) => (remote_channel(remote)?, remote.cookie_file.clone()),
        };
        Ok(InterceptedService::new(channel, Token { file: cookie, last: Arc::default() }))
    }

    /// A client of the `Node` service that can take full blocks.
    pub fn node(&self) -> Result<NodeClient<Connection>, FileError> {
        Ok(NodeClient::new(self.connect()?).max_decoding_message_size(MAX_MESSAGE_SIZE))
    }
}

fn local_channel(dir: &Path) -> Channel {
    let file = EndpointFile::of(dir);
    let dial = tower::service_fn(move |_| {
        let address = file.read();
        async move {
            let stream = TcpStream::connect(address?).await?;
            stream.set_nodelay(true)?;
            io::Result::Ok(TokioIo::new(stream))
        }
    });
    with_timeouts(Endpoint::from_static("http://localhost")).connect_with_connector_lazy(dial)
}

fn remote_channel(remote: &Remote) -> Result<Channel, FileError> {
    let Remote { address, ca_file, .. } = remote;
    let failed = |cause: String| FileError::at("set up TLS with", ca_file)(io::Error::other(cause));
    let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem::read(ca_file)?));
    let endpoint = Endpoint::from_shared(format!("https://{}", address.trim())).map_err(|_| {
        failed(format!("write the address `{address}` as HOST:PORT, with IPv6 in brackets"))
    })?;
    let endpoint = endpoint
        .tls_config(tls)
        .map_err(|error| failed(format!("for `{address}`: {}", pem::cause(&error))))?;
    Ok(with_timeouts(endpoint).connect_lazy())
}

/// Sets a connect timeout, and keep-alive pings that detect a service which has vanished without
/// closing its socket.
fn with_timeouts(endpoint: Endpoint) -> Endpoint {
    endpoint
        .connect_timeout(Duration::from_secs(10))
        .http2_keep_alive_interval(Duration::from_secs(30))
        .keep_alive_timeout(Duration::from_secs(60))
}

/// Adds the token to each call, reading its file each time since it may appear or change.
#[derive(Clone, Debug)]
pub struct Token {
    file: PathBuf,
    /// The last token that was read. It is used while the file is damaged or unreadable.
    last: Arc<Mutex<Option<AsciiMetadataValue>>>,
}

impl Token {
    fn header(&self) -> io::Result<AsciiMetadataValue> {
        let read = read_token(&self.file).and_then(|token| {
            format!("Bearer {token}").parse::<AsciiMetadataValue>().map_err(io::Error::other)
        });
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        match read {
            Ok(mut value) => {
                value.set_sensitive(true);
                Ok(last.insert(value).clone())
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(error),
            Err(error) => last.clone().ok_or(error),
        }
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let value = self.header().map_err(|error| {
            Status::unavailable(format!("{NO_TOKEN} {}: {error}", self.file.display()))
        })?;
        request.metadata_mut().insert("authorization", value);
        Ok(request)
    }
}

const NO_TOKEN: &str = "cannot read";

/// Whether a call failed on the caller's side, before the service could answer.
pub fn is_unreachable(status: &Status) -> bool {
    std::error::Error::source(status).is_some()
        || (status.code() == tonic::Code::Unavailable && status.message().starts_with(NO_TOKEN))
}
