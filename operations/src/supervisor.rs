//! Runs each service as a child process, and restarts any that ends.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use pulsar_health::Service;
use pulsar_host::DirectoryLock;
use pulsar_wallet::{SeedFile, WalletError};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::participant::Participant;

/// The target of this module's log entries, which operators' filters name.
const LOG: &str = "pulsar::operations::supervisor";

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The pause before a restart doubles up to this. After a run this long, it is reset to the first.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// How long a service gets to stop before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(100);

/// What the supervisor can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Process {
    /// The node, the anchor or the bridge.
    Service(Service),
    /// The dashboard, which has no directory and no gRPC API.
    Dashboard,
}

impl Process {
    /// Every process, in the order in which they are started.
    pub fn all() -> impl Iterator<Item = Self> {
        Service::ALL.map(Self::Service).into_iter().chain([Self::Dashboard])
    }

    /// The name of its command.
    pub fn name(self) -> &'static str {
        self.service().map_or("dashboard", Service::name)
    }

    fn service(self) -> Option<Service> {
        if let Self::Service(service) = self { Some(service) } else { None }
    }

    fn reads_seed(self) -> bool {
        matches!(self, Self::Service(Service::Anchor | Service::Bridge))
    }

    /// Why it does not belong on this machine, if it does not.
    fn exclusion(self, participant: &Participant, has_seed: bool) -> Result<Option<&'static str>> {
        let Self::Service(service) = self else { return Ok(None) };
        Ok(if self.reads_seed() && participant.network()?.bitcoin_network().is_none() {
            Some("this network stands alone, without Bitcoin")
        } else if participant.config()?.remote.of(service).is_some() {
            Some("the [remote] section puts it on another machine")
        } else if service == Service::Bridge && !has_seed {
            Some("there is no wallet, which `pulsar init` would make")
        } else {
            None
        })
    }
}

/// The processes to run, once it is known that at least one of them can start.
pub struct Supervisor {
    processes: Vec<Process>,
    /// The seed, if one of the processes will read it. The caller should check its password first.
    pub seed: Option<SeedFile>,
}

impl Supervisor {
    /// Chooses the `named` processes or, if none is named, all that belong on this machine. It
    /// refuses settings that no restart could mend.
    pub fn new(participant: &Participant, named: &[Process]) -> Result<Self> {
        participant.network()?;
        participant.clock()?;
        let (seed, seed_error) = match SeedFile::open(&participant.wallet_dir()) {
            Ok(seed) => (Some(seed), None),
            Err(WalletError::NoSeed(_)) => (None, None),
            Err(error) => (None, Some(error)),
        };
        let mut processes = Vec::new();
        for process in Process::all().filter(|it| named.is_empty() || named.contains(it)) {
            let service = process.name();
            match process.exclusion(participant, seed.is_some() || seed_error.is_some())? {
                None => processes.push(process),
                Some(why) if named.is_empty() => {
                    tracing::info!(target: LOG, service, "left out: {why}")
                }
                Some(why) => {
                    return Err(Error::Invalid(format!("cannot run the {service}: {why}")));
                }
            }
        }
        check_any_can_start(&processes, participant, seed_error)?;
        let seed = seed.filter(|_| processes.iter().any(|process| process.reads_seed()));
        Ok(Self { processes, seed })
    }

    /// Keeps every process running until `stop`, and then stops them.
    pub async fn run(self, launcher: &Launcher, stop: &CancellationToken) -> Result<()> {
        let running = self.processes.iter().map(|&process| keep_running(launcher, process, stop));
        futures::future::join_all(running).await.into_iter().collect()
    }
}

/// Fails only if no service can start, as happens beside another supervisor. One service's trouble
/// must not keep the others from their blocks, claims and refunds, so a single service that cannot
/// start is tried again like one that has ended, and logs its own error.
fn check_any_can_start(
    processes: &[Process],
    participant: &Participant,
    mut seed_error: Option<WalletError>,
) -> Result<()> {
    let (seed_is_unreadable, mut first_error) = (seed_error.is_some(), None);
    for (process, service) in processes.iter().filter_map(|it| Some((it, it.service()?))) {
        let error = match DirectoryLock::try_acquire(&participant.dir_of(service)) {
            Err(error) => Some(error.into()),
            Ok(_) if process.reads_seed() && seed_is_unreadable => {
                seed_error.take().map(Error::Seed)
            }
            Ok(_) => return Ok(()),
        };
        first_error = first_error.or(error);
    }
    first_error.map_or(Ok(()), Err)
}

/// How to start a child process.
pub struct Launcher {
    /// The `pulsar` program.
    pub program: PathBuf,
    /// The flags that every child gets.
    pub flags: Vec<OsString>,
    /// The seed's password, for the children that read the seed.
    pub password: Option<Zeroizing<String>>,
}

impl Launcher {
    fn start(&self, process: Process) -> io::Result<Child> {
        let mut command = Command::new(&self.program);
        command.arg(process.name()).args(process.service().map(|_| "run")).args(&self.flags);
        command.arg(format!("--supervisor={}", std::process::id()));
        // Other processes can read arguments and the environment, but not a pipe.
        let password = self.password.as_ref().filter(|_| process.reads_seed());
        command.args(password.map(|_| "--password-file=-")).stdin(Stdio::piped());
        // A child gets a process group of its own, so that Ctrl-C reaches it only through us.
        let mut child = command.stdout(Stdio::null()).process_group(0).spawn()?;
        if let (Some(mut pipe), Some(password)) = (child.stdin.take(), password) {
            // The write fails only if the child has ended, and the caller notices that anyway.
            pipe.write_all(password.as_bytes()).ok();
        }
        tracing::info!(target: LOG, service = process.name(), pid = child.id(), "started");
        Ok(child)
    }
}

/// Returns after `stop`, with an error if the service did not end cleanly.
async fn keep_running(
    launcher: &Launcher,
    process: Process,
    stop: &CancellationToken,
) -> Result<()> {
    let (service, mut pause) = (process.name(), Duration::ZERO);
    loop {
        let started = Instant::now();
        let ending = match launcher.start(process) {
            Ok(mut child) => match stop.run_until_cancelled(ended(&mut child)).await {
                Some(status) => status.map(|status| status.to_string()),
                None => return terminate(child, service).await,
            },
            Err(error) => Err(error),
        };
        let cause = ending.unwrap_or_else(|error| error.to_string());
        pause = next_pause(pause, started.elapsed());
        let seconds = pause.as_secs();
        tracing::error!(target: LOG, service, cause, seconds, "ended; restarting after a pause");
        if stop.run_until_cancelled(sleep(pause)).await.is_none() {
            return Ok(());
        }
    }
}

fn next_pause(last: Duration, ran_for: Duration) -> Duration {
    if ran_for >= LONGEST_PAUSE {
        FIRST_PAUSE
    } else {
        (last * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE)
    }
}

async fn ended(child: &mut Child) -> io::Result<ExitStatus> {
    loop {
        match child.try_wait()? {
            Some(status) => return Ok(status),
            None => sleep(POLL).await,
        }
    }
}

/// Asks a child to stop, and kills it if it takes too long.
async fn terminate(mut child: Child, service: &str) -> Result<()> {
    let failed = |error: io::Error| Error::Service(error.to_string());
    kill_process(Pid::from_child(&child), Signal::TERM).map_err(|error| failed(error.into()))?;
    if timeout(STOP_TIMEOUT, ended(&mut child)).await.is_err() {
        child.kill().map_err(failed)?;
    }
    let status = child.wait().map_err(failed)?;
    // A service that has not installed its handler yet dies of the signal, with nothing open.
    if !status.success() && status.signal() != Some(Signal::TERM.as_raw()) {
        let failure = format!("the {service} did not stop cleanly ({status}); see its log above");
        return Err(Error::Service(failure));
    }
    tracing::info!(target: LOG, service, "stopped");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_minute_and_start_over_after_a_good_run() {
        let after_a_crash = |last: &Duration| Some(next_pause(*last, Duration::from_secs(3)));
        let pauses = std::iter::successors(Some(Duration::ZERO), after_a_crash).skip(1).take(8);
        assert_eq!(
            Vec::from_iter(pauses.map(|pause| pause.as_secs())),
            [1, 2, 4, 8, 16, 32, 60, 60]
        );
        assert_eq!(next_pause(LONGEST_PAUSE, Duration::from_secs(600)), FIRST_PAUSE);
    }
}
