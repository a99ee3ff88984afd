//! How a command answers: it returns a type that implements [`Answer`], and both the JSON and the
//! text come from that type.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};

use anyhow::{Context, Result};
use pulsar_consensus::Amount;
use pulsar_operations::date;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

use crate::qr;

/// What a command answers. Its serialised form is its JSON, with the keys in the order of its
/// fields.
pub trait Answer: Serialize {
    /// The text for people, if it is not the JSON laid out by [`layout`].
    fn text(&self) -> Option<String> {
        None
    }

    /// Remarks and next steps, for standard error.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }
}

/// A service that has run to its end has nothing to say: `null` in JSON, and no text.
impl Answer for () {}

impl<T: Answer> Answer for Vec<T> {}

/// An answer, followed by notes that depend on the circumstances and not on the answer alone.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Noted<T>(pub T, #[serde(skip)] pub Vec<String>);

impl<T: Answer> Answer for Noted<T> {
    fn text(&self) -> Option<String> {
        self.0.text()
    }

    fn notes(&self) -> Vec<String> {
        [self.0.notes(), self.1.clone()].concat()
    }
}

/// A number that can pass 2^53, which JSON carries as a string.
#[derive(Clone, Copy)]
pub struct Wide<T = u64>(pub T);

impl<T: Display> Serialize for Wide<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

/// The JSON form of `value` as text: an object becomes a list of names and values, and an array of
/// objects a table. Keys that end in `atoms` or `sats` are shown in coins or BTC, and those that
/// end in `time` as dates.
pub fn layout(value: &impl Serialize) -> String {
    serde_json::to_value(value)
        .map_or_else(|error| error.to_string(), |value| lines(&value).join("\n"))
}

/// An [`Answer`] of any type, ready to be printed.
pub struct Report {
    json: String,
    text: String,
    notes: Vec<String>,
}

impl Report {
    pub fn of(answer: &impl Answer) -> Result<Self> {
        let text = printable(&answer.text().unwrap_or_else(|| layout(answer)));
        let json = format!("{:#}", serde_json::to_value(answer)?);
        Ok(Self { json, text, notes: answer.notes() })
    }

    pub fn print(self, json: bool) -> Result<()> {
        let output = if json { self.json } else { painted_for(&io::stdout(), self.text) };
        let written = if output.is_empty() { Ok(()) } else { writeln!(io::stdout(), "{output}") };
        for note in &self.notes {
            remark(note);
        }
        match written {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            written => written.context("the command is done, but its result cannot be printed"),
        }
    }
}

/// Writes to standard error at once.
pub fn remark(text: &str) {
    writeln!(io::stderr(), "{}", painted_for(&io::stderr(), printable(text))).ok();
}

/// Colours the QR codes in `text`, if `stream` shows colours.
fn painted_for(stream: &impl IsTerminal, text: String) -> String {
    let is_plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
        || std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if stream.is_terminal() && !is_plain { qr::paint(&text) } else { text }
}

/// Replaces control characters, so that text from a peer or a file cannot send escape sequences to
/// the terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}

fn lines(value: &Value) -> Vec<String> {
    match value {
        Value::Null => Vec::new(),
        Value::Object(fields) if fields.is_empty() => vec!["none".into()],
        Value::Object(fields) => list(fields),
        Value::Array(items) if items.is_empty() => vec!["none".into()],
        Value::Array(items) => match items.first() {
            Some(Value::Object(first)) => {
                // A row may leave out a key that has no value.
                let rows = items.iter().filter_map(Value::as_object);
                let widest = rows.fold(first, |a, b| if b.len() > a.len() { b } else { a });
                let heading = widest.keys().map(|key| label(key).to_uppercase()).collect();
                let row = |item: &Value| widest.keys().map(|key| cell(key, &item[key])).collect();
                align(std::iter::once(heading).chain(items.iter().map(row)).collect())
            }
            _ => items.iter().map(|item| cell("", item)).collect(),
        },
        _ => vec![cell("", value)],
    }
}

fn list(fields: &Map<String, Value>) -> Vec<String> {
    let mut rows = Vec::new();
    for (key, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
        let nested = value.is_object() || value.is_array();
        let values = if nested { lines(value) } else { vec![cell(key, value)] };
        let labels = std::iter::once(label(key)).chain(std::iter::repeat(String::new()));
        rows.extend(labels.zip(values).map(|(label, value)| vec![label, value]));
    }
    align(rows)
}

fn label(key: &str) -> String {
    match key {
        "atoms" => "coins".into(),
        "sats" => "bitcoin".into(),
        _ => key.trim_end_matches("_atoms").trim_end_matches("_sats").replace('_', " "),
    }
}

fn cell(key: &str, value: &Value) -> String {
    let text = match value {
        Value::Null => return "-".into(),
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        Value::String(text) => text.replace('\n', " "),
        other => other.to_string(),
    };
    let (sign, digits) = text.strip_prefix('-').map_or(("", text.as_str()), |digits| ("-", digits));
    match (key.rsplit('_').next(), digits.parse()) {
        (Some("atoms"), Ok(atoms)) => format!("{sign}{}", Amount(atoms)),
        // A bitcoin has as many sats as a coin has atoms.
        (Some("sats"), Ok(sats)) => format!("{sign}{} BTC", Amount(sats)),
        (Some("time"), Ok(time)) => date(time),
        _ => text,
    }
}

fn align(rows: Vec<Vec<String>>) -> Vec<String> {
    let width = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell: &String| cell.chars().count())
            .max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn text_shows_units_tables_and_no_control_characters() {
        let answer = json!({
            "fee_atoms": "150000000",
            "sats": "-1000",
            "absent": null,
            "peers": [{"agent": "a\u{1b}[2J\nb", "first_time": 86_400}, {"agent": "c"}],
            "alarms": [],
        });
        let expected = "fee      1.5\n\
                        bitcoin  -0.00001 BTC\n\
                        peers    AGENT    FIRST TIME\n         \
                                 a\u{fffd}[2J b  1970-01-02T00:00:00Z\n         \
                                 c        -\n\
                        alarms   none";
        assert_eq!(printable(&layout(&answer)), expected);
    }
}
