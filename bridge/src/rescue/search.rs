//! Finding lost swaps in the two chains, with nothing but the seed.
//!
//! The other side of a swap knows its hash and both keys, so it can make locks that look like ours.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;

use bitcoin::absolute::LOCK_TIME_THRESHOLD;
use bitcoin::hashes::{Hash, sha256};
use bitcoin::{OutPoint, ScriptBuf, TxOut, XOnlyPublicKey};
use pulsar_consensus::{Htlc as PulsarHtlc, Lock, Output, TxId};
use pulsar_mainchain::Client;
use pulsar_proto::required_field;
use pulsar_proto::v1::{Block, GetBlockRequest, get_block_request};
use pulsar_wallet::Wallet;

use crate::chains::Error;
use crate::chains::node::{Node, path_in};
use crate::config::MakerAddress;
use crate::htlc::Htlc;
use crate::keys::{Keys, pay_first_seller};
use crate::machine::{Path, REORG_ROOM};
use crate::terms::{
    Flow, HEIGHT_TOLERANCE, MIN_ATOMS, Offer, PAY_FIRST_TIMEOUT, Role, Safety, Terms,
};

/// A swap that the chains show.
pub struct Found {
    pub role: Role,
    pub terms: Terms,
    /// The transaction that made the Pulsar lock.
    txid: TxId,
    /// The Bitcoin height that the Pulsar lock's block references.
    pub since: u32,
    pub coins_unspent: bool,
    pub btc_unspent: bool,
    /// We have paid first and claimed these coins. It matters only while the BTC is unspent.
    pub is_claimed: bool,
}

/// The locks that we have a key to and that may still matter, oldest first, by that key. Their
/// Bitcoin side is left zero.
pub async fn pulsar_locks(
    node: &Node,
    keys: &Keys,
    heights: RangeInclusive<u64>,
) -> Result<BTreeMap<XOnlyPublicKey, Vec<Found>>, Error> {
    let mut locks: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for height in heights {
        let block = Some(get_block_request::Block::Height(height));
        let request = GetBlockRequest { block, with_raw: false, with_transactions: true };
        let Block { header, transactions, .. } =
            node.client().get_block(request).await?.into_inner();
        let since = required_field("bitcoin", header.and_then(|h| h.bitcoin))?.height;
        for output in transactions.iter().flat_map(|tx| &tx.outputs).filter(|o| o.htlc.is_some()) {
            let (outpoint, Output { value, lock: Lock::Htlc(htlc) }) = output.decode_raw()? else {
                continue;
            };
            let Some((role, terms)) = recognise(keys, &htlc, value.0) else { continue };
            let path =
                match node.output(outpoint).await?.spend.filter(|spend| spend.height.is_some()) {
                    Some(spend) => Some(path_in(&node.transaction(&spend.txid).await?, outpoint)),
                    None => None,
                };
            let is_ours = path.is_some_and(|path| (path == Path::Refund) == (role == Role::Seller));
            let is_claimed = is_ours && (terms.offer.flow, role) == (Flow::PayFirst, Role::Buyer);
            if is_ours && !is_claimed {
                continue;
            }
            let (txid, coins_unspent) = (outpoint.txid, path.is_none());
            let found =
                Found { role, terms, txid, since, coins_unspent, btc_unspent: false, is_claimed };
            locks.entry(keys.public(role, &terms.offer)).or_default().push(found);
        }
    }
    Ok(locks)
}

/// A seller's real lock is the one that its own wallet paid. For a buyer, the best is the largest that
/// is still there to claim.
pub async fn real_lock(
    node: &Node,
    wallet: &Wallet,
    makers: &[MakerAddress],
    mut lookalikes: Vec<Found>,
) -> Result<Option<Found>, Error> {
    let Some(&Found { role, since, terms, .. }) = lookalikes.first() else { return Ok(None) };
    // The key of a buyer who pays first does not fix the seller's, but a known maker's own does.
    let is_stranger = |Found { terms, .. }: &Found| {
        let is_makers =
            |maker: &MakerAddress| pay_first_seller(&maker.key, &terms.offer) == terms.participant;
        role == Role::Buyer && terms.offer.flow == Flow::PayFirst && !makers.iter().any(is_makers)
    };
    lookalikes.sort_by_key(|lock| {
        (is_stranger(lock), Reverse((lock.coins_unspent, lock.terms.offer.atoms)))
    });
    // Anyone can derive a maker's pay-first key for any hash, so even a lone lock may be a decoy.
    let needs_proof = role == Role::Seller && terms.offer.flow == Flow::PayFirst;
    let mut chosen = (!needs_proof).then_some(0);
    if needs_proof || (role == Role::Seller && lookalikes.len() > 1) {
        // A restored wallet learns here which keys it has used.
        wallet.balance(None).await?;
        for (index, lock) in lookalikes.iter().enumerate() {
            if is_paid_by(wallet, node, lock.txid).await? {
                chosen = Some(index);
                break;
            }
        }
    }
    let lock = chosen.and_then(|index| lookalikes.into_iter().nth(index));
    // The BTC that was paid first lies just before the real lock, however old a decoy is.
    Ok(lock.map(
        |lock| if terms.offer.flow == Flow::PayFirst { lock } else { Found { since, ..lock } },
    ))
}

async fn is_paid_by(wallet: &Wallet, node: &Node, txid: TxId) -> Result<bool, Error> {
    let payment = node.transaction(&txid.to_string()).await?;
    let Some(&input) = payment.body.inputs.first() else { return Ok(false) };
    let spent = node.output(input).await?.output;
    let (_, spent) = required_field("output", spent)?.decode_raw()?;
    Ok(wallet.owns(&[spent]).await? == [true])
}

/// Our role in a Pulsar lock and the terms that it shows, if one of its keys is ours.
fn recognise(keys: &Keys, htlc: &PulsarHtlc, atoms: u64) -> Option<(Role, Terms)> {
    let seller = XOnlyPublicKey::from_slice(&htlc.refund_key.0).ok()?;
    let buyer = XOnlyPublicKey::from_slice(&htlc.claim_key.0).ok()?;
    let terms = |(flow, initiator, participant)| {
        let offer = Offer {
            flow,
            sats: 0,
            atoms,
            hash: sha256::Hash::from_byte_array(htlc.hash.0),
            initiator,
            bitcoin_refund_height: 0,
            pulsar_refund_height: htlc.refund_height,
            grace: htlc.grace,
        };
        [Role::Seller, Role::Buyer].map(|role| (role, Terms { offer, participant }))
    };
    let flows = [(Flow::CoinsFirst, seller, buyer), (Flow::PayFirst, buyer, seller)];
    let ours = |(role, terms): &(Role, Terms)| keys.public(*role, &terms.offer) == terms.key(*role);
    let possible = (2..LOCK_TIME_THRESHOLD - 2 * PAY_FIRST_TIMEOUT).contains(&htlc.refund_height);
    // One key in both roles makes no Bitcoin script.
    let possible = possible && seller != buyer;
    flows.into_iter().flat_map(terms).find(ours).filter(|_| possible && atoms >= MIN_ATOMS)
}

/// Pulsar does not show the Bitcoin time-out, so each one that we could have accepted is tried.
/// Where no lock turns up, the usual time-out is assumed, in case one is still on its way.
///
/// Returns the error of a block that Core lacks. The UTXO set then shows the locks that are
/// unspent, but not a claim and its secret.
pub fn find_bitcoin_locks(
    core: &Client,
    safety: &Safety,
    pending: &[TxOut],
    found: &mut [Found],
) -> Result<Option<pulsar_mainchain::Error>, Error> {
    let (mut candidates, mut heights) = (HashMap::new(), BTreeSet::new());
    for (index, Found { terms, since, .. }) in found.iter_mut().enumerate() {
        heights.extend(lock_heights(&terms.offer, *since, safety));
        let (timeouts, usual) = bitcoin_timeouts(&terms.offer, *since, safety);
        for height in timeouts {
            terms.offer.bitcoin_refund_height = height;
            candidates.insert(Htlc::new(terms)?.script(), (index, height));
        }
        terms.offer.bitcoin_refund_height = usual;
    }
    // What our own wallet has signed is the real lock, whatever the blocks show.
    for lock in pending {
        if let Some(&(index, refund_height)) = candidates.get(&lock.script_pubkey)
            && let Some(Found { terms: Terms { offer, .. }, btc_unspent, .. }) =
                found.get_mut(index)
        {
            (offer.sats, offer.bitcoin_refund_height) = (lock.value.to_sat(), refund_height);
            *btc_unspent = true;
            candidates.retain(|_, (swap, _)| *swap != index);
        }
    }
    let mut note = |script: &ScriptBuf, sats: u64, unspent: bool| {
        let Some(&(index, refund_height)) = candidates.get(script) else { return };
        let Some(Found { role, terms: Terms { offer, .. }, since, btc_unspent, .. }) =
            found.get_mut(index)
        else {
            return;
        };
        // A buyer needs the real lock even if it is spent, for the secret. A larger copy would cost
        // the seller more than it could gain.
        // That holds only if the copy cannot be refunded sooner, so a time-out such as we would have
        // quoted comes first.
        let usual = bitcoin_timeouts(offer, *since, safety).1;
        let is_usual = |height: u32| {
            offer.flow == Flow::PayFirst && height.abs_diff(usual) <= HEIGHT_TOLERANCE
        };
        let rank = |height, unspent: bool, sats: u64| {
            (sats > 0 && is_usual(height), unspent && *role == Role::Seller, sats, unspent)
        };
        if rank(refund_height, unspent, sats)
            > rank(offer.bitcoin_refund_height, *btc_unspent, offer.sats)
        {
            (offer.sats, offer.bitcoin_refund_height, *btc_unspent) =
                (sats, refund_height, unspent);
        }
    };

    let mut missing = None;
    for height in heights {
        let block = match core.block_at(height) {
            Err(error) if error.lacks_block() => {
                missing = Some(error);
                continue;
            }
            answer => answer?,
        };
        let Some(block) = block else { break };
        let outputs =
            block.txdata.iter().flat_map(|tx| (0..).zip(&tx.output).map(move |o| (tx, o)));
        for (tx, (vout, output)) in outputs {
            if candidates.contains_key(&output.script_pubkey) {
                let unspent = core.unspent(OutPoint::new(tx.compute_txid(), vout), false)?;
                note(&output.script_pubkey, output.value.to_sat(), unspent.is_some());
            }
        }
    }
    if missing.is_some() {
        let scripts = Vec::from_iter(candidates.keys().cloned());
        // The caller reports the missing block whether or not this works.
        for lock in core.unspent_outputs_to(&scripts).unwrap_or_default() {
            if let Some(unspent) = core.unspent(lock.outpoint, false)? {
                note(&unspent.output.script_pubkey, unspent.output.value.to_sat(), true);
            }
        }
    }
    Ok(missing)
}

/// The Bitcoin heights that can hold the lock of a swap whose coins were locked at `since`. A stranger
/// can choose the Pulsar time-out, so the range never starts long before `since`.
pub fn lock_heights(offer: &Offer, since: u32, safety: &Safety) -> RangeInclusive<u32> {
    let (earliest, last) = match offer.flow {
        Flow::CoinsFirst => {
            let quoted = offer.pulsar_refund_height.saturating_sub(2 * safety.pulsar_timeout);
            (quoted.max(since), offer.pulsar_refund_height)
        }
        // The BTC came first.
        Flow::PayFirst => {
            let longest = 2 * safety.bitcoin_timeout;
            (since.saturating_sub(longest), since.saturating_add(longest))
        }
    };
    earliest.saturating_sub(REORG_ROOM).max(1)..=last
}

/// The Bitcoin time-outs that such a swap can have, and the usual one.
fn bitcoin_timeouts(offer: &Offer, since: u32, safety: &Safety) -> (RangeInclusive<u32>, u32) {
    let heights = lock_heights(offer, since, safety);
    match offer.flow {
        Flow::CoinsFirst => {
            let gap = safety.pulsar_timeout - safety.bitcoin_timeout;
            (heights, offer.pulsar_refund_height.saturating_sub(gap).max(1))
        }
        Flow::PayFirst => {
            let quoted = offer.pulsar_refund_height.saturating_sub(safety.bitcoin_timeout);
            (
                heights.start() + PAY_FIRST_TIMEOUT..=heights.end() + PAY_FIRST_TIMEOUT,
                quoted + PAY_FIRST_TIMEOUT,
            )
        }
    }
}
