//! What to make of a swap whose record, or some of whose blocks, are lost.

use super::observation::Path;
use super::record::Record;
use super::state::State;
use super::swap::Swap;
use crate::keys::Nonce;
use crate::terms::{Flow, Offer, Role, Safety, SwapId, Terms};

/// Someone who knows that we lost a swap can open another whose hash begins with the same bytes.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "another swap, which is still open, has the id {0}; cancel it, and recover again once it has \
     ended"
)]
pub struct IdInUse(SwapId);

/// A swap whose record we have lost. It is never funded, since we may have funded it already.
pub fn recovered(terms: Terms, role: Role, safety: Safety, nonce: Option<Nonce>) -> Swap {
    let swap = Swap::new(terms, role, safety);
    // Without its nonce, an initiator has no secret to reveal.
    Swap { may_fund: false, abandoned: swap.is_initiator() && nonce.is_none(), ..swap }
}

/// The record to go on with when `found` is recovered and the database holds `old` under its id.
/// A swap that we still have is only taken out of the archive, unless `found` has better terms.
pub fn merge(mut found: Record, old: Option<&Record>) -> Result<Record, IdInUse> {
    match old {
        Some(old) if is_same_swap(&old.swap, &found.swap) => {
            if !has_better_terms(&found, old) {
                return Ok(Record { archived: false, ..old.clone() });
            }
            found.swap.learned = old.swap.learned;
        }
        Some(other) if !other.swap.state.is_final() => return Err(IdInUse(found.id())),
        _ => {}
    }
    Ok(found)
}

/// Our key in a swap derives from all that identifies it, so the amounts need not be known.
fn is_same_swap(one: &Swap, other: &Swap) -> bool {
    let identity = |&Swap { role, terms, .. }: &Swap| (role, terms.key(role));
    identity(one) == identity(other)
}

/// Terms that we agreed to are never replaced. Terms that a search inferred give way to any others.
fn has_better_terms(found: &Record, old: &Record) -> bool {
    // The first release did not mark what it inferred.
    let no_nonce = old.swap.is_initiator() && old.nonce.is_none();
    // A backup may hold an unpaid swap that we then forgot, and opened anew on other terms.
    let is_unfilled =
        old.maker && old.swap.terms.offer.flow == Flow::PayFirst && old.pulsar.lock_txid.is_none();
    let inferred = old.inferred || no_nonce || is_unfilled || old.swap.terms.offer.sats == 0;
    // A search that met no Bitcoin lock, as on a pruned Core, does not undo one that did.
    let knows_less = found.swap.terms.offer.sats == 0
        && Offer { sats: 0, bitcoin_refund_height: 0, ..old.swap.terms.offer }
            == Offer { bitcoin_refund_height: 0, ..found.swap.terms.offer };
    // Nor does one that met the same Bitcoin lock, and no Pulsar lock.
    let btc_lock = |Terms { offer, participant }: Terms| (participant, offer.bitcoin_refund_height);
    let lacks_coins = found.swap.terms.offer.atoms == 0
        && old.swap.terms.offer.atoms > 0
        && btc_lock(found.swap.terms) == btc_lock(old.swap.terms);
    inferred
        && !knows_less
        && !lacks_coins
        && (found.swap.terms, found.nonce) != (old.swap.terms, old.nonce)
}

/// The path by which the Bitcoin lock must have been spent in a block that Core lacks. `None` if
/// the record leaves it open and a wrong guess could cost us the other lock.
pub fn path_of_unseen_spend(record: &Record) -> Option<Path> {
    let Swap { state, revealed, learned, role, terms, .. } = record.swap;
    let claim = learned.map(Path::Claim);
    if terms.offer.flow == Flow::PayFirst {
        return match (state, role) {
            // Nobody can claim before the secret is out.
            _ if !revealed => Some(Path::Refund),
            (State::Refunded | State::Cancelled, _) | (State::Lost, Role::Seller) => {
                Some(Path::Refund)
            }
            (State::Completed, _) | (_, Role::Buyer) => claim,
            _ => None,
        };
    }
    match (state, record.swap.is_initiator()) {
        (State::Refunded | State::Cancelled, _) | (State::Lost, true) => Some(Path::Refund),
        (_, true) if !revealed => Some(Path::Refund),
        _ if record.bitcoin.spend_confirmations > 0 => claim.or(Some(Path::Refund)),
        (State::Completed, _) | (_, false) => claim,
        _ => None,
    }
}
