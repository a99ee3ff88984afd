//! Taking up swaps that the database has lost, from an exported file or from the chains.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{OutPoint, XOnlyPublicKey};
use pulsar_consensus::{BlockId, Htlc as PulsarHtlc, Lock, Output};
use pulsar_mainchain::Client;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::v1::{Block, GetBlockRequest, GetNodeStatusRequest, get_block_request};
use pulsar_proto::{Connection, required_field};
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;
use tonic::Status;

use super::{Engine, REORG_ROOM, Shared};
use crate::driver::{self, Error};
use crate::htlc::Htlc;
use crate::keys::{Keys, Nonce};
use crate::machine::Swap;
use crate::observation::Path;
use crate::store::{self, Record};
use crate::terms::{MIN_ATOMS, Offer, Role, Safety, SwapId, Terms};

/// An exported swap. It holds no key and no secret.
#[derive(Serialize, Deserialize)]
pub struct SwapFile {
    genesis_id: BlockId,
    role: Role,
    terms: Terms,
    nonce: Option<Nonce>,
    first_height: u32,
}

impl Engine {
    pub fn export(&self, id: SwapId) -> Result<String, Status> {
        let &Record { swap: Swap { role, terms, .. }, nonce, first_height, .. } =
            self.record(id)?;
        let genesis_id = self.network.genesis_id();
        let file = SwapFile { genesis_id, role, terms, nonce, first_height };
        Ok(store::encode("the swap file", &file).map_err(Error::from)?)
    }

    pub async fn import(&mut self, contents: &str) -> Result<SwapId, Status> {
        let json = contents.trim_start_matches('\u{feff}').as_bytes();
        let file: SwapFile = store::decode("the swap file", json)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        let (Terms { offer, buyer }, role) = (file.terms, file.role);
        let key = if role == Role::Seller { offer.seller } else { buyer };
        if file.genesis_id != self.network.genesis_id() {
            return Err(Status::failed_precondition("this swap is on another Pulsar network"));
        }
        if key != self.keys.public(role, &offer)
            || file.nonce.is_some_and(|nonce| self.keys.secret(&nonce).hash() != offer.hash)
        {
            return Err(Status::failed_precondition(
                "this swap was made with another seed; restore that seed's wallet first",
            ));
        }

        self.adopt(file).await
    }

    /// A swap that we still have stays as it is, unless it too came from the chains alone.
    async fn adopt(&mut self, file: SwapFile) -> Result<SwapId, Status> {
        let SwapFile { role, terms, nonce, first_height, .. } = file;
        let id = terms.offer.id();
        let old = self.store.get(id);
        let record = match old
            .filter(|old| old.swap.terms.offer.sats > 0 && (old.nonce.is_some() || nonce.is_none()))
        {
            Some(old) => Record { archived: false, ..old.clone() },
            None => {
                let swap = Swap {
                    may_fund: false,
                    // Without its nonce, a seller has no secret to reveal.
                    abandoned: role == Role::Seller && nonce.is_none(),
                    learned: old.and_then(|old| old.swap.learned),
                    ..Swap::new(terms, role, self.safety(terms.offer.sats))
                };
                self.btc.unwatch(id);
                Record::new(swap, nonce, first_height, self.now())
            }
        };
        self.refresh().await;
        self.commit(&record).await?;
        Ok(id)
    }
}

/// A swap that the chains show.
struct Found {
    role: Role,
    terms: Terms,
    /// Whether either lock still holds its funds.
    unspent: bool,
    /// The Bitcoin height that the earliest lock with this hash references.
    since: u32,
}

/// Finds our unfinished swaps in the Pulsar blocks from `from_height` on, and takes them up.
/// The engine runs on meanwhile, since the search can be long.
pub async fn search_chains(shared: &Shared, from_height: u64) -> Result<Vec<SwapId>, Status> {
    let mut engine = shared.lock().await;
    engine.refresh().await;
    // A lock that the search misses would be watched for under the wrong time-out.
    if engine.btc.height() == 0 || engine.btc.is_behind(engine.coins.bitcoin_height()) {
        return Err(Status::unavailable(
            "Bitcoin Core is out of reach or behind; try again once it has caught up",
        ));
    }
    let (mut node, core) = (engine.coins.node(), engine.btc.core.clone());
    let (keys, safety, genesis_id) =
        (engine.keys.clone(), engine.safety(0), engine.network.genesis_id());
    drop(engine);

    let mut found = pulsar_locks(&mut node, &keys, from_height).await?;
    let pruned = block_in_place(|| find_bitcoin_locks(&core, &safety, &mut found))?;
    let readable = pruned.as_ref().map_or(0, |(height, _)| height + 1);
    let mut ids = Vec::new();
    for Found { role, terms, since, .. } in found.into_iter().filter(|found| found.unspent) {
        let first_height = readable.max(*lock_heights(&terms.offer, since, &safety).start());
        let file = SwapFile { genesis_id, role, terms, nonce: None, first_height };
        ids.push(shared.lock().await.adopt(file).await?);
    }
    let Some((_, error)) = pruned else { return Ok(ids) };
    Err(Status::failed_precondition(format!(
        "{} swaps were taken up, but a BTC lock may have been missed: {error}. If that block is \
         older than your open swaps, leave it out with --from-height",
        ids.len()
    )))
}

/// The locks that we have a key to and did not spend ourselves. Their Bitcoin side is left zero.
async fn pulsar_locks(
    node: &mut NodeClient<Connection>,
    keys: &Keys,
    from_height: u64,
) -> Result<Vec<Found>, Error> {
    let status = node.get_status(GetNodeStatusRequest {}).await?.into_inner();
    let mut best: BTreeMap<SwapId, (_, Found)> = BTreeMap::new();
    for height in from_height.max(1)..=required_field("tip", status.tip)?.height {
        let block = Some(get_block_request::Block::Height(height));
        let request = GetBlockRequest { block, with_raw: false, with_transactions: true };
        let Block { header, transactions, .. } = node.get_block(request).await?.into_inner();
        let referenced = required_field("bitcoin", header.and_then(|h| h.bitcoin))?.height;
        for output in transactions.iter().flat_map(|tx| &tx.outputs).filter(|o| o.htlc.is_some()) {
            let (outpoint, Output { value, lock: Lock::Htlc(htlc) }) = output.decode_raw()? else {
                continue;
            };
            let Some((role, terms)) = recognise(keys, &htlc, value.0) else { continue };
            let spend = node.get_output(pulsar_proto::v1::OutPoint::from(outpoint)).await?;
            let path = match spend.into_inner().spend.filter(|spend| spend.height.is_some()) {
                Some(spend) => Some(driver::path_of(node, &spend.txid, outpoint).await?),
                None => None,
            };
            if path.is_some_and(|path| (path == Path::Refund) == (role == Role::Seller)) {
                continue;
            }
            // Anyone can copy a hash into a lock of their own, but a larger one costs them more.
            let rank = (value, path.is_none());
            let earlier = best.get(&terms.offer.id());
            if earlier.is_none_or(|(other, _)| rank > *other) {
                let since = earlier.map_or(referenced, |(_, found)| found.since);
                let found = Found { role, terms, unspent: path.is_none(), since };
                best.insert(terms.offer.id(), (rank, found));
            }
        }
    }
    Ok(best.into_values().map(|(_, found)| found).collect())
}

fn recognise(keys: &Keys, htlc: &PulsarHtlc, atoms: u64) -> Option<(Role, Terms)> {
    let offer = Offer {
        sats: 0,
        atoms,
        hash: sha256::Hash::from_byte_array(htlc.hash.0),
        seller: XOnlyPublicKey::from_slice(&htlc.refund_key.0).ok()?,
        bitcoin_refund_height: 0,
        pulsar_refund_height: htlc.refund_height,
        grace: htlc.grace,
    };
    let buyer = XOnlyPublicKey::from_slice(&htlc.claim_key.0).ok()?;
    let ours = |&(role, key): &(Role, XOnlyPublicKey)| keys.public(role, &offer) == key;
    let (role, _) = [(Role::Seller, offer.seller), (Role::Buyer, buyer)].into_iter().find(ours)?;
    let possible = (2..bitcoin::absolute::LOCK_TIME_THRESHOLD).contains(&htlc.refund_height);
    (possible && atoms >= MIN_ATOMS).then_some((role, Terms { offer, buyer }))
}

/// Pulsar does not show the Bitcoin time-out, so each one that we could have accepted is tried.
/// Where no lock turns up, the usual time-out is assumed, in case one is still on its way.
/// Returns the last block that was pruned, which must not hold up the swaps that came after it.
fn find_bitcoin_locks(
    core: &Client,
    safety: &Safety,
    found: &mut [Found],
) -> Result<Option<(u32, pulsar_mainchain::Error)>, Error> {
    let mut pruned = None;
    let (mut candidates, mut heights) = (HashMap::new(), BTreeSet::new());
    for (index, Found { terms, since, .. }) in found.iter_mut().enumerate() {
        heights.extend(lock_heights(&terms.offer, *since, safety));
        for height in lock_heights(&terms.offer, *since, safety) {
            terms.offer.bitcoin_refund_height = height;
            candidates.insert(Htlc::new(terms)?.script(), (index, height));
        }
        let gap = safety.pulsar_timeout - safety.bitcoin_timeout;
        terms.offer.bitcoin_refund_height =
            terms.offer.pulsar_refund_height.saturating_sub(gap).max(1);
    }
    for height in heights {
        let block = match core.block_at(height) {
            Err(error @ pulsar_mainchain::Error::Pruned(_)) => {
                pruned = Some((height, error));
                continue;
            }
            answer => answer?,
        };
        let Some(block) = block else { break };
        let outputs =
            block.txdata.iter().flat_map(|tx| (0..).zip(&tx.output).map(move |o| (tx, o)));
        for (tx, (vout, output)) in outputs {
            if let Some(&(index, refund_height)) = candidates.get(&output.script_pubkey)
                && let Some(Found { terms: Terms { offer, .. }, unspent, .. }) =
                    found.get_mut(index)
                && output.value.to_sat() > offer.sats
            {
                (offer.sats, offer.bitcoin_refund_height) = (output.value.to_sat(), refund_height);
                *unspent |= core.unspent(OutPoint::new(tx.compute_txid(), vout), false)?.is_some();
            }
        }
    }
    Ok(pruned)
}

/// The Bitcoin heights that can hold the lock, or be the time-out, of a swap whose coins were locked
/// at `since`. A stranger chooses the Pulsar time-out, so that alone must not lead far back.
fn lock_heights(offer: &Offer, since: u32, safety: &Safety) -> RangeInclusive<u32> {
    let earliest = offer.pulsar_refund_height.saturating_sub(2 * safety.pulsar_timeout).max(since);
    earliest.saturating_sub(REORG_ROOM).max(1)..=offer.pulsar_refund_height
}
