//! What can be wrong with a key file, and what the operator can safely do about it.

use std::path::{Path, PathBuf};

use pulsar_consensus::KesPublicKey;
use pulsar_host::FileError;

/// A new key is safe on the node that has the pool's record of signed slots, and only while no
/// other machine signs. So no message advises one without this condition.
pub(crate) const CERTIFY: &str =
    "if no other machine signs for the pool, run `pulsar pool certify` for a new key";

/// Why a key could not be used.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    /// A file could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// A file is cut short, or holds another key than its name says.
    #[error("{} is damaged; {}", .0.display(), remedy(.0))]
    Damaged(PathBuf),
    /// A later version wrote the file.
    #[error("{} is from a newer version of pulsar; upgrade", .0.display())]
    Newer(PathBuf),
    /// The certificate's signature fails.
    #[error("the certificate is not signed for this pool on this network")]
    Uncertified,
    /// The certificate is for a key made elsewhere.
    #[error(
        "the certified KES key {0} is not on this node; if the pool has run on another machine, \
         follow \"Moving to another machine\" in docs/pools.md, and if not, run `pulsar pool certify`"
    )]
    NoKesKey(KesPublicKey),
    /// A KES key signs for one pool, from one first period.
    #[error("the KES key {0} is certified already on other terms; make a new key")]
    KeyInUse(KesPublicKey),
    /// The certificate would not supersede the present one.
    #[error("the pool has a certificate with counter {0} here; a new one needs a higher counter")]
    CounterNotHigher(u32),
}

fn remedy(damaged: &Path) -> &'static str {
    match damaged.extension().and_then(|extension| extension.to_str()) {
        Some("vrf") => {
            "copy it from a backup; if there is none, delete it, and run `pulsar pool rekey` for \
             the pool that draws with it"
        }
        Some("signed") => {
            "it lists the slots that must not be signed again, so delete it only once the latest \
             time that this machine's clock has ever shown is past"
        }
        Some("leap") => "if the clock is right, run `pulsar node confirm-clock`",
        _ => CERTIFY,
    }
}
