//! Certificates and keys for TLS.

use std::io;
use std::path::Path;

use pulsar_host::{FileError, read_trimmed};

/// Reads a PEM file, tolerating the encodings and whitespace that editors add.
pub(crate) fn read(path: &Path) -> Result<String, FileError> {
    let whole = |text: String| {
        let blocks = text.matches("-----BEGIN ").count();
        if blocks == 0 || blocks != text.matches("-----END ").count() {
            let remedy = "copy it again, or make a new one as docs/api.md shows";
            return Err(io::Error::other(format!("it is not a whole PEM file; {remedy}")));
        }
        Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
    };
    read_trimmed(path).and_then(whole).map_err(FileError::at("read", path))
}

/// Why TLS refused a file. Only the innermost error has the reason.
pub(crate) fn cause(error: &tonic::transport::Error) -> String {
    let error: &dyn std::error::Error = error;
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
