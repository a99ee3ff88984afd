//! What the two sides tell each other to end a failed swap early: call-offs and releases.
//!
//! Each is signed by the sender's key in that swap, so anyone may carry or read it. No swap's safety
//! depends on its arrival.

use bitcoin::hashes::Hash;
use pulsar_consensus::{Network, release_hash};
use pulsar_proto::v1 as wire;
use secp256k1::schnorr::Signature;
use secp256k1::{Message, SECP256K1};

use crate::chains::coin_wallet::pulsar_lock;
use crate::htlc::{Htlc, HtlcError};
use crate::keys::{self, Keys};
use crate::machine::{MAX_RELEASES, Record, Release, Swap};
use crate::terms::{Chain, LockId, Role, Terms};

/// The most notices in one message.
pub const MAX_NOTICES: usize = 64;

/// The parts of the other side's notice that are valid, and that are news to us.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct News {
    calls_off: bool,
    releases: Vec<Release>,
}

impl News {
    /// A release counts only for a lock that we have seen, so the other side cannot make us store
    /// any number of them. It sends each again until the lock is spent.
    pub fn read(network: &Network, record: &Record, notice: &wire::SwapNotice) -> Self {
        let (swap, terms) = (&record.swap, &record.swap.terms);
        let sender = terms.key(swap.role.opposite());
        let signed = |signature: &str, message: Message| {
            let signature: Signature = signature.parse().ok()?;
            SECP256K1.verify_schnorr(&signature, &message, &sender).ok().map(|()| signature)
        };
        let release = |release: &wire::LockRelease| {
            let (lock, amount) = (LockId::new(&release.txid, release.index).ok()?, release.amount);
            let is_new = swap.is_initiator() && record.release_of(lock, amount).is_none();
            record
                .first_locks
                .iter()
                .find(|seen| is_new && (seen.id, seen.amount) == (lock, amount))?;
            let message = release_message(network, terms, lock, amount).ok()?;
            Some(Release { lock, amount, signature: signed(&release.signature, message)? })
        };
        let matters = !swap.abandoned && record.can_call_off();
        Self {
            calls_off: matters
                && signed(&notice.call_off_signature, call_off_message(network, terms)).is_some(),
            releases: notice.releases.iter().take(MAX_RELEASES).filter_map(release).collect(),
        }
    }

    pub fn apply(&self, record: &mut Record) {
        if self.calls_off {
            record.accept_call_off();
        }
        self.releases.iter().for_each(|&release| record.add_release(release));
    }
}

/// What we have to say about a swap, which may be nothing but its id.
pub fn write(network: &Network, keys: &Keys, record: &Record) -> wire::SwapNotice {
    let Swap { role, terms, .. } = &record.swap;
    let call_off = record.calls_off().then(|| {
        SECP256K1.sign_schnorr(&call_off_message(network, terms), &keys.signer(*role, &terms.offer))
    });
    let release = |release: &Release| wire::LockRelease {
        txid: release.lock.txid(),
        index: release.lock.index,
        amount: release.amount,
        signature: release.signature.to_string(),
    };
    wire::SwapNotice {
        id: record.id().to_string(),
        call_off_signature: call_off.map(|signature| signature.to_string()).unwrap_or_default(),
        releases: record.releases_to_send().map(release).collect(),
    }
}

/// Only the state machine may ask for this.
pub fn sign_release(
    network: &Network,
    keys: &Keys,
    swap: &Swap,
    lock: LockId,
    amount: u64,
) -> Result<Release, HtlcError> {
    let message = release_message(network, &swap.terms, lock, amount)?;
    let signature = SECP256K1.sign_schnorr(&message, &keys.signer(swap.role, &swap.terms.offer));
    Ok(Release { lock, amount, signature })
}

fn release_message(
    network: &Network,
    terms: &Terms,
    lock: LockId,
    amount: u64,
) -> Result<Message, HtlcError> {
    match terms.offer.first_chain() {
        Chain::Bitcoin => Htlc::new(terms)?.release_message((lock.into(), amount)),
        Chain::Pulsar => Ok(Message::from_digest(
            release_hash(network, lock.into(), &pulsar_lock(terms, amount)).0,
        )),
    }
}

fn call_off_message(network: &Network, terms: &Terms) -> Message {
    Message::from_digest(keys::digest(&[
        b"pulsar/swap/call-off",
        &network.genesis_id().0,
        terms.offer.hash.as_byte_array(),
        &terms.key(Role::Seller).serialize(),
        &terms.key(Role::Buyer).serialize(),
    ]))
}
