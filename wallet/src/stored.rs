//! The wallet's files: JSON objects with a format version.

use std::io;
use std::path::Path;

use pulsar_host::{FileError, read_optional};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::WalletError;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

pub(crate) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, WalletError> {
    let Some(bytes) = read_optional(path)?.map(Zeroizing::new) else { return Ok(None) };
    let damaged = |_| WalletError::Damaged(path.into());
    if serde_json::from_slice::<Version>(&bytes).map_err(damaged)?.format > FORMAT {
        return Err(WalletError::Newer(path.into()));
    }
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

/// `publish` is one of the atomic writes of `pulsar_host`.
pub(crate) fn write(
    path: &Path,
    contents: &impl Serialize,
    publish: fn(&Path, &[u8]) -> Result<(), FileError>,
) -> Result<(), FileError> {
    let bytes = serde_json::to_vec_pretty(&Versioned { format: FORMAT, contents });
    let bytes = bytes.map_err(io::Error::from).map_err(FileError::at("write", path))?;
    publish(path, &Zeroizing::new(bytes))
}

/// Serde for a value that is written as the hex of its canonical encoding.
pub(crate) mod encoded {
    use borsh::{BorshDeserialize, BorshSerialize};
    use pulsar_consensus::{decode, encode};
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    pub fn serialize<S: Serializer>(value: &impl BorshSerialize, to: S) -> Result<S::Ok, S::Error> {
        hex::serialize(encode(value), to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: BorshDeserialize>(
        from: D,
    ) -> Result<T, D::Error> {
        decode(&hex::deserialize::<_, Vec<u8>>(from)?).map_err(D::Error::custom)
    }
}
