//! JSON objects that carry their format's version under the key `format`.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::decode_text;

/// Why stored JSON cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    /// It is not what its version says.
    #[error(transparent)]
    Damaged(#[from] serde_json::Error),
    /// A later release wrote it, in this format.
    #[error("it has the newer format {0}")]
    Newer(u32),
}

#[derive(Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

/// The fields of `contents`, after the version.
pub fn encode(format: u32, contents: &impl Serialize) -> serde_json::Result<String> {
    serde_json::to_string_pretty(&Versioned { format, contents })
}

/// Reads the version first, so that a newer file is never taken for a damaged one.
pub fn decode<T: DeserializeOwned>(latest: u32, json: &[u8]) -> Result<T, Unreadable> {
    // Someone may have looked at the file in an editor, and saved it.
    let text = decode_text(json);
    let json = text.as_ref().map_or(json, |text| text.as_bytes());
    match serde_json::from_slice::<Version>(json)?.format {
        newer if newer > latest => Err(Unreadable::Newer(newer)),
        _ => Ok(serde_json::from_slice(json)?),
    }
}
