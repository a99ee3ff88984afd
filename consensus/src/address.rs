//! Addresses: a destination and its network, in bech32m.

use bech32::primitives::decode::CheckedHrpstring;
use bech32::{Bech32m, Hrp};

use crate::{BitcoinNetwork, Destination, Network, PublicKey, decode, encode};

/// Text that cannot be paid on this network.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    /// Not bech32m, or mistyped.
    #[error("not a Pulsar address: it is mistyped or cut short; copy it again")]
    Checksum,
    /// Bech32m, but of Bitcoin or another Pulsar network.
    #[error("this address belongs to another network, not to `{0}`; ask for one from this network")]
    OtherNetwork(String),
    /// The checksum is right, but the keys are such that nobody could spend from the address.
    #[error("this address holds no valid key, or is of a kind that this version does not know")]
    Unspendable,
}

impl Network {
    /// The address of a destination.
    pub fn address(&self, destination: &Destination) -> String {
        let payload = [&self.address_tag()[..], &encode(destination)].concat();
        // Only a multisig of more keys than the rules allow is too long to encode.
        bech32::encode::<Bech32m>(self.address_prefix(), &payload).unwrap_or_default()
    }

    /// Reads an address of this network, in either case and with any space around it.
    pub fn parse_address(&self, text: &str) -> Result<Destination, AddressError> {
        let text = text.trim().to_ascii_lowercase();
        let other_network = || AddressError::OtherNetwork(self.file().name.clone());
        let Ok(checked) = CheckedHrpstring::new::<Bech32m>(&text) else {
            let is_segwit = bech32::segwit::decode(&text).is_ok();
            return Err(if is_segwit { other_network() } else { AddressError::Checksum });
        };
        let payload: Vec<u8> = checked.byte_iter().collect();
        let body = payload
            .strip_prefix(&self.address_tag())
            .filter(|_| checked.hrp() == self.address_prefix())
            .ok_or_else(other_network)?;
        let destination: Destination = decode(body).map_err(|_| AddressError::Unspendable)?;
        let spendable = destination.check().is_ok()
            && destination.keys().iter().all(PublicKey::is_valid)
            && self.address(&destination) == text;
        spendable.then_some(destination).ok_or(AddressError::Unspendable)
    }

    /// Tells people what kind of network an address is for.
    fn address_prefix(&self) -> Hrp {
        Hrp::parse_unchecked(match self.bitcoin_network() {
            Some(BitcoinNetwork::Mainnet) => "psr",
            Some(BitcoinNetwork::Testnet4 | BitcoinNetwork::Signet) => "tpsr",
            Some(BitcoinNetwork::Regtest) => "rpsr",
            None => "spsr",
        })
    }

    /// Tells two networks of one kind apart.
    fn address_tag(&self) -> [u8; 4] {
        let [a, b, c, d, ..] = self.genesis_id().0;
        [a, b, c, d]
    }
}
