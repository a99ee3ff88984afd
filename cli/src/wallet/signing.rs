//! Inspecting, signing and submitting a signing file.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use pulsar_consensus::{
    Certificate, DelegationId, Grant, KesPublicKey, Lock, Network, Operation, Output, PoolId,
    Portion, PublicKey, Ratio, TxId, VrfPublicKey,
};
use pulsar_operations::input;
use pulsar_wallet::{SigningFile, SigningRequest, Wallet};
use serde::Serialize;

use super::answers::Handled;
use crate::context::Context;
use crate::report::{Answer, Report, Wide, layout, printable};
use crate::{pool, prompt};

/// Everything that a signer should check before signing.
#[derive(Serialize)]
struct Inspection {
    #[serde(flatten)]
    details: Details,
    #[serde(flatten)]
    progress: Progress,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Details {
    Certificate {
        network: String,
        pool: PoolId,
        kes_key: KesPublicKey,
        counter: u32,
        start_time: u64,
        expiry_time: u64,
    },
    Transaction {
        network: String,
        txid: TxId,
        operation: Option<Box<Staking>>,
        inputs: Vec<Coin>,
        outputs: Vec<Coin>,
        fee_atoms: Wide,
    },
}

#[derive(Serialize)]
struct Coin {
    atoms: Wide,
    yours: bool,
    locked_until: Option<u64>,
    address: String,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Staking {
    CreatePool(NewPool),
    RaisePledge { pool: PoolId, atoms: Wide },
    ReplaceVrfKey { pool: PoolId, vrf_key: VrfPublicKey },
    RevokeCertificates { pool: PoolId, counter: u32 },
    Decommission { pool: PoolId, to: String },
    Delegate { delegation: DelegationId, pool: PoolId, owner: PublicKey, atoms: Wide },
    AddToDelegation { delegation: DelegationId, atoms: Wide },
    Unstake { delegation: DelegationId, shares: String, to: String },
}

#[derive(Serialize)]
struct NewPool {
    pool: PoolId,
    owner: PublicKey,
    vrf_key: VrfPublicKey,
    pledge_atoms: Wide,
    fixed_cost_atoms: Wide,
    margin: Ratio,
}

#[derive(Serialize)]
struct Progress {
    complete: bool,
    awaited_keys: BTreeSet<PublicKey>,
}

impl Answer for Inspection {}
impl Answer for Progress {}

pub async fn inspect(context: &Context, path: &Path) -> Result<Report> {
    let network = context.network()?;
    Report::of(&describe(&read(path, &network)?, &network, &context.wallet()?).await?)
}

pub async fn sign(context: &Context, path: &Path, yes: bool) -> Result<Report> {
    let (network, wallet) = (context.network()?, context.wallet()?);
    let mut request = read(path, &network)?;
    let summary = layout(&describe(&request, &network, &wallet).await?);
    prompt::confirm_after(&printable(&summary), "Sign this?", yes)?;
    ensure!(
        request.sign(&wallet, &context.seed()?.signer()?).await?,
        "{} awaits no signature from this wallet; `pulsar wallet inspect` lists the keys that it does await",
        path.display()
    );
    request.update_file(path, &network)?;
    Report::of(&progress(&request))
}

pub async fn submit(context: &Context, paths: &[PathBuf]) -> Result<Report> {
    let network = context.network()?;
    let (first, copies) = paths.split_first().context("name a file")?;
    match read(first, &network)? {
        SigningRequest::Certificate { pool, grant, signature } => {
            ensure!(copies.is_empty(), "submit each certificate on its own");
            let signature = signature.context(
                "the certificate is not signed; have the pool's owner run `pulsar wallet sign`",
            )?;
            pool::install(context, pool, &Certificate { grant, signature }).await
        }
        SigningRequest::Transaction(mut tx) => {
            for path in copies {
                let merged = match read(path, &network)? {
                    SigningRequest::Transaction(copy) => tx.merge(copy),
                    SigningRequest::Certificate { .. } => false,
                };
                let (path, first) = (path.display(), first.display());
                ensure!(merged, "{path} holds something else than {first}; submit each on its own");
            }
            context.wallet()?.submit(&tx.finish()?).await?;
            Report::of(&Handled { txid: tx.id() })
        }
    }
}

fn read(path: &Path, network: &Network) -> Result<SigningRequest> {
    let file: SigningFile = input::read_versioned(path)
        .map_err(|error| anyhow!("{error:#}; if the file is damaged, ask for it again"))?;
    Ok(file.verify(path, network)?)
}

fn progress(request: &SigningRequest) -> Progress {
    Progress { complete: request.is_complete(), awaited_keys: request.awaited_keys() }
}

async fn describe(
    request: &SigningRequest,
    network: &Network,
    wallet: &Wallet,
) -> Result<Inspection> {
    let name = network.file().name.clone();
    let details = match *request {
        SigningRequest::Certificate { pool, grant, .. } => {
            let Grant { kes_key, counter, .. } = grant;
            let Range { start: start_time, end: expiry_time } = grant.slots(network);
            Details::Certificate { network: name, pool, kes_key, counter, start_time, expiry_time }
        }
        SigningRequest::Transaction(ref tx) => {
            let (txid, fee_atoms) = (tx.id(), Wide(tx.fee()?.0));
            let operation = tx.body.operation.clone().map(|op| staking(op, txid, network).into());
            let inputs = coins(&tx.spent, network, wallet).await?;
            let outputs = coins(&tx.body.outputs, network, wallet).await?;
            Details::Transaction { network: name, txid, operation, inputs, outputs, fee_atoms }
        }
    };
    Ok(Inspection { details, progress: progress(request) })
}

async fn coins(outputs: &[Output], network: &Network, wallet: &Wallet) -> Result<Vec<Coin>> {
    let describe = |(Output { value, lock }, yours): (&Output, bool)| Coin {
        atoms: Wide(value.0),
        yours,
        locked_until: if let Lock::PayFrom { height, .. } = lock { Some(*height) } else { None },
        address: lock.destination().map_or("a swap contract".into(), |to| network.address(to)),
    };
    Ok(outputs.iter().zip(wallet.owns(outputs).await?).map(describe).collect())
}

fn staking(operation: Operation, txid: TxId, network: &Network) -> Staking {
    let atoms = Wide(operation.deposit().0);
    match operation {
        Operation::CreatePool(terms) => Staking::CreatePool(NewPool {
            pool: PoolId::created_by(txid),
            owner: terms.owner,
            vrf_key: terms.vrf_key,
            pledge_atoms: atoms,
            fixed_cost_atoms: Wide(terms.fixed_cost.0),
            margin: terms.margin,
        }),
        Operation::RaisePledge { pool, .. } => Staking::RaisePledge { pool, atoms },
        Operation::ReplaceVrfKey { pool, vrf_key } => Staking::ReplaceVrfKey { pool, vrf_key },
        Operation::RevokeCertificates { pool, counter } => {
            Staking::RevokeCertificates { pool, counter }
        }
        Operation::Decommission { pool, to } => {
            Staking::Decommission { pool, to: network.address(&to) }
        }
        Operation::Delegate { pool, owner, .. } => {
            Staking::Delegate { delegation: DelegationId::created_by(txid), pool, owner, atoms }
        }
        Operation::AddToDelegation { delegation, .. } => {
            Staking::AddToDelegation { delegation, atoms }
        }
        Operation::Unstake { delegation, portion, to } => {
            let shares =
                if let Portion::Shares(n) = portion { n.to_string() } else { "all".into() };
            Staking::Unstake { delegation, shares, to: network.address(&to) }
        }
    }
}
