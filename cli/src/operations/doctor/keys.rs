//! The seed, the pools' keys, and who can read them.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::Result;
use pulsar_node::KeyStore;
use pulsar_proto::{ADMIN_COOKIE, READ_ONLY_COOKIE};
use pulsar_wallet::{SeedFile, WalletError};

use super::{Finding, Patient};
use crate::context::CONFIG_FILE;
use crate::report::date;
use crate::service::Service::{Anchor, Bridge, Node};
use crate::service::explain;

pub fn check(patient: &Patient<'_>) -> Result<Vec<Finding>> {
    let mut findings = vec![seed(patient).unwrap_or_else(|e| Finding::Failed(explain(&e)))];
    findings.extend(pools(patient)?);
    for path in secret_files(patient) {
        if fs::metadata(&path).is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
            let path = path.display();
            findings.push(Finding::Failed(format!("a secret is exposed; run `chmod 600 {path}`")));
        }
    }
    let config = &patient.config;
    for tls in [&config.node.tls, &config.anchor.tls, &config.bridge.tls].into_iter().flatten() {
        for path in [&tls.certificate_file, &tls.key_file] {
            findings.extend(File::open(path).err().map(|error| {
                let remedy = "make it as docs/api.md shows";
                Finding::Failed(format!("cannot read {}: {error}; {remedy}", path.display()))
            }));
        }
    }
    Ok(findings)
}

fn seed(patient: &Patient<'_>) -> Result<Finding> {
    let file = match SeedFile::open(&patient.context.wallet_dir()) {
        Err(WalletError::NoSeed(_)) => return Ok(Finding::Fine("there is no wallet".into())),
        opened => opened?,
    };
    if file.is_encrypted() && patient.context.password_file().is_none() {
        return Ok(Finding::Fine(
            "the seed has a password, which --password-file would try".into(),
        ));
    }
    patient.context.seed()?;
    Ok(if file.is_encrypted() || patient.network.is_regtest() {
        Finding::Fine("the seed opens".into())
    } else {
        Finding::Warning("the seed has no password; set one with `pulsar wallet password`".into())
    })
}

fn pools(patient: &Patient<'_>) -> Result<Vec<Finding>> {
    let keys = KeyStore::new(&patient.context.dir_of(Node));
    let mut findings = Vec::new();
    for (pool, certificate) in keys.certificates()? {
        let (id, expiry) = (pool.to_string(), certificate.grant.slots(&patient.network).end);
        let certify = format!("run `pulsar pool certify {pool}`");
        let running = patient.survey.pools.iter().find(|local| local.pool == id);
        findings.push(if let Err(error) = keys.check(&certificate) {
            Finding::Failed(format!("{error}: {certify}"))
        } else if expiry <= patient.now {
            Finding::Failed(format!("a KES key expired on {:.10}; {certify}", date(expiry)))
        } else if let Some(problem) = running.and_then(|local| local.problem.as_ref()) {
            Finding::Warning(format!("pool {id:.8} cannot sign: {problem}"))
        } else {
            Finding::Fine(format!("pool {id:.8} has a key until {:.10}", date(expiry)))
        });
    }
    Ok(findings)
}

fn secret_files(Patient { context, config, .. }: &Patient<'_>) -> Vec<PathBuf> {
    let keys = fs::read_dir(context.dir_of(Node).join("keys")).into_iter().flatten().flatten();
    let mut files = Vec::from_iter(keys.map(|entry| entry.path()));
    files.extend([context.wallet_dir().join("seed.json"), context.dir_of(Node).join("identity")]);
    let tls = [&config.node.tls, &config.anchor.tls, &config.bridge.tls];
    files.extend(tls.into_iter().flatten().map(|tls| tls.key_file.clone()));
    for service in [Node, Anchor, Bridge] {
        files.extend(
            [ADMIN_COOKIE, READ_ONLY_COOKIE].map(|name| context.dir_of(service).join(name)),
        );
    }
    let remotes = [&config.remote.node, &config.remote.anchor, &config.remote.bridge];
    files.extend(remotes.into_iter().flatten().map(|remote| remote.cookie_file.clone()));
    files.extend(config.bitcoin.rpc_password.as_ref().map(|_| context.dir().join(CONFIG_FILE)));
    files
}
