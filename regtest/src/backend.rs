//! Choosing between Bitcoin Core and the embedded engine, and the command that starts each.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::str::FromStr;
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

const EXE_VARIABLE: &str = "BITCOIND_EXE";

const CORE_FLAGS: &[&str] = &[
    "-regtest",
    "-disablewallet",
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
    // The same relay fees in every version.
    "-minrelaytxfee=0.00001",
    "-incrementalrelayfee=0.00001",
];

/// Prunes only when asked, and keeps blocks in small files, since it deletes only whole ones.
const PRUNING_FLAGS: &[&str] = &["-prune=1", "-fastprune"];

/// What plays Bitcoin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// A real `bitcoind`.
    Core,
    /// The engine inside the `pulsar` binary.
    Embedded,
}

impl Backend {
    /// `forced`, or else Core if there is one. Fails if the choice cannot run.
    pub(crate) fn choose(forced: Option<Self>) -> Result<Self> {
        let has_core = named_core().or_else(core_on_path).is_some();
        let backend = forced.unwrap_or(if has_core { Self::Core } else { Self::Embedded });
        match backend {
            Self::Core => drop(Core::find()?),
            Self::Embedded => ensure!(
                cfg!(feature = "embedded-bitcoin"),
                "this build has no embedded Bitcoin engine; install Bitcoin Core, and name its \
                 bitcoind in {EXE_VARIABLE} if it is not on the PATH"
            ),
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
pub struct Core {
    exe: PathBuf,
}

impl Core {
    pub fn find() -> Result<Self> {
        let Some(exe) = named_core().or_else(core_on_path) else {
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

fn named_core() -> Option<PathBuf> {
    env::var_os(EXE_VARIABLE).filter(|exe| !exe.is_empty()).map(PathBuf::from)
}

fn core_on_path() -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    env::split_paths(&path).map(|dir| dir.join("bitcoind")).find(|exe| exe.is_file())
}

fn check_version(exe: &Path) -> Result<()> {
    // Some versions create their data directory even for this.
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
