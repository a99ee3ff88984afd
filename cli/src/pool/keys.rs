//! A pool's hot keys, which are made on the node's machine and never leave it.

use std::path::PathBuf;

use anyhow::{Context as _, Result, anyhow, ensure};
use pulsar_consensus::{Certificate, Grant, PoolId, PublicKey, SecretKey};
use pulsar_node::{KeyError, KeyStore};
use pulsar_proto::is_unreachable;
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::{Target, parse_field, v1};
use pulsar_wallet::SeedFile;
use serde_json::json;

use crate::context::Context;
use crate::report::Report;
use crate::service::Service::Node;
use crate::signing::{self, Request};

/// The node knows only the slots that were signed here.
const ONE_MACHINE: &str = "If another machine has signed for this pool, stop it now, and see \
    \"Moving to another machine\" in docs/pools.md: two blocks in one slot are slashed.";

pub fn key_store(context: &Context) -> Result<KeyStore> {
    let is_local = matches!(context.target(Node)?, Target::Local(_));
    ensure!(is_local, "a pool's keys stay with its node; run this on the node's machine");
    Ok(KeyStore::new(&context.dir_of(Node)))
}

/// Works without a running node too, since a chain whose keys have all expired has stopped.
pub async fn certify(
    context: &Context,
    pool: PoolId,
    counter: Option<u32>,
    out: Option<PathBuf>,
) -> Result<Report> {
    let (owner, highest) = standing(context, pool).await?;
    let next =
        highest.checked_add(1).context("this pool's counter cannot be raised; open a new pool")?;
    let counter = counter.unwrap_or(next);
    ensure!(
        counter >= next,
        "the pool is at counter {highest}; a new certificate needs a higher one"
    );

    let Some(out) = out else {
        ensure!(
            SeedFile::open(&context.wallet_dir())?.account().owner_key()? == owner,
            "this wallet does not own the pool; add --out FILE, and take that file to `pulsar wallet sign`"
        );
        return certify_with(context, pool, &context.seed()?.signer()?.owner()?, counter).await;
    };
    let grant = new_grant(context, owner, counter)?;
    signing::create(
        &out,
        &context.network()?,
        Request::Certificate { pool, grant, signature: None },
    )?;
    let report = Report::from(json!({"pool": pool, "kes_key": grant.kes_key, "counter": counter}));
    Ok(report.note(signing::next_steps(&out)).note(ONE_MACHINE))
}

/// Makes a KES key, and certifies and installs it.
pub async fn certify_with(
    context: &Context,
    pool: PoolId,
    owner: &SecretKey,
    counter: u32,
) -> Result<Report> {
    let Grant { kes_key, first_period, .. } = new_grant(context, owner.public_key(), counter)?;
    let certificate =
        Certificate::issue(&context.network()?, pool, owner, kes_key, first_period, counter);
    install(context, pool, &certificate).await
}

pub async fn install(context: &Context, pool: PoolId, certificate: &Certificate) -> Result<Report> {
    let (network, grant) = (context.network()?, certificate.grant);
    key_store(context)?.install(&network, pool, certificate)?;
    reload(context).await?;
    let report = Report::from(json!({
        "pool": pool,
        "kes_key": grant.kes_key,
        "counter": grant.counter,
        "expiry_time": grant.slots(&network).end,
    }));
    Ok(report.note(ONE_MACHINE))
}

/// A node that is not running reads its keys when it starts.
pub async fn reload(context: &Context) -> Result<()> {
    match ProducerClient::new(context.connect(Node)?).reload_keys(v1::ReloadKeysRequest {}).await {
        Err(status) if !is_unreachable(&status) => Err(anyhow!(
            "the key is saved, but the node cannot load its keys: {}",
            Node.explain(&status)
        )),
        _ => Ok(()),
    }
}

/// A counter that voids every key of a pool. A lost machine may have certified keys above the
/// `highest` counter that is known here, so it leaves a wide margin.
pub fn voiding_counter(highest: u32) -> u32 {
    highest.saturating_add(1_000)
}

/// The counter of this node's certificate, if that is ahead of the chain's.
pub fn local_counter(context: &Context, pool: &v1::Pool) -> Result<u32> {
    let id = parse_field("id", &pool.id)?;
    let counter = installed(context, id)?.map_or(0, |grant| grant.counter);
    // On a restored or a new machine the revocation goes first, or both keys could sign one slot.
    let highest = counter.max(pool.counter);
    ensure!(
        matches!(key_store(context)?.check_pool(id), Ok(Some(_))),
        "this node has no usable key for the pool; to void its keys wherever they are, even those \
         that have made no block, give --counter {}",
        voiding_counter(highest)
    );
    ensure!(
        counter > pool.counter,
        "the chain is at counter {}, and this node has no later certificate; if no other machine \
         signs for the pool, run `pulsar pool certify` first; or give --counter",
        pool.counter
    );
    Ok(counter)
}

/// The pool's owner, and its highest counter on the chain or on this node.
async fn standing(context: &Context, pool: PoolId) -> Result<(PublicKey, u32)> {
    let local = installed(context, pool)?.map(|grant| (grant.owner, grant.counter));
    match context.node()?.get_pool(v1::GetPoolRequest { id: pool.to_string() }).await {
        Ok(answer) => {
            let record = answer.into_inner();
            let highest = local.map_or(record.counter, |(_, counter)| counter.max(record.counter));
            Ok((parse_field("owner", &record.owner)?, highest))
        }
        Err(status) => {
            let network = context.network()?;
            let genesis = network.genesis_pools().find(|(id, _)| *id == pool);
            let known = local.or(genesis.map(|(_, terms)| (terms.owner, 0)));
            known.ok_or_else(|| anyhow!(Node.explain(&status)))
        }
    }
}

/// A damaged certificate counts as none, so that a new one can replace it.
fn installed(context: &Context, pool: PoolId) -> Result<Option<Grant>> {
    match key_store(context)?.certificate(pool) {
        Err(KeyError::Damaged(_)) => Ok(None),
        read => Ok(read?.map(|certificate| certificate.grant)),
    }
}

fn new_grant(context: &Context, owner: PublicKey, counter: u32) -> Result<Grant> {
    let first_period = context.network()?.kes_period(context.clock()?.now()?);
    Ok(Grant { owner, kes_key: key_store(context)?.create_kes_key()?, first_period, counter })
}
