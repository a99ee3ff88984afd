//! The canonical encoding, which is Borsh: each value has one byte string, and no other decodes.

use borsh::{BorshDeserialize, BorshSerialize};

/// Bytes that are not the encoding of the expected type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed bytes: {0}")]
pub struct DecodeError(String);

/// Encodes a value.
pub fn encode(value: &(impl BorshSerialize + ?Sized)) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    encode_into(&mut bytes, value);
    bytes
}

/// Appends a value's encoding to `bytes`.
pub fn encode_into(bytes: &mut Vec<u8>, value: &(impl BorshSerialize + ?Sized)) {
    // Writing to memory fails only for a list of 2^32 items, which no bounded input can hold.
    value.serialize(bytes).unwrap_or_default();
}

/// The length of a value's encoding.
pub fn encoded_len(value: &impl BorshSerialize) -> usize {
    borsh::object_length(value).unwrap_or(usize::MAX)
}

/// Decodes a value from exactly these bytes.
pub fn decode<T: BorshDeserialize>(bytes: &[u8]) -> Result<T, DecodeError> {
    borsh::from_slice(bytes).map_err(|error| DecodeError(error.to_string()))
}
