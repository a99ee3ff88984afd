//! The seed, the pools' keys, and who can read them.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use pulsar_health::Service::{self, Node};
use pulsar_node::KeyStore;
use pulsar_proto::{ADMIN_COOKIE, READ_ONLY_COOKIE};
use pulsar_wallet::{SeedFile, WalletError};

use super::check::{Finding, Subject};
use crate::config::CONFIG_FILE;
use crate::error::Result;
use crate::input::read_password;
use crate::text::{date, explain};

pub fn check(subject: &Subject<'_>, password_file: Option<&Path>) -> Result<Vec<Finding>> {
    let seed = seed(subject, password_file).unwrap_or_else(|it| Finding::Failed(explain(&it)));
    let mut findings = vec![seed];
    findings.extend(pools(subject)?);
    for path in secret_files(subject) {
        if fs::metadata(&path).is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
            let path = path.display();
            findings.push(Finding::Failed(format!("a secret is exposed; run `chmod 600 {path}`")));
        }
    }
    let config = &subject.config;
    for tls in [&config.node.tls, &config.anchor.tls, &config.bridge.tls].into_iter().flatten() {
        findings.extend(tls.check().err().map(|error| {
            let is_missing = error.cause.kind() == ErrorKind::NotFound;
            let remedy = if is_missing { "; make it as docs/api.md shows" } else { "" };
            Finding::Failed(format!("{error}{remedy}"))
        }));
    }
    Ok(findings)
}

fn seed(subject: &Subject<'_>, password_file: Option<&Path>) -> Result<Finding> {
    let file = match SeedFile::open(&subject.participant.wallet_dir()) {
        Err(WalletError::NoSeed(_)) => return Ok(Finding::Fine("there is no wallet".into())),
        opened => opened?,
    };
    if file.is_encrypted() && password_file.is_none() {
        let untried = "the seed has a password, which --password-file would try";
        return Ok(Finding::Fine(untried.into()));
    }
    let password = password_file.filter(|_| file.is_encrypted()).map(read_password).transpose()?;
    file.unlock(password.as_deref().map(String::as_str))?;
    Ok(if file.is_encrypted() || subject.network.is_regtest() {
        Finding::Fine("the seed opens".into())
    } else {
        Finding::Warning("the seed has no password; set one with `pulsar wallet password`".into())
    })
}

/// One finding for each pool, and one for each damaged VRF key that no pool is known to need.
fn pools(subject: &Subject<'_>) -> Result<Vec<Finding>> {
    let keys = KeyStore::new(&subject.participant.dir_of(Node));
    let mut vrf_faults = Vec::from_iter(keys.vrf_faults()?.iter().map(ToString::to_string));
    let mut findings = Vec::new();
    for pool in keys.pools()? {
        let id = pool.to_string();
        let running = subject.survey.pools.iter().find(|local| local.pool == id);
        let reported = running.and_then(|local| local.problem.clone());
        let file_failed = running.is_some_and(|local| local.key_file_failed);
        let cannot_sign = |problem: &str| format!("pool {pool} cannot sign: {problem}");
        let expiry = keys.check_pool(pool).map(|certificate| {
            certificate.map_or(0, |certificate| certificate.grant.slots(&subject.network).end)
        });
        // Prefer the running node's own report, because only the node knows when making a new key
        // would risk signing a slot twice.
        findings.push(match (reported, expiry) {
            (Some(problem), expiry) => {
                vrf_faults.retain(|fault| !problem.contains(fault));
                match expiry {
                    Ok(expiry) if expiry > subject.now && !file_failed => {
                        Finding::Warning(cannot_sign(&problem))
                    }
                    _ => Finding::Failed(cannot_sign(&problem)),
                }
            }
            (None, Err(error)) => Finding::Failed(cannot_sign(&error.to_string())),
            (None, Ok(expiry)) if expiry <= subject.now => Finding::Failed(format!(
                "a KES key expired on {:.10}; check the clock, and then, if no other machine signs \
                 for the pool, run `pulsar pool certify {pool}`",
                date(expiry)
            )),
            (None, Ok(expiry)) => {
                Finding::Fine(format!("pool {id:.8} has a key until {:.10}", date(expiry)))
            }
        });
    }
    findings.extend(vrf_faults.into_iter().map(Finding::Failed));
    Ok(findings)
}

fn secret_files(Subject { participant, config, .. }: &Subject<'_>) -> Vec<PathBuf> {
    let node = participant.dir_of(Node);
    let keys = fs::read_dir(node.join("keys")).into_iter().flatten().flatten();
    let mut files = Vec::from_iter(keys.map(|entry| entry.path()));
    files.extend([participant.wallet_dir().join("seed.json"), node.join("identity")]);
    let tls = [&config.node.tls, &config.anchor.tls, &config.bridge.tls];
    files.extend(tls.into_iter().flatten().map(|tls| tls.key_file.clone()));
    for service in Service::ALL {
        let dir = participant.dir_of(service);
        files.extend([dir.join(ADMIN_COOKIE), dir.join(READ_ONLY_COOKIE)]);
        files.extend(config.remote.of(service).map(|remote| remote.cookie_file.clone()));
    }
    files.extend(config.bitcoin.rpc_password.as_ref().map(|_| participant.dir().join(CONFIG_FILE)));
    files
}
