//! Creating a network, bringing it up and down, and adding participants.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use pulsar_host::{ClockSetting, DirectoryLock, FileError, create_private_dir};
use rustix::process::Signal;

use crate::backend::Backend;
use crate::genesis;
use crate::host::Host;
use crate::manifest::{self, Manifest};
use crate::network::{CLOCK_FILE, CONFIG_FILE, NETWORK_FILE, Network};
use crate::options::{Founding, Options};
use crate::process;
use crate::service::{Service, Services};

impl Network {
    /// Creates the network in `dir` if there is none, starts whatever is stopped, and returns when
    /// all is ready. A first start that fails leaves nothing running.
    pub fn up(host: Host, dir: &Path, options: &Options) -> Result<Self> {
        Self::up_with(host, dir, options, Founding::default())
    }

    /// Like [`Self::up`], but runs Bitcoin in prune mode, which [`Self::prune`] needs.
    pub fn up_pruned(host: Host, dir: &Path, options: &Options) -> Result<Self> {
        Self::up_with(host, dir, options, Founding { prune: true, ..Founding::default() })
    }

    /// Like [`Self::up`], with further settings.
    pub fn up_with(host: Host, dir: &Path, options: &Options, founding: Founding) -> Result<Self> {
        let dir = match Self::find(host.clone(), dir)? {
            Some(network) => network.dir,
            None => {
                Backend::choose(options.backend, &host)?;
                check_nothing_to_overwrite(dir, options)?;
                create_private_dir(dir)?;
                dir.canonicalize().map_err(FileError::at("resolve", dir))?
            }
        };
        let _lock = lock(&dir)?;
        let earlier = Manifest::read(&dir)?;
        if let Some(manifest) = earlier.clone().filter(|manifest| manifest.complete) {
            let network = Self { host, dir, manifest };
            options.check_against(&network, founding)?;
            network.start_all()?;
            return Ok(network);
        }
        if let Some(manifest) = earlier {
            Self { host: host.clone(), dir: dir.clone(), manifest }.erase()?;
            check_nothing_to_overwrite(&dir, options)?;
        }

        let backend = Backend::choose(options.backend, &host)?;
        let manifest =
            Manifest::new(backend, options.manual, founding.prune, options.participants());
        let mut network = Self { host, dir, manifest };
        let created = genesis::create(&mut network, options, founding)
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
        // Read the manifest again: a participant may have joined while we waited for the lock.
        Self::open(self.host.clone(), &self.dir)?.stop_all()
    }

    /// Starts those of `services` that are stopped, and returns when each answers.
    pub fn start(&self, services: &Services) -> Result<()> {
        let _lock = lock(&self.dir)?;
        self.launch(self.check_known(services)?)
    }

    /// Stops `services`. With `kill` they get SIGKILL, which imitates a crash.
    pub fn stop(&self, services: &Services, kill: bool) -> Result<()> {
        let _lock = lock(&self.dir)?;
        let signal = if kill { Signal::KILL } else { Signal::TERM };
        self.stop_services(self.check_known(services)?, signal)
    }

    /// Adds a participant with no pool and no funds, and returns its directory.
    pub fn join(&mut self, start: bool) -> Result<PathBuf> {
        let _lock = lock(&self.dir)?;
        self.manifest = Self::open(self.host.clone(), &self.dir)?.manifest;
        let peers = self.manifest.founders.clone();
        let participant = genesis::add_participant(self, &peers)?;
        let index = participant.index;
        // A participant that stays stopped gets no Bitcoin wallets yet, because the user may still
        // replace its seed.
        if start {
            participant.create_bitcoin_wallets(self)?;
            self.launch(&Service::of(index))?;
        }
        Ok(self.participant_dir(index))
    }

    fn check_known<'a>(&self, Services(services): &'a Services) -> Result<&'a [Service]> {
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

    pub(crate) fn participant_services(&self) -> Vec<Service> {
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
        self.stop_services(&services, Signal::TERM)?;
        self.stop_services(&[Service::Bitcoin], Signal::TERM)?;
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

    /// Fails unless every node has read Bitcoin and has a peer, and every bridge is synced.
    fn check_ready(&self) -> Result<()> {
        let bitcoin = self.bitcoin()?;
        let others = self.manifest.founders.len().saturating_sub(1);
        for index in 0..self.manifest.participants {
            let node = self.node(index)?;
            node.check_bitcoin_view(&bitcoin)?;
            let connected = node.status()?.peers as usize >= others.min(1);
            ensure!(connected, "node{index} has no peer; check node.peers in its {CONFIG_FILE}");
            self.check_bridge_synced(index)?;
        }
        Ok(())
    }

    fn await_anchor_funds(&self) -> Result<()> {
        (0..self.manifest.participants).try_for_each(|index| {
            self.host.retry().until(|| {
                let funds = self.anchor_status(index)?.funds;
                let found = funds.is_some_and(|funds| funds.balance_sats > 0);
                ensure!(found, "the anchor of node{index} has not found its funds");
                Ok(())
            })
        })
    }
}

/// Lets only one command at a time start or stop processes.
pub(crate) fn lock(dir: &Path) -> Result<DirectoryLock> {
    Ok(DirectoryLock::acquire(&dir.join("run"))?)
}

/// Refuses a directory in which a new network could overwrite something.
fn check_nothing_to_overwrite(dir: &Path, options: &Options) -> Result<()> {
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
