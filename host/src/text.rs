//! Text in whichever encoding an editor saved it.

use std::borrow::Cow;
use std::path::Path;
use std::{fs, io};

/// Why bytes are not text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    /// UTF-32, or a file of zeros.
    #[error("this is not UTF-8 or UTF-16; save it as UTF-8")]
    Unknown,
    /// The first such line, from 1.
    #[error("line {0} is not UTF-8; save the file as UTF-8")]
    Utf8(usize),
    /// It is cut short, or has half a surrogate pair.
    #[error("this is broken UTF-16; save it as UTF-8")]
    Utf16,
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. UTF-8 is not copied.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, TextError> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => Err(TextError::Unknown),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(|text| without_marks(text).into()).map_err(|error| {
            let breaks = bytes.iter().take(error.valid_up_to()).filter(|&&byte| byte == b'\n');
            TextError::Utf8(breaks.count() + 1)
        }),
    }
}

/// Reads a small text file, without the space around its contents.
pub fn read_trimmed(path: &Path) -> io::Result<String> {
    let bytes = fs::read(path)?;
    let text = decode_text(&bytes)
        .map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "it does not hold text"))?;
    Ok(text.trim().to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'_, str>, TextError> {
    let (pairs, rest) = bytes.as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
    let text = text.ok().filter(|_| rest.is_empty()).ok_or(TextError::Utf16)?;
    Ok(without_marks(&text).to_owned().into())
}

/// Leaves out the byte-order mark, and the end-of-file mark of DOS.
fn without_marks(text: &str) -> &str {
    text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}')
}
