//! The wallet's files: JSON objects with a format version.

use std::io;
use std::path::Path;

use pulsar_host::versioned::{self, Unreadable};
use pulsar_host::{FileError, read_optional};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::WalletError;

const FORMAT: u32 = 1;

pub(crate) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, WalletError> {
    let Some(bytes) = read_optional(path)?.map(Zeroizing::new) else { return Ok(None) };
    versioned::decode(FORMAT, &bytes).map(Some).map_err(|error| match error {
        Unreadable::Damaged(_) => WalletError::Damaged(path.into()),
        Unreadable::Newer(_) => WalletError::Newer(path.into()),
    })
}

/// `publish` is `write_private`, or `write_new_private` if the file must not exist yet.
pub(crate) fn write(
    path: &Path,
    contents: &impl Serialize,
    publish: fn(&Path, &[u8]) -> Result<(), FileError>,
) -> Result<(), FileError> {
    let bytes = versioned::encode(FORMAT, contents).map(String::into_bytes);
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
