//! What every check is given.

use pulsar_consensus::Network;
use pulsar_health::{Service, Survey};

use crate::config::Config;
use crate::participant::Participant;

/// The participant under examination, with its files and its services read once for all checks.
pub struct Subject<'a> {
    pub participant: &'a Participant,
    pub config: Config,
    pub network: Network,
    pub survey: Survey,
    pub now: u64,
}

impl Subject<'_> {
    pub fn is_local(&self, service: Service) -> bool {
        self.participant.is_local(service).unwrap_or(false)
    }
}
