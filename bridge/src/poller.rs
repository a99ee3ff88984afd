//! A value that one task keeps up to date, so that nobody else makes the slow call behind it.

use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::timeout;

/// How long a swap waits for something that it would like to know, but can act without.
pub const OPTIONAL_WAIT: Duration = Duration::from_secs(3);

/// The task that owns the value loops over [`Self::requested`] and [`Self::publish`]. However many
/// requests arrive while it is busy, one further round answers them all, and no lock is held
/// meanwhile.
pub struct Poller<T> {
    /// The time of the newest request.
    asked: watch::Sender<Instant>,
    /// The value, and the time of the newest request that it answers.
    answer: watch::Sender<(Instant, T)>,
}

impl<T: Clone> Poller<T> {
    pub fn new(first: T) -> Self {
        let now = Instant::now();
        Self { asked: watch::Sender::new(now), answer: watch::Sender::new((now, first)) }
    }

    /// The value as it was last read.
    pub fn latest(&self) -> T {
        self.answer.borrow().1.clone()
    }

    /// Asks for a value that is read after `asked`, without waiting for it.
    pub fn request(&self, asked: Instant) {
        self.asked.send_modify(|newest| *newest = asked.max(*newest));
    }

    /// Waits for a value that was read after `asked`.
    pub async fn since(&self, asked: Instant) -> T {
        self.request(asked);
        self.answer.subscribe().wait_for(|(answered, _)| *answered >= asked).await.ok();
        self.latest()
    }

    /// Like [`Self::since`], but makes do with the latest value after [`OPTIONAL_WAIT`].
    pub async fn since_or_latest(&self, asked: Instant) -> T {
        timeout(OPTIONAL_WAIT, self.since(asked)).await.unwrap_or_else(|_| self.latest())
    }

    /// Waits for a request that is not answered yet, and returns its time.
    pub async fn requested(&self) -> Instant {
        let answered = self.answer.borrow().0;
        self.asked.subscribe().wait_for(|asked| *asked > answered).await.ok();
        *self.asked.borrow()
    }

    /// Answers every request up to the one made at `asked`.
    pub fn publish(&self, asked: Instant, value: T) {
        self.answer.send_replace((asked, value));
    }

    /// Changes the value without answering a request.
    pub fn update(&self, change: impl FnOnce(&mut T)) {
        self.answer.send_modify(|(_, value)| change(value));
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    #[test]
    fn a_request_is_answered_only_by_a_round_that_began_after_it() {
        let (poller, mut cx) = (Poller::new(0), Context::from_waker(Waker::noop()));
        let [first, second, third] = [1, 2, 3].map(|n| Instant::now() + Duration::from_secs(n));
        assert!(pin!(poller.requested()).poll(&mut cx).is_pending());
        poller.request(first);
        assert_eq!(pin!(poller.requested()).poll(&mut cx), Poll::Ready(first));

        let mut waiting = [third, second].map(|asked| Box::pin(poller.since(asked)));
        poller.publish(first, 1);
        assert!(waiting.iter_mut().all(|answer| answer.as_mut().poll(&mut cx).is_pending()));
        assert_eq!(pin!(poller.requested()).poll(&mut cx), Poll::Ready(third));
        poller.publish(third, 2);
        assert!(waiting.iter_mut().all(|answer| answer.as_mut().poll(&mut cx) == Poll::Ready(2)));
        assert!(pin!(poller.requested()).poll(&mut cx).is_pending());
    }
}
