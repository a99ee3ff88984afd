//! Checks of a participant that work whether or not its services run, and that change nothing.

mod bitcoin;
mod check;
mod clock;
mod keys;
mod machine;
mod makers;
mod services;

use std::fs;
use std::path::{Path, PathBuf};

use pulsar_health::{Service, Survey};
use serde::Serialize;

use self::check::Subject;
pub use self::check::{Check, Finding};
use crate::config::CONFIG_FILE;
use crate::error::Result;
use crate::participant::{NETWORK_FILE, Participant};
use crate::summary::Summary;
use crate::text::explain;

/// What the checks found.
#[derive(Serialize)]
pub struct Diagnosis {
    /// Whether no check failed.
    pub ok: bool,
    /// Every finding. A cause is listed under one check only.
    pub checks: Vec<Check>,
    /// Each running service that started before a file of settings was changed, with that file.
    /// The checks judge the files as they are now, but a service reads them only when it starts.
    #[serde(skip)]
    pub unread_settings: Vec<(Service, &'static str)>,
}

/// Runs every check. If the seed has a password, it is tried only if `password_file` is given.
pub async fn diagnose(
    participant: &Participant,
    password_file: Option<&Path>,
) -> Result<Diagnosis> {
    let Summary { network, survey, coins, .. } = Summary::take(participant).await?;
    let (config, now) = (participant.config()?, participant.clock()?.now()?);
    let subject = Subject { participant, config, network, survey, now };
    let bitcoind = bitcoin::examine(&subject);
    let reached = bitcoind.as_ref().ok().and_then(Option::as_ref);
    let mut checks = Vec::new();
    for (check, found) in [
        ("bitcoin", Ok(bitcoin::check(&bitcoind))),
        ("clock", Ok(vec![clock::check(&subject, reached)])),
        ("keys", keys::check(&subject, password_file)),
        ("ports", Ok(machine::ports(&subject))),
        ("disk", machine::disk(participant.dir(), subject.config.node.prune)),
        ("funds", Ok(services::funds(&subject.survey, coins))),
        ("makers", Ok(makers::check(&subject))),
    ] {
        let found = found.unwrap_or_else(|error| vec![Finding::Failed(explain(&error))]);
        checks.extend(found.into_iter().map(|finding| Check { check, finding }));
    }
    let reported = services::check(&subject, &bitcoind, &checks);
    checks.extend(reported.into_iter().map(|finding| Check { check: "services", finding }));
    let ok = !checks.iter().any(|check| matches!(check.finding, Finding::Failed(_)));
    Ok(Diagnosis { ok, checks, unread_settings: unread_settings(participant, &subject.survey) })
}

fn unread_settings(participant: &Participant, survey: &Survey) -> Vec<(Service, &'static str)> {
    let changed = |path: PathBuf| fs::metadata(path).and_then(|file| file.modified()).ok();
    let unread = |service| {
        let started = changed(participant.dir_of(service).join("endpoint"))?;
        let is_newer = |file: &&str| changed(participant.dir().join(file)) > Some(started);
        let file = [CONFIG_FILE, NETWORK_FILE].into_iter().find(is_newer)?;
        survey.error(service).is_none().then_some((service, file))
    };
    Service::ALL.into_iter().filter_map(unread).collect()
}
