//! Scheduling an upgrade for every participant at once.

use anyhow::Result;
use pulsar_operations::Participant;
use pulsar_operations::upgrade::{Amendment, Proposal};
use rustix::process::Signal;

use crate::lifecycle::lock;
use crate::network::{NETWORK_FILE, Network};
use crate::service::Service;

impl Network {
    /// Writes the upgrade into every network file, and restarts the participants' running services.
    /// If any participant cannot take it, no file changes. Returns the amendment of the network's
    /// own file, which those who join later get.
    pub fn upgrade(&self, proposal: &Proposal) -> Result<Amendment> {
        let _lock = lock(&self.dir)?;
        // Read the manifest again: a participant may have joined while we waited for the lock.
        let network = Self::open(self.host.clone(), &self.dir)?;
        let own = Amendment::draft(&self.dir.join(NETWORK_FILE), proposal)?;
        if !network.amendments(proposal)?.iter().any(Amendment::is_new) {
            own.save()?;
            return Ok(own);
        }
        let mut running = Vec::new();
        for service in network.participant_services() {
            running.extend(network.runs(service)?.then_some(service));
        }
        network.stop_services(&running, Signal::TERM)?;
        // A chain that grows by itself may have reached the height since the first check.
        let saved = network.amendments(proposal).and_then(|amendments| {
            Ok(amendments.iter().chain([&own]).try_for_each(Amendment::save)?)
        });
        network.launch(&running)?;
        if network.runs(Service::Bitcoin)? {
            network.await_bitcoin_views()?;
        }
        saved.map(|()| own)
    }

    fn amendments(&self, proposal: &Proposal) -> Result<Vec<Amendment>> {
        let draft = |index| {
            let participant = Participant::new(self.participant_dir(index), Vec::new());
            let amendment = Amendment::draft(&participant.dir().join(NETWORK_FILE), proposal)?;
            self.host.runtime.block_on(amendment.check_chain(&participant))?;
            Ok(amendment)
        };
        (0..self.manifest.participants).map(draft).collect()
    }
}
