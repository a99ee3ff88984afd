//! Finding BTC that we have paid first, when no Pulsar lock shows the swap.
//!
//! Such a lock follows from the seed, the maker's public key, the height of the quote and a small
//! index. So every lock that we could have been quoted is rebuilt, and looked up in the UTXO set.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use bitcoin::{ScriptBuf, TxOut};

use crate::chains::Error;
use crate::chains::node::with_timeout;
use crate::config::MakerAddress;
use crate::htlc::pay_first_script;
use crate::keys::{Nonce, pay_first_seller};
use crate::machine::REORG_ROOM;
use crate::services::Services;
use crate::terms::{Flow, Offer, PAY_FIRST_TIMEOUT, Terms};

/// The Bitcoin blocks that are searched unless the user names a start: two weeks.
const USUAL_BLOCKS: u32 = 2_016;
/// The heights of one maker that go into one scan, which keeps the request to a few megabytes.
const HEIGHTS_PER_SCAN: u32 = 2_048;

/// An unspent lock. Its terms have no coins, so it can only be refunded.
pub struct Payment {
    pub terms: Terms,
    pub maker: MakerAddress,
    pub first_height: u32,
}

/// The Bitcoin height at which a search starts, and whether that is as early as the user has asked.
/// It is that of the Pulsar block at `from_height`, if that is above 0.
pub async fn search_start(services: &Services, from_height: u64) -> Result<(u32, bool), Error> {
    let asked = with_timeout(services.chains.node.referenced_at(from_height)).await?;
    let usual =
        if from_height == 0 { services.chains.height().saturating_sub(USUAL_BLOCKS) } else { 0 };
    Ok((asked.max(usual), usual <= asked))
}

/// Finds the swaps that were quoted from Bitcoin height `first` on. `pending` are the locks that our
/// own wallet has signed, and that are in no block. This call blocks.
pub fn find_payments(
    services: &Services,
    makers: &[MakerAddress],
    first: u32,
    pending: &[TxOut],
) -> Result<Vec<Payment>, Error> {
    // A reorg may have lowered the tip since the quote.
    let last = services.chains.height().saturating_add(REORG_ROOM);
    let mut payments = Vec::new();
    for maker in makers.iter().filter(|maker| maker.key != services.keys.maker_key()) {
        for start in (first..=last).step_by(HEIGHTS_PER_SCAN as usize) {
            let heights = start..=last.min(start.saturating_add(HEIGHTS_PER_SCAN - 1));
            payments.extend(scan(services, maker, heights, pending)?);
        }
    }
    Ok(payments)
}

fn scan(
    services: &Services,
    maker: &MakerAddress,
    heights: RangeInclusive<u32>,
    pending: &[TxOut],
) -> Result<Vec<Payment>, Error> {
    let mut candidates: HashMap<ScriptBuf, (u32, u32)> = HashMap::new();
    for place in heights.flat_map(|height| (0..Nonce::SEARCHED).map(move |index| (height, index))) {
        candidates.insert(pay_first_script(&terms(services, maker, place))?, place);
    }
    let scripts = Vec::from_iter(candidates.keys().cloned());
    let core = &services.chains.bitcoind.client;
    let mut locks = pending.to_vec();
    for found in core.unspent_outputs_to(&scripts)? {
        locks.extend(core.unspent(found.outpoint, false)?.map(|unspent| unspent.output));
    }
    let payment = |lock: &TxOut| {
        let place @ (height, _) = candidates.remove(&lock.script_pubkey)?;
        let mut terms = terms(services, maker, place);
        terms.offer.sats = lock.value.to_sat();
        Some(Payment {
            terms,
            maker: maker.clone(),
            first_height: height.saturating_sub(REORG_ROOM),
        })
    };
    Ok(locks.iter().filter_map(payment).collect())
}

/// The terms of the swap with this index that was quoted at this height, without the amounts.
fn terms(services: &Services, maker: &MakerAddress, (height, index): (u32, u32)) -> Terms {
    let (safety, bitcoin_refund_height) =
        (services.admission.safety(0), height.saturating_add(PAY_FIRST_TIMEOUT));
    let nonce = Nonce::pay_first(services.genesis_id(), &maker.key, bitcoin_refund_height, index);
    let (hash, initiator) = services.keys.commitment(Flow::PayFirst, &nonce);
    let offer = Offer {
        flow: Flow::PayFirst,
        sats: 0,
        atoms: 0,
        hash,
        initiator,
        bitcoin_refund_height,
        pulsar_refund_height: height.saturating_add(safety.bitcoin_timeout),
        grace: safety.grace(),
    };
    Terms { offer, participant: pay_first_seller(&maker.key, &offer) }
}
