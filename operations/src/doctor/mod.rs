//! Checks of a participant that work whether or not its services run, and that change nothing.

mod bitcoin;
mod clock;
mod finding;
mod keys;
mod machine;
mod services;
mod subject;

use std::fs;
use std::path::{Path, PathBuf};

use pulsar_health::Service;

pub use self::finding::Finding;
use self::subject::Subject;
use crate::config::CONFIG_FILE;
use crate::error::Error;
use crate::input::InputError;
use crate::participant::{NETWORK_FILE, Participant};
use crate::summary::Summary;
use crate::text::explain;

/// What the checks found.
pub struct Diagnosis {
    /// Each finding with the name of its check. A cause is listed under one check only.
    pub findings: Vec<(&'static str, Finding)>,
    /// Each running service that started before a file of settings was changed, with that file.
    /// The checks judge the files as they are now, but a service reads them only when it starts.
    pub unread_settings: Vec<(Service, &'static str)>,
}

/// Runs every check. If the seed has a password, it is tried only if `password_file` is given.
pub async fn diagnose(
    participant: &Participant,
    password_file: Option<&Path>,
) -> Result<Diagnosis, Error> {
    let (config, Summary { network, survey, coins, .. }) =
        (participant.config()?, Summary::take(participant).await?);
    let now = participant.clock()?.now().map_err(InputError::from)?;
    let subject = Subject { participant, config, network, survey, now };
    let bitcoind = bitcoin::examine(&subject);
    let reached = bitcoind.as_ref().ok().and_then(Option::as_ref);
    let checks = [
        ("bitcoin", Ok(bitcoin::check(&bitcoind))),
        ("clock", Ok(vec![clock::check(&subject, reached)])),
        ("keys", keys::check(&subject, password_file).map_err(|error| explain(&error))),
        ("ports", Ok(machine::ports(&subject))),
        ("disk", machine::disk(participant.dir()).map_err(|error| explain(&error))),
        ("funds", Ok(services::funds(&subject.survey, coins))),
    ];
    let mut findings = Vec::new();
    for (check, found) in checks {
        let found = found.unwrap_or_else(|cause| vec![Finding::Failed(cause)]);
        findings.extend(found.into_iter().map(|finding| (check, finding)));
    }
    let reported = services::check(&subject, &bitcoind, &findings);
    findings.extend(reported.into_iter().map(|finding| ("services", finding)));
    Ok(Diagnosis { findings, unread_settings: unread_settings(&subject) })
}

fn unread_settings(
    Subject { participant, survey, .. }: &Subject<'_>,
) -> Vec<(Service, &'static str)> {
    let changed = |path: PathBuf| fs::metadata(path).and_then(|file| file.modified()).ok();
    let unread = |service| {
        let started = changed(participant.dir_of(service).join("endpoint"))?;
        let is_newer = |file: &&str| changed(participant.dir().join(file)) > Some(started);
        let file = [CONFIG_FILE, NETWORK_FILE].into_iter().find(is_newer)?;
        survey.error(service).is_none().then_some((service, file))
    };
    Service::ALL.into_iter().filter_map(unread).collect()
}
