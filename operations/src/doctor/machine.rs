//! The ports and the disk space that the services need.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use pulsar_health::Service::{self, Anchor, Bridge, Node};
use pulsar_host::FileError;
use pulsar_proto::TlsListener;

use super::check::{Finding, Subject, or_else};
use crate::config::Config;
use crate::error::Result;

/// With less free space than this, the database's write-ahead log and one flush may not fit.
const FULL_MEGABYTES: u64 = 256;
const LOW_MEGABYTES: u64 = 5_000;
/// A pruning node grows only with the state and the recent blocks, so it is warned later.
const LOW_MEGABYTES_IF_PRUNING: u64 = 2_000;

/// Binds each port of a stopped service for a moment. A running service holds its own.
pub fn ports(subject: &Subject<'_>) -> Vec<Finding> {
    // The listeners stay open until the end, so that two settings with the same port collide.
    let (mut held, mut findings) = (Vec::new(), Vec::new());
    let stopped =
        listeners(&subject.config).filter(|(service, ..)| subject.survey.is_stopped(*service));
    for (service, key, address) in stopped {
        match TcpListener::bind(address) {
            Ok(listener) => held.push(listener),
            Err(error) => findings.push(Finding::Failed(format!(
                "cannot listen on {address}: {error}; free it, or change {service}.{key} in \
                 pulsar.toml"
            ))),
        }
    }
    let dashboard = subject.config.dashboard.listen;
    if subject.survey.is_stopped(Node)
        && let Err(error) = TcpListener::bind(dashboard)
    {
        findings.push(Finding::Warning(format!(
            "cannot listen on {dashboard}: {error}; unless the dashboard has it, change \
             dashboard.listen in pulsar.toml"
        )));
    }
    or_else(findings, Finding::Fine("each is free, or held by its own service".into()))
}

fn listeners(config: &Config) -> impl Iterator<Item = (Service, &'static str, SocketAddr)> {
    let tls = |listener: &Option<TlsListener>| listener.as_ref().map(|tls| tls.listen);
    let single = [
        (Node, "rpc", Some(config.node.rpc)),
        (Node, "tls.listen", tls(&config.node.tls)),
        (Anchor, "rpc", Some(config.anchor.rpc)),
        (Anchor, "tls.listen", tls(&config.anchor.tls)),
        (Bridge, "rpc", Some(config.bridge.rpc)),
        (Bridge, "tls.listen", tls(&config.bridge.tls)),
        (Bridge, "maker_listen", config.bridge.maker_listen),
    ];
    let peers = config.node.listen.iter().map(|address| (Node, "listen", socket(address)));
    let all = single.into_iter().chain(peers);
    all.filter_map(|(service, key, address)| Some((service, key, address?)))
}

fn socket(multiaddress: &str) -> Option<SocketAddr> {
    match *Vec::from_iter(multiaddress.split('/')) {
        ["", _, ip, "tcp", port, ..] => Some(SocketAddr::new(ip.parse().ok()?, port.parse().ok()?)),
        _ => None,
    }
}

pub fn disk(dir: &Path, prunes: bool) -> Result<Vec<Finding>> {
    let disk = rustix::fs::statvfs(dir).map_err(|e| FileError::at("measure", dir)(e.into()))?;
    tempfile::tempfile_in(dir).map_err(FileError::at("write in", dir))?;
    Ok(vec![judge_space(disk.f_bavail.saturating_mul(disk.f_frsize) / 1_000_000, prunes)])
}

fn judge_space(megabytes: u64, prunes: bool) -> Finding {
    let (low, pruning) = match prunes {
        true => (LOW_MEGABYTES_IF_PRUNING, ""),
        false => (LOW_MEGABYTES, "; with node.prune = true the node keeps only recent blocks"),
    };
    let scarce = format!(
        "only {megabytes} MB are free; make room, but delete nothing of Pulsar's, or stop the \
         services and move the whole directory to a larger disk{pruning}"
    );
    match megabytes {
        ..FULL_MEGABYTES => Finding::Failed(scarce),
        _ if megabytes < low => Finding::Warning(scarce),
        _ => Finding::Fine(format!("{} GB are free", megabytes / 1_000)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filling_disk_warns_before_it_fails() {
        assert_eq!(judge_space(70_500, false), Finding::Fine("70 GB are free".into()));
        assert!(matches!(judge_space(4_000, false), Finding::Warning(_)));
        assert!(matches!(judge_space(100, false), Finding::Failed(_)));
    }

    #[test]
    fn a_pruning_node_needs_less_room_and_any_other_is_told_of_pruning() {
        assert_eq!(judge_space(4_000, true), Finding::Fine("4 GB are free".into()));
        for prunes in [true, false] {
            let Finding::Warning(advice) = judge_space(1_000, prunes) else { panic!("no warning") };
            assert_eq!(advice.contains("node.prune"), !prunes);
        }
        assert!(matches!(judge_space(100, true), Finding::Failed(_)));
    }
}
