//! What the `pulsar swap` commands answer about swaps that have started.

use pulsar_proto::v1::{Swap, SwapDeadline, SwapEvent, SwapFlow, SwapLeg};
use serde::Serialize;

use super::payment::PaymentRequest;
use super::progress::{legs, progress};
use super::words::{flow, side, state};
use crate::report::{Answer, Wide, layout};

/// The answer of a command that names only what it made.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Outcome {
    Started { id: String },
    Exported { file: String },
}

#[derive(Serialize)]
pub struct Details {
    id: String,
    state: String,
    step: String,
    side: &'static str,
    maker: bool,
    start_time: u64,
    hash: String,
    payout_address: Option<String>,
    bitcoin: Leg,
    pulsar: Leg,
    problem: Option<String>,
    flow: &'static str,
    external: bool,
    payment_uri: Option<String>,
    pay_by: Option<u32>,
    refund_address: Option<String>,
    maker_fee_sats: Wide,
    maker_address: Option<String>,
    called_off: Option<String>,
    released: bool,
    strays: Vec<Stray>,
    timeline: Vec<Event>,
    deadlines: Vec<Deadline>,
    #[serde(skip)]
    payment: Option<PaymentRequest>,
}

/// A swap's lock on one chain, and the transaction that spends it.
#[derive(Serialize)]
struct Leg {
    #[serde(flatten)]
    terms: LegTerms,
    refund_height: u32,
    confirmations_needed: u32,
    lock_txid: Option<String>,
    lock_confirmations: u32,
    spend_txid: Option<String>,
    spend_confirmations: u32,
}

#[derive(Serialize)]
#[serde(untagged)]
enum LegTerms {
    Bitcoin { sats: Wide, address: String, descriptor: String },
    Pulsar { atoms: Wide, grace: u32 },
}

impl Leg {
    fn new(terms: LegTerms, leg: SwapLeg) -> Self {
        Self {
            terms,
            refund_height: leg.refund_height,
            confirmations_needed: leg.depth,
            lock_txid: leg.lock_txid,
            lock_confirmations: leg.lock_confirmations,
            spend_txid: leg.spend_txid,
            spend_confirmations: leg.spend_confirmations,
        }
    }
}

/// An output that has the conditions of the first lock, and is not traded.
#[derive(Serialize)]
struct Stray {
    txid: String,
    index: u32,
    #[serde(flatten)]
    amount: StrayAmount,
    released: bool,
    spent: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum StrayAmount {
    Sats(Wide),
    Atoms(Wide),
}

#[derive(Serialize)]
struct Event {
    state: String,
    time: u64,
    bitcoin_height: u32,
}

impl From<&SwapEvent> for Event {
    fn from(event: &SwapEvent) -> Self {
        Self { state: state(event.state()), time: event.time, bitcoin_height: event.bitcoin_height }
    }
}

#[derive(Serialize)]
struct Deadline {
    kind: String,
    bitcoin_height: u32,
}

impl From<&SwapDeadline> for Deadline {
    fn from(deadline: &SwapDeadline) -> Self {
        let kind = deadline.kind().as_str_name().trim_start_matches("SWAP_DEADLINE_KIND_");
        Self { kind: kind.to_lowercase(), bitcoin_height: deadline.bitcoin_height }
    }
}

impl From<Swap> for Details {
    fn from(swap: Swap) -> Self {
        let (bitcoin, pulsar) = legs(&swap);
        let (state, step, side) = (state(swap.state()), progress(&swap), side(swap.role()));
        let (flow, payment) = (flow(swap.flow()), PaymentRequest::of(&swap));
        let amount = match swap.flow() {
            SwapFlow::CoinsFirst => StrayAmount::Atoms,
            SwapFlow::PayFirst => StrayAmount::Sats,
        };
        let strays = swap.strays.into_iter().map(|stray| Stray {
            txid: stray.txid,
            index: stray.index,
            amount: amount(Wide(stray.amount)),
            released: stray.released,
            spent: stray.spent,
        });
        let (address, descriptor) = (swap.bitcoin_address, swap.bitcoin_descriptor);
        let (sats, atoms) = (Wide(bitcoin.amount), Wide(pulsar.amount));
        Self {
            id: swap.id,
            state,
            step,
            side,
            maker: swap.maker,
            start_time: swap.created,
            hash: swap.hash,
            payout_address: swap.payout_address,
            bitcoin: Leg::new(LegTerms::Bitcoin { sats, address, descriptor }, bitcoin),
            pulsar: Leg::new(LegTerms::Pulsar { atoms, grace: swap.grace }, pulsar),
            problem: swap.problem,
            flow,
            external: swap.external,
            payment_uri: swap.payment_uri,
            pay_by: swap.pay_by,
            refund_address: swap.refund_address,
            maker_fee_sats: Wide(swap.maker_fee_sats),
            maker_address: swap.maker_address,
            called_off: swap.called_off,
            released: swap.released,
            strays: strays.collect(),
            timeline: swap.timeline.iter().map(Event::from).collect(),
            deadlines: swap.deadlines.iter().map(Deadline::from).collect(),
            payment,
        }
    }
}

impl Answer for Details {
    fn text(&self) -> Option<String> {
        Some(format!("{}\n\n{}", layout(self), self.payment.as_ref()?.instructions()))
    }
}

/// One row of a list of swaps.
#[derive(Serialize)]
pub struct Summary {
    id: String,
    start_time: u64,
    side: &'static str,
    atoms: Wide,
    sats: Wide,
    state: String,
}

pub fn table(swaps: &[Swap]) -> Vec<Summary> {
    let row = |swap: &Swap| {
        let (bitcoin, pulsar) = legs(swap);
        Summary {
            id: swap.id.clone(),
            start_time: swap.created,
            side: side(swap.role()),
            atoms: Wide(pulsar.amount),
            sats: Wide(bitcoin.amount),
            state: state(swap.state()),
        }
    };
    swaps.iter().map(row).collect()
}

impl Answer for Outcome {}
impl Answer for Summary {}

#[cfg(test)]
mod tests {
    use pulsar_proto::v1::{StrayLock, SwapDeadlineKind, SwapState};
    use serde_json::json;

    use super::*;
    use crate::qr::tests::assert_shows_code_of;
    use crate::swap::payment::tests::unpaid;

    #[test]
    fn a_swap_asks_for_its_payment_only_while_that_is_awaited() {
        let text = Details::from(unpaid()).text().unwrap();
        assert_shows_code_of(&text, &unpaid().payment_uri.unwrap());
        assert_eq!(Details::from(Swap { payment_uri: None, ..unpaid() }).text(), None);
    }

    #[test]
    fn strays_are_in_the_unit_of_the_first_lock_and_the_enums_are_words() {
        let (state, kind) = (SwapState::LockingBtc.into(), SwapDeadlineKind::BitcoinRefund.into());
        for (flow, unit) in [(SwapFlow::PayFirst, "sats"), (SwapFlow::CoinsFirst, "atoms")] {
            let swap = Swap {
                flow: flow.into(),
                strays: vec![StrayLock { amount: 9_000, ..Default::default() }],
                timeline: vec![SwapEvent { state, time: 7, bitcoin_height: 200 }],
                deadlines: vec![SwapDeadline { kind, bitcoin_height: 632 }],
                ..unpaid()
            };
            let shown = serde_json::to_value(Details::from(swap)).unwrap();
            assert_eq!(shown["strays"][0][unit], "9000");
            let event = json!({"state": "locking_btc", "time": 7, "bitcoin_height": 200});
            let deadline = json!({"kind": "bitcoin_refund", "bitcoin_height": 632});
            assert_eq!((&shown["timeline"][0], &shown["deadlines"][0]), (&event, &deadline));
        }
    }
}
