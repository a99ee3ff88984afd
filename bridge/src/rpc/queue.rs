//! Serves a few of strangers' requests at once, and lets the others wait for a fair turn.

use std::cmp::Reverse;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::origin::{Origin, Roster};

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_served: usize,
    pub max_waiting: usize,
    pub max_wait: Duration,
}

pub struct Queue {
    limits: Limits,
    state: Mutex<State>,
}

struct State {
    arrivals: u64,
    served: Roster<()>,
    /// A request is called by a message, and turned away by dropping its sender.
    waiting: Roster<oneshot::Sender<()>>,
}

/// A request's place, waiting or served, which it gives up when this is dropped.
pub struct Turn<'a> {
    queue: &'a Queue,
    number: u64,
}

impl Queue {
    pub fn new(limits: Limits) -> Self {
        let state = State { arrivals: 0, served: Roster::new(), waiting: Roster::new() };
        Self { limits, state: Mutex::new(state) }
    }

    /// Returns `None` if the request has waited too long, or if too many wait and it is the newest
    /// of the group that has most of them.
    pub async fn turn(&self, from: Origin) -> Option<Turn<'_>> {
        let (call, called) = oneshot::channel();
        let turn = self.join(from, call);
        tokio::time::timeout(self.limits.max_wait, called).await.ok()?.ok()?;
        Some(turn)
    }

    fn join(&self, from: Origin, call: oneshot::Sender<()>) -> Turn<'_> {
        let mut state = self.state.lock();
        state.arrivals += 1;
        let number = state.arrivals;
        state.waiting.insert(number, from, call);
        state.call_next(self.limits);
        if state.waiting.len() > self.limits.max_waiting {
            state.waiting.remove_max_by_key(|number, _, load| (load, number));
        }
        Turn { queue: self, number }
    }
}

impl State {
    /// A free place goes to the group that is served least, then to the one that asks least, and
    /// within it to the oldest request.
    fn call_next(&mut self, limits: Limits) {
        let Self { served, waiting, .. } = self;
        if served.len() < limits.max_served
            && let Some((number, from, call)) = waiting
                .remove_max_by_key(|number, from, load| Reverse((served.load(from), load, number)))
        {
            served.insert(number, from, ());
            // If the request has just given up, its `Turn` passes the place on.
            call.send(()).ok();
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.queue.state.lock();
        state.waiting.remove(self.number);
        state.served.remove(self.number);
        state.call_next(self.queue.limits);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::future::BoxFuture;

    use super::*;
    use crate::rpc::origin::tests::origin;

    const CROWD: &str = "192.0.2.1";
    const TAKER: &str = "198.51.100.1";

    type Waiting<'a> = BoxFuture<'a, Option<Turn<'a>>>;

    fn queue(max_served: usize, max_waiting: usize) -> Queue {
        Queue::new(Limits { max_served, max_waiting, max_wait: Duration::from_secs(3_600) })
    }

    #[track_caller]
    fn enter<'a>(queue: &'a Queue, from: &str) -> Turn<'a> {
        queue.turn(origin(from)).now_or_never().unwrap().unwrap()
    }

    #[track_caller]
    fn wait<'a>(queue: &'a Queue, from: &str) -> Waiting<'a> {
        let mut request = queue.turn(origin(from)).boxed();
        assert!(is_waiting(&mut request));
        request
    }

    fn is_waiting(request: &mut Waiting<'_>) -> bool {
        request.now_or_never().is_none()
    }

    #[track_caller]
    fn called(request: Waiting<'_>) -> Turn<'_> {
        request.now_or_never().unwrap().unwrap()
    }

    #[tokio::test]
    async fn a_burst_from_one_address_is_served_in_order() {
        let queue = queue(1, 3);
        let mut turn = enter(&queue, CROWD);
        for mut next in [(); 3].map(|()| wait(&queue, CROWD)) {
            assert!(is_waiting(&mut next));
            drop(turn);
            turn = called(next);
        }
    }

    #[tokio::test]
    async fn a_free_place_goes_to_those_who_are_served_least() {
        let queue = queue(2, 3);
        let [first, _second] = [(); 2].map(|()| enter(&queue, CROWD));
        let mut crowd = wait(&queue, CROWD);
        let [taker, _later] = [(); 2].map(|()| wait(&queue, TAKER));
        drop(first);
        let _turn = called(taker);
        assert!(is_waiting(&mut crowd));
    }

    #[tokio::test]
    async fn a_newcomer_to_a_full_queue_displaces_a_site_of_many_hosts_and_goes_first() {
        let queue = queue(1, 3);
        let turn = enter(&queue, "2001:db8:1::");
        let [mut oldest, _second, newest] =
            [1, 2, 3].map(|host| wait(&queue, &format!("2001:db8:1:{host}::")));
        assert!(matches!(queue.turn(origin("2001:db8:1:4::")).now_or_never(), Some(None)));

        let taker = wait(&queue, "2001:db8:2::");
        assert!(matches!(newest.now_or_never(), Some(None)));
        drop(turn);
        let _turn = called(taker);
        assert!(is_waiting(&mut oldest));
    }

    #[tokio::test]
    async fn a_request_that_is_given_up_passes_its_place_on() {
        let queue = queue(1, 3);
        let turn = enter(&queue, CROWD);
        let [while_waiting, once_called, last] = [(); 3].map(|()| wait(&queue, CROWD));
        drop(while_waiting);
        drop(turn);
        drop(once_called);
        called(last);
    }

    #[tokio::test]
    async fn a_request_that_has_waited_too_long_is_turned_away() {
        let queue = Queue::new(Limits { max_served: 1, max_waiting: 1, max_wait: Duration::ZERO });
        let turn = enter(&queue, CROWD);
        assert!(queue.turn(origin(TAKER)).await.is_none());
        drop(turn);
        enter(&queue, TAKER);
    }
}
