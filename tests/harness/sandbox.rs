use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::{Condvar, Mutex};
use std::{fs, thread};

use tempfile::TempDir;

use super::Pulsar;

const LOG_TAIL_LINES: usize = 15;

/// A temporary directory. Any network in it is stopped when the test ends.
pub struct Sandbox {
    dir: TempDir,
    /// Stops the network when its standard input closes, as it does even if the test is killed.
    janitor: Child,
}

impl Sandbox {
    pub fn new() -> Self {
        take_turn();
        let dir = TempDir::with_prefix("pulsar-test-").unwrap();
        let mut janitor = Pulsar::at(dir.path()).command("regtest down --when-stdin-closes");
        janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        Self { janitor: janitor.spawn().unwrap(), dir }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Prints the end of every log, and keeps the whole of them under `target/tmp`.
    fn report_logs(&self) -> std::io::Result<()> {
        let test = thread::current().name().unwrap_or("test").replace("::", "-");
        let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join(test);
        fs::create_dir_all(&kept)?;
        for log in fs::read_dir(self.dir.path().join("logs"))?.flatten() {
            let copy = kept.join(log.file_name());
            fs::copy(log.path(), &copy)?;
            let contents = fs::read_to_string(&copy)?;
            let lines: Vec<&str> = contents.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_TAIL_LINES)..];
            eprintln!("--- {}\n{}", copy.display(), tail.join("\n"));
        }
        Ok(())
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if thread::panicking() {
            self.report_logs().ok();
        }
        // Waiting closes the janitor's standard input.
        self.janitor.wait().ok();
    }
}

/// Waits until fewer tests run networks than the machine has cores. The turn lasts as long as the
/// test's thread, so a test may start several networks.
fn take_turn() {
    static RUNNING: Mutex<usize> = Mutex::new(0);
    static ENDED: Condvar = Condvar::new();

    struct Turn;
    impl Drop for Turn {
        fn drop(&mut self) {
            *RUNNING.lock().unwrap() -= 1;
            ENDED.notify_one();
        }
    }
    thread_local!(static TURN: Turn = {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        *ENDED.wait_while(RUNNING.lock().unwrap(), |running| *running >= cores).unwrap() += 1;
        Turn
    });
    TURN.with(|_| ());
}
