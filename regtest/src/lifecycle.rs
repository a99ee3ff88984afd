//! Starting and stopping a network's processes.

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use pulsar_host::{Clock, ClockSetting, DirectoryLock, FileError, create_private_dir};
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::{GetAnchorStatusRequest, GetBitcoinBalanceRequest, GetBridgeStatusRequest};
use rustix::process::Signal;

use crate::backend::Core;
use crate::genesis::{self, Options};
use crate::manifest::{self, Manifest};
use crate::network::{CLOCK_FILE, CONFIG_FILE, NETWORK_FILE};
use crate::service::{Role, Service, Services};
use crate::{Backend, Host, Network, process};

/// A process that was killed a moment ago may still hold what its successor needs.
const START_ATTEMPTS: usize = 3;

impl Network {
    /// Creates the network in `dir` if there is none, starts whatever is stopped, and returns when
    /// all is ready. A first start that fails leaves nothing running.
    pub fn up(host: Host, dir: &Path, options: &Options) -> Result<Self> {
        Self::bring_up(host, dir, options, false)
    }

    /// The same, with a Bitcoin that [`Self::prune`] can prune.
    pub fn up_pruned(host: Host, dir: &Path, options: &Options) -> Result<Self> {
        Self::bring_up(host, dir, options, true)
    }

    fn bring_up(host: Host, dir: &Path, options: &Options, prune: bool) -> Result<Self> {
        let dir = match Self::find(host.clone(), dir)? {
            Some(network) => network.dir,
            None => {
                Backend::choose(options.backend)?;
                check_vacant(dir, options)?;
                create_private_dir(dir)?;
                dir.canonicalize().map_err(FileError::at("resolve", dir))?
            }
        };
        let _lock = lock(&dir)?;
        let earlier = Manifest::read(&dir)?;
        if let Some(manifest) = earlier.clone().filter(|manifest| manifest.complete) {
            let network = Self { host, dir, manifest };
            options.check_against(&network, prune)?;
            network.start_all()?;
            return Ok(network);
        }
        if let Some(manifest) = earlier {
            Self { host: host.clone(), dir: dir.clone(), manifest }.erase()?;
            check_vacant(&dir, options)?;
        }

        let backend = Backend::choose(options.backend)?;
        let manifest = Manifest::new(backend, options.manual, prune, options.participants());
        let mut network = Self { host, dir, manifest };
        let created = genesis::create(&mut network, options)
            .and_then(|()| network.start_all())
            .and_then(|()| network.await_anchor_funds());
        if created.is_err() {
            network.stop_all()?;
        }
        created.map(|()| network)
    }

    /// Stops everything, the clock included, and keeps the data.
    pub fn down(&self) -> Result<()> {
        let _lock = lock(&self.dir)?;
        // Someone may have joined while we waited for the lock.
        Self::open(self.host.clone(), &self.dir)?.stop_all()
    }

    /// Starts those of `services` that are stopped, and returns when each answers.
    pub fn start(&self, services: &Services) -> Result<()> {
        let _lock = lock(&self.dir)?;
        self.launch(self.known(services)?)
    }

    /// Stops `services`, with `kill` as a crash would.
    pub fn stop(&self, services: &Services, kill: bool) -> Result<()> {
        let _lock = lock(&self.dir)?;
        self.end(self.known(services)?, if kill { Signal::KILL } else { Signal::TERM })
    }

    /// Adds a participant with no pool and no funds, and returns its directory.
    pub fn join(&mut self, start: bool) -> Result<PathBuf> {
        let _lock = lock(&self.dir)?;
        self.manifest = Self::open(self.host.clone(), &self.dir)?.manifest;
        let peers = self.manifest.founders.clone();
        let participant = genesis::add_participant(self, &peers)?;
        let index = participant.index;
        // One that stays stopped may yet be given another seed.
        if start {
            participant.create_bitcoin_wallets(self)?;
            self.launch(&Service::of(index))?;
        }
        Ok(self.participant_dir(index))
    }

    fn known<'a>(&self, Services(services): &'a Services) -> Result<&'a [Service]> {
        let all = self.services();
        match services.iter().find(|service| !all.contains(service)) {
            Some(Service::Miner) => bail!("a manual network has no miner"),
            Some(Service::Dashboard) => bail!("this network has no dashboard"),
            Some(service) => bail!(
                "there is no {service}: the participants are node0 to node{}",
                self.manifest.participants.saturating_sub(1)
            ),
            None => Ok(services),
        }
    }

    fn participant_services(&self) -> Vec<Service> {
        let dashboard = self.manifest.dashboard.as_ref().map(|_| Service::Dashboard);
        (0..self.manifest.participants).flat_map(Service::of).chain(dashboard).collect()
    }

    fn services(&self) -> Vec<Service> {
        let mut services = self.participant_services();
        services.push(Service::Bitcoin);
        services.extend((!self.manifest.manual).then_some(Service::Miner));
        services
    }

    fn start_all(&self) -> Result<()> {
        self.launch(&[Service::Bitcoin])?;
        let services = self.participant_services();
        self.launch(&services)?;
        self.supervise(&services, || self.check_ready())?;
        self.let_nodes_catch_up()?;
        if !self.manifest.manual {
            self.change_clock(|clock| ClockSetting::Offset(0).showing(clock.now()))?;
            self.launch(&[Service::Miner])?;
        }
        Ok(())
    }

    fn stop_all(&self) -> Result<()> {
        let mut services = self.services();
        let pids = services.iter().filter_map(|&service| self.process(service).pid().transpose());
        let pids: Vec<_> = pids.collect::<Result<_>>()?;
        // Bitcoin goes last, to keep complaints about its absence out of the logs.
        services.retain(|&service| service != Service::Bitcoin);
        self.end(&services, Signal::TERM)?;
        self.end(&[Service::Bitcoin], Signal::TERM)?;
        if let Ok(clock) = ClockSetting::read(&self.clock_file()) {
            ClockSetting::Frozen(clock.now()).write(&self.clock_file())?;
        }
        process::await_reaping(&pids);
        Ok(())
    }

    /// Removes what an interrupted first start left.
    fn erase(&self) -> Result<()> {
        self.stop_all()?;
        let participants = (0..self.manifest.participants).map(|n| self.participant_dir(n));
        for dir in participants.chain([self.bitcoin_dir()]).filter(|dir| dir.exists()) {
            fs::remove_dir_all(&dir).map_err(FileError::at("remove", &dir))?;
        }
        for file in [CLOCK_FILE, NETWORK_FILE, manifest::FILE].map(|name| self.dir.join(name)) {
            if file.exists() {
                fs::remove_file(&file).map_err(FileError::at("remove", &file))?;
            }
        }
        Ok(())
    }

    pub(crate) fn end(&self, services: &[Service], signal: Signal) -> Result<()> {
        let processes: Vec<_> = services.iter().map(|&service| self.process(service)).collect();
        process::stop(&processes, signal)
    }

    pub(crate) fn launch(&self, services: &[Service]) -> Result<()> {
        self.supervise(services, || {
            services.iter().try_for_each(|&service| {
                self.check_answers(service).with_context(|| format!("{service} does not answer"))
            })
        })
    }

    /// Keeps `services` running until `check` passes.
    fn supervise(&self, services: &[Service], check: impl Fn() -> Result<()>) -> Result<()> {
        let patience = self.host.patience();
        let mut attempts = vec![0; services.len()];
        loop {
            for (&service, attempts) in services.iter().zip(&mut attempts) {
                let process = self.process(service);
                if process.pid()?.is_none() {
                    *attempts += 1;
                    let again = *attempts <= START_ATTEMPTS;
                    ensure!(again, "{service} cannot start; {}", process.last_words());
                    process.start(self.command(service)?)?;
                }
            }
            match check() {
                Ok(()) => return Ok(()),
                Err(obstacle) => patience.bear(obstacle)?,
            }
        }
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
                Core::find()?.command(&self.bitcoin_dir(), port, time, self.manifest.prune)
            }
            (Service::Bitcoin, Backend::Embedded) => {
                Backend::choose(Some(Backend::Embedded))?;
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
            Service::Bitcoin => self.bitcoin()?.set_time(),
            Service::Miner => Ok(()),
            Service::Dashboard => Ok(TcpStream::connect(self.dashboard_address()?).map(drop)?),
            Service::Participant(index, Role::Node) => self.node(index)?.status().map(drop),
            Service::Participant(index, Role::Anchor) => {
                let mut anchor = AnchorClient::new(self.connect(index, Role::Anchor)?);
                self.host.ask(anchor.get_status(GetAnchorStatusRequest {})).map(drop)
            }
            Service::Participant(index, Role::Bridge) => {
                let mut bridge = BridgeClient::new(self.connect(index, Role::Bridge)?);
                self.host.ask(bridge.get_status(GetBridgeStatusRequest {})).map(drop)
            }
        }
    }

    /// Every node has read Bitcoin and met the others, and every wallet knows its coins.
    fn check_ready(&self) -> Result<()> {
        let bitcoin = self.bitcoin()?;
        let others = self.manifest.founders.len().saturating_sub(1);
        for index in 0..self.manifest.participants {
            let node = self.node(index)?;
            node.check_view(&bitcoin)?;
            let connected = node.status()?.peers as usize >= others.min(1);
            ensure!(connected, "node{index} has no peer; check node.peers in its {CONFIG_FILE}");

            let mut bridge = BridgeClient::new(self.connect(index, Role::Bridge)?);
            let balance = self.host.ask(bridge.get_bitcoin_balance(GetBitcoinBalanceRequest {}))?;
            ensure!(balance.synced, "the bridge of node{index} is still reading Bitcoin");
        }
        Ok(())
    }

    fn await_anchor_funds(&self) -> Result<()> {
        (0..self.manifest.participants).try_for_each(|index| {
            let mut anchor = AnchorClient::new(self.connect(index, Role::Anchor)?);
            self.host.patience().until(|| {
                let funds = self.host.ask(anchor.get_status(GetAnchorStatusRequest {}))?.funds;
                let found = funds.is_some_and(|funds| funds.balance_sats > 0);
                ensure!(found, "the anchor of node{index} has not found its funds");
                Ok(())
            })
        })
    }

    /// Reads and replaces the clock as one step.
    pub(crate) fn change_clock(
        &self,
        change: impl FnOnce(ClockSetting) -> ClockSetting,
    ) -> Result<u64> {
        let _lock = DirectoryLock::acquire(&self.dir)?;
        let clock = change(ClockSetting::read(&self.clock_file())?);
        clock.write(&self.clock_file())?;
        Ok(clock.now())
    }
}

/// One command at a time starts or stops processes.
fn lock(dir: &Path) -> Result<DirectoryLock> {
    Ok(DirectoryLock::acquire(&dir.join("run"))?)
}

/// Refuses a directory in which a new network could overwrite something.
fn check_vacant(dir: &Path, options: &Options) -> Result<()> {
    let participants = (0..options.participants()).map(|index| format!("node{index}"));
    let ours = [CONFIG_FILE, NETWORK_FILE, CLOCK_FILE, "bitcoin"].map(String::from);
    let taken = ours.into_iter().chain(participants).find(|name| dir.join(name).exists());
    // Another `up` may be creating the network this very moment.
    if let Some(name) = taken.filter(|_| !dir.join(manifest::FILE).exists()) {
        bail!(
            "{} holds `{name}` but no regtest network; name another directory with --dir",
            dir.display()
        );
    }
    Ok(())
}
