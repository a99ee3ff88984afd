//! What the `pulsar swap` commands answer.

use pulsar_consensus::Amount;
use pulsar_proto::v1::{Swap, SwapLeg, SwapPreview, SwapRole, SwapState};
use serde::Serialize;

use crate::report::{Answer, Wide};

const CHECK_AMOUNTS: &str = "A buy that shows less BTC than you paid has found the seller's decoy, \
                             and your own lock is in no block yet. Void it: see Rescue in \
                             docs/swaps.md.";

#[derive(Serialize)]
pub struct Quote {
    side: &'static str,
    sats: Wide,
    atoms: Wide,
    price: String,
    bitcoin_fee_sats: Wide,
    pulsar_fee_atoms: Wide,
    #[serde(flatten)]
    refund_fee: RefundFee,
    refund_height: u32,
    #[serde(skip)]
    refund_in_blocks: u32,
    grace: u32,
    expires_in_seconds: u64,
    payout_address: Option<String>,
}

/// A refund is paid for on the chain where we lock: Bitcoin for a buyer, Pulsar for a seller.
#[derive(Serialize)]
enum RefundFee {
    #[serde(rename = "refund_fee_sats")]
    Buyer(Wide),
    #[serde(rename = "refund_fee_atoms")]
    Seller(Wide),
}

impl From<SwapPreview> for Quote {
    fn from(quote: SwapPreview) -> Self {
        let buying = quote.role() == SwapRole::Buyer;
        let refund_fee = if buying { RefundFee::Buyer } else { RefundFee::Seller };
        Self {
            side: side(quote.role()),
            sats: Wide(quote.sats),
            atoms: Wide(quote.atoms),
            price: quote.price,
            bitcoin_fee_sats: Wide(quote.bitcoin_fee_sats),
            pulsar_fee_atoms: Wide(quote.pulsar_fee_atoms),
            refund_fee: refund_fee(Wide(quote.refund_fee)),
            refund_height: quote.refund_height,
            refund_in_blocks: quote.refund_in_blocks,
            grace: quote.grace,
            expires_in_seconds: quote.expires_in_seconds,
            payout_address: quote.payout_address,
        }
    }
}

impl Answer for Quote {
    fn text(&self) -> Option<String> {
        let btc = |Wide(sats)| format!("{} BTC", Amount(sats));
        let coins = |Wide(atoms)| format!("{} coins", Amount(atoms));
        let (bitcoin, pulsar) = (
            (btc(self.sats), btc(self.bitcoin_fee_sats)),
            (coins(self.atoms), coins(self.pulsar_fee_atoms)),
        );
        let ((paid, lock_fee), (received, claim_fee), refund_fee, grace) = match self.refund_fee {
            RefundFee::Buyer(fee) => (bitcoin, pulsar, btc(fee), String::new()),
            RefundFee::Seller(fee) => {
                let grace = format!(" plus {} Pulsar blocks", self.grace);
                (pulsar, bitcoin, coins(fee), grace)
            }
        };
        Some(format!(
            "You pay      {paid}, plus a fee of about {lock_fee}\n\
             You receive  {received}, less a fee of about {claim_fee}\n\
             Paid to      {}\n\
             Price        {} sats a coin, good for {} seconds\n\
             If it fails  your refund comes at Bitcoin height {} (in about {} hours){grace}, less \
             about {refund_fee}",
            self.payout_address.as_deref().unwrap_or("your wallet"),
            self.price,
            self.expires_in_seconds,
            self.refund_height,
            self.refund_in_blocks.div_ceil(6),
        ))
    }
}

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

impl From<Swap> for Details {
    fn from(swap: Swap) -> Self {
        let (bitcoin, pulsar) = legs(&swap);
        let (state, step, side) = (state(&swap), progress(&swap), side(swap.role()));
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
        }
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
            state: state(swap),
        }
    };
    swaps.iter().map(row).collect()
}

/// What to tell the user about recovered swaps. `searched` says that they were found on the chains
/// and not in an exported file. A search can take a seller's decoy for our own BTC lock.
pub fn recovery_notes(swaps: &[Swap], searched: bool) -> Vec<String> {
    let buys = swaps.iter().filter(|swap| swap.role() == SwapRole::Buyer);
    let (seen, unseen): (Vec<_>, Vec<_>) = buys.partition(|swap| legs(swap).0.lock_txid.is_some());
    let mut notes = vec!["Keep the bridge running until each of these has ended.".into()];
    notes.extend((searched && !seen.is_empty()).then(|| CHECK_AMOUNTS.into()));
    notes.extend(unseen.iter().map(|swap| {
        format!(
            "No BTC lock of swap {} is in a block. If one was paid, recover again once it \
             confirms, or void it: see Rescue in docs/swaps.md.",
            swap.id
        )
    }));
    notes
}

impl Answer for Outcome {}
impl Answer for Details {}
impl Answer for Summary {}

/// What a swap waits for, in one line.
pub fn progress(swap: &Swap) -> String {
    let (bitcoin, pulsar) = legs(swap);
    let buying = swap.role() == SwapRole::Buyer;
    let (ours, theirs) = if buying { (&bitcoin, &pulsar) } else { (&pulsar, &bitcoin) };
    let lock = |leg: &SwapLeg| match leg.lock_txid {
        Some(_) => format!("{} of {} confirmations", leg.lock_confirmations, leg.depth),
        None => "not seen yet".into(),
    };
    let spend =
        |leg: &SwapLeg| format!("{} of {} confirmations", leg.spend_confirmations, leg.depth);
    let step = match swap.state() {
        SwapState::LockingCoins => format!("Step 1 of 3, the lock of the coins: {}", lock(&pulsar)),
        SwapState::LockingBtc => format!("Step 2 of 3, the lock of the BTC: {}", lock(&bitcoin)),
        SwapState::Locked => "Both sides are locked, and the seller has yet to claim".into(),
        SwapState::Claiming => format!("Step 3 of 3, your claim: {}", spend(theirs)),
        SwapState::AwaitingRefund => {
            format!("Called off; your lock times out at Bitcoin height {}", ours.refund_height)
        }
        SwapState::Refunding => format!("Called off; your refund has {}", spend(ours)),
        SwapState::Completed => "Done".into(),
        SwapState::Refunded => "Called off, and your funds are back".into(),
        SwapState::Cancelled => "Called off, and you locked nothing".into(),
        SwapState::Lost => "The other side took both locks while this bridge was away".into(),
        SwapState::Unspecified => "In a state that this version does not know".into(),
    };
    swap.problem.as_ref().map_or(step.clone(), |problem| format!("{step} (retrying: {problem})"))
}

pub fn has_ended(swap: &Swap) -> bool {
    use SwapState::{Cancelled, Completed, Lost, Refunded};
    matches!(swap.state(), Completed | Refunded | Cancelled | Lost)
}

fn legs(swap: &Swap) -> (SwapLeg, SwapLeg) {
    (swap.bitcoin.clone().unwrap_or_default(), swap.pulsar.clone().unwrap_or_default())
}

fn state(swap: &Swap) -> String {
    swap.state().as_str_name().trim_start_matches("SWAP_STATE_").to_lowercase()
}

fn side(role: SwapRole) -> &'static str {
    if role == SwapRole::Buyer { "buy" } else { "sell" }
}
