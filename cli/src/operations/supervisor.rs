//! `pulsar run`: each service as a child process, restarted when it ends.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::ValueEnum;
use pulsar_host::DirectoryLock;
use pulsar_proto::Target;
use pulsar_wallet::{SeedFile, WalletError};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use zeroize::Zeroizing;

use crate::context::Context;
use crate::logging::Logging;
use crate::report::Report;
use crate::service::Service;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// A service that has run for this long starts again from the first pause.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// How long a service gets to stop before it is killed.
const GRACE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Part {
    Node,
    Anchor,
    Bridge,
    Dashboard,
}

impl Part {
    fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Anchor => "anchor",
            Self::Bridge => "bridge",
            Self::Dashboard => "dashboard",
        }
    }

    fn service(self) -> Option<Service> {
        match self {
            Self::Node => Some(Service::Node),
            Self::Anchor => Some(Service::Anchor),
            Self::Bridge => Some(Service::Bridge),
            Self::Dashboard => None,
        }
    }

    fn reads_seed(self) -> bool {
        matches!(self, Self::Anchor | Self::Bridge)
    }

    /// Why it does not belong on this machine.
    fn objection(self, context: &Context, has_seed: bool) -> Result<Option<&'static str>> {
        let target = self.service().map(|service| context.target(service)).transpose()?;
        Ok(if self.reads_seed() && context.network()?.bitcoin_network().is_none() {
            Some("this network stands alone, without Bitcoin")
        } else if matches!(target, Some(Target::Remote(_))) {
            Some("the [remote] section puts it on another machine")
        } else if self == Self::Bridge && !has_seed {
            Some("there is no wallet, which `pulsar init` would make")
        } else {
            None
        })
    }
}

pub async fn run(named: Vec<Part>, context: &Context, logging: &Logging) -> Result<Report> {
    // What no restart can mend is refused before anything starts.
    context.network()?;
    context.clock()?;
    let seed = SeedFile::open(&context.wallet_dir());
    let parts = choose(&named, context, !matches!(seed, Err(WalletError::NoSeed(_))))?;
    check_any_can_start(&parts, context, &seed)?;
    let mut password = None;
    if let Some(seed) = seed.ok().filter(|_| parts.iter().any(|part| part.reads_seed())) {
        password = context.password_of(&seed)?;
        seed.unlock(password.as_deref().map(String::as_str))?;
    }

    let program = std::env::current_exe().context("cannot find this program's own file")?;
    let flags = context.flags().chain(logging.flags()).collect();
    let launcher = Launcher { program, flags, password };
    let stop = context.shutdown()?;
    let running = parts.iter().map(|&part| keep_running(&launcher, part, &stop));
    futures::future::join_all(running).await.into_iter().collect::<Result<()>>()?;
    Ok(Value::Null.into())
}

fn choose(named: &[Part], context: &Context, has_seed: bool) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    for &part in Part::value_variants().iter().filter(|p| named.is_empty() || named.contains(p)) {
        if let Some(objection) = part.objection(context, has_seed)? {
            ensure!(named.is_empty(), "cannot run the {}: {objection}", part.name());
            tracing::info!(service = part.name(), "left out: {objection}");
            continue;
        }
        parts.push(part);
    }
    Ok(parts)
}

/// One service's trouble must not keep the others from their blocks, claims and refunds: it is tried
/// again like any that ends, and logs its own error. So this fails only if none can start, as
/// beside another `pulsar run`.
fn check_any_can_start(
    parts: &[Part],
    context: &Context,
    seed: &Result<SeedFile, WalletError>,
) -> Result<()> {
    let mut first_obstacle = None;
    for (part, service) in parts.iter().filter_map(|part| Some((part, part.service()?))) {
        let obstacle = match (DirectoryLock::try_acquire(&context.dir_of(service)), seed) {
            (Err(error), _) => error.into(),
            (_, Err(WalletError::NoSeed(_))) => return Ok(()),
            (_, Err(error)) if part.reads_seed() => anyhow!("{error}"),
            _ => return Ok(()),
        };
        first_obstacle.get_or_insert(obstacle);
    }
    first_obstacle.map_or(Ok(()), Err)
}

struct Launcher {
    program: PathBuf,
    flags: Vec<OsString>,
    password: Option<Zeroizing<String>>,
}

impl Launcher {
    fn start(&self, part: Part) -> io::Result<Child> {
        let mut command = Command::new(&self.program);
        command.arg(part.name()).args(part.service().map(|_| "run")).args(&self.flags);
        command.arg(format!("--supervisor={}", std::process::id()));
        // Other processes can read arguments and the environment, but not a pipe.
        let password = self.password.as_ref().filter(|_| part.reads_seed());
        command.args(password.map(|_| "--password-file=-")).stdin(Stdio::piped());
        // In a group of its own, a child hears of Ctrl-C only once, from us.
        let mut child = command.stdout(Stdio::null()).process_group(0).spawn()?;
        if let (Some(mut pipe), Some(password)) = (child.stdin.take(), password) {
            // It fails only if the child has ended, which is noticed anyway.
            pipe.write_all(password.as_bytes()).ok();
        }
        tracing::info!(service = part.name(), pid = child.id(), "started");
        Ok(child)
    }
}

/// Returns after `stop`, with an error if the service did not end cleanly.
async fn keep_running(launcher: &Launcher, part: Part, stop: &CancellationToken) -> Result<()> {
    let (service, mut pause) = (part.name(), Duration::ZERO);
    loop {
        let started = Instant::now();
        let ending = match launcher.start(part) {
            Ok(mut child) => match stop.run_until_cancelled(ended(&mut child)).await {
                Some(status) => status.map(|status| status.to_string()),
                None => return terminate(child, service).await,
            },
            Err(error) => Err(error),
        };
        let cause = ending.unwrap_or_else(|error| error.to_string());
        pause = next_pause(pause, started.elapsed());
        tracing::error!(
            service,
            cause,
            seconds = pause.as_secs(),
            "ended; restarting after a pause"
        );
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

async fn terminate(mut child: Child, service: &str) -> Result<()> {
    kill_process(Pid::from_child(&child), Signal::TERM)?;
    if timeout(GRACE, ended(&mut child)).await.is_err() {
        child.kill()?;
    }
    let status = child.wait()?;
    // The signal itself ends a service that has yet to open anything.
    let is_clean = status.success() || status.signal() == Some(Signal::TERM.as_raw());
    ensure!(is_clean, "the {service} did not stop cleanly ({status}); see its log above");
    tracing::info!(service, "stopped");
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
