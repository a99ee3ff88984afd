//! An answer that is slow or costly to get, shared by everyone who looks at it.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// Only a look starts a fetch, and only one fetch runs at a time.
pub struct Cache<T> {
    /// An answer that is older is fetched again.
    max_age: Duration,
    /// How long after its start a fetch is waited for.
    patience: Duration,
    state: watch::Sender<Snapshot<T>>,
}

#[derive(Clone)]
pub struct Snapshot<T> {
    /// The latest answer, and when it came.
    pub answer: Option<(T, Instant)>,
    /// When the fetch that is under way began.
    pub fetching_since: Option<Instant>,
}

impl<T: Clone + Send + Sync + 'static> Cache<T> {
    pub fn new(max_age: Duration, patience: Duration) -> Self {
        let state = watch::Sender::new(Snapshot { answer: None, fetching_since: None });
        Self { max_age, patience, state }
    }

    /// Runs `fetch` if a new answer is due. A slow one goes on in the background, for a later look.
    pub async fn look(&self, fetch: impl Future<Output = T> + Send + 'static) -> Snapshot<T> {
        let is_due = self.state.send_if_modified(|state| {
            let is_fresh = state.answer.as_ref().is_some_and(|(_, at)| at.elapsed() < self.max_age);
            let is_due = !is_fresh && state.fetching_since.is_none();
            if is_due {
                state.fetching_since = Some(Instant::now());
            }
            is_due
        });
        if is_due {
            let state = self.state.clone();
            tokio::spawn(async move {
                let answer = Some((fetch.await, Instant::now()));
                state.send_replace(Snapshot { answer, fetching_since: None });
            });
        }

        let mut state = self.state.subscribe();
        let fetching_since = state.borrow().fetching_since;
        if let Some(start) = fetching_since {
            let ended = state.wait_for(|state| state.fetching_since != fetching_since);
            timeout_at(start + self.patience, ended).await.ok();
        }
        state.borrow().clone()
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use tokio::sync::oneshot;

    use super::*;

    const LONG: Duration = Duration::from_secs(3_600);

    /// The answer, and whether another is being fetched.
    fn seen(snapshot: Snapshot<u32>) -> (Option<u32>, bool) {
        (snapshot.answer.map(|(answer, _)| answer), snapshot.fetching_since.is_some())
    }

    #[tokio::test]
    async fn looks_share_one_fetch_until_its_answer_is_old() {
        let cache = Cache::new(LONG, LONG);
        for snapshot in join_all((1..=20).map(|n| cache.look(async move { n }))).await {
            assert_eq!(seen(snapshot), (Some(1), false));
        }
        assert_eq!(seen(cache.look(async { 21 }).await), (Some(1), false));

        let cache = Cache { max_age: Duration::ZERO, ..cache };
        assert_eq!(seen(cache.look(async { 22 }).await), (Some(22), false));
    }

    #[tokio::test]
    async fn a_slow_fetch_holds_up_no_look_and_is_not_repeated() {
        let cache = Cache::new(Duration::ZERO, LONG);
        cache.look(async { 1 }).await;

        let cache = Cache { patience: Duration::ZERO, ..cache };
        let (finish, slow) = oneshot::channel();
        assert_eq!(seen(cache.look(async { slow.await.unwrap() }).await), (Some(1), true));
        assert_eq!(seen(cache.look(async { 3 }).await), (Some(1), true));

        finish.send(2).unwrap();
        let cache = Cache { patience: LONG, ..cache };
        assert_eq!(seen(cache.look(async { 4 }).await), (Some(2), false));
    }
}
