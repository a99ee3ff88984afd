//! Taking up swaps that the database has lost, from an exported file or from the chains.

mod payments;
mod search;

use std::collections::BTreeMap;
use std::time::Instant;

use pulsar_consensus::BlockId;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;

use self::payments::{Payment, find_payments, search_start};
use self::search::{Found, find_bitcoin_locks, lock_heights, pulsar_locks, real_lock};
use crate::chains::{Error, Obstacle};
use crate::config::MakerAddress;
use crate::executor::SwapError;
use crate::keys::Nonce;
use crate::machine::{Record, Swap, recovery};
use crate::services::Services;
use crate::store::{self, StoreError};
use crate::terms::{Offer, Role, SwapId, Terms};

/// Why swaps could not be taken up, or not all of them.
#[derive(Debug, thiserror::Error)]
pub enum RescueError {
    #[error(transparent)]
    Unreadable(StoreError),
    #[error("this swap is on another Pulsar network")]
    OtherNetwork,
    #[error("this swap was made with another seed; restore that seed's wallet first")]
    OtherSeed,
    #[error("Bitcoin Core is out of reach or behind; try again once it has caught up")]
    CoreIsBehind,
    #[error("{}", .0.cause)]
    NodeIsAway(Obstacle),
    #[error("no swap was found, but {0}")]
    Pruned(String),
    #[error("{taken_up} swaps were taken up, but {}", problems.join("; and "))]
    Incomplete { taken_up: usize, problems: Vec<String> },
    #[error(transparent)]
    Swap(#[from] SwapError),
    #[error(transparent)]
    Failed(#[from] Error),
}

/// An exported swap. It holds no key and no secret.
#[derive(Serialize, Deserialize)]
struct SwapFile {
    genesis_id: BlockId,
    role: Role,
    terms: Terms,
    nonce: Option<Nonce>,
    first_height: u32,
    /// With these, a taker can still be sent a release.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    maker: Option<MakerAddress>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pay_by: Option<u32>,
}

pub fn export(services: &Services, id: SwapId) -> Result<String, RescueError> {
    let record = services.executor.record(id)?;
    let Record { swap: Swap { role, terms, pay_by, .. }, nonce, first_height, .. } = *record;
    let (genesis_id, maker) = (services.genesis_id(), record.maker_address.clone());
    let pay_by = pay_by.filter(|_| !record.maker);
    let file = SwapFile { genesis_id, role, terms, nonce, first_height, maker, pay_by };
    Ok(store::encode_swap("the swap file", &terms, &file).map_err(Error::from)?)
}

pub async fn import(services: &Services, contents: &str) -> Result<SwapId, RescueError> {
    let json = contents.trim_start_matches('\u{feff}').as_bytes();
    let SwapFile { genesis_id, role, terms, nonce, first_height, maker, pay_by } =
        store::decode("the swap file", json).map_err(RescueError::Unreadable)?;

    if genesis_id != services.genesis_id() {
        return Err(RescueError::OtherNetwork);
    }
    if terms.key(role) != services.keys.public(role, &terms.offer)
        || nonce.is_some_and(|nonce| services.keys.secret(&nonce).hash() != terms.offer.hash)
    {
        return Err(RescueError::OtherSeed);
    }
    let mut record = recovered(services, role, terms, nonce, first_height);
    (record.maker_address, record.swap.pay_by) = (maker, pay_by);
    Ok(services.executor.recover(record).await?)
}

/// Finds our unfinished swaps in the Pulsar blocks from `from_height` on, and takes them up.
/// That includes BTC which we have paid first, for one of these `makers`. Also returns a warning for
/// each thing that could not be searched.
pub async fn search_chains(
    services: &Services,
    makers: &[MakerAddress],
    from_height: u64,
) -> Result<(Vec<SwapId>, Vec<String>), RescueError> {
    let Services { chains, keys, admission, executor } = services;
    chains.refresh(Instant::now()).await;
    // A lock that the search misses would be watched for under the wrong time-out.
    let core = chains.bitcoind.view.latest().ok().filter(|view| view.tip().height > 0);
    if core.is_none_or(|view| view.is_behind(chains.node_bitcoin_height())) {
        return Err(RescueError::CoreIsBehind);
    }
    let view = chains.node.view.latest().map_err(RescueError::NodeIsAway)?;
    let (asked, first) = (from_height.max(1), from_height.max(view.history_from));
    let pruned = (asked < first).then(|| {
        format!(
            "Pulsar blocks {asked} to {} are pruned, and were not searched. A swap whose coins were \
             locked in them needs its exported file, or a node that keeps every block",
            first - 1
        )
    });
    let unjoined = "the node may be still joining the network; search again once it has joined";
    let pruned = view.may_lack_chain.then(|| unjoined.into()).or(pruned);
    let (safety, wallet) = (admission.safety(0), chains.btc_wallet.view.latest().contents);
    let pending = Vec::from_iter(wallet.pending_locks().map(|(_, lock)| lock.clone()));

    // Whatever goes wrong with one swap must not hold up the others.
    let (mut found, mut ids, mut problems) = (Vec::new(), Vec::new(), Vec::new());
    for lookalikes in pulsar_locks(&chains.node, keys, first..=view.height).await?.into_values() {
        match real_lock(&chains.node, &chains.coin_wallet.direct, makers, lookalikes).await {
            Ok(lock) => found.extend(lock),
            Err(error) => problems.push(format!("a lock could not be told from a copy: {error}")),
        }
    }
    let claimed = Vec::from_iter(found.extract_if(.., |found| found.is_claimed));
    let search = || find_bitcoin_locks(&chains.bitcoind.client, &safety, &pending, &mut found);
    if let Some(error) = block_in_place(search)? {
        problems.push(format!(
            "a BTC lock may have been missed: {error}. If that block is older than your open \
             swaps, leave it out with --from-height"
        ));
    }
    found.retain(|found| found.coins_unspent || found.btc_unspent);
    let mut records = BTreeMap::new();
    for Found { role, terms, since, .. } in found {
        let first_height = *lock_heights(&terms.offer, since, &safety).start();
        records.insert(terms.key(role), recovered(services, role, terms, None, first_height));
    }
    let mut warnings = Vec::new();
    let payments = async {
        let (start, is_whole) = search_start(services, from_height.min(view.height)).await?;
        warnings.extend((!is_whole && !makers.is_empty()).then(|| {
            format!("BTC that was paid first was searched for only from Bitcoin height {start}; for older buys, add --from-height 1")
        }));
        block_in_place(|| find_payments(services, makers, start, &pending))
    };
    let payments = payments.await.unwrap_or_else(|error| {
        warnings.push(format!("BTC that was paid first could not be searched for: {error}"));
        Vec::new()
    });
    for Payment { mut terms, maker, first_height } in payments {
        // The payment settles the Bitcoin side. A Pulsar lock with the same keys adds the other.
        let key = terms.key(Role::Buyer);
        let claimed =
            claimed.iter().map(|found| found.terms).find(|terms| terms.key(Role::Buyer) == key);
        let coins = records.get(&key).map(|record: &Record| record.swap.terms).or(claimed);
        if let Some(Terms { offer, .. }) =
            coins.filter(|coins| coins.participant == terms.participant)
        {
            let Offer { sats, bitcoin_refund_height, .. } = terms.offer;
            terms.offer = Offer { sats: sats.max(offer.sats), bitcoin_refund_height, ..offer };
        }
        let record = recovered(services, Role::Buyer, terms, None, first_height);
        records.insert(key, Record { maker_address: Some(maker), ..record });
    }
    let balance = chains.coin_wallet.call(async |wallet| wallet.balance(None).await).await;
    if balance.is_ok_and(|b| [b.change, b.incoming, b.reserved].iter().any(|amount| amount.0 > 0)) {
        warnings.push("the wallet has a transaction that is in no block yet; if that is a swap's lock, recover again once it is".into());
    }
    for record in records.into_values() {
        match executor.recover(Record { inferred: true, ..record }).await {
            Ok(id) => ids.push(id),
            Err(error) => problems.push(error.to_string()),
        }
    }
    if !problems.is_empty() {
        problems.extend(pruned.into_iter().chain(warnings));
        return Err(RescueError::Incomplete { taken_up: ids.len(), problems });
    }
    match pruned {
        Some(pruned) if ids.is_empty() => Err(RescueError::Pruned(pruned)),
        pruned => Ok((ids, pruned.into_iter().chain(warnings).collect())),
    }
}

fn recovered(
    services: &Services,
    role: Role,
    terms: Terms,
    nonce: Option<Nonce>,
    first_height: u32,
) -> Record {
    let safety = services.admission.safety(terms.offer.sats);
    let swap = recovery::recovered(terms, role, safety, nonce);
    Record::new(swap, nonce, first_height, services.chains.now())
}
