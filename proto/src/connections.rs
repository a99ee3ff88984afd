//! The connection limit of a private API. Idle connections are evicted, so they never keep out a
//! new caller.
//!
//! Authenticated connections have a limit of their own, so a flood of unauthenticated ones evicts
//! only other unauthenticated ones.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::{FutureExt, Stream, StreamExt, stream};
use pulsar_host::descriptor_limit;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use crate::accept::{LogLimiter, accept_with_reserve};
use crate::interruptible::Interruptible;

/// The most connections without a token, and with one. A low limit on open files lowers both.
const MAX_ANONYMOUS: u64 = 512;
const MAX_AUTHENTICATED: u64 = 4_096;

/// How long to wait for an evicted connection to give up its descriptor.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Which of the two tokens a connection has presented.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    ReadOnly,
    Admin,
}

/// What the listener knows of a connection. Each of its requests carries one as an extension.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    /// The token that it last presented, and when it was last active. Connections are evicted in
    /// this order, read-only ones first, so that a monitor that leaks connections does not cut off
    /// the anchor's feed.
    activity: Arc<Mutex<Option<(Access, Instant)>>>,
    evicted: CancellationToken,
    closed: CancellationToken,
}

impl Caller {
    pub fn note_call(&self, access: Access) {
        *self.activity() = Some((access, Instant::now()));
    }

    /// Records a read. Without this, a busy stream would look idle, since it is only one call.
    fn note_traffic(&self) {
        if let Some((_, last_active)) = &mut *self.activity() {
            *last_active = Instant::now();
        }
    }

    fn activity(&self) -> MutexGuard<'_, Option<(Access, Instant)>> {
        self.activity.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Accepts connections, evicting others to stay within the limits. The stream never ends, and never
/// yields an error.
pub(crate) fn bounded(
    listener: TcpListener,
) -> impl Stream<Item = io::Result<Interruptible<Caller>>> {
    // Public listeners leave a quarter of the descriptors free and this one only an eighth, so the
    // operator can still connect while the public ones are full.
    let state = (accept_with_reserve(listener, 8), Connections::default());
    stream::unfold(state, |(mut incoming, mut connections)| async move {
        let stream = incoming.next().await?;
        let limit = descriptor_limit();
        connections.make_room(false, (limit / 8).clamp(1, MAX_ANONYMOUS)).await;
        connections.make_room(true, (limit / 4).clamp(1, MAX_AUTHENTICATED)).await;
        Some((Ok(connections.add(stream)), (incoming, connections)))
    })
}

#[derive(Default)]
struct Connections {
    /// Oldest first.
    open: Vec<Caller>,
    eviction_log: LogLimiter,
}

impl Connections {
    /// Evicts authenticated or unauthenticated connections until fewer than `most` are left. Those
    /// without a token go oldest first.
    async fn make_room(&mut self, authenticated: bool, most: u64) {
        self.open.retain(|caller| !caller.closed.is_cancelled());
        let mut kind = Vec::from_iter(self.open.iter().map(|caller| (*caller.activity(), caller)));
        kind.retain(|(activity, _)| activity.is_some() == authenticated);
        kind.sort_by_key(|&(activity, _)| activity);
        for (_, caller) in kind.iter().take((kind.len() + 1).saturating_sub(most as usize)) {
            if self.eviction_log.should_log() {
                tracing::warn!("the API has too many connections, so the idlest are closed");
            }
            caller.evicted.cancel();
            tokio::time::timeout(CLOSE_TIMEOUT, caller.closed.cancelled()).await.ok();
        }
    }

    fn add(&mut self, stream: TcpStream) -> Interruptible<Caller> {
        let caller = Caller::default();
        let evicted = caller.evicted.clone().cancelled_owned();
        let interrupt = evicted.map(|()| io::ErrorKind::ConnectionAborted);
        let mut connection = Interruptible::new(stream, caller.clone(), interrupt);
        connection.on_read = Caller::note_traffic;
        connection.closed = Some(caller.closed.clone().drop_guard());
        self.open.push(caller);
        connection
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn readers_and_then_the_longest_idle_are_closed_first() {
        let [feed, command, monitor] =
            [Access::Admin, Access::Admin, Access::ReadOnly].map(|access| {
                let caller = Caller::default();
                caller.note_call(access);
                caller
            });
        feed.note_traffic();
        let callers = [feed, command, monitor];
        let mut connections = Connections { open: callers.to_vec(), ..Connections::default() };
        for (most, expected) in [(3, [false, false, true]), (2, [false, true, true])] {
            connections.make_room(true, most).await;
            assert_eq!(callers.each_ref().map(|caller| caller.evicted.is_cancelled()), expected);
        }
    }
}
