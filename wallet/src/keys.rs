//! Pulsar keys: `branch/index` under the seed's account.

use std::collections::BTreeMap;

use bitcoin::bip32::{ChildNumber, Xpriv, Xpub};
use pulsar_consensus::{PublicKey, SecretKey};
use secp256k1::SECP256K1;
use serde::{Deserialize, Serialize};

use crate::error::Result;

/// The wallet gives out no more than this many unused keys in a row.
pub(crate) const GAP_LIMIT: u32 = 50;

/// A search for coins ends after this many unused keys in a row. It exceeds the gap limit, because
/// a reorg can undo payments and so join several gaps into one.
pub(crate) const SEARCH_LIMIT: u32 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Branch {
    Receive = 0,
    Change = 1,
    Owner = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct KeyPath {
    pub branch: Branch,
    pub index: u32,
}

impl KeyPath {
    pub const OWNER: Self = Self { branch: Branch::Owner, index: 0 };

    fn steps(self) -> [ChildNumber; 2] {
        [self.branch as u32, self.index].map(|index| ChildNumber::Normal { index })
    }
}

/// The public keys of a wallet: enough to see its coins, and not to spend them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account(Xpub);

impl Account {
    /// The key of the wallet's first address, which a network file can pay.
    pub fn first_key(&self) -> Result<PublicKey> {
        self.key(KeyPath { branch: Branch::Receive, index: 0 })
    }

    /// The key that owns the wallet's pools and delegations, and stands for it in a multisig.
    pub fn owner_key(&self) -> Result<PublicKey> {
        self.key(KeyPath::OWNER)
    }

    pub(crate) fn key(&self, path: KeyPath) -> Result<PublicKey> {
        Ok(PublicKey(self.0.derive_pub(SECP256K1, &path.steps())?.to_x_only_pub().serialize()))
    }

    /// Derives many keys. Each branch is derived only once, which halves the cost of a key.
    pub(crate) fn keys(
        &self,
        paths: impl Iterator<Item = KeyPath>,
    ) -> Result<BTreeMap<PublicKey, KeyPath>> {
        let branch = |index| self.0.ckd_pub(SECP256K1, ChildNumber::Normal { index });
        let branches = [branch(0)?, branch(1)?, branch(2)?];
        let key = |path: KeyPath| {
            let [_, index] = path.steps();
            let key = branches[path.branch as usize].ckd_pub(SECP256K1, index)?;
            Ok((PublicKey(key.to_x_only_pub().serialize()), path))
        };
        paths.map(key).collect()
    }
}

/// The secret keys of a wallet.
#[derive(Clone)]
pub struct Signer(Xpriv);

impl Signer {
    pub(crate) fn new(account: Xpriv) -> Self {
        Self(account)
    }

    /// The public keys that belong to these secret ones.
    pub fn account(&self) -> Account {
        Account(Xpub::from_priv(SECP256K1, &self.0))
    }

    /// The secret of [`Account::owner_key`], which signs certificates.
    pub fn owner(&self) -> Result<SecretKey> {
        self.key(KeyPath::OWNER)
    }

    pub(crate) fn key(&self, path: KeyPath) -> Result<SecretKey> {
        let secret = self.0.derive_priv(SECP256K1, &path.steps())?.private_key;
        let invalid = bitcoin::bip32::Error::Secp256k1(secp256k1::Error::InvalidSecretKey);
        Ok(SecretKey::from_bytes(&secret.secret_bytes()).ok_or(invalid)?)
    }
}

impl Drop for Signer {
    fn drop(&mut self) {
        self.0.private_key.non_secure_erase();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::seed::tests::seed;

    /// Wallets in the field depend on these, so they can never change.
    #[test]
    fn the_words_always_give_the_same_keys() {
        let signer = seed().signer().unwrap();
        let account = signer.account();
        let change = KeyPath { branch: Branch::Change, index: 7 };
        assert_eq!(signer.key(change).unwrap().public_key(), account.key(change).unwrap());
        let ring = account.keys([change].into_iter()).unwrap();
        assert_eq!(ring[&account.key(change).unwrap()], change);
        let derived = [
            account.first_key().unwrap().to_string(),
            account.key(change).unwrap().to_string(),
            account.owner_key().unwrap().to_string(),
            hex::encode(seed().swap_root().unwrap()),
        ];
        let expected = [
            "ba2019da1190edc7103d00305c88d85041844479ee69499689848e8e8860bc28",
            "f93ed38d1d72190fe0a0ecdda701e7e8ea72977476347f3df9e7054f36550c16",
            "bbeedc38a471465df43834f3beb7d468bd49aeee040784a8bb18bb6dde7810fc",
            "3ef7dc10ad28d82befffd3609732f50f3ad0c0e09c2313fdf95b35020686fe91",
        ];
        assert_eq!(derived, expected);
    }
}
