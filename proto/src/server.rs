//! Serving a private API: plain on loopback, and with TLS anywhere else.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use pulsar_host::{FileError, create_private_dir, write_private};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{self, Identity, ServerTlsConfig};

use crate::auth::{Gate, guard};
use crate::{DESCRIPTORS, ENDPOINT_FILE};

/// How long calls under way may take to finish at shutdown. Streams never do.
const GRACE: Duration = Duration::from_secs(1);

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

/// Why a service could not serve.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    /// The token would cross a network in the clear.
    #[error("{0} is not a loopback address; other machines need the service's `tls` section")]
    NeedsTls(SocketAddr),
    /// The address is taken, or not ours.
    #[error("cannot listen on {0}: {1}; choose another address in pulsar.toml")]
    Listen(SocketAddr, io::Error),
    /// A cookie, certificate or endpoint file.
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
    dir: PathBuf,
    gate: Gate,
    address: SocketAddr,
    plain: TcpIncoming,
    tls: Option<(transport::Server, TcpIncoming)>,
}

impl Server {
    /// Binds the addresses and reads or makes the tokens in `dir`, the service's own directory,
    /// which the caller has locked. Port 0 takes any free port. Call it inside a tokio runtime.
    pub fn bind(
        dir: &Path,
        listen: SocketAddr,
        tls: Option<&TlsListener>,
    ) -> Result<Self, ServeError> {
        if !listen.ip().is_loopback() {
            return Err(ServeError::NeedsTls(listen));
        }
        create_private_dir(dir)?;
        let plain = bind(listen)?;
        let address = plain.local_addr().map_err(|error| ServeError::Listen(listen, error))?;
        let tls = tls.map(bind_tls).transpose()?;
        Ok(Self { dir: dir.to_owned(), gate: Gate::open(dir)?, address, plain, tls })
    }

    /// The loopback address.
    pub fn address(&self) -> SocketAddr {
        self.address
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
            .layer(axum::middleware::from_fn_with_state(Arc::new(self.gate), guard));

        let listeners = [(transport::Server::builder(), self.plain)].into_iter().chain(self.tls);
        let serving = futures::future::try_join_all(listeners.map(|(mut server, incoming)| {
            server
                .add_routes(router.clone().into())
                .serve_with_incoming_shutdown(incoming, shutdown.cancelled())
        }));

        let endpoint = self.dir.join(ENDPOINT_FILE);
        write_private(&endpoint, self.address.to_string().as_bytes())?;
        let result = tokio::select! {
            result = serving => result.map(drop),
            () = async { shutdown.cancelled().await; tokio::time::sleep(GRACE).await } => Ok(()),
        };
        // A file left behind only makes clients find the port closed.
        fs::remove_file(endpoint).ok();
        Ok(result?)
    }
}

fn bind(address: SocketAddr) -> Result<TcpIncoming, ServeError> {
    let incoming =
        TcpIncoming::bind(address).map_err(|error| ServeError::Listen(address, error))?;
    Ok(incoming.with_nodelay(Some(true)))
}

fn bind_tls(tls: &TlsListener) -> Result<(transport::Server, TcpIncoming), ServeError> {
    let read = |path| fs::read(path).map_err(FileError::at("read", path));
    let identity = Identity::from_pem(read(&tls.certificate_file)?, read(&tls.key_file)?);
    let server =
        transport::Server::builder().tls_config(ServerTlsConfig::new().identity(identity))?;
    let incoming = bind(tls.listen)?;
    let address = incoming.local_addr().map_err(|error| ServeError::Listen(tls.listen, error))?;
    tracing::info!(%address, "listening with TLS");
    Ok((server, incoming))
}
