//! What can be chosen when a network is made.

use anyhow::{Result, ensure};
use pulsar_consensus::{Ceiling, Parameters};

use crate::backend::Backend;
use crate::network::Network;

const DEFAULT_PARTICIPANTS: usize = 2;
/// The most participants that a new network can have. The faucet has one mature coin for each.
pub const MAX_PARTICIPANTS: u8 = 30;

/// The settings of a new network. For an existing network, each setting that is given must match.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// How many participants have a genesis pool.
    pub nodes: Option<u8>,
    /// Whether blocks and checkpoints are made only on request.
    pub manual: bool,
    /// The default is Bitcoin Core if it is installed, and otherwise the embedded engine.
    pub backend: Option<Backend>,
    /// The consensus parameters. The default is [`Parameters::regtest`].
    pub parameters: Option<Parameters>,
    /// Whether to run the dashboard of `node0`.
    pub dashboard: bool,
}

/// Further settings of a new network, which an existing one must match as it must [`Options`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Founding {
    /// Whether Bitcoin runs in prune mode, which [`Network::prune`] needs.
    pub prune: bool,
    /// The edition of the rules from block 1. The default is the latest.
    pub rules: Option<u16>,
    /// The ceiling on the threshold from block 1, if not the default.
    pub ceiling: Option<Ceiling>,
}

impl Options {
    pub(crate) fn participants(&self) -> usize {
        self.nodes.map_or(DEFAULT_PARTICIPANTS, usize::from)
    }

    pub(crate) fn check_against(&self, network: &Network, founding: Founding) -> Result<()> {
        let (manifest, genesis) = (&network.manifest, network.genesis()?);
        let (rules, ceiling) = (genesis.rules_at(1).edition, genesis.ceiling_at(1));
        let founders = manifest.founders.len();
        let agreements = [
            (self.nodes.is_none_or(|n| usize::from(n) == founders), format!("--nodes {founders}")),
            (manifest.manual || !self.manual, "no --manual".into()),
            (manifest.prune || !founding.prune, "no --prune".into()),
            (self.backend.is_none_or(|b| b == manifest.backend), manifest.backend.to_string()),
            (
                self.parameters.as_ref().is_none_or(|p| p == genesis.parameters()),
                "other parameters".into(),
            ),
            (founding.rules.is_none_or(|r| r == rules), format!("--rules {rules}")),
            (
                founding.ceiling.is_none_or(|c| c == ceiling),
                format!("--threshold-ceiling {ceiling}"),
            ),
        ];
        for (agrees, setting) in agreements {
            ensure!(
                agrees,
                "the network in {} was made with {setting}; leave that option out, or name a new \
                 directory with --dir",
                network.dir.display()
            );
        }
        Ok(())
    }
}
