//! Parsing of peer addresses, and classification of IP addresses by scope and network group.

use std::net::{IpAddr, SocketAddr};

use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

/// Where to dial or listen.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address {
    /// An IP address or a DNS name.
    pub host: String,
    pub port: u16,
    /// The identity that the peer at this address must have, if the address pins one.
    pub id: Option<PeerId>,
}

impl Address {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let address: Multiaddr = text.trim().parse().ok()?;
        let mut parts = address.iter();
        let host = match parts.next()? {
            Protocol::Ip4(ip) => ip.to_string(),
            Protocol::Ip6(ip) => ip.to_string(),
            Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => name.into_owned(),
            _ => return None,
        };
        let Protocol::Tcp(port) = parts.next()? else { return None };
        match (parts.next(), parts.next()) {
            (None, _) => Some(Self { host, port, id: None }),
            (Some(Protocol::P2p(id)), None) => Some(Self { host, port, id: Some(id) }),
            _ => None,
        }
    }

    pub(super) fn socket(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port))
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        Self { host: socket.ip().to_string(), port: socket.port(), id: None }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kind =
            self.socket().map_or("dns", |socket| if socket.is_ipv4() { "ip4" } else { "ip6" });
        write!(f, "/{kind}/{}/tcp/{}", self.host, self.port)?;
        self.id.map_or(Ok(()), |id| write!(f, "/p2p/{id}"))
    }
}

/// Where an IP address is routable. Addresses are relayed only within their scope, so that no
/// remote peer can point a node at its own machine or network, and a node with only local peers
/// stays local.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    Loopback,
    Private,
    Public,
}

impl Scope {
    /// Returns `None` for an address that no peer can have, such as a multicast one.
    pub(super) fn of(ip: IpAddr) -> Option<Self> {
        let (private, unusable) = match ip.to_canonical() {
            ip if ip.is_loopback() => return Some(Self::Loopback),
            IpAddr::V4(ip) => {
                let [a, b, ..] = ip.octets();
                let carrier = a == 100 && (64..128).contains(&b);
                (ip.is_private() || carrier, a == 0 || a >= 224 || ip.is_link_local())
            }
            IpAddr::V6(ip) => {
                let global = ip.segments()[0] >> 13 == 1;
                (ip.is_unique_local(), !global && !ip.is_unique_local())
            }
        };
        (!unusable).then_some(if private { Self::Private } else { Self::Public })
    }
}

/// The first bytes of a public address. One party is presumed to control all addresses that share
/// them. A local address has no prefix, because the operator's own machines are not limited.
fn prefix(ip: IpAddr, v4_bytes: usize, v6_bytes: usize) -> Option<Vec<u8>> {
    (Scope::of(ip) == Some(Scope::Public)).then(|| match ip.to_canonical() {
        IpAddr::V4(ip) => ip.octets()[..v4_bytes].to_vec(),
        IpAddr::V6(ip) => ip.octets()[..v6_bytes].to_vec(),
    })
}

/// The prefix that counts as one machine, for bans and for the limit on connections per host.
pub(super) fn host_of(ip: IpAddr) -> Option<Vec<u8>> {
    prefix(ip, 4, 8)
}

/// The network group, which counts as one provider. Discovery dials at most one peer in each.
pub(super) fn group_of(ip: IpAddr) -> Option<Vec<u8>> {
    prefix(ip, 2, 4)
}
