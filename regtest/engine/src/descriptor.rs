//! The output descriptors that the engine understands: one script, or one key.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::address::NetworkUnchecked;
use bitcoin::bip32::{ChildNumber, Xpub};
use bitcoin::key::{CompressedPublicKey, Secp256k1, TweakedPublicKey};
use bitcoin::secp256k1::{PublicKey, VerifyOnly};
use bitcoin::{Address, Network, NetworkKind, ScriptBuf};
use miniscript::descriptor::checksum::desc_checksum;
use miniscript::descriptor::{DescriptorPublicKey, Wildcard};

const NEEDS_SECRET: &str = "a hardened step needs the private key";

type Secp = Secp256k1<VerifyOnly>;
type Template = fn(&Secp, PublicKey) -> ScriptBuf;

pub enum Descriptor {
    Script(ScriptBuf),
    /// The parent is derived once, so each index of a long range costs one step.
    Ranged {
        parent: Xpub,
        template: Template,
    },
}

impl Descriptor {
    pub fn parse(text: &str) -> Result<Self> {
        let body = match text.split_once('#') {
            Some((body, checksum)) => {
                ensure!(desc_checksum(body)? == checksum, "the checksum does not match");
                body
            }
            None => text,
        };
        let call = body.strip_suffix(')').and_then(|call| call.split_once('('));
        match call.context("this is not a descriptor")? {
            ("raw", hex) => Ok(Self::Script(ScriptBuf::from_hex(hex)?)),
            ("addr", address) => Ok(Self::Script(script_of(address)?)),
            ("tr", key) => Self::with_key(key, |secp, key| {
                ScriptBuf::new_p2tr(secp, key.x_only_public_key().0, None)
            }),
            ("rawtr", key) => Self::with_key(key, |_, key| {
                let output_key = key.x_only_public_key().0;
                ScriptBuf::new_p2tr_tweaked(TweakedPublicKey::dangerous_assume_tweaked(output_key))
            }),
            ("wpkh", key) => Self::with_key(key, |_, key| {
                ScriptBuf::new_p2wpkh(&CompressedPublicKey(key).wpubkey_hash())
            }),
            _ => bail!("the embedded engine knows only raw, addr, tr, rawtr and wpkh descriptors"),
        }
    }

    fn with_key(key: &str, template: Template) -> Result<Self> {
        let (secp, key) = (Secp::verification_only(), key.parse::<DescriptorPublicKey>()?);
        if let DescriptorPublicKey::XPub(extended) = &key {
            ensure!(extended.xkey.network == NetworkKind::Test, "the key is for mainnet");
            ensure!(extended.wildcard != Wildcard::Hardened, NEEDS_SECRET);
            if extended.wildcard == Wildcard::Unhardened {
                let parent = extended.xkey.derive_pub(&secp, &extended.derivation_path)?;
                return Ok(Self::Ranged { parent, template });
            }
        }
        ensure!(!key.has_hardened_step(), NEEDS_SECRET);
        let key = key.at_derivation_index(0)?.derive_public_key(&secp)?;
        Ok(Self::Script(template(&secp, key.inner)))
    }

    /// The script at each index of `range`. A descriptor without a wildcard has only one.
    pub fn scripts(&self, range: RangeInclusive<u32>) -> impl Iterator<Item = Result<ScriptBuf>> {
        let secp = Secp::verification_only();
        let range = if matches!(self, Self::Script(_)) { 0..=0 } else { range };
        range.map(move |index| match self {
            Self::Script(script) => Ok(script.clone()),
            Self::Ranged { parent, template } => {
                let child = parent.ckd_pub(&secp, ChildNumber::from_normal_idx(index)?)?;
                Ok(template(&secp, child.public_key))
            }
        })
    }
}

/// The script of a regtest address.
pub fn script_of(address: &str) -> Result<ScriptBuf> {
    let address = address.parse::<Address<NetworkUnchecked>>()?;
    Ok(address.require_network(Network::Regtest)?.script_pubkey())
}
