//! The engine's only durable state: a line for each block, and for each call that invalidated,
//! reconsidered or pruned blocks.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Block, BlockHash};
use pulsar_host::{FileError, read_optional, write_new_private};

const HEADER: &str = "pulsar-bitcoin-journal 1\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Block(Block),
    Invalidate(BlockHash),
    Reconsider(BlockHash),
    /// The blocks up to this height are pruned.
    Prune(usize),
}

impl Record {
    fn parse(line: &str) -> Result<Self> {
        Ok(match line.split_once(' ') {
            Some(("block", hex)) => Self::Block(deserialize_hex(hex)?),
            Some(("invalidate", hash)) => Self::Invalidate(hash.parse()?),
            Some(("reconsider", hash)) => Self::Reconsider(hash.parse()?),
            Some(("prune", height)) => Self::Prune(height.parse()?),
            _ => bail!("unknown record"),
        })
    }

    fn line(&self) -> String {
        match self {
            Self::Block(block) => format!("block {}\n", serialize_hex(block)),
            Self::Invalidate(hash) => format!("invalidate {hash}\n"),
            Self::Reconsider(hash) => format!("reconsider {hash}\n"),
            Self::Prune(height) => format!("prune {height}\n"),
        }
    }
}

pub struct Journal {
    file: File,
}

impl Journal {
    /// Opens or creates a journal, dropping a last line that a crash cut short.
    pub fn open(path: &Path) -> Result<(Self, Vec<Record>)> {
        let text = match read_optional(path)? {
            Some(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            None => write_new_private(path, HEADER.as_bytes()).map(|()| HEADER.to_owned())?,
        };
        ensure!(
            text.starts_with(HEADER),
            "{} is not in a format that this version reads; upgrade pulsar",
            path.display()
        );
        let whole = text.trim_end_matches(|character| character != '\n');
        let records = whole.lines().zip(1..).skip(1).map(|(line, number)| {
            Record::parse(line)
                .with_context(|| format!("line {number} of {} is damaged", path.display()))
        });
        let records = records.collect::<Result<_>>()?;

        let file = File::options().append(true).open(path).map_err(FileError::at("open", path))?;
        file.set_len(whole.len() as u64).map_err(FileError::at("repair", path))?;
        Ok((Self { file }, records))
    }

    pub fn append(&mut self, record: &Record) -> Result<()> {
        self.file.write_all(record.line().as_bytes()).context("cannot write the journal")
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use bitcoin::Network;
    use bitcoin::constants::genesis_block;

    use super::*;

    #[test]
    fn a_crash_in_mid_write_loses_only_that_record() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("journal");
        let block = genesis_block(Network::Regtest);
        let (first, second) =
            (Record::Block(block.clone()), Record::Invalidate(block.block_hash()));

        let (mut journal, _) = Journal::open(&path).unwrap();
        journal.append(&first).unwrap();
        journal.file.write_all(b"block 0100").unwrap();

        let (mut journal, records) = Journal::open(&path).unwrap();
        assert_eq!(records, std::slice::from_ref(&first));
        journal.append(&second).unwrap();
        assert_eq!(Journal::open(&path).unwrap().1, [first, second]);
    }

    #[test]
    fn a_newer_journal_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("journal");
        let newer = "pulsar-bitcoin-journal 2\nsomething new";
        fs::write(&path, newer).unwrap();
        assert!(Journal::open(&path).err().unwrap().to_string().contains("upgrade"));
        assert_eq!(fs::read_to_string(&path).unwrap(), newer);
    }
}
