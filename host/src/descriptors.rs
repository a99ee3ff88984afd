//! The limit on a process's open files and sockets.

use rustix::process::{Resource, getrlimit, setrlimit};

/// The most that we ask for, even if the system allows more. No service needs this many.
const PLENTY: u64 = 65_536;

/// How many descriptors this process may have open.
pub fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Raises the soft limit, which is often only 1,024, as far as the hard one allows.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.map_or(PLENTY, |hard| hard.min(PLENTY));
    if limit.current.is_some_and(|soft| soft < wanted) {
        limit.current = Some(wanted);
        // The listeners keep within whatever limit there is.
        setrlimit(Resource::Nofile, limit).ok();
    }
}
