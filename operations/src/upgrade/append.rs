//! Adding an entry to the text of a network file, and leaving the rest as its author wrote it.

use std::fs;
use std::path::Path;

use pulsar_consensus::{NetworkDefinition, UpgradeEntry};
use pulsar_host::FileError;
use serde::Serialize;
use toml::de::{DeTable, DeValue};

use crate::error::{Error, Result};
use crate::input;

#[derive(Serialize)]
struct Entries {
    upgrades: Vec<UpgradeEntry>,
}

/// The text of the file, with the last upgrade of `wanted` added. UTF-16 becomes UTF-8.
pub fn last_upgrade(path: &Path, wanted: &NetworkDefinition) -> Result<String> {
    let bytes = fs::read(path).map_err(FileError::at("read", path))?;
    let text = match String::from_utf8(bytes) {
        Ok(text) if !text.contains('\0') => text,
        _ => input::read_text(path)?.to_string(),
    };
    let entries = Entries { upgrades: Vec::from_iter(wanted.upgrades().last()) };
    let table = toml::to_string(&entries).map_err(Error::at(path.display()))?;
    let reads_as_wanted = |text: &String| {
        let text = input::decode(text.as_bytes()).unwrap_or_default();
        input::parse_toml::<NetworkDefinition>(&text).is_ok_and(|read| read == *wanted)
    };
    let edits = [Some(at_the_end(&text, &table)), in_the_array(&text, &table)];
    edits.into_iter().flatten().find(reads_as_wanted).ok_or_else(|| {
        let advice = format!("its `upgrades` cannot be extended; add this by hand:\n{table}");
        Error::at(path.display())(advice)
    })
}

fn at_the_end(text: &str, table: &str) -> String {
    let line_end = if text.contains("\r\n") { "\r\n" } else { "\n" };
    let gap = if text.ends_with('\n') { "\n" } else { "\n\n" };
    format!("{text}{}", format!("{gap}{table}").replace('\n', line_end))
}

/// TOML lets no `[[upgrades]]` table follow an array that is written as `upgrades = [...]`.
fn in_the_array(text: &str, table: &str) -> Option<String> {
    let document = DeTable::parse(text).ok()?;
    let upgrades = document.get_ref().get("upgrades")?;
    let DeValue::Array(entries) = upgrades.get_ref() else { return None };
    let (place, comma) = match entries.last() {
        Some(last) => (last.span().end, ", "),
        None => (upgrades.span().start + 1, ""),
    };
    let (before, after) = text.split_at_checked(place)?;
    let keys = Vec::from_iter(table.lines().skip(1)).join(", ");
    Some(format!("{before}{comma}{{ {keys} }}{after}"))
}
