//! The file in a running service's directory that holds its address.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pulsar_host::{FileError, read_trimmed, write_private};

pub(crate) struct EndpointFile(PathBuf);

impl EndpointFile {
    pub fn of(dir: &Path) -> Self {
        Self(dir.join("endpoint"))
    }

    pub fn read(&self) -> io::Result<SocketAddr> {
        let file = self.0.display();
        match read_trimmed(&self.0).or_else(|error| self.link_target().ok_or(error)) {
            Ok(text) => text.parse().map_err(|_| io::Error::other(format!("{file} is damaged"))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(io::Error::new(error.kind(), "the service is not running"))
            }
            Err(error) => Err(io::Error::other(format!("cannot read {file}: {error}"))),
        }
    }

    /// Writes the file unless it is right already.
    pub fn publish(&self, address: SocketAddr) -> Result<(), FileError> {
        let address = address.to_string();
        if read_trimmed(&self.0).is_ok_and(|text| text == address) {
            return Ok(());
        }
        write_private(&self.0, address.as_bytes()).inspect_err(|_| {
            // A symbolic link needs no disk block, so commands can find the service even on a full
            // disk.
            if self.link_target().as_ref() != Some(&address) {
                self.remove();
                std::os::unix::fs::symlink(&address, &self.0).ok();
            }
        })
    }

    /// Removes the file. A failure is harmless: clients then merely find the port closed.
    pub fn remove(&self) {
        fs::remove_file(&self.0).ok();
    }

    fn link_target(&self) -> Option<String> {
        fs::read_link(&self.0).ok()?.into_os_string().into_string().ok()
    }
}
