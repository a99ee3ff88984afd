//! Handing jobs to the writer, and taking in their outcomes.

use pulsar_consensus::StorageError;

use super::action::{Action, Fault, Now, PeerKey};
use super::downloads::{MAX_IMPORT, MAX_JOIN_IMPORT};
use super::job::{Imported, Job, Outcome, Submitted};
use super::join::JoinSync;
use super::{Protocol, relay};
use crate::chain::{ChainView, Refusal};
use crate::state::NodeView;

impl Protocol {
    /// The next job for the writer, if one is ready. Call it after [`Self::advance`], run the jobs
    /// in the order in which they come, and give each outcome to [`Self::finish`].
    pub(in crate::net) fn next_job(&mut self) -> Option<Job> {
        if !self.jobs.is_empty() || self.downloads.importing().is_some() {
            return self.jobs.pop_front();
        }
        let is_ready = |key: &PeerKey| {
            self.peers.get(key).is_some_and(|peer| self.downloads.has_next_block(&peer.sync))
        };
        self.import_turns.retain(is_ready);
        if self.import_turns.is_empty() {
            self.import_turns = self.keys_by_preference().into_iter().filter(is_ready).collect();
        }
        let key = self.import_turns.pop_front()?;
        let preferred = self.peers.values().filter(|peer| peer.outbound_or_manual);
        let protected =
            preferred.flat_map(|peer| self.downloads.blocks_to_protect(&peer.sync)).collect();
        let peer = self.peers.get(&key)?;
        if peer.by_headers.is_some() {
            return self
                .downloads
                .start_import(key, &peer.sync, MAX_JOIN_IMPORT)
                .map(Job::LoadBlocks);
        }
        let blocks = self.downloads.start_import(key, &peer.sync, MAX_IMPORT)?;
        Some(Job::Import { blocks, protected })
    }

    /// Takes in the outcome of a job. `view` must be no older than the job's end.
    pub(in crate::net) fn finish(
        &mut self,
        view: &NodeView,
        outcome: Outcome,
        now: Now,
    ) -> Result<(), StorageError> {
        match outcome {
            Outcome::Imported(imported) => self.finish_import(&view.chain, imported, now),
            Outcome::Submitted(submitted) => self.finish_submission(submitted),
            Outcome::CheckpointsAdded => Ok(()),
            Outcome::HeadersChecked(key, outcome) => self.with_peer(key, |_, peer| {
                Ok(JoinSync::on_headers_checked(view, peer, outcome, now)?)
            }),
            Outcome::Decided => {
                self.join.on_decided();
                Ok(())
            }
            Outcome::Loaded { peer: key, buckets, lie } => {
                self.with_peer(key, |protocol, _| protocol.join.on_loaded(key, &buckets, lie, now))
            }
        }
    }

    /// If a block was invalid, the next [`Self::advance`] bans the peer that offered it, even if
    /// that peer has disconnected meanwhile.
    fn finish_import(
        &mut self,
        chain: &ChainView,
        imported: Imported,
        now: Now,
    ) -> Result<(), StorageError> {
        let Some(import) = self.downloads.finish_import(&imported) else { return Ok(()) };
        let mut connected_bytes = 0;
        for charge in
            import.charges.iter().filter(|charge| imported.connected.contains(&charge.block))
        {
            connected_bytes += charge.cost;
            self.peers
                .entry(charge.sender)
                .and_modify(|peer| peer.channel.allowance.refund(charge.cost));
        }
        if let Some(peer) = self.peers.get_mut(&import.peer) {
            peer.sync.prune(chain)?;
            // Give up only if the first block was refused, and the peer has not moved to another
            // chain meanwhile. A later block gets another try at the start of the next import,
            // where the chain may accept it together with its child.
            if let Some((Err(refusal), first)) =
                imported.results.first().zip(import.charges.first())
                && !matches!(refusal, Refusal::Invalid(_))
                && peer.sync.pending.front().is_some_and(|entry| entry.id == first.block)
            {
                tracing::debug!(%refusal, "a peer's block will be fetched again later");
                peer.sync.abandon(chain, now);
            }
            if imported.has_moved_tip {
                peer.credit_delivery(chain, connected_bytes, now);
            }
        }
        self.progress
            .record(imported.results.iter().take_while(|result| result.is_ok()).count(), now);
        self.block_sources.record(import.peer, imported.suspect, imported.invalid_count);
        self.downloads.retain_held(|sender, block| {
            self.peers.get(&sender).is_some_and(|peer| peer.sync.wants(block))
        });
        Ok(())
    }

    fn finish_submission(&mut self, submitted: Submitted) -> Result<(), StorageError> {
        let key = submitted.source.peer;
        self.submitting.remove(&key);
        self.requested.remove(&submitted.source.requested);
        if self.peers.contains_key(&key) {
            return self.with_peer(key, |_, peer| {
                peer.relay.on_submitted(&mut peer.channel, &submitted);
                Ok(relay::fault_in(submitted).map_or(Ok(()), Err)?)
            });
        }
        // Disconnecting before the mempool has judged its items does not save a peer from a ban.
        if let Some(fault @ Fault::InvalidItem(_)) = relay::fault_in(submitted) {
            self.actions.push(Action::Ban(key, fault));
        }
        Ok(())
    }
}
