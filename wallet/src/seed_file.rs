//! The seed on disk, in the clear or under a password.

use std::path::{Path, PathBuf};

use argon2::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit};
use pulsar_host::{create_private_dir, write_new_private, write_private};
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::error::Result;
use crate::{Account, Seed, WalletError, stored};

const FILE: &str = "seed.json";

/// Argon2id's memory in KiB, passes and lanes: the second choice of RFC 9106.
const COST: (u32, u32, u32) = (64 << 10, 3, 4);

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
#[serde(rename_all = "snake_case")]
enum Secret {
    Words(String),
    Encrypted {
        #[serde(with = "hex")]
        salt: [u8; 16],
        #[serde(with = "hex")]
        nonce: [u8; 24],
        #[serde(with = "hex")]
        ciphertext: Vec<u8>,
    },
}

#[derive(Serialize, Deserialize)]
struct Contents {
    /// In the clear, so that looking at the wallet needs no password.
    account: Account,
    secret: Secret,
}

/// A wallet's seed file, not unlocked yet.
pub struct SeedFile {
    path: PathBuf,
    contents: Contents,
}

impl SeedFile {
    /// Saves a seed in a wallet's directory. It never replaces one.
    pub fn create(dir: &Path, seed: &Seed, password: Option<&str>) -> Result<()> {
        create_private_dir(dir)?;
        Ok(stored::write(&dir.join(FILE), &Contents::new(seed, password)?, write_new_private)?)
    }

    /// Reads the seed file of a wallet's directory.
    pub fn open(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        let contents = stored::read(&path)?.ok_or_else(|| WalletError::NoSeed(dir.into()))?;
        Ok(Self { path, contents })
    }

    /// The wallet's public keys.
    pub fn account(&self) -> Account {
        self.contents.account
    }

    /// Whether [`Self::unlock`] needs a password.
    pub fn is_encrypted(&self) -> bool {
        matches!(self.contents.secret, Secret::Encrypted { .. })
    }

    /// The seed.
    pub fn unlock(&self, password: Option<&str>) -> Result<Seed> {
        let seed = match &self.contents.secret {
            Secret::Words(words) => words.parse::<Seed>(),
            Secret::Encrypted { salt, nonce, ciphertext } => {
                let words = password
                    .and_then(|password| cipher(password, salt))
                    .and_then(|cipher| cipher.decrypt(nonce.into(), ciphertext.as_slice()).ok())
                    .map(Zeroizing::new);
                String::from_utf8_lossy(&words.ok_or(WalletError::WrongPassword)?).parse()
            }
        };
        match seed {
            Ok(seed) if seed.signer()?.account() == self.account() => Ok(seed),
            _ => Err(WalletError::Damaged(self.path.clone())),
        }
    }

    /// Sets, changes or removes the password.
    pub fn change_password(self, old: Option<&str>, new: Option<&str>) -> Result<()> {
        Ok(stored::write(&self.path, &Contents::new(&self.unlock(old)?, new)?, write_private)?)
    }
}

impl Contents {
    fn new(seed: &Seed, password: Option<&str>) -> Result<Self> {
        let words = seed.words();
        let secret = match password {
            None => Secret::Words(words.to_string()),
            Some(password) => {
                let (salt, nonce): ([u8; 16], [u8; 24]) = rand::random();
                let ciphertext = cipher(password, &salt)
                    .and_then(|cipher| cipher.encrypt((&nonce).into(), words.as_bytes()).ok())
                    .ok_or(WalletError::WrongPassword)?;
                Secret::Encrypted { salt, nonce, ciphertext }
            }
        };
        Ok(Self { account: seed.signer()?.account(), secret })
    }
}

fn cipher(password: &str, salt: &[u8]) -> Option<XChaCha20Poly1305> {
    // Systems encode accented letters differently, so the password is normalised (NFKD) first.
    let mut password = password.into();
    bip39::Mnemonic::normalize_utf8_cow(&mut password);
    let params = Params::new(COST.0, COST.1, COST.2, None).ok()?;
    let mut key = Zeroizing::new([0; 32]);
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into(password.as_bytes(), salt, &mut *key)
        .ok()?;
    XChaCha20Poly1305::new_from_slice(&*key).ok()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::seed::tests::seed;

    #[test]
    fn only_the_password_opens_an_encrypted_seed() {
        let dir = tempfile::tempdir().unwrap();
        SeedFile::create(dir.path(), &seed(), Some("caf\u{e9}")).unwrap();
        assert!(!fs::read_to_string(dir.path().join(FILE)).unwrap().contains("abandon"));

        let file = SeedFile::open(dir.path()).unwrap();
        assert_eq!(file.account(), seed().signer().unwrap().account());
        for wrong in [None, Some("cafe")] {
            assert!(matches!(file.unlock(wrong), Err(WalletError::WrongPassword)));
        }
        file.change_password(Some("cafe\u{301}"), None).unwrap();
        let opened = SeedFile::open(dir.path()).unwrap().unlock(None).unwrap();
        assert_eq!(opened.words(), seed().words());
    }

    #[test]
    fn a_seed_is_never_replaced() {
        let dir = tempfile::tempdir().unwrap();
        SeedFile::create(dir.path(), &seed(), None).unwrap();
        assert!(SeedFile::create(dir.path(), &Seed::generate(), None).is_err());
        let kept = SeedFile::open(dir.path()).unwrap().unlock(None).unwrap();
        assert_eq!(kept.words(), seed().words());
    }

    #[test]
    fn a_newer_cut_or_mismatched_file_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        SeedFile::create(dir.path(), &seed(), None).unwrap();
        let good = fs::read_to_string(dir.path().join(FILE)).unwrap();
        let open = |text: &str| {
            fs::write(dir.path().join(FILE), text).unwrap();
            SeedFile::open(dir.path()).and_then(|file| file.unlock(None)).unwrap_err()
        };
        assert!(matches!(open(r#"{"format": 2}"#), WalletError::Newer(_)));
        assert!(matches!(open(&good[..40]), WalletError::Damaged(_)));
        let other_words = good.replace(&*seed().words(), &Seed::generate().words());
        assert!(matches!(open(&other_words), WalletError::Damaged(_)));
    }
}
