//! The ban list. Time is passed in.

use std::collections::VecDeque;
use std::net::IpAddr;

use libp2p::PeerId;

use super::address::host_of;

const BAN_MILLIS: u64 = 3_600_000;
const MAX_BANS: usize = 10_000;

struct Ban {
    id: PeerId,
    /// A new identity costs nothing, so a peer's address is banned too if it is public.
    host: Option<Vec<u8>>,
    until: u64,
}

/// The bans in force, oldest first.
#[derive(Default)]
pub(super) struct Bans(VecDeque<Ban>);

impl Bans {
    pub(super) fn add(&mut self, id: PeerId, ip: IpAddr, now: u64) {
        if self.0.len() == MAX_BANS {
            self.0.pop_front();
        }
        self.0.push_back(Ban { id, host: host_of(ip), until: now + BAN_MILLIS });
    }

    pub(super) fn expire(&mut self, now: u64) {
        self.0.drain(..self.0.partition_point(|ban| ban.until <= now));
    }

    pub(super) fn has_id(&self, id: &PeerId) -> bool {
        self.0.iter().any(|ban| ban.id == *id)
    }

    pub(super) fn has_ip(&self, ip: IpAddr) -> bool {
        let host = host_of(ip);
        host.is_some() && self.0.iter().any(|ban| ban.host == host)
    }
}
