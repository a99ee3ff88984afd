//! `pulsar dashboard`: the explorer and the metrics, over HTTP.

use anyhow::Result;
use pulsar_dashboard::Setup;

use crate::context::Context;
use crate::report::Report;
use crate::service::Service;

pub async fn run(context: &Context) -> Result<Report> {
    let setup = Setup {
        config: context.config()?.dashboard,
        network: context.network()?,
        node: context.target(Service::Node)?,
        anchor: context.target(Service::Anchor)?,
        bridge: context.target(Service::Bridge)?,
    };
    pulsar_dashboard::run(setup, context.shutdown()?).await?;
    Report::of(&())
}
