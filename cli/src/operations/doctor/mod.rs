//! `pulsar doctor`: checks that work whether or not the services run, and change nothing.

mod bitcoin;
mod clock;
mod keys;
mod machine;

use anyhow::{Result, bail};
use pulsar_consensus::{Amount, Network};
use pulsar_proto::Target;
use serde_json::{Value, json};

use super::survey::Survey;
use crate::config::Config;
use crate::context::Context;
use crate::report::Report;
use crate::service::{Service, explain};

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
        ("bitcoin", bitcoin::check(&core)),
        ("clock", Ok(vec![clock::check(&patient, core.as_ref().ok().and_then(Option::as_ref))])),
        ("keys", keys::check(&patient)),
        ("ports", Ok(machine::ports(&patient))),
        ("disk", machine::disk(context.dir())),
        ("funds", Ok(funds(&patient.survey))),
        ("services", Ok(services(&patient.survey))),
    ];

    let mut rows = Vec::new();
    for (check, findings) in checks {
        for finding in findings.unwrap_or_else(|error| vec![Finding::Failed(explain(&error))]) {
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
    if failures == 0 {
        return Ok(report);
    }
    report.print(context.json())?;
    bail!("{failures} of the checks failed; each says how to mend it")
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

fn services(survey: &Survey) -> Vec<Finding> {
    let alarms = survey.alarms().into_iter().map(Finding::Failed);
    let findings = alarms.chain(survey.warnings().into_iter().map(Finding::Warning)).collect();
    or_else(findings, Finding::Fine("all answer, with no alarm or warning".into()))
}

fn or_else(findings: Vec<Finding>, otherwise: Finding) -> Vec<Finding> {
    if findings.is_empty() { vec![otherwise] } else { findings }
}
