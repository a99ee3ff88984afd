//! Reaching a chain by its headers and a committed state, without its old blocks (protocol
//! section 11). An empty node joins that way if it is set to. A pruning node does it to follow a
//! better history that forks below its blocks.
//!
//! Peers' headers are [`check`]ed into a [`header_tree`], and [`choice`] picks the best chain. Then
//! the [`loader`] fills a [`staging`] store with that chain's newest pinned state, and its later
//! blocks are validated in full. Only then does it replace the chain in use.
//!
//! Like the chain, this has no clock and no socket. The peer protocol reads what is needed from a
//! [`JoinView`], and hands in what it fetches.

mod check;
mod choice;
mod header_path;
mod header_tree;
mod loader;
mod staging;
mod view;

use std::collections::HashSet;

use pulsar_consensus::{
    BlockId, BlockIndexEntry, Bucket, BucketError, Checkpoint, Manifest, SealedBlock, StorageError,
};

use self::check::HeaderChecker;
pub(crate) use self::check::{HeaderPage, PageOutcome, can_check_from_genesis};
pub(crate) use self::choice::pinned_commitment;
use self::choice::{Choice, choose};
use self::header_tree::HeaderTree;
pub(crate) use self::loader::{BucketPage, PAGE_BYTES, RECORD_OVERHEAD, Remaining, Source};
use self::staging::{Stage, Staging};
pub(crate) use self::view::{JoinView, Need, Target};
use crate::SyncMode;
use crate::chain::{Chain, HeaderVerdict, Refusal, Results};
use crate::store::Store;

/// What was fetched for a chain that no peer offers any more is deleted after this many seconds.
const UNUSED_SECONDS: u64 = 600;

#[derive(Default)]
pub(crate) struct Join {
    pub view: JoinView,
    checker: HeaderChecker,
    staging: Option<Staging>,
    /// When a peer last offered a header chain.
    last_offered: u64,
    /// Whether the load has stalled, and nothing has come since.
    has_stalled: bool,
}

impl Join {
    /// Takes up what an earlier run has left.
    pub(crate) fn open(chain: &mut Chain, mode: SyncMode, now: u64) -> Result<Self, StorageError> {
        let tree = HeaderTree::open(chain)?;
        let mut staging = None;
        if let Some(store) = chain.open_staged()? {
            // Nothing in it is lost for good, so it is simply begun again if it cannot be used.
            staging = Staging::open(chain, store, now).ok().flatten();
            if staging.is_none() {
                chain.update_store(Store::destroy_other)?;
            }
        }
        // While it waited for Bitcoin or for peers, its own pools may have made a few blocks.
        let is_ahead = |staging: &Staging| staging.committing.height > chain.tip().height;
        let is_new = mode == SyncMode::Snapshot
            && (chain.final_height() == 0 || staging.as_ref().is_some_and(is_ahead));
        let view = JoinView { mode, is_new, tree, ..JoinView::default() };
        let mut join = Self { view, staging, last_offered: now, ..Self::default() };
        join.refresh(chain, now)?;
        Ok(join)
    }

    /// Checks a peer's headers. The chains that lead to a `protected` block are evicted last.
    pub(crate) fn add_headers(
        &mut self,
        chain: &mut Chain,
        page: HeaderPage,
        mut protected: Vec<Checkpoint>,
        now: u64,
    ) -> Result<PageOutcome, StorageError> {
        self.last_offered = now;
        protected.extend(self.view.target.map(|target| target.tip));
        self.checker.add(&mut self.view.tree, chain, page, &protected, now)
    }

    /// Picks the best of the chains that peers offer, and starts or stops loading it. If the load
    /// `has_stalled`, a newer state of the same chain is tried, since peers keep only the last few.
    pub(crate) fn decide(
        &mut self,
        chain: &mut Chain,
        tips: &[Checkpoint],
        has_stalled: bool,
        now: u64,
    ) -> Result<(), StorageError> {
        self.view.tree.follow_chains(chain)?;
        self.has_stalled |= has_stalled;
        // Section 7: while a final block's reference is gone, the node keeps its chain.
        let choice = match chain.lost_reference() {
            Some(_) => Choice::default(),
            None => choose(&self.view.tree, chain, tips)?,
        };
        for fork in &choice.deep_forks {
            if chain.would_be_unsettled(fork) {
                chain.record_deep_fork(fork)?;
            }
        }
        self.view.conflicts_with_firm = choice.conflicts_with_firm;
        self.view.target = match choice.winner {
            Some((tip, fork)) => self.target(chain, tip, fork)?,
            None => None,
        };
        if !tips.is_empty() {
            self.last_offered = now;
        }
        if let Some(Target { committing, .. }) = self.view.target {
            if self.staging.as_ref().is_none_or(|staging| staging.committing != committing) {
                tracing::info!(committing.height, block = %committing.block, "loading a committed state");
                self.close_staging();
                self.has_stalled = false;
                let store = chain.stage(committing)?;
                self.staging = Staging::open(chain, store, now)?;
            }
        } else if !self.view.is_new && now > self.last_offered.saturating_add(UNUSED_SECONDS) {
            self.discard_staging(chain)?;
            self.view.tree.clear(chain)?;
        }
        self.refresh(chain, now)
    }

    /// What to load for a winning header chain, unless its blocks are to be fetched as usual.
    fn target(
        &self,
        chain: &Chain,
        tip: Checkpoint,
        fork: u64,
    ) -> Result<Option<Target>, StorageError> {
        let (Some(newest), Some(path)) =
            (pinned_commitment(chain.network(), tip.height), self.view.tree.path(chain, tip)?)
        else {
            return Ok(None);
        };
        let is_below_history = fork + 1 < chain.history_from();
        let saves_blocks = self.view.mode == SyncMode::Snapshot && newest > fork + 1;
        if !is_below_history && !saves_blocks {
            return Ok(None);
        }
        // A state that is begun is kept for as long as peers still serve it.
        let is_served = |staging: &&Staging| {
            let is_recent =
                staging.committing.height + chain.network().parameters().epoch >= newest;
            !self.has_stalled && (is_recent || matches!(staging.stage, Stage::Validating(_)))
        };
        let committing = match self.staging.as_ref().filter(is_served).map(|begun| begun.committing)
        {
            Some(begun) if begun.height < newest && path.contains(begun)? => begun,
            _ => Checkpoint::from(&path.entry(newest)?),
        };
        let state_root = path.commitment(committing.height)?.state;
        Ok(Some(Target { tip, fork, committing, state_root }))
    }

    /// Takes the manifest of the state that a block commits to. The caller has checked its root.
    pub(crate) fn add_manifest(
        &mut self,
        chain: &mut Chain,
        committing: Checkpoint,
        manifest: &Manifest,
        now: u64,
    ) -> Result<(), StorageError> {
        if let Some(Stage::Loading(loading)) = self.stage_for(committing)
            && loading.loader.is_none()
        {
            loading.set_manifest(committing.height, manifest)?;
        }
        self.refresh(chain, now)
    }

    /// Takes buckets of that state. Returns the first that its sender has lied about.
    pub(crate) fn add_buckets(
        &mut self,
        chain: &mut Chain,
        committing: Checkpoint,
        (source, pages): (Source, Vec<BucketPage>),
        now: u64,
    ) -> Result<Option<(Bucket, BucketError)>, StorageError> {
        let mut lie = None;
        if let Some(Stage::Loading(loading)) = self.stage_for(committing)
            && let Some(loader) = &mut loading.loader
        {
            lie = loader.add(&mut loading.store, source, pages)?;
            self.has_stalled = false;
        }
        self.refresh(chain, now).map(|()| lie)
    }

    /// Validates the target's next blocks on the loaded state. The header chain is dropped from an
    /// invalid one on. Returns the result of each, and the ids of those that were connected.
    pub(crate) fn add_blocks(
        &mut self,
        chain: &mut Chain,
        blocks: Vec<SealedBlock>,
        now: u64,
    ) -> Result<(Results, HashSet<BlockId>), StorageError> {
        let refused = (vec![Err(Refusal::NotKept); blocks.len()], HashSet::new());
        let (Some(path), Some(Staging { committing, stage: Stage::Validating(staged) })) =
            (self.view.target_path(chain)?, &mut self.staging)
        else {
            return Ok(refused);
        };
        let mut entries = Vec::new();
        for block in &blocks {
            if !path.contains(Checkpoint { height: block.header.height, block: block.id() })? {
                return Ok(refused);
            }
            entries.push(path.entry(block.header.height)?);
        }
        let committing = path.entry(committing.height)?;
        let (results, connected) = match staging::validate(staged, blocks, now) {
            Ok(added) => added,
            Err(error) => {
                return self.drop_state(chain, &committing, &error, now).map(|()| refused);
            }
        };
        self.has_stalled = false;
        let invalid = entries.iter().zip(&results).find_map(|(entry, result)| match result {
            Err(Refusal::Invalid(violation)) => Some((entry, violation)),
            _ => None,
        });
        if let Some((entry, violation)) = invalid {
            chain.mark_invalid(entry, violation.clone());
            self.view.tree.cut(chain, entry, *entry == committing)?;
        }
        self.refresh(chain, now).map(|()| (results, connected))
    }

    /// Takes one bounded step of the work that needs no peer. Returns whether the staged chain has
    /// replaced the one in use.
    pub(crate) fn work(&mut self, chain: &mut Chain, now: u64) -> Result<bool, StorageError> {
        self.refresh(chain, now)?;
        let (Some(target), Some(path)) = (self.view.target, self.view.target_path(chain)?) else {
            return Ok(false);
        };
        match (self.view.has_work, self.staging.as_mut().map(|staging| &mut staging.stage)) {
            (true, Some(Stage::Loading(loading)))
                if loading.next_header < target.committing.height =>
            {
                loading.copy_headers(&path, target.committing.height)?;
            }
            (true, Some(Stage::Loading(loading))) => {
                let committing = path.entry(target.committing.height)?;
                let (genesis, base) = (path.entry(0)?, path.entry(committing.height - 1)?);
                if !loading.is_state_after(&base) {
                    let error = StorageError("it does not follow the block's parent".into());
                    return self.drop_state(chain, &committing, &error, now).map(|()| false);
                }
                let firm = chain.firm_height().min(target.fork).min(base.height);
                Chain::start_from_state(&mut loading.store, &genesis, &base, firm)?;
                let store = self.staging.take().map(Staging::into_store);
                self.staging = store.map_or(Ok(None), |store| Staging::open(chain, store, now))?;
            }
            (true, Some(Stage::Validating(_))) => {
                let Some(staging) = self.staging.take() else { return Ok(false) };
                chain.replace_with(staging.into_store(), now)?;
                tracing::info!(
                    height = chain.tip().height,
                    "switched to the chain from the snapshot"
                );
                self.reset(chain, false)?;
                return Ok(true);
            }
            _ => {}
        }
        self.refresh(chain, now).map(|()| false)
    }

    /// Gives up the chain in use, and starts from genesis.
    pub(crate) fn start_anew(&mut self, chain: &mut Chain, now: u64) -> Result<(), StorageError> {
        self.close_staging();
        chain.start_anew(now)?;
        self.reset(chain, self.view.mode == SyncMode::Snapshot)
    }

    /// A node that keeps up with a young network has joined it, though with no snapshot.
    pub(crate) fn follow(&mut self, chain: &Chain, now: u64) {
        self.view.is_new &= chain.final_height() == 0 || chain.has_old_tip(now);
    }

    /// Closes the staged store, and returns once it is closed.
    pub(crate) fn close_staging(&mut self) {
        // Whatever its last write has lost is fetched again.
        self.staging.take().map(|staging| staging.into_store().close());
    }

    fn discard_staging(&mut self, chain: &mut Chain) -> Result<(), StorageError> {
        if self.staging.is_none() {
            return Ok(());
        }
        self.close_staging();
        chain.update_store(Store::destroy_other)
    }

    /// A false commitment can name a state with records missing or damaged, which looks like a
    /// failure of our own disk. So nobody is blamed, and the node does not stop.
    fn drop_state(
        &mut self,
        chain: &mut Chain,
        committing: &BlockIndexEntry,
        error: &StorageError,
        now: u64,
    ) -> Result<(), StorageError> {
        tracing::warn!(
            committing.height,
            "dropping a committed state that cannot be used: {}",
            error.0
        );
        self.view.unusable = Some((committing.into(), now));
        self.discard_staging(chain)?;
        self.view.tree.cut(chain, committing, true)?;
        self.refresh(chain, now)
    }

    fn stage_for(&mut self, committing: Checkpoint) -> Option<&mut Stage> {
        let staging = self.staging.as_mut().filter(|staging| staging.committing == committing);
        staging.map(|staging| &mut staging.stage)
    }

    /// Forgets everything about the store that has just been replaced.
    fn reset(&mut self, chain: &mut Chain, is_new: bool) -> Result<(), StorageError> {
        let JoinView { mode, replacements, .. } = self.view;
        let (tree, replacements) = (HeaderTree::open(chain)?, replacements + 1);
        self.view = JoinView { mode, is_new, tree, replacements, ..JoinView::default() };
        Ok(())
    }

    /// Works out what is needed next, and tells the chain in use of its rival.
    fn refresh(&mut self, chain: &mut Chain, now: u64) -> Result<(), StorageError> {
        let path = self.view.target_path(chain)?;
        self.view.has_staging = self.staging.is_some();
        (self.view.need, self.view.has_work) = match (path, &mut self.staging) {
            (Some(_), Some(Staging { committing, stage: Stage::Loading(loading) })) => {
                let remaining = loading.loader.as_ref().map(|loader| loader.remaining.clone());
                let has_work = loading.has_state() || loading.next_header < committing.height;
                (remaining.map_or(Need::Manifest, Need::Buckets), has_work)
            }
            (Some(path), Some(Staging { stage: Stage::Validating(staged), .. })) => {
                let shared = path.fork_from_chain(staged)?;
                let is_done = shared == path.tip.height;
                if !is_done {
                    staged.truncate(shared, now)?;
                }
                (Need::Blocks { next: shared + 1 }, is_done)
            }
            _ => {
                self.view.target = None;
                (Need::Nothing, false)
            }
        };
        chain.set_header_verdict(HeaderVerdict {
            loading_from: self.view.target.map(|target| target.fork),
            conflicts_with_firm: self.view.conflicts_with_firm,
        });
        Ok(())
    }
}
