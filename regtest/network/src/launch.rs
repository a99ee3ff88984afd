//! The command that starts each process of a network, and the check that it answers.

use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use pulsar_host::Clock;
use pulsar_proto::v1::GetBridgeStatusRequest;
use pulsar_proto::v1::bridge_client::BridgeClient;
use rustix::process::Signal;

use crate::backend::{Backend, Bitcoind, check_engine};
use crate::network::Network;
use crate::process;
use crate::service::{Role, Service};

/// A start is tried again, because a process that was killed a moment ago may still hold a lock or
/// a port that the new one needs.
const START_ATTEMPTS: usize = 3;

impl Network {
    /// Starts those of `services` that are stopped, and waits until each answers.
    pub(crate) fn launch(&self, services: &[Service]) -> Result<()> {
        self.supervise(services, || {
            services.iter().try_for_each(|&service| {
                self.check_answers(service).with_context(|| format!("{service} does not answer"))
            })
        })
    }

    /// Starts each of `services` that is not running, and again if it dies, until `check` passes.
    pub(crate) fn supervise(
        &self,
        services: &[Service],
        check: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let retry = self.host.retry();
        let mut attempts = vec![0; services.len()];
        loop {
            for (&service, attempts) in services.iter().zip(&mut attempts) {
                let process = self.process(service);
                if process.pid()?.is_none() {
                    *attempts += 1;
                    let again = *attempts <= START_ATTEMPTS;
                    ensure!(again, "{service} cannot start; {}", process.log_tail());
                    process.start(self.command(service)?)?;
                }
            }
            match check() {
                Ok(()) => return Ok(()),
                Err(error) => retry.pause(error)?,
            }
        }
    }

    pub(crate) fn stop_services(&self, services: &[Service], signal: Signal) -> Result<()> {
        let processes: Vec<_> = services.iter().map(|&service| self.process(service)).collect();
        process::stop(&processes, signal)
    }

    fn command(&self, service: Service) -> Result<Command> {
        let pulsar = |dir: &Path, arguments: [&str; 2]| {
            let mut command = self.host.pulsar(dir);
            command.args(arguments);
            command
        };
        let port = self.manifest.bitcoin_port;
        let time = Clock::Regtest(self.clock_file()).now()?;
        Ok(match (service, self.manifest.backend) {
            (Service::Bitcoin, Backend::Core) => {
                Bitcoind::find()?.command(&self.bitcoin_dir(), port, time, self.manifest.prune)
            }
            (Service::Bitcoin, Backend::Embedded) => {
                // `pulsar regtest engine` replaces itself with the engine. Looking for that here
                // gives a clearer error than a process that fails to start.
                check_engine(&self.host)?;
                let mut engine = pulsar(&self.bitcoin_dir().join("regtest"), ["regtest", "engine"]);
                engine.arg(format!("--port={port}")).arg(format!("--time={time}"));
                engine.args(self.manifest.prune.then_some("--prune"));
                engine
            }
            (Service::Miner, _) => pulsar(&self.dir, ["regtest", "miner"]),
            (Service::Dashboard, _) => {
                let mut dashboard = self.host.pulsar(&self.participant_dir(0));
                let address = self.dashboard_address()?;
                dashboard.arg("dashboard").arg(format!("--set=dashboard.listen={address}"));
                dashboard
            }
            (Service::Participant(index, role), _) => {
                pulsar(&self.participant_dir(index), [role.name(), "run"])
            }
        })
    }

    fn dashboard_address(&self) -> Result<&str> {
        self.manifest.dashboard.as_deref().context("this network has no dashboard")
    }

    fn check_answers(&self, service: Service) -> Result<()> {
        match service {
            Service::Bitcoin => self.bitcoin()?.set_mock_time(),
            Service::Miner => Ok(()),
            Service::Dashboard => Ok(TcpStream::connect(self.dashboard_address()?).map(drop)?),
            Service::Participant(index, Role::Node) => self.node(index)?.status().map(drop),
            Service::Participant(index, Role::Anchor) => self.anchor_status(index).map(drop),
            Service::Participant(index, Role::Bridge) => {
                let mut bridge = BridgeClient::new(self.connect(index, Role::Bridge)?);
                self.host.call(bridge.get_status(GetBridgeStatusRequest {})).map(drop)
            }
        }
    }
}
