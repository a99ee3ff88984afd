//! Lets tests count the store's work, and cut its power.

use pulsar_consensus::StorageError;

use super::{Batch, Store};

/// What a store has done since it was last asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub reads: usize,
    pub writes: usize,
    /// The most bytes that were read for one write, or written by it.
    pub largest_step: usize,
}

#[derive(Default)]
pub(super) struct Probe {
    usage: Usage,
    read_since_write: usize,
    writes_left: Option<usize>,
}

impl Probe {
    pub(super) fn read(&mut self, bytes: usize) {
        self.usage.reads += 1;
        self.read_since_write += bytes;
        self.usage.largest_step = self.usage.largest_step.max(self.read_since_write);
    }

    pub(super) fn write(&mut self, batch: &Batch) -> Result<(), StorageError> {
        if let Some(left) = &mut self.writes_left {
            *left = left.checked_sub(1).ok_or_else(|| StorageError("the power is cut".into()))?;
        }
        self.usage.writes += 1;
        self.usage.largest_step = self.usage.largest_step.max(batch.size());
        self.read_since_write = 0;
        Ok(())
    }
}

impl Store {
    pub(crate) fn take_usage(&self) -> Usage {
        let mut probe = self.probe.lock();
        probe.read_since_write = 0;
        std::mem::take(&mut probe.usage)
    }

    /// Lets so many more batches land, and no later one.
    pub(crate) fn cut_power_after(&self, writes: usize) {
        self.probe.lock().writes_left = Some(writes);
    }
}
