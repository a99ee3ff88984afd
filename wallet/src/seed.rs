//! One BIP39 seed, and what each part of a participant derives from it.

use std::fmt;
use std::str::FromStr;

use bip39::{Language, Mnemonic};
use bitcoin::NetworkKind;
use bitcoin::bip32::{ChildNumber, Xpriv};
use secp256k1::SECP256K1;
use zeroize::Zeroizing;

use crate::Signer;
use crate::error::Result;

/// The BIP43 purpose of everything that is not a Bitcoin wallet: "PLSR" in ASCII.
const PURPOSE: u32 = u32::from_be_bytes(*b"PLSR");

/// The BIP86 accounts. Only one service spends from each, so they never compete for a coin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BitcoinAccount {
    /// The participant's BTC, held by the bridge.
    Wallet = 0,
    /// Pays for checkpoints.
    Anchor = 1,
}

/// Text that is not a seed. No message repeats a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WordsError {
    /// This number of words is not one of BIP39's five lengths.
    #[error("a seed has 12, 15, 18, 21 or 24 words, and these are {0}; check your copy")]
    Count(usize),
    /// The word at this position, counted from 1, is not in the word list.
    #[error("word {0} is not in the English BIP39 list; check its spelling")]
    Unknown(usize),
    /// Every word is in the list, but the checksum is wrong.
    #[error("the words fail their checksum: one is wrong or out of order; check your copy")]
    Checksum,
}

/// The secret behind every key of a participant, but for a pool's hot keys.
#[derive(Clone)]
pub struct Seed {
    words: Mnemonic,
    bytes: Zeroizing<[u8; 64]>,
}

impl Seed {
    /// 24 random words.
    pub fn generate() -> Self {
        loop {
            // BIP39 takes any 32 bytes, so this runs once.
            if let Ok(words) = Mnemonic::from_entropy(&*Zeroizing::new(rand::random::<[u8; 32]>()))
            {
                return Self::new(words);
            }
        }
    }

    fn new(words: Mnemonic) -> Self {
        Self { bytes: Zeroizing::new(words.to_seed_normalized("")), words }
    }

    /// The words, with one space between them.
    pub fn words(&self) -> Zeroizing<String> {
        Zeroizing::new(self.words.to_string())
    }

    /// The keys of Pulsar coins and stake.
    pub fn signer(&self) -> Result<Signer> {
        Ok(Signer::new(self.derive(NetworkKind::Main, &[PURPOSE, 0])?))
    }

    /// The secret from which the bridge derives each swap's key and preimage.
    pub fn swap_root(&self) -> Result<[u8; 32]> {
        Ok(self.derive(NetworkKind::Main, &[PURPOSE, 1])?.private_key.secret_bytes())
    }

    /// The key at `m/86'/coin'/account'`.
    pub fn bitcoin_account(
        &self,
        network: bitcoin::Network,
        account: BitcoinAccount,
    ) -> Result<Xpriv> {
        let kind = NetworkKind::from(network);
        self.derive(kind, &[86, u32::from(!kind.is_mainnet()), account as u32])
    }

    fn derive(&self, kind: NetworkKind, path: &[u32]) -> Result<Xpriv> {
        let path: Vec<_> = path.iter().map(|&index| ChildNumber::Hardened { index }).collect();
        Ok(Xpriv::new_master(kind, &*self.bytes)?.derive_priv(SECP256K1, &path)?)
    }
}

/// Takes the words in any case, and ignores whatever is between them, numbering included.
impl FromStr for Seed {
    type Err = WordsError;

    fn from_str(text: &str) -> Result<Self, WordsError> {
        let letters =
            text.chars().map(|c| if c.is_alphabetic() { c.to_ascii_lowercase() } else { ' ' });
        let words = Zeroizing::new(letters.collect::<String>());
        Mnemonic::parse_in_normalized(Language::English, &words).map(Self::new).map_err(|error| {
            match error {
                bip39::Error::BadWordCount(count) => WordsError::Count(count),
                bip39::Error::UnknownWord(index) => WordsError::Unknown(index + 1),
                _ => WordsError::Checksum,
            }
        })
    }
}

impl fmt::Debug for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Seed(..)")
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    const WORDS: &str = "abandon abandon abandon abandon abandon abandon abandon abandon abandon \
                         abandon abandon about";

    pub fn seed() -> Seed {
        WORDS.parse().unwrap()
    }

    #[test]
    fn the_bitcoin_account_is_that_of_bip86() {
        let account = seed().bitcoin_account(bitcoin::Network::Bitcoin, BitcoinAccount::Wallet);
        assert_eq!(
            account.unwrap().to_string(),
            "xprv9xgqHN7yz9MwCkxsBPN5qetuNdQSUttZNKw1dcYTV4mkaAFiBVGQziHs3NRSWMkCzvgjEe3n9xV8oYywvM8at9yRqyaZVz6TYYhX98VjsUk"
        );
    }

    #[test]
    fn words_survive_the_way_people_copy_them() {
        let numbered = WORDS.split(' ').zip(1..).map(|(word, n)| format!("{n}. {word},\r\n"));
        for text in [format!("\u{feff} {}\u{a0}\n", WORDS.to_uppercase()), numbered.collect()] {
            assert_eq!(*text.parse::<Seed>().unwrap().words(), WORDS);
        }
    }

    #[test]
    fn wrong_words_are_refused_with_the_cause() {
        let error = |last| WORDS.replace("about", last).parse::<Seed>().unwrap_err();
        assert_eq!(error(""), WordsError::Count(11));
        assert_eq!(error("abuot"), WordsError::Unknown(12));
        assert_eq!(error("above"), WordsError::Checksum);
    }
}
