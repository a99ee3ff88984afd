//! Serving a private API: plain on loopback, and with TLS anywhere else.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::middleware::from_fn_with_state;
use pulsar_host::{FileError, create_private_dir};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::{self, Identity, ServerTlsConfig};

use crate::auth::{Authenticator, require_token};
use crate::endpoint::EndpointFile;
use crate::{DESCRIPTORS, connections, pem};

/// How often a service checks that the files with its address and tokens are intact.
const FILE_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// How long running calls get to finish at shutdown. Streams never finish, so they are cut off.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// A second address, for clients on other machines.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsListener {
    /// Where to listen.
    pub listen: SocketAddr,
    /// The server's certificate chain, in PEM.
    pub certificate_file: PathBuf,
    /// Its private key, in PEM.
    pub key_file: PathBuf,
}

impl TlsListener {
    /// Whether the certificate and its key can be used.
    pub fn check(&self) -> Result<(), FileError> {
        self.server().map(drop)
    }

    fn server(&self) -> Result<transport::Server, FileError> {
        let Self { certificate_file, key_file, .. } = self;
        let identity = Identity::from_pem(pem::read(certificate_file)?, pem::read(key_file)?);
        let config = ServerTlsConfig::new().identity(identity);
        transport::Server::builder().tls_config(config).map_err(|error| {
            FileError::at("use", certificate_file)(io::Error::other(format!(
                "with the key in {}: {}; make both as docs/api.md shows",
                key_file.display(),
                pem::cause(&error)
            )))
        })
    }
}

/// Why a service could not serve.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    /// The token would cross a network in the clear.
    #[error("{0} is not a loopback address; other machines need the service's `tls` section")]
    NeedsTls(SocketAddr),
    /// The address is in use, or does not belong to this machine.
    #[error("cannot listen on {0}: {1}; choose another address in pulsar.toml")]
    Listen(SocketAddr, io::Error),
    /// A cookie, certificate or endpoint file cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
    /// TLS was refused, or the listener broke.
    #[error("the gRPC server failed: {0:?}")]
    Transport(#[from] transport::Error),
    /// The built-in descriptors are damaged.
    #[error("cannot offer reflection: {0}")]
    Reflection(#[from] tonic_reflection::server::Error),
}

/// A service's listeners, bound but not answering yet.
pub struct Server {
    files: Files,
    address: SocketAddr,
    plain: TcpListener,
    tls: Option<(transport::Server, TcpListener)>,
}

impl Server {
    /// Binds the addresses and reads or makes the tokens in `dir`, the service's own directory,
    /// which the caller has locked. Port 0 takes any free port. Call it inside a tokio runtime.
    ///
    /// Failing to write a token or the address is not an error, but one of the
    /// [warnings](Self::warnings).
    pub fn bind(
        dir: &Path,
        listen: SocketAddr,
        tls: Option<&TlsListener>,
    ) -> Result<Self, ServeError> {
        if !listen.ip().is_loopback() {
            return Err(ServeError::NeedsTls(listen));
        }
        create_private_dir(dir)?;
        let (plain, address) = bind(listen)?;
        let tls = tls.map(bind_tls).transpose()?;
        let files = Files {
            authenticator: Arc::new(Authenticator::new(dir)),
            endpoint: EndpointFile::of(dir),
            bind_faults: Vec::new(),
            warnings: watch::Sender::default(),
        };
        files.refresh(None);
        Ok(Self { files, address, plain, tls })
    }

    /// Like [`Self::bind`], for a service that claims and refunds depend on. If the TLS listener
    /// cannot be set up, it warns and serves on loopback alone.
    pub fn bind_leniently(
        dir: &Path,
        listen: SocketAddr,
        tls: Option<&TlsListener>,
    ) -> Result<Self, ServeError> {
        let mut server = Self::bind(dir, listen, None)?;
        match tls.map(bind_tls).transpose() {
            Ok(tls) => server.tls = tls,
            Err(fault) => {
                server.files.bind_faults.push(format!(
                    "other machines are not served until this is mended and the service \
                     restarted: {fault}"
                ));
            }
        }
        Ok(server)
    }

    /// Like [`Self::bind_leniently`], but if `listen` is taken, it warns and takes a free port.
    /// Clients on this machine find that in the service's directory.
    pub fn bind_anywhere(
        dir: &Path,
        listen: SocketAddr,
        tls: Option<&TlsListener>,
    ) -> Result<Self, ServeError> {
        match Self::bind_leniently(dir, listen, tls) {
            Err(fault @ ServeError::Listen(..)) => {
                let mut server = Self::bind_leniently(dir, (Ipv4Addr::LOCALHOST, 0).into(), tls)?;
                let fault =
                    format!("the service answers on another port until it is restarted: {fault}");
                server.files.bind_faults.push(fault);
                Ok(server)
            }
            bound => bound,
        }
    }

    /// The loopback address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The problems that may keep clients from reaching the service at present. Each is logged when
    /// it first appears.
    pub fn warnings(&self) -> watch::Receiver<Vec<String>> {
        self.files.warnings.subscribe()
    }

    /// Answers `routes`, health and reflection, all behind the tokens, until `shutdown`.
    pub async fn serve(
        self,
        routes: Routes,
        shutdown: CancellationToken,
    ) -> Result<(), ServeError> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let (_reporter, health) = tonic_health::server::health_reporter();
        let router = routes
            .add_service(health)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?)
            .into_axum_router()
            .layer(from_fn_with_state(Arc::clone(&self.files.authenticator), require_token));

        let listeners = [(transport::Server::builder(), self.plain)].into_iter().chain(self.tls);
        let serving = futures::future::try_join_all(listeners.map(|(mut server, listener)| {
            server
                .add_routes(router.clone().into())
                .serve_with_incoming_shutdown(connections::bounded(listener), shutdown.cancelled())
        }));

        self.files.refresh(Some(self.address));
        let check_files = async {
            while shutdown.run_until_cancelled(sleep(FILE_CHECK_INTERVAL)).await.is_some() {
                self.files.refresh(Some(self.address));
            }
            sleep(SHUTDOWN_TIMEOUT).await;
        };
        let result = tokio::select! {
            result = serving => result.map(drop),
            () = check_files => Ok(()),
        };
        self.files.endpoint.remove();
        Ok(result?)
    }
}

/// The files through which clients reach a service. The bridge needs the node's to claim and
/// refund, so a damaged one is rewritten at the next check.
struct Files {
    authenticator: Arc<Authenticator>,
    endpoint: EndpointFile,
    bind_faults: Vec<String>,
    warnings: watch::Sender<Vec<String>>,
}

impl Files {
    /// Repairs the files and updates the warnings. `address` is `None` until the service answers,
    /// so that it is not published too early.
    fn refresh(&self, address: Option<SocketAddr>) {
        let tokens = self.authenticator.refresh();
        let endpoint = address.map(|address| self.endpoint.publish(address));
        let faults = tokens.into_iter().chain(endpoint).filter_map(Result::err);
        let faults = faults.map(|fault| format!("clients may not reach the service: {fault}"));
        let now: Vec<_> = faults.chain(self.bind_faults.clone()).collect();
        let before = self.warnings.send_replace(now.clone());
        for warning in now.iter().filter(|warning| !before.contains(warning)) {
            tracing::warn!("{warning}");
        }
    }
}

/// Binds a listener. Also returns its address, which has the actual port if port 0 was asked for.
fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), ServeError> {
    let bind = || {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let bound = listener.local_addr()?;
        Ok((TcpListener::from_std(listener)?, bound))
    };
    bind().map_err(|error| ServeError::Listen(address, error))
}

fn bind_tls(tls: &TlsListener) -> Result<(transport::Server, TcpListener), ServeError> {
    let server = tls.server()?;
    let (listener, address) = bind(tls.listen)?;
    tracing::info!(%address, "listening with TLS");
    Ok((server, listener))
}
