//! Sending an honest side's transactions to its own node, at the fees that the real code names.

use std::time::Duration;

use bitcoin::{FeeRate, OutPoint};

use super::ledger::{Fee, Output};
use super::party::Party;
use super::world::World;
use crate::machine::Purpose;
use crate::machine::fees::{self, Conditions, FeeLimits, Moment, PulsarSpend};
use crate::model::guard::Guard;
use crate::model::{Kind, lock_id};
use crate::terms::{Chain, Role};

pub const LIMITS: FeeLimits =
    FeeLimits { floor: FeeRate::from_sat_per_vb_u32(2), cap: FeeRate::from_sat_per_vb_u32(1_000) };
/// A bridge that offers a transaction before every block has not been away, and one that skips a
/// block has.
const BLOCK_TIME: Duration = Duration::from_secs(300);

pub fn size(chain: Chain, kind: Kind) -> u64 {
    match (chain, kind) {
        (Chain::Bitcoin, Kind::Lock) => 154,
        (Chain::Bitcoin, Kind::Revoke) => 111,
        (Chain::Bitcoin, _) => fees::SPEND_VBYTES,
        (Chain::Pulsar, Kind::Lock) => fees::PULSAR_LOCK_BYTES,
        (Chain::Pulsar, _) => fees::PULSAR_SPEND_BYTES,
    }
}

fn purpose(kind: Kind) -> Purpose {
    match kind {
        Kind::Lock => Purpose::Fund,
        Kind::Revoke => Purpose::Revoke,
        Kind::Claim => Purpose::Claim,
        Kind::Refund => Purpose::Refund,
    }
}

impl World {
    /// What a node recommends for each byte. It is enough for the next block, and no more.
    pub fn estimate(&self, chain: Chain) -> u64 {
        self.ledger(chain).going_rate + 1
    }

    pub fn send(&mut self, role: Role, chain: Chain, index: usize, kind: Kind) {
        let (estimate, can_save, tip) = (self.estimate(chain), self.can_save(), self.tip());
        let height = self.height_seen(self.parties[role as usize].as_ref().unwrap(), chain);
        let party = self.parties[role as usize].as_mut().unwrap();
        let output = &mut self.ledgers[chain as usize].outputs[index];
        let size = size(chain, kind);
        let (paid, starts_wait) = if chain == Chain::Bitcoin {
            let (time, at_tip) = (BLOCK_TIME * tip, height == tip);
            let now = Moment {
                height,
                asked_at: time,
                read_at: time,
                at_tip,
                expects_blocks: !at_tip,
                behind_node: false,
            };
            let mut paid = bitcoin_fee(party, now, estimate, (index, output), kind);
            if self.setup.without == Some(Guard::Escalation) {
                paid = paid.min(Some(fees::fee_of(LIMITS.cap, size)));
            }
            (paid, party.bidder.offered(purpose(kind), now))
        } else {
            (pulsar_fee(party, height, estimate, output, kind), true)
        };
        if starts_wait {
            party.record.waiting_since.entry(purpose(kind)).or_insert(height.into());
            party.save(can_save);
        }
        let Some(paid) = paid else { return };
        output.submit(role as usize, kind, Fee { paid, size });
        let is_wasteful = paid > output.amount / 2;
        self.forbid(is_wasteful, "pays over half of a lock in fees");
    }
}

/// `None` leaves what is in the node's mempool.
fn bitcoin_fee(
    party: &mut Party,
    now: Moment,
    estimate: u64,
    (index, output): (usize, &Output),
    kind: Kind,
) -> Option<u64> {
    let rate = FeeRate::from_sat_per_kwu(250 * estimate).clamp(LIMITS.floor, LIMITS.cap);
    let conditions = Conditions { record: &party.record, now, rate, limits: LIMITS };
    let (node, size) = (party.record.swap.role as usize, size(Chain::Bitcoin, kind));
    let required = output.required(node, kind, size);
    let (rate, most) = match kind {
        Kind::Lock => (conditions.lock_rate(), fees::max_first_fee(output.amount)),
        Kind::Revoke => {
            let input = (OutPoint::null(), output.amount);
            let (rate, most, bid) = party.bidder.revocation(&conditions, input, size);
            party.bidder.placed(bid);
            (rate, most.to_sat())
        }
        Kind::Claim | Kind::Refund => {
            let paid = output.tx(kind).pools[node].map(|fee| fee.paid);
            let lock = (lock_id(index).into(), output.amount);
            let bid = party.bidder.bid(&conditions, purpose(kind), lock, paid.unwrap_or(0));
            party.bidder.placed(bid);
            return bid.against(required, paid);
        }
    };
    // The wallet remembers what it last signed, and outbids that even if its node has dropped it.
    let (wanted, last) = (fees::fee_of(rate, size), output.tx(kind).sent.map(|fee| fee.paid));
    let replaced = last.or(output.tx(Kind::Lock).sent.map(|fee| fee.paid));
    let fee = wanted.max(required).max(replaced.map_or(0, |paid| paid + size));
    last.filter(|&paid| paid >= wanted || fee > most).or(Some(fee.min(most)))
}

fn pulsar_fee(
    party: &Party,
    height: u32,
    estimate: u64,
    output: &Output,
    kind: Kind,
) -> Option<u64> {
    let (record, size) = (&party.record, size(Chain::Pulsar, kind));
    if kind == Kind::Lock {
        let first = fees::pulsar_lock_rate(estimate) * size;
        return Some(output.tx(kind).sent.map_or(first, |fee| fee.paid));
    }
    let (node, since) = (record.swap.role as usize, record.waiting_since.get(&purpose(kind)));
    let is_ours = output.tx(kind).pools[node].is_some();
    let spend = PulsarSpend {
        atoms: output.amount,
        waited: since.map_or(0, |&first| u64::from(height).saturating_sub(first)),
        estimate: estimate * size,
        increment: size,
        rival: output.displaced(node, kind).map(|paid| (paid, is_ours)),
    };
    spend.fee(&record.swap.terms.offer)
}
