//! Writes that land together, kept in one buffer so that a row costs no allocation.

use borsh::BorshSerialize;
use pulsar_consensus::encode_into;
use rayon::slice::ParallelSliceMut;

use super::Table;

/// A later write to a key replaces an earlier one.
#[derive(Default)]
pub(crate) struct Batch {
    /// Each write's key, followed by its value.
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

/// Where one write is in the buffer.
#[derive(Clone, Copy)]
struct Span {
    /// The key's first bytes, which settle most comparisons without a look at the buffer.
    lead: u64,
    start: usize,
    key_length: u32,
    value_length: u32,
    table: Table,
    is_put: bool,
}

impl Span {
    fn key<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start..][..self.key_length as usize]
    }

    fn value<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let start = self.start + self.key_length as usize;
        self.is_put.then(|| &bytes[start..][..self.value_length as usize])
    }
}

fn lead(key: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|index| key.get(index).copied().unwrap_or(0)))
}

impl Batch {
    pub(crate) fn put(
        &mut self,
        table: Table,
        key: &(impl BorshSerialize + ?Sized),
        value: &impl BorshSerialize,
    ) {
        self.set(table, key, Some(value));
    }

    pub(crate) fn delete(&mut self, table: Table, key: &(impl BorshSerialize + ?Sized)) {
        self.set(table, key, None::<()>);
    }

    /// Puts a value, or deletes.
    pub(crate) fn set(
        &mut self,
        table: Table,
        key: &(impl BorshSerialize + ?Sized),
        value: Option<impl BorshSerialize>,
    ) {
        self.push(table, key, value.map(|v| move |bytes: &mut Vec<u8>| encode_into(bytes, &v)));
    }

    /// Puts bytes that are encoded already, or deletes.
    pub(crate) fn set_raw(
        &mut self,
        table: Table,
        key: &(impl BorshSerialize + ?Sized),
        value: Option<&[u8]>,
    ) {
        self.push(table, key, value.map(|v| |bytes: &mut Vec<u8>| bytes.extend_from_slice(v)));
    }

    /// Makes room for what connecting so many bytes of payments writes, to spare the copies of growing.
    pub(crate) fn reserve_for_blocks(&mut self, bytes: usize) {
        self.bytes.reserve(5 * bytes);
        self.spans.reserve(bytes / 28);
    }

    /// Adds writes that come after these.
    pub(crate) fn append(&mut self, later: &Self) {
        let shift = self.bytes.len();
        self.bytes.extend_from_slice(&later.bytes);
        self.spans
            .extend(later.spans.iter().map(|span| Span { start: span.start + shift, ..*span }));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// RocksDB inserts sorted keys much faster.
    pub(super) fn sorted(mut self) -> SortedBatch {
        let bytes = &self.bytes;
        self.spans.par_sort_unstable_by(|a, b| {
            a.lead.cmp(&b.lead).then_with(|| (a.key(bytes), a.start).cmp(&(b.key(bytes), b.start)))
        });
        SortedBatch(self)
    }

    fn push(
        &mut self,
        table: Table,
        key: &(impl BorshSerialize + ?Sized),
        write_value: Option<impl FnOnce(&mut Vec<u8>)>,
    ) {
        let start = self.bytes.len();
        encode_into(&mut self.bytes, &(table as u8, key));
        let (lead, middle) = (lead(&self.bytes[start..]), self.bytes.len());
        let is_put = write_value.map(|write| write(&mut self.bytes)).is_some();
        // No record comes near 4 GB.
        let [key_length, value_length] =
            [middle - start, self.bytes.len() - middle].map(|length| length as u32);
        self.spans.push(Span { lead, start, key_length, value_length, table, is_put });
    }
}

/// A batch in order of key, and for each key in order of writing.
#[derive(Default)]
pub(super) struct SortedBatch(Batch);

impl SortedBatch {
    /// What it writes to a key, if it touches that key.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        let (Batch { bytes, spans }, lead) = (&self.0, lead(key));
        let after = spans.partition_point(|span| {
            span.lead.cmp(&lead).then_with(|| span.key(bytes).cmp(key)).is_le()
        });
        let last = spans.get(after.checked_sub(1)?)?;
        (last.lead == lead && last.key(bytes) == key).then(|| last.value(bytes))
    }

    /// Each write's table, whole key and value.
    pub(super) fn writes(&self) -> impl ExactSizeIterator<Item = (Table, &[u8], Option<&[u8]>)> {
        let Batch { bytes, spans } = &self.0;
        spans.iter().map(|span| (span.table, span.key(bytes), span.value(bytes)))
    }

    /// The bytes of all keys and values.
    pub(super) fn size(&self) -> usize {
        self.0.bytes.len()
    }
}
