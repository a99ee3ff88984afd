//! `regtest.toml`: the file that marks a directory as a regtest network, and holds its settings.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pulsar_host::{read_optional, write_private};
use serde::{Deserialize, Serialize};

use crate::backend::Backend;

pub const FILE: &str = "regtest.toml";
const FORMAT: i64 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    format: i64,
    /// False until the first `up` has made everything. An `up` that finds it false starts afresh.
    pub complete: bool,
    pub backend: Backend,
    pub manual: bool,
    /// Whether Bitcoin can be pruned. Left out if not, so that earlier versions read the file.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub prune: bool,
    pub bitcoin_port: u16,
    /// How many participants there are, with those that joined later.
    pub participants: usize,
    /// The multiaddress of each participant that has a genesis pool.
    pub founders: Vec<String>,
    /// The `KEY@HOST:PORT` at which takers reach the bridge of `node0`.
    pub maker: String,
    /// Where the dashboard listens. A demo has none.
    pub dashboard: Option<String>,
}

impl Manifest {
    pub fn new(backend: Backend, manual: bool, prune: bool, participants: usize) -> Self {
        Self {
            format: FORMAT,
            complete: false,
            backend,
            manual,
            prune,
            bitcoin_port: 0,
            participants,
            founders: Vec::new(),
            maker: String::new(),
            dashboard: None,
        }
    }

    pub fn read(dir: &Path) -> Result<Option<Self>> {
        let path = dir.join(FILE);
        let Some(bytes) = read_optional(&path)? else { return Ok(None) };
        let parse = || {
            let table: toml::Table = toml::from_slice(&bytes)?;
            let format = table.get("format").and_then(toml::Value::as_integer);
            ensure!(format <= Some(FORMAT), "it is from a newer version of pulsar; upgrade");
            Ok(table.try_into()?)
        };
        parse().map(Some).with_context(|| format!("cannot use {}", path.display()))
    }

    pub fn write(&self, dir: &Path) -> Result<()> {
        Ok(write_private(&dir.join(FILE), toml::to_string(self)?.as_bytes())?)
    }
}
