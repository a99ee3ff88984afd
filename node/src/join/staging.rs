//! The chain that is being built beside the one in use. It lives in a store of its own, so a join
//! resumes after a kill, and the old state stays until the new one is validated to its tip.

use std::collections::HashSet;

use pulsar_consensus::{
    BlockId, BlockIndexEntry, Checkpoint, Manifest, SealedBlock, StateView, StorageError,
};

use super::header_path::{CheckedHeader, HeaderPath};
use super::loader::Loader;
use crate::chain::{Chain, Results};
use crate::store::{Batch, Store, Table};

/// How many headers one step copies.
const HEADERS_PER_STEP: usize = 10_000;
/// How many bytes of blocks are validated and written at once: just under three full ones.
const BYTES_PER_STEP: usize = 2_900_000;

pub(super) struct Staging {
    /// The block that commits to the state from which the chain starts.
    pub committing: Checkpoint,
    pub stage: Stage,
}

#[expect(clippy::large_enum_variant, reason = "there is one at a time")]
pub(super) enum Stage {
    Loading(Loading),
    /// The state is complete, and the blocks after it are being validated.
    Validating(Chain),
}

/// A store that is getting the state, and the headers up to it.
pub(super) struct Loading {
    pub store: Store,
    /// `None` until the manifest has arrived.
    pub loader: Option<Loader>,
    /// The height of the next header to copy.
    pub next_header: u64,
}

impl Staging {
    /// Takes up the work in a staged store. `None` if that store was never begun.
    pub(super) fn open(
        in_use: &Chain,
        store: Store,
        now: u64,
    ) -> Result<Option<Self>, StorageError> {
        let Some(committing) = store.staged_for()?.filter(|block| block.height > 0) else {
            return Ok(None);
        };
        if store.has_chain()? {
            let stage = Stage::Validating(in_use.open_beside(store, now)?);
            return Ok(Some(Self { committing, stage }));
        }
        let stored = store.snapshot();
        let loader = stored.manifest(committing.height)?;
        let loader = loader.map(|manifest| Loader::new(stored, committing.height - 1, &manifest));
        let (loader, next_header) = (loader.transpose()?, stored.get(Table::Meta, "next_header")?);
        let loading = Loading { store, loader, next_header: next_header.unwrap_or(0) };
        Ok(Some(Self { committing, stage: Stage::Loading(loading) }))
    }

    pub(super) fn into_store(self) -> Store {
        match self.stage {
            Stage::Loading(loading) => loading.store,
            Stage::Validating(chain) => chain.into_store(),
        }
    }
}

/// Validates blocks a few at a time. In memory a block and its rows take some twenty times its
/// size, and two stores are open. Returns the result of each, and the ids of those now connected.
pub(super) fn validate(
    staged: &mut Chain,
    blocks: Vec<SealedBlock>,
    now: u64,
) -> Result<(Results, HashSet<BlockId>), StorageError> {
    let (mut blocks, mut results, mut connected) =
        (blocks.into_iter().peekable(), Vec::new(), HashSet::new());
    while blocks.peek().is_some() {
        let mut bytes = 0;
        let part = std::iter::from_fn(|| {
            blocks.next_if(|_| bytes < BYTES_PER_STEP).inspect(|block| bytes += block.size())
        });
        let (more, update) = staged.add_blocks(part.collect(), now)?;
        results.extend(more);
        connected.extend(update.connected.iter().map(SealedBlock::id));
    }
    Ok((results, connected))
}

impl Loading {
    /// Stores the manifest of the block at `height`. The caller has checked its root.
    pub(super) fn set_manifest(
        &mut self,
        height: u64,
        manifest: &Manifest,
    ) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        batch.put(Table::Manifests, &height.to_be_bytes(), manifest);
        self.store.write(batch)?;
        self.loader = Some(Loader::new(self.store.snapshot(), height - 1, manifest)?);
        Ok(())
    }

    /// Copies a bounded number of the headers below `end`.
    pub(super) fn copy_headers(&mut self, path: &HeaderPath, end: u64) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        for height in (self.next_header..end).take(HEADERS_PER_STEP) {
            if height == 0 {
                batch.put_entry(path.entry(0)?);
            } else {
                let CheckedHeader { entry, header, proof } = path.checked(height)?;
                batch.put_entry(entry);
                batch.put_header(&entry, &header);
                proof.inspect(|proof| batch.put(Table::Commitments, &height.to_be_bytes(), proof));
            }
            self.next_header = height + 1;
        }
        batch.put(Table::Meta, "next_header", &self.next_header);
        self.store.write_in_background(batch)
    }

    pub(super) fn has_state(&self) -> bool {
        self.loader.as_ref().is_some_and(|loader| loader.remaining.buckets.is_empty())
    }

    /// Whether the loaded state says that it follows this block. Only a false commitment does not.
    pub(super) fn is_state_after(&self, base: &BlockIndexEntry) -> bool {
        (self.store.snapshot() as &dyn StateView).tip().is_ok_and(|tip| tip.link == *base)
    }
}
