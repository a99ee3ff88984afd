//! Lets tests count the store's work, and stop or fail its writes.

use std::cell::RefCell;

use parking_lot::Mutex;
use pulsar_consensus::StorageError;

use super::batch::Batch;

/// What a store has done since it was last asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub reads: usize,
    pub writes: usize,
    /// The most bytes that were read for one write, or written by it.
    pub largest_step: usize,
}

thread_local! {
    /// Runs before each batch that this thread gives to any store, even one that is opened later.
    pub(crate) static ON_ANY_WRITE: RefCell<Option<Box<dyn FnMut()>>> = RefCell::default();
}

type Hook = Box<dyn FnMut() -> Result<(), StorageError> + Send>;

#[derive(Default)]
pub(crate) struct Probe {
    /// With the bytes read since the last write.
    usage: Mutex<(Usage, usize)>,
    hook: Mutex<Option<Hook>>,
}

impl Probe {
    pub(super) fn after_read(&self, bytes: usize) {
        let (usage, read) = &mut *self.usage.lock();
        usage.reads += 1;
        *read += bytes;
        usage.largest_step = usage.largest_step.max(*read);
    }

    pub(super) fn before_write(&self, batch: &Batch) -> Result<(), StorageError> {
        ON_ANY_WRITE.with_borrow_mut(|hook| hook.iter_mut().for_each(|hook| hook()));
        self.hook.lock().as_mut().map_or(Ok(()), |hook| hook())?;
        let (usage, read) = &mut *self.usage.lock();
        usage.writes += 1;
        (usage.largest_step, *read) = (usage.largest_step.max(batch.size()), 0);
        Ok(())
    }

    pub(crate) fn take_usage(&self) -> Usage {
        std::mem::take(&mut *self.usage.lock()).0
    }

    /// Runs `hook` before each batch is written. An error from it fails the write.
    pub(crate) fn on_write(&self, hook: impl FnMut() -> Result<(), StorageError> + Send + 'static) {
        *self.hook.lock() = Some(Box::new(hook));
    }
}
