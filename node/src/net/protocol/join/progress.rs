//! How far a join has come, and how long its stage has left.

use pulsar_proto::v1::JoinProgress;

use crate::join::{JoinView, Need};
use crate::net::protocol::action::Now;

/// A stage of a join, and how much of it is done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Reading {
    stage: &'static str,
    done: u64,
    total: u64,
}

impl Reading {
    pub(super) fn of_headers(done: u64, total: u64) -> Self {
        Self { stage: "headers", done, total }
    }

    /// `None` unless a chain is being loaded.
    pub(super) fn of_load(join: &JoinView) -> Option<Self> {
        let (stage, done, total) = match &join.need {
            Need::Nothing => return None,
            Need::Manifest => ("state", 0, 0),
            Need::Buckets(remaining) => ("state", remaining.loaded_bytes, remaining.total_bytes),
            Need::Blocks { next } => ("blocks", next - 1, join.target?.tip.height),
        };
        Some(Self { stage, done, total })
    }
}

#[derive(Default)]
pub(super) struct Meter {
    /// The first and the latest reading of the present stage, with the times when they changed.
    readings: Option<[(Reading, u64); 2]>,
}

impl Meter {
    pub(super) fn record(&mut self, reading: Option<Reading>, now: Now) {
        self.readings = reading.map(|reading| match self.readings {
            Some([first, (latest, at)])
                if latest.stage == reading.stage && latest.done <= reading.done =>
            {
                [first, (reading, if latest.done == reading.done { at } else { now.millis })]
            }
            _ => [(reading, now.millis); 2],
        });
    }

    /// For how long nothing has arrived.
    pub(super) fn idle_millis(&self, now: Now) -> u64 {
        self.readings.map_or(0, |[_, (_, at)]| now.millis.saturating_sub(at))
    }

    pub(super) fn progress(&self, now: Now) -> Option<JoinProgress> {
        let [(first, started), (Reading { stage, done, total }, _)] = self.readings?;
        let millis =
            u128::from(total.saturating_sub(done)) * u128::from(now.millis.saturating_sub(started));
        let seconds = millis.checked_div(u128::from(done - first.done) * 1_000);
        let seconds_left = seconds.map(|seconds| seconds.try_into().unwrap_or(u64::MAX));
        Some(JoinProgress { stage: stage.into(), done, total, seconds_left })
    }
}
