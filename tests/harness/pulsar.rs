use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

/// The command line of one directory. Arguments are given as one string and split at spaces.
#[derive(Clone, Debug)]
pub struct Pulsar {
    program: PathBuf,
    dir: PathBuf,
}

impl Pulsar {
    pub fn at(dir: impl Into<PathBuf>) -> Self {
        Self { program: env!("CARGO_BIN_EXE_pulsar").into(), dir: dir.into() }
    }

    /// The same directory under another build of `pulsar`.
    pub fn run_by(&self, program: &Path) -> Self {
        Self { program: program.into(), dir: self.dir.clone() }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// `pulsar --dir DIR ARGUMENTS`, deaf to the tester's own `PULSAR_*` settings.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.program);
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"PULSAR_") {
                command.env_remove(name);
            }
        }
        command.arg("--dir").arg(&self.dir).args(arguments.split_whitespace()).stdin(Stdio::null());
        command
    }

    /// The answer under `--json`, or the error text of a command that exits with 1 or 2.
    #[track_caller]
    pub fn try_json(&self, arguments: &str) -> Result<Value, String> {
        let output = self.command(&format!("--json {arguments}")).output().unwrap();
        let stdout = String::from_utf8_lossy(&output.stdout);
        let stderr = String::from_utf8_lossy(&output.stderr);
        match output.status.code() {
            Some(0) => match serde_json::from_str(&stdout) {
                Ok(answer) => Ok(answer),
                Err(error) => panic!("`{arguments}` printed no JSON value ({error}): {stdout}"),
            },
            Some(1 | 2) => Err(stderr.into_owned()),
            _ => panic!("`{arguments}` crashed ({}): {stderr}", output.status),
        }
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        match self.try_json(arguments) {
            Ok(answer) => answer,
            Err(error) => panic!("`{arguments}` failed: {error}"),
        }
    }

    /// The error text of a command that must fail.
    #[track_caller]
    pub fn fails(&self, arguments: &str) -> String {
        match self.try_json(arguments) {
            Ok(answer) => panic!("`{arguments}` should have failed, but answered {answer}"),
            Err(error) => error,
        }
    }

    /// Sets a dotted key in `pulsar.toml`. A running service does not notice.
    pub fn configure(&self, key: &str, value: impl Into<toml::Value>) {
        let path = self.dir.join("pulsar.toml");
        let mut config: toml::Table = fs::read_to_string(&path).unwrap().parse().unwrap();
        let (sections, name) = key.rsplit_once('.').unwrap();
        let section = sections.split('.').fold(&mut config, |table, section| {
            table.entry(section).or_insert(toml::Table::new().into()).as_table_mut().unwrap()
        });
        section.insert(name.to_owned(), value.into());
        pulsar_host::write_private(&path, config.to_string().as_bytes()).unwrap();
    }
}
