//! What the peer layer keeps in the node's directory: its identity, and addresses that worked.

use std::net::SocketAddr;
use std::path::Path;

use libp2p::identity::Keypair;
use pulsar_consensus::Hash;
use pulsar_host::{read_optional, write_private};

use crate::NodeError;

const FORMAT: u32 = 1;
const IDENTITY: &str = "identity";
const ADDRESSES: &str = "addresses";

/// The node's persistent identity key, which the first call generates.
pub(super) fn identity(dir: &Path) -> Result<Keypair, NodeError> {
    let path = dir.join(IDENTITY);
    let secret = match read(&path)? {
        Some(text) => text.parse::<Hash>().ok(),
        None => {
            let secret = Hash(rand::random());
            write(&path, [secret])?;
            Some(secret)
        }
    };
    secret.and_then(|secret| Keypair::ed25519_from_bytes(secret.0).ok()).ok_or_else(|| {
        NodeError::Peers(format!("{} is damaged; delete it to take a new identity", path.display()))
    })
}

pub(super) fn addresses(dir: &Path) -> Result<Vec<SocketAddr>, NodeError> {
    let text = read(&dir.join(ADDRESSES))?.unwrap_or_default();
    Ok(text.lines().filter_map(|line| line.trim().parse().ok()).collect())
}

pub(super) fn save_addresses(dir: &Path, addresses: &[SocketAddr]) -> Result<(), NodeError> {
    write(&dir.join(ADDRESSES), addresses)
}

/// Returns the text after the first line, which holds the format version.
fn read(path: &Path) -> Result<Option<String>, NodeError> {
    let Some(bytes) = read_optional(path)? else { return Ok(None) };
    let text = String::from_utf8_lossy(&bytes);
    let (format, rest) = text.split_once('\n').unwrap_or_default();
    match format.trim().parse::<u32>() {
        Ok(FORMAT) => Ok(Some(rest.to_owned())),
        Ok(other) => {
            Err(NodeError::Format { path: path.into(), found: other.to_string(), known: FORMAT })
        }
        Err(_) => Ok(Some(String::new())),
    }
}

fn write(path: &Path, lines: impl IntoIterator<Item: ToString>) -> Result<(), NodeError> {
    let lines: String = lines.into_iter().map(|line| line.to_string() + "\n").collect();
    Ok(write_private(path, format!("{FORMAT}\n{lines}").as_bytes())?)
}
