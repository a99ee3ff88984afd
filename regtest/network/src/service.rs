//! The processes of a network, by name.

use std::fmt;
use std::str::FromStr;

/// One of a participant's three processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Node,
    Anchor,
    Bridge,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Node, Self::Anchor, Self::Bridge];

    /// The name is also the service's subcommand, and its folder in a participant's directory.
    pub fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Anchor => "anchor",
            Self::Bridge => "bridge",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Bitcoin,
    /// Mines Bitcoin blocks, unless the network is manual.
    Miner,
    /// The dashboard of `node0`.
    Dashboard,
    Participant(usize, Role),
}

impl Service {
    pub fn of(participant: usize) -> [Self; 3] {
        Role::ALL.map(|role| Self::Participant(participant, role))
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bitcoin => f.write_str("bitcoin"),
            Self::Miner => f.write_str("miner"),
            Self::Dashboard => f.write_str("dashboard"),
            Self::Participant(index, role) => write!(f, "node{index}/{}", role.name()),
        }
    }
}

/// `bitcoin`, `miner`, `dashboard`, a participant such as `node1`, or one process: `node1/anchor`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Services(pub(crate) Vec<Service>);

impl FromStr for Services {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let (participant, role) = name.split_once('/').unzip();
        let index = participant.unwrap_or(name).strip_prefix("node").and_then(|n| n.parse().ok());
        let services = match (name, index) {
            ("bitcoin", _) => vec![Service::Bitcoin],
            ("miner", _) => vec![Service::Miner],
            ("dashboard", _) => vec![Service::Dashboard],
            (_, Some(index)) => {
                let named = Role::ALL.into_iter().filter(|r| role.is_none_or(|n| n == r.name()));
                named.map(|role| Service::Participant(index, role)).collect()
            }
            _ => Vec::new(),
        };
        if services.is_empty() {
            return Err(
                "expected bitcoin, miner, dashboard, nodeN, nodeN/node, nodeN/anchor or nodeN/bridge",
            );
        }
        Ok(Self(services))
    }
}
