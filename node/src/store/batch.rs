//! Writes that are applied atomically. They share a few buffers, so a row costs no allocation.

use borsh::BorshSerialize;
use pulsar_consensus::encode_into;
use rayon::slice::ParallelSliceMut;

use super::table::Table;

/// A later write to a key replaces an earlier one.
#[derive(Default)]
pub(crate) struct Batch {
    /// Each write's key, followed by its value, in the order of writing.
    buffers: Vec<Vec<u8>>,
    spans: Vec<Span>,
}

/// Where one write is in the buffers.
#[derive(Clone, Copy)]
struct Span {
    /// The key's first bytes, which decide most comparisons without a look at the buffer.
    head: u64,
    buffer: u32,
    start: usize,
    key_length: u32,
    value_length: u32,
    table: Table,
    is_put: bool,
}

impl Span {
    fn key<'a>(&self, buffers: &'a [Vec<u8>]) -> &'a [u8] {
        &buffers[self.buffer as usize][self.start..][..self.key_length as usize]
    }

    fn value<'a>(&self, buffers: &'a [Vec<u8>]) -> Option<&'a [u8]> {
        let start = self.start + self.key_length as usize;
        self.is_put.then(|| &buffers[self.buffer as usize][start..][..self.value_length as usize])
    }
}

/// Bytes that are written as they are, with no length before them.
struct Encoded<'a>(&'a [u8]);

impl BorshSerialize for Encoded<'_> {
    fn serialize<W: std::io::Write>(&self, writer: &mut W) -> std::io::Result<()> {
        writer.write_all(self.0)
    }
}

fn head(key: &[u8]) -> u64 {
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

    /// Like [`Self::set_raw`], with a key that is encoded already.
    pub(crate) fn put_encoded(&mut self, table: Table, key: &[u8], value: Option<&[u8]>) {
        self.set_raw(table, &Encoded(key), value);
    }

    /// Makes room for this many more writes and bytes, so that the buffers need not be copied.
    pub(super) fn reserve(&mut self, writes: usize, bytes: usize) {
        self.buffers.push(Vec::with_capacity(bytes));
        self.spans.reserve(writes);
    }

    /// Adds writes that come after these.
    pub(crate) fn append(&mut self, later: Self) {
        let shift = self.buffers.len() as u32;
        self.buffers.extend(later.buffers);
        self.spans
            .extend(later.spans.iter().map(|span| Span { buffer: span.buffer + shift, ..*span }));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The bytes of all keys and values.
    pub(super) fn size(&self) -> usize {
        self.buffers.iter().map(Vec::len).sum()
    }

    /// RocksDB inserts sorted keys much faster.
    pub(super) fn sorted(mut self) -> SortedBatch {
        let order = |span: &Span| (span.key(&self.buffers), span.buffer, span.start);
        self.spans
            .par_sort_unstable_by(|a, b| a.head.cmp(&b.head).then_with(|| order(a).cmp(&order(b))));
        SortedBatch(self)
    }

    fn push(
        &mut self,
        table: Table,
        key: &(impl BorshSerialize + ?Sized),
        write_value: Option<impl FnOnce(&mut Vec<u8>)>,
    ) {
        if self.buffers.is_empty() {
            self.buffers.push(Vec::new());
        }
        let buffer = self.buffers.len() - 1;
        let bytes = &mut self.buffers[buffer];
        let start = bytes.len();
        encode_into(bytes, &(table as u8, key));
        let (head, middle) = (head(&bytes[start..]), bytes.len());
        let is_put = write_value.map(|write| write(bytes)).is_some();
        // No record comes near 4 GB.
        let [buffer, key_length, value_length] =
            [buffer, middle - start, bytes.len() - middle].map(|number| number as u32);
        self.spans.push(Span { head, buffer, start, key_length, value_length, table, is_put });
    }
}

/// A batch in order of key, and for each key in order of writing.
pub(super) struct SortedBatch(Batch);

impl SortedBatch {
    /// What it writes to a key, if it touches that key.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        let (Batch { buffers, spans }, head) = (&self.0, head(key));
        let after = spans.partition_point(|span| {
            span.head.cmp(&head).then_with(|| span.key(buffers).cmp(key)).is_le()
        });
        let last = spans.get(after.checked_sub(1)?)?;
        (last.head == head && last.key(buffers) == key).then(|| last.value(buffers))
    }

    /// The last write to each key that starts with `prefix`, in order, from the key `from` on.
    pub(super) fn scan<'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        let Batch { buffers, spans } = &self.0;
        let spans = &spans[spans.partition_point(|span| span.key(buffers) < from)..];
        let spans = &spans[..spans.partition_point(|span| span.key(buffers).starts_with(prefix))];
        let last = spans.chunk_by(|a, b| a.key(buffers) == b.key(buffers)).filter_map(<[_]>::last);
        last.map(|span| (span.key(buffers), span.value(buffers)))
    }

    /// Each write's table, whole key and value.
    pub(super) fn writes(&self) -> impl ExactSizeIterator<Item = (Table, &[u8], Option<&[u8]>)> {
        let Batch { buffers, spans } = &self.0;
        spans.iter().map(|span| (span.table, span.key(buffers), span.value(buffers)))
    }

    pub(super) fn size(&self) -> usize {
        self.0.size()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_write_to_a_key_wins_across_appended_batches() {
        let mut batch = Batch::default();
        let mut later = Batch::default();
        // They differ only beyond the head.
        let keys = [0, 1, 2, 3].map(|last| (0_u64, last as u8));
        keys[..3].iter().for_each(|key| batch.put(Table::Spends, key, &1_u8));
        later.put(Table::Spends, &keys[1], &2_u8);
        later.put(Table::Spends, &keys[2], &2_u8);
        batch.append(later);
        batch.delete(Table::Spends, &keys[2]);

        let sorted = batch.sorted();
        let found = keys.map(|key| sorted.get(&Table::Spends.key(&key)));
        assert_eq!(found, [Some(Some(&[1][..])), Some(Some(&[2])), Some(None), None]);
    }
}
