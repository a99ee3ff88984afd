//! Background processes that outlive the command that started them.
//!
//! Each inherits its own pid file, locked, as standard input. The lock lasts exactly as long as
//! the process, so a pid that the system has since given to another is never signalled.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pulsar_host::{FileError, create_private_dir};
use rustix::process::{Pid, Signal, kill_process, test_kill_process};

/// How long a process gets to stop after the first signal, and again after SIGKILL.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// The wait is short because in a container that reaps no orphans a dead process keeps its pid.
const REAP_TIMEOUT: Duration = Duration::from_secs(3);
const LOG_TAIL_LINES: usize = 10;

pub struct Process {
    pid_file: PathBuf,
    log_file: PathBuf,
}

impl Process {
    pub fn new(network_dir: &Path, name: &str) -> Self {
        Self {
            pid_file: network_dir.join(format!("run/{name}.pid")),
            log_file: network_dir.join(format!("logs/{name}.log")),
        }
    }

    /// The pid, while the process runs.
    pub fn pid(&self) -> Result<Option<Pid>> {
        let file = match File::open(&self.pid_file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            result => result.map_err(FileError::at("open", &self.pid_file))?,
        };
        match file.try_lock_shared() {
            Ok(()) => Ok(None),
            Err(TryLockError::Error(cause)) => Err(FileError::at("lock", &self.pid_file)(cause))?,
            Err(TryLockError::WouldBlock) => {
                let text =
                    io::read_to_string(file).map_err(FileError::at("read", &self.pid_file))?;
                Ok(text.trim().parse().ok().filter(|&pid| pid > 1).and_then(Pid::from_raw))
            }
        }
    }

    /// Starts `command` in a process group of its own, out of the reach of Ctrl-C.
    pub fn start(&self, mut command: Command) -> Result<()> {
        let log = open(&self.log_file)?;
        // The file is made anew. Otherwise a reader could see the previous process's pid in a file
        // that is locked for this one, and signal the wrong process.
        fs::remove_file(&self.pid_file).ok();
        let mut pid_file = open(&self.pid_file)?;
        pid_file.lock().map_err(FileError::at("lock", &self.pid_file))?;
        command.stdin(pid_file.try_clone()?).stdout(log.try_clone()?).stderr(log).process_group(0);
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot run {}", command.get_program().display()))?;
        if let Err(cause) = writeln!(pid_file, "{}", child.id()) {
            child.kill().ok();
            Err(FileError::at("write", &self.pid_file)(cause))?;
        }
        thread::spawn(move || child.wait());
        Ok(())
    }

    /// The end of the log, for an error message.
    pub fn log_tail(&self) -> String {
        let log = fs::read(&self.log_file).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let mut tail: Vec<&str> = log.lines().rev().take(LOG_TAIL_LINES).collect();
        tail.reverse();
        format!("{} ends with:\n  {}", self.log_file.display(), tail.join("\n  "))
    }
}

/// Signals the processes, kills those that linger, and returns once all have ended.
pub fn stop(processes: &[Process], signal: Signal) -> Result<()> {
    let running = || -> Result<Vec<Pid>> {
        processes.iter().filter_map(|process| process.pid().transpose()).collect()
    };
    for signal in [signal, Signal::KILL] {
        for pid in running()? {
            // It may have ended by itself just now.
            kill_process(pid, signal).ok();
        }
        pause_until(STOP_TIMEOUT, || running().is_ok_and(|pids| pids.is_empty()));
    }
    let survivors = running()?;
    ensure!(survivors.is_empty(), "cannot end the processes {survivors:?}");
    Ok(())
}

/// Waits a little for ended processes to leave the process table, where `kill -0` still finds them.
pub fn await_reaping(pids: &[Pid]) {
    pause_until(REAP_TIMEOUT, || pids.iter().all(|&pid| test_kill_process(pid).is_err()));
}

fn pause_until(limit: Duration, done: impl Fn() -> bool) {
    let start = Instant::now();
    while !done() && start.elapsed() < limit {
        thread::sleep(Duration::from_millis(10));
    }
}

fn open(path: &Path) -> Result<File, FileError> {
    path.parent().map(create_private_dir).transpose()?;
    File::options()
        .read(true)
        .append(true)
        .create(true)
        .open(path)
        .map_err(FileError::at("open", path))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sleeper() -> Command {
        let mut command = Command::new("sleep");
        command.arg("600");
        command
    }

    #[test]
    fn a_process_has_a_pid_from_start_to_stop() {
        let dir = tempfile::tempdir().unwrap();
        let process = Process::new(dir.path(), "sleeper");
        assert_eq!(process.pid().unwrap(), None);
        process.start(sleeper()).unwrap();
        let pid = process.pid().unwrap().unwrap();
        test_kill_process(pid).unwrap();
        stop(std::slice::from_ref(&process), Signal::TERM).unwrap();
        assert_eq!(process.pid().unwrap(), None);
    }

    #[test]
    fn a_reused_pid_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let process = Process::new(dir.path(), "gone");
        let mut unrelated = sleeper().spawn().unwrap();
        fs::create_dir(dir.path().join("run")).unwrap();
        fs::write(&process.pid_file, unrelated.id().to_string()).unwrap();

        stop(&[process], Signal::KILL).unwrap();
        let ended = unrelated.try_wait().unwrap();
        unrelated.kill().unwrap();
        unrelated.wait().unwrap();
        assert_eq!(ended, None);
    }
}
