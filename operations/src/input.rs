//! The one place that reads files written by people, however their editor saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use pulsar_host::{FileError, TextError, decode_text};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue, Deserializer};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::addresses;
use crate::error::{Error, Result};

/// Far above any network file, and low enough that a wrong path cannot fill the memory.
const MAX_BYTES: u64 = 64 << 20;

/// The version of the files that participants hand to each other.
pub const FORMAT: u32 = 1;

/// Unlike [`Path::exists`], it counts a broken link, so that reading it fails with the cause.
pub fn is_present(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// A text file, with `\n` for every line end. The path `-` is standard input.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    let mut bytes = Zeroizing::new(Vec::new());
    let read = match path.to_str() {
        Some("-") => io::stdin().take(MAX_BYTES + 1).read_to_end(&mut bytes),
        _ => File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)),
    };
    let length = read.map_err(FileError::at("read", path))?;
    if length as u64 > MAX_BYTES {
        let path = path.display();
        return Err(Error::Invalid(format!("{path} is too large to be the right file")));
    }
    decode(&bytes).map(Zeroizing::new).map_err(Error::at(path.display()))
}

/// The password in a file, which is its first line.
pub fn read_password(path: &Path) -> Result<Zeroizing<String>> {
    Ok(read_text(path)?.lines().next().unwrap_or_default().to_owned().into())
}

/// A TOML file. An error names the line, and for an unknown key the nearest right one.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse_file(path, &read_text(path)?)
}

/// Like [`read_toml`], for a file with a `format` key.
pub fn read_versioned<T: DeserializeOwned>(path: &Path) -> Result<T> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let text = read_text(path)?;
    if parse_file::<Version>(path, &text)?.format > FORMAT {
        let advice = "this file is from a newer version of pulsar; upgrade";
        return Err(Error::at(path.display())(advice));
    }
    parse_file(path, &text)
}

fn parse_file<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T> {
    // The parser says that an empty file lacks its first key, but adding that would not mend it.
    let is_empty = text.trim().is_empty();
    parse_toml(text)
        .map_err(|error| if is_empty { "the file is empty".into() } else { error.to_string() })
        .map_err(Error::at(path.display()))
}

/// TOML text, with stray spaces trimmed and every address in the form that its service reads.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T> {
    // Text pasted from a web page or a chat carries spaces that TOML does not know.
    let text = text.replace(['\u{200b}', '\u{feff}'], "").replace(['\u{a0}', '\u{202f}'], " ");
    let parse = || {
        let mut table = DeTable::parse(&text)?;
        tidy_table("", table.get_mut());
        T::deserialize(Deserializer::from(table))
    };
    parse().map_err(|error| {
        let before =
            error.span().filter(|span| span.end > 0).and_then(|span| text.get(..span.start));
        let Some(before) = before else { return Error::Invalid(advise(error.message())) };
        let number = before.matches('\n').count() + 1;
        let line = text.lines().nth(number - 1).unwrap_or_default();
        let place = match line.split_once('=') {
            Some((key, _)) => format!("line {number}, at `{}`", key.trim()),
            None => format!("line {number}"),
        };
        if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) && !line.contains('"') {
            let advice = "these quotes are curly; write straight ones, as in \"text\"";
            return Error::at(place)(advice);
        }
        Error::at(place)(advise(error.message()))
    })
}

/// Adds the next step to one of serde's messages.
pub(crate) fn advise(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let kind = [("unknown field", "key"), ("unknown variant", "value")];
    let kind = kind.iter().find(|(start, _)| message.starts_with(start));
    match (kind, quoted.next()) {
        (Some((_, kind)), Some(given)) => {
            // Edit distance finds a typing mistake, and shared letter pairs find a missing word.
            let typed = given.to_lowercase();
            let likeness = |known: &str| {
                strsim::normalized_damerau_levenshtein(&typed, known)
                    + strsim::sorensen_dice(&typed, known)
            };
            match quoted.max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
                Some(nearest) => {
                    format!("unknown {kind} `{given}`; the nearest right one is `{nearest}`")
                }
                None => format!("unknown {kind} `{given}`; remove it"),
            }
        }
        (None, Some(given)) if message.ends_with("expected a string") => {
            format!("write the value in quotes, as in \"{given}\"")
        }
        _ if message.starts_with("invalid type: string")
            && (message.ends_with("u32") || message.ends_with("u64")) =>
        {
            "expected a whole number, without quotes".into()
        }
        _ if message.contains("socket address syntax") => {
            "write an IP address or localhost, and a port, as in \"127.0.0.1:9000\" or \"[::1]:9000\"".into()
        }
        _ => message.trim().replace("missing field", "add the missing key"),
    }
}

fn tidy_table(prefix: &str, table: &mut DeTable<'_>) {
    for (key, value) in table.iter_mut() {
        tidy(&format!("{prefix}{}", key.get_ref()), value.get_mut());
    }
}

/// Normalises one value. `key` is its whole dotted name, such as `node.tls.listen`.
fn tidy(key: &str, value: &mut DeValue<'_>) {
    match value {
        DeValue::String(_) if key.ends_with("password") => {}
        // A network's name is in its genesis id, and systems differ in how they compose accents.
        DeValue::String(text) if key == "name" => {
            *text = text.trim().nfc().collect::<String>().into()
        }
        DeValue::String(text) => {
            *text = addresses::canonical(key, text).unwrap_or_else(|| text.trim().into()).into()
        }
        DeValue::Array(items) => items.iter_mut().for_each(|item| tidy(key, item.get_mut())),
        DeValue::Table(table) => tidy_table(&format!("{key}."), table),
        _ => {}
    }
}

pub(crate) fn decode(bytes: &[u8]) -> Result<String, TextError> {
    Ok(decode_text(bytes)?.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::{Amount, BitcoinNetwork};

    use super::*;

    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        name: String,
        network: BitcoinNetwork,
        pledge: Amount,
    }

    const CLEAN: &str = "name = \"Z\u{fc}rich\"\nnetwork = \"signet\"\npledge = \"1.5\"\n";

    fn read(bytes: &[u8]) -> Result<Sample, Box<dyn std::error::Error>> {
        Ok(parse_toml(&decode(bytes)?)?)
    }

    #[test]
    fn every_way_of_saving_a_file_reads_the_same() {
        let wide =
            |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
        let variants: [Vec<u8>; 9] = [
            CLEAN.replace('\u{fc}', "u\u{308}").into(),
            marked.clone().into(),
            wide(&marked, u16::to_le_bytes),
            wide(&marked, u16::to_be_bytes),
            wide(CLEAN, u16::to_le_bytes),
            wide(CLEAN, u16::to_be_bytes),
            CLEAN.replace('\n', "\r").into(),
            CLEAN.replace(' ', "\u{a0}").replace('\n', " \t\n  ").into(),
            CLEAN.replace("= \"", "= \" ").replace("\"\n", " \"\n").into(),
        ];
        let expected = Sample {
            name: "Z\u{fc}rich".into(),
            network: BitcoinNetwork::Signet,
            pledge: Amount(150_000_000),
        };
        for variant in variants {
            assert_eq!(read(&variant).unwrap(), expected);
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line_and_its_cure() {
        for (right, wrong, expected) in [
            (
                "pledge",
                "plegde",
                "line 3, at `plegde`: unknown key `plegde`; the nearest right one is `pledge`",
            ),
            (
                "name",
                "NAME",
                "line 1, at `NAME`: unknown key `NAME`; the nearest right one is `name`",
            ),
            ("signet", "singet", "unknown value `singet`; the nearest right one is `signet`"),
            ("\"1.5\"", "1.5", "line 3, at `pledge`: write the value in quotes, as in \"1.5\""),
            ("1.5", "1,500", "line 3, at `pledge`: `1,500` is ambiguous"),
            (
                "\"signet\"",
                "\u{201c}signet\u{201d}",
                "line 2, at `network`: these quotes are curly",
            ),
            ("pledge", "# pledge", "add the missing key `pledge`"),
        ] {
            let error = read(CLEAN.replace(right, wrong).as_bytes()).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
        let latin1 = read(b"# a comment\nname = \"Z\xfcrich\"").unwrap_err();
        assert_eq!(latin1.to_string(), "line 2 is not UTF-8; save the file as UTF-8");
    }
}
