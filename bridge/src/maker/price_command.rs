//! Getting the price from a command that the operator names.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use pulsar_consensus::Ratio;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::time::{sleep, timeout};

const MAX_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_TIMEOUT: Duration = Duration::from_secs(5);
/// The bytes of each output stream that are kept.
const MAX_OUTPUT: u64 = 200;

/// Why the command gave no price.
#[derive(Debug, thiserror::Error)]
pub enum PriceError {
    #[error("it could not be run: {0}")]
    Io(#[from] io::Error),
    #[error("it did not end within {} seconds", .0.as_secs())]
    Timeout(Duration),
    #[error("it failed ({0}): {1:?}")]
    Failed(ExitStatus, String),
    #[error("it printed {0:?}, and not a price above zero such as 95000.5")]
    NoPrice(String),
}

pub struct PriceCommand {
    pub line: String,
    /// The directory that it runs in.
    pub dir: PathBuf,
    pub interval: Duration,
}

impl PriceCommand {
    pub async fn run(&self) -> Result<Ratio, PriceError> {
        let limit = self.interval.clamp(MIN_TIMEOUT, MAX_TIMEOUT);
        let mut shell = Shell::start(&self.line, &self.dir)?;
        let (status, printed, errors) =
            timeout(limit, shell.output()).await.map_err(|_| PriceError::Timeout(limit))??;
        if !status.success() {
            return Err(PriceError::Failed(status, errors));
        }
        parse(&printed).ok_or(PriceError::NoPrice(printed))
    }
}

/// A calculator prints more decimals than a price has, and those are cut off.
fn parse(printed: &str) -> Option<Ratio> {
    let (whole, fraction) = printed.split_once('.').unwrap_or((printed, "0"));
    let is_number =
        [whole, fraction].iter().all(|part| part.bytes().all(|byte| byte.is_ascii_digit()));
    let price = format!("0{whole}.{fraction:0<1.9}").parse().ok().filter(|_| is_number)?;
    (price != Ratio::ZERO).then_some(price)
}

/// A shell that is ended, with all that it has started, unless it has ended by itself.
struct Shell(Child);

impl Shell {
    fn start(line: &str, dir: &Path) -> io::Result<Self> {
        let mut command = Command::new("sh");
        command.arg("-c").arg(line).current_dir(dir).process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command.spawn().map(Self)
    }

    async fn output(&mut self) -> io::Result<(ExitStatus, String, String)> {
        let (stdout, stderr) = (self.0.stdout.take(), self.0.stderr.take());
        let (printed, errors) =
            tokio::try_join!(read(stdout.map(OwnedFd::from)), read(stderr.map(OwnedFd::from)))?;
        loop {
            match self.0.try_wait()? {
                Some(status) => return Ok((status, printed, errors)),
                None => sleep(Duration::from_millis(10)).await,
            }
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        // Once the shell has been waited for, its id may be another process's.
        if matches!(self.0.try_wait(), Ok(None)) {
            kill_process_group(Pid::from_child(&self.0), Signal::KILL).ok();
            self.0.wait().ok();
        }
    }
}

/// Reads a stream to its end, and returns its start.
async fn read(stream: Option<OwnedFd>) -> io::Result<String> {
    let Some(stream) = stream else { return Ok(String::new()) };
    let (mut stream, mut start) = (pipe::Receiver::from_owned_fd(stream)?, Vec::new());
    (&mut stream).take(MAX_OUTPUT).read_to_end(&mut start).await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Ok(String::from_utf8_lossy(&start).trim().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn run(line: &str) -> Result<String, String> {
        let command = PriceCommand { line: line.into(), dir: ".".into(), interval: MAX_TIMEOUT };
        command.run().await.map(|price| price.to_string()).map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn only_one_positive_number_from_a_command_that_succeeds_is_a_price() {
        assert_eq!(run("printf ' 95000.5\\r\\n'").await.unwrap(), "95000.5");
        assert_eq!(run("echo .1234567891234; seq 100000 >&2").await.unwrap(), "0.123456789");
        assert!(run("echo 7; echo no route >&2; exit 3").await.unwrap_err().contains("no route"));
        for printed in
            ["", "0", "-5", "null", "1e5", "1,000", "7 8", "1.1234567891x", &"9".repeat(30)]
        {
            assert!(
                run(&format!("echo '{printed}'")).await.unwrap_err().contains("printed"),
                "{printed}"
            );
        }
    }
}
