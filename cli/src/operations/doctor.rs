//! `pulsar doctor`.

use anyhow::{Result, bail};
use pulsar_operations::doctor::{Diagnosis, Finding, diagnose};

use crate::context::Context;
use crate::report::{Answer, Report, layout};

impl Answer for Diagnosis {
    fn text(&self) -> Option<String> {
        Some(layout(&self.checks))
    }

    fn notes(&self) -> Vec<String> {
        Vec::from_iter(self.unread_settings.iter().map(|(service, file)| {
            format!("The {service} started before {file} was changed; restart it to apply that.")
        }))
    }
}

pub async fn run(context: &Context) -> Result<Report> {
    let found = diagnose(context, context.password_file()).await?;
    let report = Report::of(&found)?;
    if found.ok {
        return Ok(report);
    }
    report.print(context.json())?;
    let failures = found.checks.iter().filter(|it| matches!(it.finding, Finding::Failed(_)));
    bail!("{} of the checks failed; each says how to mend it", failures.count())
}
