//! Following a Pulsar lock in blocks that the node has pruned, or may have yet to load. The swap's
//! record and the unspent outputs stand in for them.

use pulsar_consensus::OutPoint;

use super::reading::Reading;
use crate::chains::Error;
use crate::chains::node::{Node, PulsarView};
use crate::machine::pruned::remembered_spend;
use crate::machine::{Depth, Funding, LockOutput, Record};
use crate::terms::{Chain, LockId};

/// Why a node that shows no lock may be wrong.
#[derive(Clone, Copy)]
pub enum Gap {
    /// It has pruned the blocks below this height, and some are young enough to hold the spend.
    Pruned(u64),
    /// It may have yet to join the network's chain.
    Unjoined,
}

impl Gap {
    pub async fn find(
        node: &Node,
        view: &PulsarView,
        record: &Record,
        history_from: u64,
    ) -> Result<Option<Self>, Error> {
        let lag = node.network.parameters().reference_confirmations;
        if history_from > 1
            && node.referenced_at(history_from - 1).await?.saturating_add(lag)
                >= record.first_height
        {
            return Ok(Some(Self::Pruned(history_from)));
        }
        Ok(view.may_lack_chain.then_some(Self::Unjoined))
    }

    /// Whether our payment counts as mined in the gap, if the wallet cannot say. A young network
    /// looks unjoined too, so there a lock that we never saw in a block is sent until it times out.
    pub fn hides_payment(self, record: &Record, is_refundable: bool) -> bool {
        let was_mined = record.pulsar.lock_confirmations > 0 || record.pulsar_spend.is_some();
        matches!(self, Self::Pruned(_)) || was_mined || is_refundable
    }

    fn advice(self) -> String {
        match self {
            Self::Pruned(history_from) => format!(
                "the node has pruned the Pulsar blocks below {history_from}, which may show that the \
                 coins were claimed or refunded; run the bridge once beside a node that keeps every \
                 block"
            ),
            Self::Unjoined => "the node may be still joining the network, and does not show the \
                coins; `pulsar node status` shows its peers and its progress"
                .into(),
        }
    }
}

/// Adds the lock to a reading that lacks it, if we know how it was spent.
pub async fn fill_gap(
    node: &Node,
    record: &Record,
    gap: Gap,
    reading: &mut Reading,
) -> Result<(), Error> {
    reading.gap_advice = Some(gap.advice());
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
        let index = record.pulsar.lock_output.map_or(0, |(index, _)| index);
        let id = lock_txid.and_then(|txid| LockId::new(&txid, index).ok()).unwrap_or_default();
        let lock = LockOutput { spend: Some((path, depth)), ..LockOutput::new(id, amount, depth) };
        reading.add(lock, spend_txid);
        // Its fee is pruned with it.
        reading.count_spend(&lock, record.swap.role.pays_on() == Chain::Pulsar, 0);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::Swap;
    use crate::terms::Role;
    use crate::terms::tests::{SAFETY, terms};

    #[test]
    fn beside_an_unjoined_node_only_a_fresh_lock_counts_as_unsent() {
        let mut record = Record::new(Swap::new(terms(), Role::Seller, SAFETY), None, 990, 0);
        assert!(!Gap::Unjoined.hides_payment(&record, false));
        assert!(Gap::Unjoined.hides_payment(&record, true));
        assert!(Gap::Pruned(9).hides_payment(&record, false));
        record.pulsar.lock_confirmations = 1;
        assert!(Gap::Unjoined.hides_payment(&record, false));
    }
}
