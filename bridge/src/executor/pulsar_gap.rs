//! Following a Pulsar lock that was spent in blocks which the node has pruned. The swap's record and
//! the unspent outputs stand in for them.

use pulsar_consensus::OutPoint;

use super::leg::Reading;
use crate::chains::Error;
use crate::chains::node::Node;
use crate::machine::pruned::remembered_spend;
use crate::machine::{Depth, Funding, LockOutput, Record};

/// Whether any block below `history_from` is young enough to hold a spend of this swap's lock.
pub async fn has_gap(node: &Node, record: &Record, history_from: u64) -> Result<bool, Error> {
    if history_from <= 1 {
        return Ok(false);
    }
    let lag = node.network.parameters().reference_confirmations;
    Ok(node.referenced_at(history_from - 1).await?.saturating_add(lag) >= record.first_height)
}

/// Adds the lock to a reading that lacks it, if we know how it was spent.
pub async fn fill_gap(
    node: &Node,
    record: &Record,
    history_from: u64,
    reading: &mut Reading,
) -> Result<(), Error> {
    reading.gap_advice = Some(format!(
        "the node has pruned the Pulsar blocks below {history_from}, which may show that the coins \
         were claimed or refunded; run the bridge once beside a node that keeps every block"
    ));
    // After a switch to another history, a payment that we once saw spent can be unpaid again.
    if reading.leg.funding.is_some_and(|funding| funding != Funding::Mined) {
        return Ok(());
    }
    let seen = record.pulsar_spend.as_ref();
    let confirmed = match seen.filter(|spend| !spend.is_deep).and_then(|s| s.txid.parse().ok()) {
        Some(txid) => node.output_if_any(OutPoint { txid, index: 0 }).await?,
        None => None,
    };
    let confirmed = confirmed.is_some_and(|output| output.height.is_some());
    if let Some(path) = remembered_spend(&record.swap, seen, confirmed) {
        let (amount, depth) = (record.swap.terms.offer.atoms, Depth::Blocks(u32::MAX));
        let (lock_txid, spend_txid) = match seen {
            Some(spend) => (Some(spend.lock_txid.clone()), Some(spend.txid.clone())),
            None => (record.pulsar.lock_txid.clone(), record.pulsar.spend_txid.clone()),
        };
        let lock = LockOutput { amount, depth, spend: Some((path, depth)) };
        reading.add(lock, lock_txid.unwrap_or_default(), spend_txid);
    }
    Ok(())
}
