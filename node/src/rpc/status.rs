//! The node's status, its checkpoints and its audit.

use pulsar_consensus::{Audit, Network, StorageError, encode};
use pulsar_proto::v1;

use super::{Failure, page_size, page_start};
use crate::chain::{Chain, Feed, Resolved, Standing};
use crate::core::Core;
use crate::notices;
use crate::producer::{Moment, Producer};
use crate::store::{Store, Table};

/// Everything but what the peer layer reports.
pub(super) fn status(
    core: &Core,
    producer: &Producer,
    moment: Moment,
) -> Result<v1::NodeStatus, StorageError> {
    let chain = &core.chain;
    let (network, tip) = (chain.network(), chain.state().tip()?);
    let epoch = network.parameters().epoch_of(tip.link.next_height());
    let useful = chain.checkpoints().rev().filter(|Resolved { posted, link, active, .. }| {
        *active && link.is_some_and(|link| posted.stamp.vouches_for(&link))
    });
    let last_checkpoint = useful.max_by_key(|resolved| resolved.posted.stamp.checkpoint.height);
    let waiting =
        chain.side_blocks().into_iter().filter(|(_, standing)| *standing == Standing::Waiting);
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
        mempool_transactions: core.mempool.len() as u32,
        mempool_bytes: core.mempool.bytes() as u64,
        alarms: notices::alarms(chain),
        warnings: notices::warnings(chain, producer, moment)?,
        last_checkpoint: last_checkpoint.map(describe),
        unresolved_checkpoints: chain.unresolved_checkpoints().count() as u32,
        waiting_blocks: waiting.count() as u32,
        version: env!("CARGO_PKG_VERSION").into(),
        peers: 0,
        sync: None,
    })
}

pub(super) fn list_checkpoints(
    chain: &Chain,
    request: &v1::ListCheckpointsRequest,
) -> Result<v1::ListCheckpointsResponse, Failure> {
    let end: usize = page_start(&request.page)?.unwrap_or(usize::MAX);
    let mut newest_first = chain.checkpoints().enumerate().take(end).rev();
    let page = newest_first.by_ref().take(page_size(request.limit));
    let checkpoints = page.map(|(_, resolved)| describe(resolved)).collect();
    let next_page = newest_first.next().map(|(index, _)| encode(&(index + 1))).unwrap_or_default();
    Ok(v1::ListCheckpointsResponse { checkpoints, next_page })
}

fn describe(Resolved { posted, link, active, counts }: Resolved) -> v1::Checkpoint {
    v1::Checkpoint {
        txid: posted.txid.to_string(),
        height: posted.stamp.checkpoint.height,
        block: posted.stamp.checkpoint.block.to_string(),
        bitcoin: Some(posted.block.into()),
        bitcoin_time: posted.stamp.bitcoin_time,
        counts,
        active,
        slot: link.map(|link| link.slot),
    }
}

/// It needs no lock, as one scan sees one state.
pub(super) fn audit(network: &Network, store: &Store) -> Result<v1::AuditReport, StorageError> {
    let audit = Audit::of(network, store.scan(Table::State, &[], &[])?)?;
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
