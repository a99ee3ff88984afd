use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};

use super::wait_for;

/// Keeps a participant that regtest did not make off the default ports.
pub const FREE_PORTS: [(&str, &str); 5] = [
    ("PULSAR_NODE_RPC", "127.0.0.1:0"),
    ("PULSAR_NODE_LISTEN", "/ip4/127.0.0.1/tcp/0"),
    ("PULSAR_ANCHOR_RPC", "127.0.0.1:0"),
    ("PULSAR_BRIDGE_RPC", "127.0.0.1:0"),
    DASHBOARD_PORT,
];
pub const DASHBOARD_PORT: (&str, &str) = ("PULSAR_DASHBOARD_LISTEN", "127.0.0.1:0");

/// A process in the background, whose output is kept where a failed test shows it.
pub struct Running {
    pub child: Child,
    log: PathBuf,
}

impl Running {
    pub fn start(command: &mut Command, sandbox: &Path, name: &str) -> Self {
        fs::create_dir_all(sandbox.join("logs")).unwrap();
        let log = sandbox.join(format!("logs/{name}.log"));
        let file = File::create(&log).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        Self { child, log }
    }

    /// Its whole lines so far.
    pub fn output(&self) -> String {
        let output = String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned();
        output.rsplit_once('\n').unwrap_or_default().0.to_owned()
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        wait_for("a process to stop", || self.child.try_wait().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            kill_process(Pid::from_child(&self.child), Signal::TERM).ok();
            self.child.wait().ok();
        }
    }
}
