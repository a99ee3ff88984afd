//! `pulsar doctor`.

use anyhow::{Result, bail};
use pulsar_operations::doctor::{Finding, diagnose};
use serde::Serialize;

use crate::context::Context;
use crate::report::{Answer, Noted, Report, layout};

#[derive(Serialize)]
struct Checks {
    ok: bool,
    checks: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    check: &'static str,
    #[serde(flatten)]
    finding: Finding,
}

impl Answer for Checks {
    fn text(&self) -> Option<String> {
        Some(layout(&self.checks))
    }
}

pub async fn run(context: &Context) -> Result<Report> {
    let found = diagnose(context, context.password_file()).await?;
    let checks =
        Vec::from_iter(found.findings.into_iter().map(|(check, finding)| Row { check, finding }));
    let failures = checks.iter().filter(|row| matches!(row.finding, Finding::Failed(_))).count();
    let notes = found.unread_settings.into_iter().map(|(service, file)| {
        format!("The {service} started before {file} was changed; restart it to apply that.")
    });
    let report = Report::of(&Noted(Checks { ok: failures == 0, checks }, notes.collect()))?;
    if failures == 0 {
        return Ok(report);
    }
    report.print(context.json())?;
    bail!("{failures} of the checks failed; each says how to mend it")
}
