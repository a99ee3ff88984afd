//! Choosing between Bitcoin Core and the embedded engine, and finding the program of each.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::str::FromStr;
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::host::Host;

const EXE_VARIABLE: &str = "BITCOIND_EXE";
const ENGINE_PROGRAM: &str = "pulsar-regtest-engine";
/// Where the Debian package keeps the engine, relative to the directory of `pulsar`.
const PACKAGED_ENGINE_DIR: &str = "../libexec/pulsar";

const CORE_FLAGS: &[&str] = &[
    "-regtest",
    "-txindex=0",
    "-networkactive=0",
    "-listen=0",
    "-dnsseed=0",
    "-rpcbind=127.0.0.1",
    "-rpcallowip=127.0.0.1",
    "-rpcworkqueue=256",
    "-nodebuglogfile",
    "-printtoconsole",
    // The clock may run far ahead of the tip, which Core would take for an initial download.
    "-maxtipage=2000000000",
    // Core's default relay fees differ between versions, so they are set here.
    "-minrelaytxfee=0.00001",
    "-incrementalrelayfee=0.00001",
    // Regtest has no fee estimates, and without this Core's own wallet could not pay. A Core that
    // was built with no wallet ignores it.
    "-fallbackfee=0.00002",
];

/// With these, Core prunes only when asked. It also keeps blocks in small files, which matters
/// because it deletes only whole files.
const PRUNING_FLAGS: &[&str] = &["-prune=1", "-fastprune"];

/// The program that serves as the network's Bitcoin node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// A real `bitcoind`.
    Core,
    /// The engine that comes with `pulsar`, as the program `pulsar-regtest-engine`.
    Embedded,
}

impl Backend {
    /// Chooses `forced`, or else Core if it is installed, or else the engine of the host's
    /// `pulsar`. Fails if the chosen program is missing.
    pub(crate) fn choose(forced: Option<Self>, host: &Host) -> Result<Self> {
        let has_core = bitcoind_path().is_some();
        let backend = forced.unwrap_or(if has_core { Self::Core } else { Self::Embedded });
        match backend {
            Self::Core => drop(Bitcoind::find()?),
            Self::Embedded => check_engine(host)?,
        }
        Ok(backend)
    }
}

impl FromStr for Backend {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "core" => Ok(Self::Core),
            "embedded" => Ok(Self::Embedded),
            _ => Err("expected `core` or `embedded`"),
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Core => "Bitcoin Core",
            Self::Embedded => "the embedded engine",
        })
    }
}

/// A `bitcoind` that answered when asked for its version.
pub struct Bitcoind {
    exe: PathBuf,
}

impl Bitcoind {
    /// The one that `BITCOIND_EXE` names, or else the one on the `PATH`.
    pub fn find() -> Result<Self> {
        let Some(exe) = bitcoind_path() else {
            bail!("there is no bitcoind on the PATH; install Bitcoin Core or set {EXE_VARIABLE}");
        };
        check_version(&exe).with_context(|| {
            format!(
                "{} is not a working bitcoind; point {EXE_VARIABLE} at one, or start a network \
                 with `--bitcoin embedded`",
                exe.display()
            )
        })?;
        Ok(Self { exe })
    }

    /// The command that runs it alone on regtest, with its data in `dir` and the mock `time`.
    pub fn command(&self, dir: &Path, port: u16, time: u64, prune: bool) -> Command {
        let mut command = Command::new(&self.exe);
        command.args(CORE_FLAGS).arg(data_dir_flag(dir));
        command.arg(format!("-rpcport={port}")).arg(format!("-mocktime={time}"));
        if prune {
            command.args(PRUNING_FLAGS);
        }
        command
    }
}

/// Finds the embedded engine for the program `pulsar`: beside it once symbolic links are resolved,
/// then where the package keeps it, then on the `PATH`.
pub fn find_engine(pulsar: &Path) -> Result<PathBuf> {
    let is_bare_name = pulsar.components().count() == 1;
    let pulsar = is_bare_name.then(|| on_path(pulsar)).flatten().unwrap_or(pulsar.to_owned());
    let pulsar = pulsar.canonicalize().unwrap_or(pulsar);
    let packaged = pulsar.with_file_name(PACKAGED_ENGINE_DIR).join(ENGINE_PROGRAM);
    let nearby = [pulsar.with_file_name(ENGINE_PROGRAM), packaged];
    let found = nearby.into_iter().find(|exe| exe.is_file()).or_else(|| on_path(ENGINE_PROGRAM));
    found.with_context(|| {
        format!(
            "there is no embedded Bitcoin engine: {ENGINE_PROGRAM} is neither beside {} nor on \
             the PATH. Put it there (`cargo build -p pulsar-cli` and `cargo install` make both \
             programs, unless given --no-default-features); or install Bitcoin Core, and name its \
             bitcoind in {EXE_VARIABLE} if it is not on the PATH",
            pulsar.display()
        )
    })
}

/// Fails if the host's `pulsar` has no embedded engine to run.
///
/// When none is found from here, that program has the last word. It may be a wrapper script around
/// a `pulsar` that is installed elsewhere. It may also be an earlier version, which contains the
/// engine, and answers the unknown command with a usage error (status 2).
pub(crate) fn check_engine(host: &Host) -> Result<()> {
    let Err(missing) = find_engine(&host.exe) else { return Ok(()) };
    let answer = host.pulsar(Path::new(".")).args(["regtest", "find-engine"]).output();
    ensure!(answer.is_ok_and(|answer| matches!(answer.status.code(), Some(0 | 2))), missing);
    Ok(())
}

fn bitcoind_path() -> Option<PathBuf> {
    let named = env::var_os(EXE_VARIABLE).filter(|exe| !exe.is_empty());
    named.map(PathBuf::from).or_else(|| on_path("bitcoind"))
}

fn on_path(program: impl AsRef<Path>) -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    env::split_paths(&path).map(|dir| dir.join(&program)).find(|exe| exe.is_file())
}

fn check_version(exe: &Path) -> Result<()> {
    // Some versions create their data directory even when asked only for their version.
    let scratch = tempfile::tempdir()?;
    let mut command = Command::new(exe);
    command.arg("-version").arg(data_dir_flag(scratch.path())).stdin(Stdio::null());
    let output = command.output()?;
    let answered = output.status.success() && output.stdout.starts_with(b"Bitcoin");
    ensure!(answered, "it did not print a Bitcoin version");
    Ok(())
}

fn data_dir_flag(dir: &Path) -> OsString {
    let mut flag = OsString::from("-datadir=");
    flag.push(dir);
    flag
}
