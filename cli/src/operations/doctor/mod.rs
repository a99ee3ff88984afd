//! `pulsar doctor`: checks that work whether or not the services run, and change nothing.

mod bitcoin;
mod clock;
mod keys;
mod machine;

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, bail};
use pulsar_consensus::{Amount, Network};
use pulsar_proto::Target;
use serde_json::{Value, json};

use super::survey::Survey;
use super::warnings::{self, Warning};
use crate::config::Config;
use crate::context::{CONFIG_FILE, Context, NETWORK_FILE};
use crate::report::Report;
use crate::service::Service::{self, Anchor, Bridge, Node};
use crate::service::explain;

/// An anchor should be topped up with this many days of funds left.
const LOW_FUNDS_DAYS: u64 = 14;

/// What a check saw and, unless all is well, the next step.
#[derive(Debug, PartialEq, Eq)]
enum Finding {
    Fine(String),
    Warning(String),
    Failed(String),
}

struct Patient<'a> {
    context: &'a Context,
    config: Config,
    network: Network,
    survey: Survey,
    now: u64,
}

impl Patient<'_> {
    fn is_local(&self, service: Service) -> bool {
        matches!(self.context.target(service), Ok(Target::Local(_)))
    }
}

pub async fn run(context: &Context) -> Result<Report> {
    let (config, network, now) = (context.config()?, context.network()?, context.clock()?.now()?);
    let survey = Survey::take(context, &network).await;
    let patient = Patient { context, config, network, survey, now };
    let core = bitcoin::examine(&patient);
    let checks = [
        ("bitcoin", Ok(bitcoin::check(&core))),
        ("clock", Ok(vec![clock::check(&patient, core.as_ref().ok().and_then(Option::as_ref))])),
        ("keys", keys::check(&patient)),
        ("ports", Ok(machine::ports(&patient))),
        ("disk", machine::disk(context.dir())),
        ("funds", Ok(funds(&patient.survey))),
    ];
    let or_failure = |findings: Result<_>| {
        findings.unwrap_or_else(|error| vec![Finding::Failed(explain(&error))])
    };
    let mut checks = Vec::from(checks.map(|(check, findings)| (check, or_failure(findings))));
    let earlier = Vec::from_iter(checks.iter().flat_map(|(_, findings)| findings));
    checks.push(("services", services(&patient, &core, &earlier)));

    let mut rows = Vec::new();
    for (check, findings) in checks {
        for finding in findings {
            let (result, message) = match finding {
                Finding::Fine(message) => ("ok", message),
                Finding::Warning(message) => ("warning", message),
                Finding::Failed(message) => ("failed", message),
            };
            rows.push(json!({"check": check, "result": result, "message": message}));
        }
    }
    let failures = rows.iter().filter(|row| row["result"] == "failed").count();
    let table = Report::from(Value::from(rows.clone())).to_text();
    let report = Report::from(json!({"ok": failures == 0, "checks": rows})).text(table);
    let report = unread_settings(&patient).into_iter().fold(report, Report::note);
    if failures == 0 {
        return Ok(report);
    }
    report.print(context.json())?;
    bail!("{failures} of the checks failed; each says how to mend it")
}

/// The checks judge the files as they are now, but a service reads them only when it starts.
fn unread_settings(patient: &Patient<'_>) -> Vec<String> {
    let changed = |path: PathBuf| fs::metadata(path).and_then(|file| file.modified()).ok();
    let note = |service| {
        let started = changed(patient.context.dir_of(service).join("endpoint"));
        let is_newer = |file: &&str| changed(patient.context.dir().join(file)) > started;
        let file = [CONFIG_FILE, NETWORK_FILE].into_iter().find(is_newer)?;
        (started.is_some() && patient.survey.silence(service).is_none()).then(|| {
            format!("The {service} started before {file} was changed; restart it to apply that.")
        })
    };
    [Node, Anchor, Bridge].into_iter().filter_map(note).collect()
}

fn funds(survey: &Survey) -> Vec<Finding> {
    let anchor = survey.anchor.as_ref().ok().map(|anchor| match &anchor.funds {
        None => Finding::Fine("the anchor has no key, and only watches".into()),
        Some(funds) if funds.days_left < LOW_FUNDS_DAYS => Finding::Warning(format!(
            "the anchor can pay for {} days of checkpoints; unless others post them, send BTC to {}",
            funds.days_left, funds.address
        )),
        Some(funds) => Finding::Fine(format!("the anchor has funds for {} days", funds.days_left)),
    });
    let wallet = survey.coins.map(|coins| {
        if coins == Amount::ZERO && !survey.pools.is_empty() {
            let remedy = "pay some to `pulsar wallet address`";
            Finding::Warning(format!("the wallet has no coins for a pool's fees; {remedy}"))
        } else {
            Finding::Fine(format!("the wallet has {coins} coins"))
        }
    });
    let findings = Vec::from_iter(anchor.into_iter().chain(wallet));
    or_else(findings, Finding::Warning("not checked; that needs the services running".into()))
}

/// What the services report, but for what another check has found.
fn services(
    patient: &Patient<'_>,
    core: &Result<Option<bitcoin::Core>>,
    earlier: &[&Finding],
) -> Vec<Finding> {
    let survey = &patient.survey;
    let funds = survey.anchor.as_ref().ok().and_then(|anchor| anchor.funds.as_ref());
    let low_funds = funds.filter(|funds| funds.days_left < LOW_FUNDS_DAYS);
    let is_known = |warning: &Warning| {
        let of_keys = warning.kind.as_deref() == Some("pool_cannot_sign") && patient.is_local(Node);
        let of_funds = low_funds.is_some_and(|funds| warning.cause.ends_with(&funds.address));
        let has_failed = earlier.iter().any(|finding| {
            matches!(finding, Finding::Failed(message)
                if message.contains(&warning.cause) || warning.cause.contains(message))
        });
        has_failed || of_keys || of_funds || bitcoin::explains(core, warning)
    };
    let (known, others): (Vec<_>, Vec<_>) =
        warnings::gather(survey).into_iter().partition(is_known);
    let others = others.into_iter().map(|warning| match warning.lasts {
        true => Finding::Failed(warning.to_string()),
        false => Finding::Warning(warning.to_string()),
    });
    let findings = survey.alarms().into_iter().map(Finding::Failed).chain(others).collect();
    let all_else = if known.is_empty() { "no alarm or warning" } else { "only what is said above" };
    or_else(findings, Finding::Fine(format!("all answer, with {all_else}")))
}

fn or_else(findings: Vec<Finding>, otherwise: Finding) -> Vec<Finding> {
    if findings.is_empty() { vec![otherwise] } else { findings }
}
