//! Fetching and serving the checkpoints of Bitcoin blocks that a pruned Core lacks (protocol
//! section 8). A peer can leave a checkpoint out but not invent one, so every peer is asked.

use std::collections::BTreeSet;

use pulsar_consensus::{BitcoinRef, StorageError, encoded_len};

use super::action::{Fault, Now, PeerError};
use super::channel::{Channel, Request};
use crate::chain::{ChainView, Feed, ProvenCheckpoint};
use crate::net::wire::{CheckpointPage, MAX_ITEMS, Message, Position};

/// A reply ends with the proof that takes it past this many bytes.
const PAGE_BYTES: usize = 2_000_000;
/// A peer whose view of Bitcoin lacks the blocks is asked again after this long. So is one whose
/// answer was not complete, since it may still be learning, but after twice as long each time.
const RETRY_MILLIS: u64 = 10_000;

/// The reply to a request for the checkpoints from a position up to a block. It is empty unless
/// that block is in our view, which makes every lower block the same as the peer's.
pub(super) fn serve(
    chain: &ChainView,
    (first, first_index): Position,
    to: BitcoinRef,
) -> Result<CheckpointPage, StorageError> {
    let (view, mut page, mut bytes) = (chain.bitcoin(), CheckpointPage::default(), 0);
    let heights = (first..=to.height).take(if view.contains(to) { MAX_ITEMS } else { 0 });
    for block in heights.map_while(|height| view.at(height)) {
        let from = if block.height == first { first_index } else { 0 };
        if view.has_checkpoints(block.height) {
            for proof in chain.checkpoint_proofs(block.hash, from)? {
                if bytes > PAGE_BYTES || page.proofs.len() == MAX_ITEMS {
                    return Ok(page);
                }
                let proof = proof?;
                bytes += encoded_len(&proof);
                page.proofs.push((block.height, proof));
            }
        }
        page.complete.push(view.is_proven(block.height));
    }
    Ok(page)
}

/// The unread Bitcoin heights for which some peer's own Core has vouched that its answer is complete.
#[derive(Default)]
pub(super) struct CompleteAnswers(BTreeSet<u32>);

impl CompleteAnswers {
    /// How many unread heights have no complete answer.
    pub(super) fn lacking(&mut self, chain: &ChainView) -> usize {
        let unread = chain.bitcoin().unread();
        if self.0.len() > unread.len() {
            self.0.retain(|height| unread.contains_key(height));
        }
        unread.len() - self.0.len()
    }
}

/// How far one peer has been asked.
#[derive(Default)]
pub(super) struct ProofSync {
    next: Position,
    /// The last block that was asked about. If Bitcoin leaves it, the peer is asked anew.
    asked: Option<BitcoinRef>,
    is_waiting: bool,
    retry_at: Option<u64>,
    /// The lowest height for which its answer in this round was not complete.
    first_incomplete: Option<u32>,
    /// How often it has been asked to the end.
    rounds: u32,
}

impl ProofSync {
    /// Whether the peer has answered for every unread height, or has said that it cannot.
    pub(super) fn has_answered(&self, chain: &ChainView) -> bool {
        let last = chain.bitcoin().unread().get_max();
        self.retry_at.is_some()
            || self.rounds > 0
            || last.is_none_or(|(height, _)| *height < self.next.0)
    }

    /// Asks about the next unread heights, if there are any.
    pub(super) fn request(&mut self, channel: &mut Channel, chain: &ChainView, now: Now) {
        let view = chain.bitcoin();
        if self.is_waiting || self.retry_at.is_some_and(|time| now.millis < time) {
            return;
        }
        if self.asked.take_if(|asked| !view.contains(*asked)).is_some() {
            self.next = (0, 0);
        }
        let Some((&first, _)) = view.unread().get_next(&self.next.0) else {
            // While the view is still growing, this is not the end of the round.
            if let Some(height) = self.first_incomplete.take_if(|_| view.feed == Feed::Synced) {
                self.next = (height, 0);
                self.retry_at = Some(now.millis + (RETRY_MILLIS << self.rounds.min(13)));
                self.rounds += 1;
            }
            return;
        };
        let last = view.unread().get_prev(&first.saturating_add(MAX_ITEMS as u32 - 1));
        let Some(to) = last.and_then(|(height, _)| view.at(*height)) else { return };
        self.next = self.next.max((first, 0));
        (self.asked, self.is_waiting) = (Some(to), true);
        channel.request(Message::GetCheckpoints { from: self.next, to }, Request::Checkpoints, now);
    }

    /// Checks a reply against our own Core's headers, and returns the checkpoints that are new.
    pub(super) fn on_page(
        &mut self,
        channel: &mut Channel,
        chain: &ChainView,
        answers: &mut CompleteAnswers,
        CheckpointPage { proofs, complete }: CheckpointPage,
        now: Now,
    ) -> Result<Vec<ProvenCheckpoint>, PeerError> {
        let (Some(Request::Checkpoints), Some(to)) = (channel.pop_request(now), self.asked) else {
            return Err(Fault::Unasked.into());
        };
        let (view, first, mut found) = (chain.bitcoin(), self.next.0, Vec::new());
        self.is_waiting = false;
        self.retry_at =
            (proofs.is_empty() && complete.is_empty()).then_some(now.millis + RETRY_MILLIS);
        if !view.contains(to) {
            return Ok(found);
        }
        let end = first.saturating_add(complete.len() as u32);
        for (height, proof) in proofs {
            if (height, proof.index) < self.next || height > end.min(to.height) {
                return Err(Fault::Unasked.into());
            }
            self.next = (height, proof.index.saturating_add(1));
            // Our own Core has read this block, so the peer's word is not needed.
            let Some((block, header)) = view.at(height).zip(view.unread().get(&height)) else {
                channel.allowance.charge(encoded_len(&proof));
                continue;
            };
            let genesis = chain.network().genesis_id();
            let posted = proof.verify(header.merkle_root, header.transactions, genesis);
            let posted = posted.map_err(Fault::FalseCheckpoint)?;
            if !chain.has_checkpoint_proof(block.hash, proof.index)? {
                found.push(ProvenCheckpoint { block, posted, proof });
            }
        }
        if end > to.height.saturating_add(1) {
            return Err(Fault::Unasked.into());
        }
        for (height, is_complete) in
            (first..end).zip(complete).filter(|(h, _)| view.unread().contains_key(h))
        {
            if is_complete {
                answers.0.insert(height);
            } else {
                self.first_incomplete.get_or_insert(height);
            }
        }
        self.next = self.next.max((end, 0));
        Ok(found)
    }
}
