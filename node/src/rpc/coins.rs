//! Transactions, outputs and the mempool.

use std::collections::HashSet;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    OutPoint, Output, StorageError, Transaction, TxId, Violation, decode, encode,
};
use pulsar_proto::{decode_field, v1};
use tonic::{Code, Status};

use super::error::{RpcError, not_found_in};
use super::request::{owners, page_size, page_start};
use crate::handle::{NodeHandle, Priority};
use crate::mempool::{DUST, Entry, Refusal};
use crate::state::{NodeState, NodeView};
use crate::store::Owner;

/// The most transactions in one call.
const MAX_BATCH: usize = 10_000;
/// The most outputs that are read for one page. Most of a long history can be spent, and a request
/// for unspent outputs would otherwise read it all.
const MAX_SCAN: usize = 20_000;

pub(super) fn transaction(view: &NodeView, txid: TxId) -> Result<v1::TransactionRecord, RpcError> {
    let describe = |tx| Some(v1::Transaction::new(view.chain.network(), tx));
    if let Some(entry) = view.mempool.get(txid) {
        return Ok(v1::TransactionRecord { transaction: describe(&entry.tx), block: None });
    }
    let found = view.chain.store().transaction(txid)?;
    let (tx, place) =
        found.ok_or_else(|| not_found_in(&view.chain, format_args!("transaction {txid}")))?;
    let block = view.chain.active_at(place.height)?.map(|entry| (&entry).into());
    Ok(v1::TransactionRecord { transaction: describe(&tx), block })
}

pub(super) fn output(view: &NodeView, outpoint: OutPoint) -> Result<v1::OutputRecord, RpcError> {
    let OutPoint { txid, index } = outpoint;
    let found = match view.mempool.get(txid) {
        Some(entry) => {
            entry.tx.body.outputs.get(index as usize).map(|output| (output.clone(), None))
        }
        None => view.chain.store().output(outpoint)?.map(|(output, height)| (output, Some(height))),
    };
    let (output, height) =
        found.ok_or_else(|| not_found_in(&view.chain, format_args!("output {txid}:{index}")))?;
    Ok(record(view, outpoint, &output, height)?)
}

/// The page token of a listing of outputs: where the next page starts.
#[derive(BorshSerialize, BorshDeserialize)]
enum Position {
    /// At this address of the request, and this row of the index.
    Chain(usize, Vec<u8>),
    /// At this arrival in the mempool, and this output of it.
    Mempool(u64, u32),
}

pub(super) fn list_outputs(
    view: &NodeView,
    request: &v1::ListOutputsRequest,
) -> Result<v1::ListOutputsResponse, RpcError> {
    let mut owners = owners(view.chain.network(), &request.addresses)?;
    if !request.raw_htlc.is_empty() {
        owners.push(Owner::of_htlc(&decode_field("raw_htlc", &request.raw_htlc)?));
    }
    let (tip, limit) = (view.chain.tip(), page_size(request.limit));
    let page = |outputs, next: Option<Position>| v1::ListOutputsResponse {
        outputs,
        next_page: next.map(|position| encode(&position)).unwrap_or_default(),
        tip: tip.id.to_string(),
        height: tip.height,
        history_from: view.chain.history_from(),
    };
    let (first_owner, mut cursor, pending_from) = match page_start(&request.page)? {
        None => (0, Vec::new(), (0, 0)),
        Some(Position::Chain(place, cursor)) => (place, cursor, (0, 0)),
        Some(Position::Mempool(sequence, index)) => (owners.len(), Vec::new(), (sequence, index)),
    };

    let (mut outputs, mut scanned) = (Vec::new(), 0);
    for (place, &owner) in owners.iter().enumerate().skip(first_owner) {
        for received in view.chain.store().received(owner, &std::mem::take(&mut cursor))? {
            let received = received?;
            if outputs.len() == limit || scanned == MAX_SCAN {
                return Ok(page(outputs, Some(Position::Chain(place, received.cursor))));
            }
            scanned += 1;
            if !request.unspent_only || view.chain.state().output(received.outpoint)?.is_some() {
                outputs.push(record(
                    view,
                    received.outpoint,
                    &received.output,
                    Some(received.height),
                )?);
            }
        }
    }

    let owners: HashSet<Owner> = owners.into_iter().collect();
    for Entry { txid, tx, sequence, .. } in view.mempool.arrivals_from(pending_from.0) {
        for (index, output) in (0..).zip(&tx.body.outputs) {
            if (*sequence, index) < pending_from
                || !Owner::all_of(output).any(|o| owners.contains(&o))
            {
                continue;
            }
            if outputs.len() == limit {
                return Ok(page(outputs, Some(Position::Mempool(*sequence, index))));
            }
            outputs.push(record(view, OutPoint { txid: *txid, index }, output, None)?);
        }
    }
    Ok(page(outputs, None))
}

fn record(
    view: &NodeView,
    outpoint: OutPoint,
    output: &Output,
    height: Option<u64>,
) -> Result<v1::OutputRecord, StorageError> {
    let confirmed = view.chain.store().spend(outpoint)?.map(|(txid, height)| (txid, Some(height)));
    let spend = confirmed.or_else(|| Some((view.mempool.spender(outpoint)?, None)));
    Ok(v1::OutputRecord {
        output: Some(v1::Output::new(view.chain.network(), outpoint, output)),
        height,
        spend: spend.map(|(txid, height)| v1::Spend { txid: txid.to_string(), height }),
    })
}

pub(super) async fn submit(
    node: &NodeHandle,
    raw: Vec<Vec<u8>>,
) -> Result<Vec<v1::SubmitResult>, Status> {
    if raw.len() > MAX_BATCH {
        return Err(Status::invalid_argument(format!(
            "submit at most {MAX_BATCH} transactions at once"
        )));
    }
    let (mut results, mut transactions) = (Vec::new(), Vec::new());
    for bytes in raw {
        results.push(match decode::<Transaction>(&bytes) {
            Ok(tx) => {
                let txid = tx.id().to_string();
                transactions.push(tx);
                v1::SubmitResult { txid, ..Default::default() }
            }
            Err(error) => v1::SubmitResult {
                txid: String::new(),
                code: Code::InvalidArgument.into(),
                error: error.to_string(),
            },
        });
    }
    let submit =
        move |node: &mut NodeState, _| Ok((node.submit(transactions)?, node.chain.history_from()));
    let (outcomes, history_from) = node.write(Priority::Normal, submit).await?;
    for (result, outcome) in results.iter_mut().filter(|result| result.code == 0).zip(outcomes) {
        let Err(refusal) = outcome else { continue };
        let code = match refusal {
            Refusal::Invalid(_) => Code::InvalidArgument,
            Refusal::NotNow(_) => Code::FailedPrecondition,
            Refusal::Policy(_) => Code::ResourceExhausted,
            Refusal::Storage(_) => Code::Unavailable,
        };
        (result.code, result.error) = (code.into(), refusal.to_string());
        if history_from > 1 && matches!(refusal, Refusal::NotNow(Violation::MissingInput(_))) {
            result.error +=
                &format!("; if it was confirmed below block {history_from}, that is pruned");
        }
    }
    Ok(results)
}

pub(super) fn estimate_fee(view: &NodeView, blocks: u32) -> Result<v1::FeeEstimate, RpcError> {
    Ok(v1::FeeEstimate {
        atoms_per_byte: view.mempool.estimate(view.chain.state(), blocks)?,
        minimum_atoms_per_byte: view.mempool.minimum_rate(),
        dust_atoms: DUST.0,
    })
}

pub(super) fn list_mempool(
    view: &NodeView,
    request: &v1::ListMempoolRequest,
) -> Result<v1::ListMempoolResponse, RpcError> {
    let mut entries = view.mempool.iter_from(page_start(&request.page)?.unwrap_or(TxId::ZERO));
    let describe = |entry: &Entry| v1::MempoolEntry {
        txid: entry.txid.to_string(),
        size: entry.size as u32,
        fee_atoms: entry.fee.0,
    };
    let transactions = entries.by_ref().take(page_size(request.limit)).map(describe).collect();
    let next_page = entries.next().map(|entry| encode(&entry.txid)).unwrap_or_default();
    Ok(v1::ListMempoolResponse { transactions, next_page })
}
