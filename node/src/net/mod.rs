//! The peer-to-peer layer. `docs/network.md` describes it, and lists its bounds.
//!
//! [`protocol`] is a state machine that decides which messages to send. [`connections`] opens,
//! limits and closes the libp2p connections, and the [`driver`] passes events between the two, and
//! jobs to the node's writer.

mod address;
mod address_book;
mod bans;
mod connections;
mod driver;
mod files;
mod greeting;
mod protocol;
mod session;
#[cfg(test)]
mod tests;
mod transport;
mod wire;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use libp2p::noise;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::address::Address;
use self::address_book::{AddressBook, Source};
use self::connections::ConnectionManager;
use self::driver::Driver;
use self::session::Inbox;
use self::transport::Credentials;
use self::wire::Hello;
use crate::handle::NodeHandle;
use crate::{NodeConfig, NodeError};

/// Runs the peer layer until `shutdown` is cancelled.
pub(crate) async fn run(
    node: Arc<NodeHandle>,
    dir: &Path,
    config: &NodeConfig,
    shutdown: CancellationToken,
) -> Result<(), NodeError> {
    let key = files::identity(dir)?;
    let own_id = key.public().to_peer_id();
    let (listeners, sockets) = listen(config).await?;
    let own = sockets.iter().map(|socket| Address { id: Some(own_id), ..(*socket).into() });
    let own_addresses: Vec<_> = own.map(|address| address.to_string()).collect();
    tracing::info!(addresses = own_addresses.join(" "), "listening for peers");

    let credentials = Credentials {
        noise: noise::Config::new(&key).map_err(|error| NodeError::Peers(error.to_string()))?,
        hello: Hello {
            genesis: node.network.genesis_id(),
            port: sockets.first().map(SocketAddr::port),
            agent: concat!("pulsar/", env!("CARGO_PKG_VERSION")).into(),
            features: greeting::features(&node.network),
        },
    };
    let cache = node.read(|view| Ok(Arc::clone(view.chain.signature_cache()))).await;
    let cache = cache.map_err(|error| NodeError::Peers(error.to_string()))?;
    let (inbox, deliveries) = Inbox::new(node.network.clone(), cache);
    let book = open_address_book(dir, config, &node.network.file().boot_nodes)?;
    let manager = ConnectionManager::new(own_id, credentials, book, inbox);
    let mut driver = Driver::new(node, manager, own_addresses);
    shutdown.run_until_cancelled(driver.run(dir, listeners, deliveries)).await;
    driver.save_addresses(dir);
    Ok(())
}

fn parse(setting: &str, text: &str) -> Result<Address, NodeError> {
    Address::parse(text).ok_or_else(|| {
        NodeError::Peers(format!(
            "`{text}` in {setting} is not a peer's address; write it like /ip4/127.0.0.1/tcp/9641 \
             or /dns/HOST/tcp/9641/p2p/ID"
        ))
    })
}

async fn listen(config: &NodeConfig) -> Result<(Vec<TcpListener>, Vec<SocketAddr>), NodeError> {
    let mut bound = (Vec::new(), Vec::new());
    for text in &config.listen {
        let address = parse("node.listen", text)?;
        let failed = |error| {
            NodeError::Peers(format!(
                "cannot listen for peers on {address}: {error}; change node.listen"
            ))
        };
        let listener =
            TcpListener::bind((address.host.as_str(), address.port)).await.map_err(failed)?;
        bound.1.push(listener.local_addr().map_err(failed)?);
        bound.0.push(listener);
    }
    Ok(bound)
}

fn open_address_book(
    dir: &Path,
    config: &NodeConfig,
    boot_nodes: &[String],
) -> Result<AddressBook, NodeError> {
    let discover = config.discover.unwrap_or(!boot_nodes.is_empty());
    let mut book = AddressBook::new(discover);
    for text in &config.peers {
        book.add(parse("node.peers", text)?, Source::Manual);
    }
    if discover {
        for text in boot_nodes {
            // The operator did not write the network file, and one typing error in it must not stop
            // every node of the network.
            match parse("the network's boot_nodes", text) {
                Ok(address) => book.add(address, Source::Boot),
                Err(error) => tracing::warn!("a boot node is skipped: {error}"),
            }
        }
        for socket in files::addresses(dir)? {
            book.add(socket.into(), Source::Peer(None));
        }
    }
    Ok(book)
}
