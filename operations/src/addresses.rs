//! Network addresses as people write them. Every key that holds an address takes the same forms,
//! and each is turned here into the one form that its service reads.

use std::convert::Infallible;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use pulsar_bridge::{MakerAddress, MakerAddressError};
use pulsar_consensus::Network;

/// `text` as the service reads this dotted key. `None` if the key holds no address, or the text is
/// in no form known here; the service then judges it as it stands.
pub fn canonical(key: &str, text: &str) -> Option<String> {
    let text = text.trim();
    match *Vec::from_iter(key.split('.')) {
        [_, "rpc"] | ["dashboard", "listen"] | ["bridge", "maker_listen"] => {
            Some(HostPort::parse(text, "http")?.socket()?.to_string())
        }
        [_, "tls", "listen"] => Some(HostPort::parse(text, "https")?.socket()?.to_string()),
        ["remote", _, "address"] => Some(HostPort::parse(text, "https")?.to_string()),
        ["bitcoin", "rpc_url"] => Some(format!("http://{}", HostPort::parse(text, "http")?)),
        ["bridge", "maker" | "makers"] | ["makers"] => {
            let (maker, address) = text.split_once('@')?;
            Some(format!("{}@{}", maker.trim(), HostPort::parse(address, "http")?))
        }
        // The node refuses a bare HOST:PORT here, as released, and shows what to write.
        ["node", "peers"] if !text.starts_with('/') && !text.contains("://") => None,
        ["node", "listen" | "peers"] | ["boot_nodes"] => multiaddress(text),
        _ => None,
    }
}

/// The value of `--maker`, which takes the forms of `bridge.maker`.
pub fn maker(text: &str) -> Result<String, Infallible> {
    Ok(canonical("bridge.maker", text).unwrap_or_else(|| text.into()))
}

/// An entry for the `makers` of a new network file.
pub fn listed_maker(text: &str) -> Result<String, MakerAddressError> {
    let Ok(text) = maker(text);
    Ok(text.parse::<MakerAddress>()?.to_string())
}

/// What is wrong with each entry of a network's `makers` that names no maker. Reading the file does
/// not check them, so that such an entry stops no service.
pub fn bad_makers(network: &Network) -> impl Iterator<Item = String> {
    network.definition().makers.iter().filter_map(|entry| {
        let error = entry.parse::<MakerAddress>().err()?;
        Some(format!("mend or remove {entry:?} in `makers`: {error}"))
    })
}

/// The value of `--boot-node`. A wrong one would stop every node of the network.
pub fn boot_node(text: &str) -> Result<String, &'static str> {
    multiaddress(text.trim()).ok_or("write it as HOST:PORT, or like /ip4/192.0.2.1/tcp/9641")
}

fn multiaddress(text: &str) -> Option<String> {
    let text = text.trim_end_matches('/');
    let (place, id) = text.split_at(text.find("/p2p/").unwrap_or(text.len()));
    let address = HostPort::parse(place, "tcp")?;
    if place.starts_with('/') {
        return Some(text.into());
    }
    let (kind, host) = match address.host.parse() {
        Ok(IpAddr::V4(_)) => ("ip4", address.host),
        Ok(IpAddr::V6(_)) => ("ip6", address.host),
        Err(_) if address.is_localhost() => ("ip4", Ipv4Addr::LOCALHOST.to_string()),
        Err(_) => ("dns", address.host),
    };
    Some(format!("/{kind}/{host}/tcp/{}{id}", address.port))
}

struct HostPort {
    /// A name, or an IP address without brackets.
    host: String,
    port: u16,
}

impl HostPort {
    /// Takes `HOST:PORT`, a URL of this scheme or of `tcp` with no path, or a multiaddress.
    fn parse(text: &str, scheme: &str) -> Option<Self> {
        let text = text.trim().trim_end_matches('/');
        let is_known = |given: &str| [scheme, "tcp"].contains(&&*given.to_lowercase());
        let is_ip6 = |host: &str| host.parse::<Ipv6Addr>().is_ok();
        let (host, port) = match *Vec::from_iter(text.split('/')) {
            ["", "ip4", host, "tcp", port] if host.parse::<Ipv4Addr>().is_ok() => (host, port),
            ["", "ip6", host, "tcp", port] if is_ip6(host) => (host, port),
            ["", "dns" | "dns4" | "dns6", host, "tcp", port] if is_name(host) => (host, port),
            _ => {
                let rest = text.split_once("://").filter(|(given, _)| is_known(given));
                let (host, port) = rest.map_or(text, |(_, rest)| rest).rsplit_once(':')?;
                match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
                    Some(host) if is_ip6(host) => (host, port),
                    None if is_name(host) => (host, port),
                    _ => return None,
                }
            }
        };
        Some(Self { host: host.into(), port: port.parse().ok()? })
    }

    fn is_localhost(&self) -> bool {
        self.host.eq_ignore_ascii_case("localhost")
    }

    /// No other name is looked up, so that reading the settings never waits for DNS.
    fn socket(&self) -> Option<SocketAddr> {
        let ip = if self.is_localhost() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            self.host.parse().ok()?
        };
        Some(SocketAddr::new(ip, self.port))
    }
}

/// Whether this can be a host name. An IPv4 address passes too.
fn is_name(host: &str) -> bool {
    !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_not_plainly_a_host_and_a_port_is_left_for_the_service_to_judge() {
        for (key, text) in [
            ("node.rpc", "example.org:1"),
            ("node.rpc", "https://127.0.0.1:1"),
            ("node.rpc", "::1:9640"),
            ("node.rpc", "127.0.0.1:65536"),
            ("node.peers", "example.org:1"),
            ("node.listen", "example.org"),
            ("node.peers", "/ip4/example.org/tcp/1"),
            ("bitcoin.rpc_url", "http://127.0.0.1:1/wallet/a"),
            ("bitcoin.rpc_url", "http://user:password@127.0.0.1:1"),
            ("bitcoin.rpc_password", "localhost:1/"),
        ] {
            assert_eq!(canonical(key, text), None, "{text}");
        }
    }

    #[test]
    fn a_peer_keeps_its_id() {
        for text in ["a.test:1/p2p/ID", "/dns/a.test/tcp/1/p2p/ID/"] {
            assert_eq!(boot_node(text).unwrap(), "/dns/a.test/tcp/1/p2p/ID");
        }
    }
}
