//! A pool's hot keys, which are made on the node's machine and never leave it.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use pulsar_consensus::{Certificate, Grant, KesPublicKey, PoolId, PublicKey, SecretKey};
use pulsar_node::{KeyError, KeyStore};
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::{Target, is_unreachable, parse_field, v1};
use pulsar_wallet::{SeedFile, SigningRequest, next_counter, revocation_counter};
use serde::Serialize;

use crate::context::Context;
use crate::report::{Answer, Noted, Report};
use crate::service::Service::Node;
use crate::spending::signing_steps;

/// The node guards against signing a slot twice, but it knows only the slots that it signed itself.
const ONE_MACHINE: &str = "If another machine has signed for this pool, stop it now, and see \
    \"Moving to another machine\" in docs/pools.md: two blocks in one slot are slashed.";

/// A new KES key. It has no expiry time until its certificate is installed.
#[derive(Serialize)]
struct NewKey {
    pool: PoolId,
    kes_key: KesPublicKey,
    counter: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    expiry_time: Option<u64>,
}

impl Answer for NewKey {}

pub fn key_store(context: &Context) -> Result<KeyStore> {
    let is_local = matches!(context.target(Node)?, Target::Local(_));
    ensure!(is_local, "a pool's keys stay with its node; run this on the node's machine");
    Ok(KeyStore::new(&context.dir_of(Node)))
}

/// It works without a running node too, because a chain stops once all its pools' keys expire.
pub async fn certify(
    context: &Context,
    pool: PoolId,
    counter: Option<u32>,
    out: Option<PathBuf>,
) -> Result<Report> {
    let (owner, highest) = owner_and_counter(context, pool).await?;
    let counter = next_counter(highest, counter)?;
    let Some(out) = out else {
        ensure!(
            SeedFile::open(&context.wallet_dir())?.account().owner_key()? == owner,
            "this wallet does not own the pool; add --out FILE, and take that file to `pulsar wallet sign`"
        );
        return certify_with(context, pool, &context.seed()?.signer()?.owner()?, counter).await;
    };
    let grant = new_grant(context, owner, counter)?;
    let request = SigningRequest::Certificate { pool, grant, signature: None };
    request.create_file(&out, &context.network()?)?;
    let key = NewKey { pool, kes_key: grant.kes_key, counter, expiry_time: None };
    Report::of(&Noted(key, vec![signing_steps(&out), ONE_MACHINE.into()]))
}

/// Makes a KES key, and certifies and installs it.
pub async fn certify_with(
    context: &Context,
    pool: PoolId,
    owner: &SecretKey,
    counter: u32,
) -> Result<Report> {
    let Grant { kes_key, first_period, .. } = new_grant(context, owner.public_key(), counter)?;
    let network = context.network()?;
    let certificate = Certificate::issue(&network, pool, owner, kes_key, first_period, counter);
    install(context, pool, &certificate).await
}

pub async fn install(context: &Context, pool: PoolId, certificate: &Certificate) -> Result<Report> {
    let (network, grant) = (context.network()?, certificate.grant);
    key_store(context)?.install(&network, pool, certificate)?;
    reload(context).await?;
    let expiry_time = Some(grant.slots(&network).end);
    let key = NewKey { pool, kes_key: grant.kes_key, counter: grant.counter, expiry_time };
    Report::of(&Noted(key, vec![ONE_MACHINE.into()]))
}

/// Has a running node read its keys again. One that is not running reads them when it starts.
pub async fn reload(context: &Context) -> Result<()> {
    match ProducerClient::new(context.connect(Node)?).reload_keys(v1::ReloadKeysRequest {}).await {
        Err(status) if !is_unreachable(&status) => Err(anyhow!(
            "the key is saved, but the node cannot load its keys: {}",
            Node.explain(&status)
        )),
        _ => Ok(()),
    }
}

/// The counter for a revocation that spares only this node's certificate.
pub fn to_revoke(context: &Context, pool: PoolId, on_chain: u32) -> Result<u32> {
    let installed = installed(context, pool)?.map_or(0, |grant| grant.counter);
    let is_usable = matches!(key_store(context)?.check_pool(pool), Ok(Some(_)));
    Ok(revocation_counter(on_chain, installed, is_usable)?)
}

/// The pool's owner, and its highest counter on the chain or on this node. If the node cannot say,
/// they come from the installed certificate, or else from the network file.
async fn owner_and_counter(context: &Context, pool: PoolId) -> Result<(PublicKey, u32)> {
    let local = installed(context, pool)?.map(|grant| (grant.owner, grant.counter));
    match context.node()?.get_pool(v1::GetPoolRequest { id: pool.to_string() }).await {
        Ok(answer) => {
            let v1::Pool { owner, counter, .. } = answer.into_inner();
            Ok((
                parse_field("owner", &owner)?,
                local.map_or(counter, |(_, local)| local.max(counter)),
            ))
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

/// Makes a KES key whose life starts in the current period.
fn new_grant(context: &Context, owner: PublicKey, counter: u32) -> Result<Grant> {
    let first_period = context.network()?.kes_period(context.clock()?.now()?);
    Ok(Grant { owner, kes_key: key_store(context)?.create_kes_key()?, first_period, counter })
}
