//! Reading a swap's Pulsar leg. Only outputs whose conditions are the agreed ones, byte for byte,
//! count as locks.

use std::collections::BTreeSet;

use pulsar_consensus::{OutPoint, Output, Transaction, TxId, encode};
use pulsar_proto::{required_field, v1};
use pulsar_wallet::{PartlySignedTransaction, TxStatus};
use tokio::time::timeout;

use super::leg::Round;
use super::pulsar_gap::{Gap, fill_gap};
use super::reading::Reading;
use crate::chains::Error;
use crate::chains::coin_wallet::pulsar_lock;
use crate::chains::node::{Node, PulsarView, path_in, with_timeout};
use crate::machine::fees::{PULSAR_SPEND_BYTES, max_first_fee};
use crate::machine::shortlist::{Candidate, is_worth_refunding, shortlist};
use crate::machine::{Approval, Depth, Funding, Leg, LockOutput, Record, State, Transfer};
use crate::poller::OPTIONAL_WAIT;
use crate::terms::{Chain, Role};

/// How many outputs one look-up asks the node for.
const LISTED: u32 = 64;

#[derive(Default)]
pub struct PulsarReader {
    /// The place and the amount of each lock of the last reading.
    pub locks: Vec<(OutPoint, u64)>,
    /// The height of the tip at that reading.
    pub height: u64,
    /// Our payment as the wallet's journal has it, once that has been asked.
    pub payment: Option<Option<PartlySignedTransaction>>,
}

impl PulsarReader {
    pub async fn read(&mut self, round: Round<'_>) -> Result<Reading, Error> {
        let view = round.chains.node.view_since(round.asked).await?;
        // The limit spares the node a burst, but slow readings of other swaps must not stop ours.
        let _permit = timeout(OPTIONAL_WAIT, round.chains.node.readers.acquire()).await;
        with_timeout(self.read_leg(round, view)).await
    }

    async fn read_leg(&mut self, round: Round<'_>, view: PulsarView) -> Result<Reading, Error> {
        let (node, swap) = (&round.chains.node, &round.record.swap);
        let offer = &swap.terms.offer;
        let settled = settled_height(node, &view, swap.safety.bitcoin_depth).await?;
        let depth = |height: Option<u64>| {
            let blocks = |at| (settled + 1).saturating_sub(at).try_into().unwrap_or(u32::MAX);
            height.map_or(Depth::Mempool, |at| Depth::Blocks(blocks(at)))
        };
        let refundable = match (view.height + 1).checked_sub(offer.grace.into()) {
            Some(back) if view.referenced >= offer.pulsar_refund_height => {
                node.referenced_at(back).await? >= offer.pulsar_refund_height
            }
            _ => false,
        };
        // Whether Core agrees with the node is checked at the step, when Core has been read too.
        let current = view.obstacle(true).is_none();
        let (takes_releases, next_at) = (view.takes_releases, view.referenced);
        let leg = Leg { refundable, takes_releases, next_at, current, ..Leg::default() };
        let mut reading = Reading::new(leg, view.bitcoin_tip, view.read_at);
        (self.height, self.locks) = (view.height, Vec::new());

        // The chain shows our lock without the journal. Only signing a first payment needs it.
        let payment = self.payment(round).await.unwrap_or_else(|error| {
            reading.leg.current &= !swap.may_fund;
            reading.leg.may_have_signed = true;
            reading.problem = Some(error.to_string());
            None
        });
        let Locks { outputs, tip, history_from } =
            find_locks(node, round.record, payment.as_ref().map(|signed| signed.id())).await?;
        // If a block came meanwhile, the depths are of another chain and nothing may rest on them.
        reading.leg.current &= tip == view.tip;
        let is_ours = swap.role.pays_on() == Chain::Pulsar;
        for (outpoint, amount, found) in outputs {
            let mut lock = LockOutput::new(outpoint.into(), amount, depth(found.height));
            if let Some(by) = &found.spend {
                let spend = node.transaction(&by.txid).await?;
                lock.spend = Some((path_in(&spend, outpoint), depth(by.height)));
                reading.count_spend(&lock, is_ours, fee_of(&spend, amount));
            }
            if let Some(height) =
                found.height.filter(|_| !is_ours && swap.approval != Approval::Given)
            {
                lock.paid_at = Some(node.referenced_at(height).await?);
            }
            reading.add(lock, found.spend.map(|by| by.txid));
            self.locks.push((outpoint, amount));
        }
        let gap = match reading.leg.principal(offer.atoms) {
            None => Gap::find(node, &view, round.record, history_from).await?,
            Some(_) => None,
        };
        reading.leg.has_gap = gap.is_some();
        if !is_ours && swap.holds_secret() && !reading.leg.locks.is_empty() {
            let fee = node.fees().await?.atoms_per_byte.saturating_mul(PULSAR_SPEND_BYTES);
            reading.leg.fees_too_high = fee > max_first_fee(offer.atoms);
            reading.problem = reading
                .leg
                .fees_too_high
                .then(|| "Pulsar's fees are too high to claim safely".into());
        }
        if let Some(payment) = payment {
            read_funding(round, &payment, gap, depth, &mut reading).await?;
        }
        if let Some(gap) = gap {
            fill_gap(node, round.record, gap, &mut reading).await?;
        }
        Ok(reading)
    }

    async fn payment(
        &mut self,
        round: Round<'_>,
    ) -> Result<Option<PartlySignedTransaction>, Error> {
        if self.payment.is_none() && round.record.swap.role.pays_on() == Chain::Pulsar {
            let (wallet, lock) = (&round.chains.coin_wallet, agreed_lock(round.record));
            let signed = wallet.call(async move |wallet| wallet.draft_paying(&lock).await).await?;
            self.payment = Some(signed);
        }
        Ok(self.payment.clone().flatten())
    }
}

/// Adds what has become of our payment to a reading that has its locks. `depth` is that of a block.
async fn read_funding(
    Round { chains, record, .. }: Round<'_>,
    payment: &PartlySignedTransaction,
    gap: Option<Gap>,
    depth: impl Fn(Option<u64>) -> Depth,
    reading: &mut Reading,
) -> Result<(), Error> {
    let (txid, has_gap) = (payment.id(), gap.is_some());
    let hides_payment = gap.is_some_and(|gap| gap.hides_payment(record, reading.leg.refundable));
    let status = chains.coin_wallet.call(async move |wallet| wallet.status_if_known(txid).await);
    let mut paid = Some(Transfer::default());
    let funding = match reading.leg.locks.iter().find(|lock| lock.id.txid == txid.0) {
        Some(lock) if lock.depth.is_mined() => Funding::Mined,
        Some(_) => Funding::Pending,
        None => match status.await {
            // A second lock is dangerous until what has displaced it is deep.
            Ok(Some(TxStatus::Conflicted(rival))) if !record.swap.is_initiator() => {
                let output = chains.node.output_if_any(OutPoint { txid: rival, index: 0 }).await?;
                let found = chains.node.transaction(&rival.to_string()).await.ok();
                let revocation = found.filter(|rival| rival.body.inputs == payment.body.inputs);
                paid = revocation
                    .map(|tx| Transfer { amount: 0, fee: fee_of(&tx, spent_by(payment)) });
                match output.map(|output| depth(output.height)) {
                    Some(Depth::Blocks(blocks)) => Funding::Displaced(blocks),
                    Some(Depth::Mempool) => Funding::Pending,
                    None => Funding::Displaced(u32::MAX),
                }
            }
            Ok(Some(TxStatus::Conflicted(_))) => Funding::Displaced(u32::MAX),
            // What displaced it has been pruned since.
            Ok(None) if record.swap.state == State::Cancelled => {
                paid = None;
                Funding::Displaced(u32::MAX)
            }
            Ok(None) if hides_payment => Funding::Mined,
            Ok(Some(TxStatus::Confirmed(_))) if has_gap => Funding::Mined,
            Err(error) if has_gap => return Err(error),
            // It is too young to be in a block that the node lacks.
            Ok(None | Some(TxStatus::Unsent)) => Funding::Unsent,
            status => {
                reading.problem = status.err().map(|error| error.to_string());
                Funding::Pending
            }
        },
    };
    if funding == Funding::Mined {
        let fee = payment.fee().map_or(0, |fee| fee.0);
        paid = Some(Transfer { amount: record.swap.terms.offer.atoms, fee });
    }
    (reading.leg.funding, reading.funding_txid, reading.paid) =
        (Some(funding), Some(txid.to_string()), paid);
    Ok(())
}

/// The fee of a transaction whose inputs hold `atoms`.
pub fn fee_of(spend: &Transaction, atoms: u64) -> u64 {
    spend.body.outputs.iter().map(|output| output.value.0).fold(atoms, u64::saturating_sub)
}

/// The atoms that the inputs of our payment hold.
pub fn spent_by(payment: &PartlySignedTransaction) -> u64 {
    payment.spent.iter().map(|output| output.value.0).fold(0, u64::saturating_add)
}

/// The highest block whose Bitcoin reference has `depth` confirmations (section 9).
async fn settled_height(node: &Node, view: &PulsarView, depth: u32) -> Result<u64, Error> {
    let newest = (view.bitcoin_tip.height + 1).saturating_sub(depth);
    if view.referenced <= newest {
        return Ok(view.height);
    }
    let (mut settled, mut shallow) = (0, view.height);
    while settled + 1 < shallow {
        let middle = settled.midpoint(shallow);
        if node.referenced_at(middle).await? <= newest {
            settled = middle;
        } else {
            shallow = middle;
        }
    }
    Ok(settled)
}

/// The locks that matter.
struct Locks {
    /// Each with its amount.
    outputs: Vec<(OutPoint, u64, v1::OutputRecord)>,
    /// The tip that they were read at.
    tip: String,
    /// Any that was spent below this height is missing.
    history_from: u64,
}

/// However many outputs the other side makes, this takes at most three short answers from the node.
async fn find_locks(node: &Node, record: &Record, payment: Option<TxId>) -> Result<Locks, Error> {
    let (agreed, is_ours) = (agreed_lock(record), record.swap.role.pays_on() == Chain::Pulsar);
    let exact =
        v1::ListOutputsRequest { raw_htlc: encode(&agreed), limit: LISTED, ..Default::default() };
    let v1::ListOutputsResponse { mut outputs, tip, history_from, .. } =
        node.client().list_outputs(exact).await?.into_inner();
    if is_ours {
        outputs.extend(node.history(record.swap.terms.key(Role::Seller), LISTED).await?);
    }
    if let Some(txid) = payment {
        outputs.extend(node.output_if_any(OutPoint { txid, index: 0 }).await?);
    }
    let (mut candidates, mut listed) = (Vec::new(), BTreeSet::new());
    for found in outputs {
        let (outpoint, output) = required_field("output", found.output.as_ref())?.decode_raw()?;
        let amount = output.value.0;
        let is_lock = output.lock == agreed.lock && is_worth_refunding(Chain::Pulsar, amount);
        if is_lock && listed.insert(outpoint) {
            candidates.push(Candidate {
                amount,
                open: found.spend.as_ref().is_none_or(|spend| spend.height.is_none()),
                relied_on: Some(outpoint.txid) == payment
                    || Some(outpoint.into()) == record.swap.traded,
                output: (outpoint, amount, found),
            });
        }
    }
    Ok(Locks { outputs: shortlist(candidates, agreed.value.0, is_ours), tip, history_from })
}

pub fn agreed_lock(record: &Record) -> Output {
    pulsar_lock(&record.swap.terms, record.swap.terms.offer.atoms)
}
