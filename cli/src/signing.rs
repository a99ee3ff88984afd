//! Files that carry a transaction or a certificate to keys on other machines, and back.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use pulsar_consensus::Lock;
use pulsar_consensus::{
    BlockId, Certificate, DelegationId, Grant, Network, Operation, Output, PoolId, Portion,
    Signature,
};
use pulsar_host::{write_new_private, write_private};
use pulsar_wallet::{PartlySignedTransaction, Wallet};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::context::Context;
use crate::report::{Report, wide};
use crate::{input, pool, prompt};

/// A certificate with a higher counter would leave too few to supersede it with.
const MAX_COUNTER: u32 = u32::MAX / 2;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SigningFile {
    format: u32,
    genesis_id: BlockId,
    request: Request,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Transaction(PartlySignedTransaction),
    Certificate { pool: PoolId, grant: Grant, signature: Option<Signature> },
}

/// Never replaces a file.
pub fn create(path: &Path, network: &Network, request: Request) -> Result<()> {
    Ok(write_new_private(&input::typed_path(path), contents(network, request)?.as_bytes())?)
}

pub fn next_steps(path: &Path) -> String {
    let file = path.display();
    format!(
        "Run `pulsar wallet sign {file}` where each missing key is, then `pulsar wallet submit {file}` here."
    )
}

fn contents(network: &Network, request: Request) -> Result<String> {
    let file = SigningFile { format: input::FORMAT, genesis_id: network.genesis_id(), request };
    Ok(format!(
        "# It holds no secret. `pulsar wallet inspect` shows what it does.\n{}",
        toml::to_string(&file)?
    ))
}

fn read(path: &Path, network: &Network) -> Result<Request> {
    let file: SigningFile = input::read_versioned(path)
        .map_err(|error| anyhow!("{error:#}; if the file is damaged, ask for it again"))?;
    let name = path.display();
    ensure!(
        file.genesis_id == network.genesis_id(),
        "{name} is for another network than `{}`; check --dir",
        network.file().name
    );
    let sound = match &file.request {
        Request::Transaction(draft) => {
            draft.spent.len() == draft.body.inputs.len()
                && draft.fee().is_ok()
                && draft.verifies(network)
        }
        &Request::Certificate { pool, grant, signature } => signature
            .is_none_or(|signature| Certificate { grant, signature }.verifies(network, pool)),
    };
    ensure!(sound, "{name} has been altered since it was made or signed; ask for it again");
    Ok(file.request)
}

pub async fn inspect(context: &Context, path: &Path) -> Result<Report> {
    let network = context.network()?;
    Ok(describe(&read(path, &network)?, &network, &context.wallet()?).await?.into())
}

pub async fn sign(context: &Context, path: &Path, yes: bool) -> Result<Report> {
    let (network, wallet) = (context.network()?, context.wallet()?);
    let mut request = read(path, &network)?;
    let summary = Report::from(describe(&request, &network, &wallet).await?).to_text();
    prompt::confirm_after(&summary, "Sign this?", yes)?;

    let signer = context.seed()?.signer()?;
    let signed = match &mut request {
        Request::Transaction(draft) => wallet.sign(&signer, draft).await? > 0,
        Request::Certificate { pool, grant, signature } => {
            let Grant { kes_key, first_period, counter, owner } = *grant;
            ensure!(
                counter <= MAX_COUNTER,
                "a counter of {counter} could make this certificate irrevocable; ask for a lower one"
            );
            let certificate = Certificate::issue(
                &network,
                *pool,
                &signer.owner()?,
                kes_key,
                first_period,
                counter,
            );
            certificate.grant.owner == owner && signature.replace(certificate.signature).is_none()
        }
    };
    ensure!(
        signed,
        "{} awaits no signature from this wallet; `pulsar wallet inspect` lists the keys that it does await",
        path.display()
    );
    let description = describe(&request, &network, &wallet).await?;
    write_private(&input::typed_path(path), contents(&network, request)?.as_bytes())?;
    let complete = &description["complete"];
    Ok(json!({"complete": complete, "awaited_keys": description["awaited_keys"]}).into())
}

/// Takes several copies of one transaction, when its signers have signed at the same time.
pub async fn submit(context: &Context, paths: &[PathBuf]) -> Result<Report> {
    let network = context.network()?;
    let (first, copies) = paths.split_first().context("name a file")?;
    match read(first, &network)? {
        Request::Certificate { pool, grant, signature } => {
            ensure!(copies.is_empty(), "submit each certificate on its own");
            let signature = signature.context(
                "the certificate is not signed; have the pool's owner run `pulsar wallet sign`",
            )?;
            pool::install(context, pool, &Certificate { grant, signature }).await
        }
        Request::Transaction(mut draft) => {
            for path in copies {
                match read(path, &network)? {
                    Request::Transaction(copy) if copy.id() == draft.id() => {
                        draft.signatures.extend(copy.signatures)
                    }
                    _ => bail!(
                        "{} holds something else than {}; submit each on its own",
                        path.display(),
                        first.display()
                    ),
                }
            }
            context.wallet()?.submit(&draft.finish()?).await?;
            Ok(json!({"txid": draft.id()}).into())
        }
    }
}

async fn describe(request: &Request, network: &Network, wallet: &Wallet) -> Result<Value> {
    Ok(match request {
        Request::Certificate { pool, grant, signature } => json!({
            "kind": "certificate",
            "network": network.file().name,
            "pool": pool,
            "kes_key": grant.kes_key,
            "counter": grant.counter,
            "start_time": grant.slots(network).start,
            "expiry_time": grant.slots(network).end,
            "complete": signature.is_some(),
            "awaited_keys": Vec::from_iter(signature.is_none().then_some(grant.owner)),
        }),
        Request::Transaction(draft) => json!({
            "kind": "transaction",
            "network": network.file().name,
            "txid": draft.id(),
            "operation": draft.body.operation.as_ref().map(|op| operation(op, draft, network)),
            "inputs": outputs(&draft.spent, network, wallet).await?,
            "outputs": outputs(&draft.body.outputs, network, wallet).await?,
            "fee_atoms": wide(draft.fee()?.0),
            "complete": draft.finish().is_ok(),
            "awaited_keys": draft.awaited_keys(),
        }),
    })
}

async fn outputs(outputs: &[Output], network: &Network, wallet: &Wallet) -> Result<Value> {
    let describe = |(output, yours): (&Output, bool)| {
        let address = output.lock.destination().map(|to| network.address(to));
        json!({
            "atoms": wide(output.value.0),
            "yours": yours,
            "locked_until": if let Lock::PayFrom { height, .. } = output.lock { Some(height) } else { None },
            "address": address.unwrap_or_else(|| "a swap contract".into()),
        })
    };
    Ok(outputs.iter().zip(wallet.owns(outputs).await?).map(describe).collect())
}

fn operation(operation: &Operation, draft: &PartlySignedTransaction, network: &Network) -> Value {
    match operation {
        Operation::CreatePool(terms) => json!({
            "kind": "create_pool",
            "pool": PoolId::created_by(draft.id()),
            "owner": terms.owner,
            "vrf_key": terms.vrf_key,
            "pledge_atoms": wide(terms.pledge.0),
            "fixed_cost_atoms": wide(terms.fixed_cost.0),
            "margin": terms.margin,
        }),
        Operation::RaisePledge { pool, amount } => {
            json!({"kind": "raise_pledge", "pool": pool, "atoms": wide(amount.0)})
        }
        Operation::ReplaceVrfKey { pool, vrf_key } => {
            json!({"kind": "replace_vrf_key", "pool": pool, "vrf_key": vrf_key})
        }
        Operation::RevokeCertificates { pool, counter } => {
            json!({"kind": "revoke_certificates", "pool": pool, "counter": counter})
        }
        Operation::Decommission { pool, to } => {
            json!({"kind": "decommission", "pool": pool, "to": network.address(to)})
        }
        Operation::Delegate { pool, owner, amount } => json!({
            "kind": "delegate",
            "delegation": DelegationId::created_by(draft.id()),
            "pool": pool,
            "owner": owner,
            "atoms": wide(amount.0),
        }),
        Operation::AddToDelegation { delegation, amount } => {
            json!({"kind": "add_to_delegation", "delegation": delegation, "atoms": wide(amount.0)})
        }
        Operation::Unstake { delegation, portion, to } => json!({
            "kind": "unstake",
            "delegation": delegation,
            "shares": if let Portion::Shares(shares) = portion { wide(shares) } else { json!("all") },
            "to": network.address(to),
        }),
    }
}
