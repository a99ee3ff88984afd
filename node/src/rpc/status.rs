//! The node's status, its checkpoints and its audit.

use pulsar_consensus::{Audit, BlockId, KNOWN_RULES, Network, StorageError, encode};
use pulsar_proto::v1;

use super::error::RpcError;
use super::request::{page_size, page_start};
use crate::chain::{ChainView, Feed, ResolvedCheckpoint};
use crate::notices;
use crate::producer::{Moment, Producer};
use crate::state::NodeView;
use crate::store::Table;

/// The node's status, except for the fields that the peer layer reports.
pub(super) fn status(
    view: &NodeView,
    producer: &Producer,
    moment: Moment,
    peer_tips: &[BlockId],
) -> Result<v1::NodeStatus, StorageError> {
    let chain = &view.chain;
    let (network, tip) = (chain.network(), chain.state().tip()?);
    let epoch = network.parameters().epoch_of(tip.link.next_height());
    Ok(v1::NodeStatus {
        network: network.file().name.clone(),
        genesis_id: network.genesis_id().to_string(),
        tip: Some((&tip.link).into()),
        final_height: chain.final_height(),
        firm_height: chain.firm_height(),
        epoch,
        effective_atoms: chain.state().snapshot(epoch)?.map_or(0, |snapshot| snapshot.effective.0),
        threshold: tip.threshold.to_string(),
        time: moment.slot,
        bitcoin: chain.bitcoin().tip().map(Into::into),
        bitcoin_synced: chain.bitcoin().feed == Feed::Synced,
        mempool_transactions: view.mempool.len() as u32,
        mempool_bytes: view.mempool.bytes() as u64,
        alarms: notices::alarms(chain),
        warnings: notices::warnings(chain, producer, moment)?,
        last_checkpoint: chain.active_checkpoints().next().map(describe),
        unresolved_checkpoints: chain.unresolved_checkpoints().count() as u32,
        waiting_blocks: chain.waiting_blocks().count() as u32,
        version: env!("CARGO_PKG_VERSION").into(),
        edition: network.rules_at(tip.link.next_height()).edition.into(),
        history_from: chain.history_from(),
        bitcoin_blocks_from_peers: chain.bitcoin().unread().len() as u32,
        known_edition: KNOWN_RULES.into(),
        upgrades: upgrades(network),
        may_lack_chain: may_have_yet_to_join(view, peer_tips)?,
        peers: 0,
        sync: None,
        join: None,
    })
}

fn upgrades(network: &Network) -> Vec<v1::ScheduledUpgrade> {
    let upgrades = network.file().upgrades.iter().map(|upgrade| v1::ScheduledUpgrade {
        height: upgrade.height,
        rules: upgrade.rules.into(),
        block_size: upgrade.block_size,
        threshold_ceiling: network.ceiling_at(upgrade.height).to_string(),
    });
    upgrades.collect()
}

/// A new node cannot tell a young network from an old one until it has some peer's tip. Genesis
/// does not count: it also stands for a peer that has yet to speak, or is new itself.
fn may_have_yet_to_join(view: &NodeView, peer_tips: &[BlockId]) -> Result<bool, StorageError> {
    if !view.join.is_new {
        return Ok(false);
    }
    for &tip in peer_tips {
        if view.chain.find_valid(tip)?.is_some_and(|entry| entry.height > 0) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn list_checkpoints(
    chain: &ChainView,
    request: &v1::ListCheckpointsRequest,
) -> Result<v1::ListCheckpointsResponse, RpcError> {
    let end: usize = page_start(&request.page)?.unwrap_or(usize::MAX);
    let mut newest_first = chain.checkpoints().enumerate().take(end).rev();
    let page = newest_first.by_ref().take(page_size(request.limit));
    let checkpoints = page.map(|(_, resolved)| describe(resolved)).collect();
    let next_page = newest_first.next().map(|(index, _)| encode(&(index + 1))).unwrap_or_default();
    Ok(v1::ListCheckpointsResponse { checkpoints, next_page })
}

fn describe(
    ResolvedCheckpoint { posted, entry, active, counts }: ResolvedCheckpoint,
) -> v1::Checkpoint {
    v1::Checkpoint {
        txid: posted.txid.to_string(),
        height: posted.confirmed.checkpoint.height,
        block: posted.confirmed.checkpoint.block.to_string(),
        bitcoin: Some(posted.block.into()),
        bitcoin_time: posted.confirmed.bitcoin_time,
        counts,
        active,
        slot: entry.map(|entry| entry.slot),
    }
}

pub(super) fn audit(chain: &ChainView) -> Result<v1::AuditReport, StorageError> {
    let audit = Audit::of(chain.network(), chain.store().scan(Table::State, &[], &[])?)?;
    Ok(v1::AuditReport {
        height: audit.height,
        state_digest: audit.digest.to_string(),
        supply_ok: audit.supply_ok(),
        output_atoms: audit.outputs.0,
        stake_atoms: audit.stake.0,
        cooling_atoms: audit.cooling.0,
        undistributed_atoms: audit.undistributed.0,
        burned_atoms: audit.burned.0,
        issued_atoms: audit.issued.0,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SyncMode;
    use crate::chain::tests::history::History;

    #[test]
    fn a_new_node_may_have_yet_to_join_until_it_has_a_peers_tip() {
        let mut history = History::dense(1);
        let (mut node, now) = history.node_state(1_000_000);
        let (genesis, ours) = (history.forge.network.genesis_id(), node.chain.tip().id);
        let ahead = history.grow(1).last().unwrap().id();
        assert!(!may_have_yet_to_join(&node.view(), &[]).unwrap());

        node.configure(false, SyncMode::Snapshot, now).unwrap();
        let beside = |tips: &[BlockId]| may_have_yet_to_join(&node.view(), tips).unwrap();
        assert!(beside(&[]) && beside(&[genesis, ahead]));
        assert!(!beside(&[ahead, ours]));
    }
}
