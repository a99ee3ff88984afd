//! The `[bridge]` section of `pulsar.toml`.

use std::collections::BTreeSet;
use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use bitcoin::XOnlyPublicKey;
use pulsar_consensus::Network;
use pulsar_proto::TlsListener;
use serde::{Deserialize, Serialize};

use crate::terms::Safety;

/// Three times the usual margin. A pay-first swap still has room for it between its time-outs.
const TESTNET_MARGIN: u32 = 54;

/// A bridge's settings. A maker's price and limits are apart, in [`crate::Market`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct BridgeConfig {
    /// The loopback address of the private gRPC API. Port 0 takes any free port.
    pub rpc: SocketAddr,
    /// The same API for other machines.
    pub tls: Option<TlsListener>,
    /// A maker that `pulsar swap` trades with.
    pub maker: Option<MakerAddress>,
    /// Further ones. Those of the network file are asked too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub makers: Vec<MakerAddress>,
    /// Where takers reach us. Without it we are no maker.
    pub maker_listen: Option<SocketAddr>,
    /// A shell command that prints a maker's price, in sats a coin.
    pub price_command: Option<String>,
    /// How often it is run.
    pub price_interval_seconds: u64,
    /// A price that is older gives no quotes. Unless set, that is ten intervals with a command, and
    /// never without one.
    pub price_max_age_seconds: Option<u64>,
    /// Bitcoin blocks until the second lock times out: the BTC, unless the buyer pays first.
    pub bitcoin_timeout: u32,
    /// Bitcoin blocks until coins that are locked first time out.
    pub pulsar_timeout: u32,
    /// Bitcoin blocks before the first time-out in which the secret is no longer revealed.
    pub margin: u32,
    /// Confirmations on Bitcoin: 3 unless set, and 1 on regtest.
    pub bitcoin_depth: Option<u32>,
    /// Confirmations on Pulsar: 30 unless set, and 3 on regtest.
    pub pulsar_depth: Option<u32>,
    /// A swap of more sats than this waits for twice both depths.
    pub large_swap_sats: u64,
    /// The lowest Bitcoin fee rate, also used when Core has no estimate.
    pub min_sats_per_vbyte: u32,
    /// The highest. Only a claim or refund passes it, as its deadline nears.
    pub max_sats_per_vbyte: u32,
    /// The first Bitcoin block that the BTC wallet reads: the network's start block unless set.
    pub wallet_birthday: Option<u32>,
}

impl Default for BridgeConfig {
    fn default() -> Self {
        Self {
            rpc: SocketAddr::from(([127, 0, 0, 1], 9643)),
            tls: None,
            maker: None,
            makers: Vec::new(),
            maker_listen: None,
            price_command: None,
            price_interval_seconds: 60,
            price_max_age_seconds: None,
            bitcoin_timeout: 72,
            pulsar_timeout: 144,
            margin: 18,
            bitcoin_depth: None,
            pulsar_depth: None,
            large_swap_sats: 100_000_000,
            min_sats_per_vbyte: 2,
            max_sats_per_vbyte: 1_000,
            wallet_birthday: None,
        }
    }
}

impl BridgeConfig {
    /// The makers of this section, and then those of the network file. No key appears twice, and a
    /// malformed entry of that file is left out.
    pub fn known_makers(&self, network: &Network) -> Vec<MakerAddress> {
        let listed = network.definition().makers.iter().filter_map(|text| text.parse().ok());
        let all = self.maker.iter().chain(&self.makers).cloned().chain(listed);
        let mut keys = BTreeSet::new();
        all.filter(|maker| keys.insert(maker.key)).collect()
    }

    /// The age at which a maker's price goes stale, if it ever does.
    pub(crate) fn price_max_age(&self) -> Option<u64> {
        let usual =
            self.price_command.as_ref().map(|_| self.price_interval_seconds.saturating_mul(10));
        self.price_max_age_seconds.or(usual)
    }

    /// The time-outs and depths that we require of a swap of `sats`.
    pub(crate) fn safety(&self, regtest: bool, sats: u64) -> Safety {
        let (bitcoin, pulsar) = if regtest { (1, 3) } else { (3, 30) };
        let factor = if sats > self.large_swap_sats { 2 } else { 1 };
        Safety {
            bitcoin_timeout: self.bitcoin_timeout,
            pulsar_timeout: self.pulsar_timeout,
            margin: self.margin,
            bitcoin_depth: self.bitcoin_depth.unwrap_or(bitcoin).saturating_mul(factor),
            pulsar_depth: self.pulsar_depth.unwrap_or(pulsar).saturating_mul(factor),
        }
    }

    /// What the settings do not suit on this Bitcoin network.
    pub(crate) fn warning(&self, chain: bitcoin::Network) -> Option<String> {
        let is_testnet = matches!(chain, bitcoin::Network::Testnet | bitcoin::Network::Testnet4);
        (is_testnet && self.margin < TESTNET_MARGIN).then(|| {
            format!(
                "most blocks of this Bitcoin test network are empty, so a margin of {} blocks gives \
                 a claim few chances to confirm; on both sides of a swap, set margin = \
                 {TESTNET_MARGIN}, bitcoin_timeout = {} and pulsar_timeout = {} in [bridge]",
                self.margin,
                4 * TESTNET_MARGIN,
                8 * TESTNET_MARGIN
            )
        })
    }

    /// Names a key whose value would make swaps unsafe or impossible.
    pub(crate) fn check(&self, regtest: bool) -> Result<(), &'static str> {
        let large = self.safety(regtest, u64::MAX);
        let two_margins = self.margin.saturating_mul(2);
        let rules = [
            (large.bitcoin_depth > 0, "bitcoin_depth must be at least 1"),
            ((1..=1_000).contains(&large.pulsar_depth), "pulsar_depth must be from 1 to 500"),
            (self.margin > large.bitcoin_depth, "margin must exceed twice bitcoin_depth"),
            (self.bitcoin_timeout > two_margins, "bitcoin_timeout must exceed twice the margin"),
            (
                self.pulsar_timeout >= self.bitcoin_timeout.saturating_add(two_margins),
                "pulsar_timeout must be at least bitcoin_timeout plus twice the margin",
            ),
            (self.pulsar_timeout <= 2_016, "pulsar_timeout must be at most 2016"),
            (
                (1..=self.max_sats_per_vbyte).contains(&self.min_sats_per_vbyte),
                "min_sats_per_vbyte must be from 1 to max_sats_per_vbyte",
            ),
            (self.price_interval_seconds > 0, "price_interval_seconds must be at least 1"),
            (self.price_max_age() != Some(0), "price_max_age_seconds must be at least 1"),
            (
                self.price_command.is_none()
                    || self.price_max_age() > Some(self.price_interval_seconds),
                "price_max_age_seconds must exceed price_interval_seconds",
            ),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(rule))
    }
}

/// A maker's key and where to reach it, written `KEY@HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct MakerAddress {
    pub(crate) key: XOnlyPublicKey,
    pub(crate) authority: String,
}

/// Text that names no maker.
#[derive(Debug, thiserror::Error)]
#[error("a maker is written KEY@HOST:PORT, as its `pulsar maker status` prints it")]
pub struct MakerAddressError;

impl FromStr for MakerAddress {
    type Err = MakerAddressError;

    fn from_str(text: &str) -> Result<Self, MakerAddressError> {
        let (key, authority) = text.trim().split_once('@').ok_or(MakerAddressError)?;
        let parsed: tonic::codegen::http::uri::Authority =
            authority.parse().map_err(|_| MakerAddressError)?;
        parsed.port().filter(|_| !parsed.host().is_empty()).ok_or(MakerAddressError)?;
        Ok(Self { key: key.parse().map_err(|_| MakerAddressError)?, authority: authority.into() })
    }
}

impl fmt::Display for MakerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.key, self.authority)
    }
}

impl TryFrom<String> for MakerAddress {
    type Error = MakerAddressError;

    fn try_from(text: String) -> Result<Self, MakerAddressError> {
        text.parse()
    }
}

impl From<MakerAddress> for String {
    fn from(maker: MakerAddress) -> Self {
        maker.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terms::tests::{SAFETY, seller};

    #[test]
    fn the_defaults_are_the_protocols_and_double_for_large_amounts() {
        let config = BridgeConfig::default();
        assert_eq!(config.check(false), Ok(()));
        assert_eq!(config.safety(false, 100_000_000), SAFETY);
        let large = Safety { bitcoin_depth: 6, pulsar_depth: 60, ..SAFETY };
        assert_eq!(config.safety(false, 100_000_001), large);
    }

    #[test]
    fn an_unsafe_setting_is_named() {
        let good = BridgeConfig::default;
        for (config, key) in [
            (BridgeConfig { bitcoin_depth: Some(0), ..good() }, "bitcoin_depth"),
            (BridgeConfig { pulsar_depth: Some(0), ..good() }, "pulsar_depth"),
            (BridgeConfig { margin: 6, ..good() }, "margin"),
            (BridgeConfig { bitcoin_timeout: 36, ..good() }, "bitcoin_timeout"),
            (BridgeConfig { pulsar_timeout: 107, ..good() }, "pulsar_timeout"),
            (BridgeConfig { min_sats_per_vbyte: 0, ..good() }, "min_sats_per_vbyte"),
        ] {
            assert!(config.check(false).unwrap_err().starts_with(key));
        }
    }

    #[test]
    fn a_maker_needs_a_key_a_host_and_a_port() {
        let key = seller().maker_key();
        let text = format!("{key}@localhost:7000");
        assert_eq!(format!(" {text}\n").parse::<MakerAddress>().unwrap().to_string(), text);
        for bad in ["localhost:7000".into(), "00@localhost:7000".into(), format!("{key}@localhost")]
        {
            assert!(bad.parse::<MakerAddress>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_test_network_of_empty_blocks_warns_until_its_advice_is_taken() {
        let usual = BridgeConfig::default();
        assert_eq!(usual.warning(bitcoin::Network::Bitcoin), None);
        let advice = usual.warning(bitcoin::Network::Testnet4).unwrap();
        assert!(advice.contains("margin = 54, bitcoin_timeout = 216 and pulsar_timeout = 432"));
        let advised =
            BridgeConfig { margin: 54, bitcoin_timeout: 216, pulsar_timeout: 432, ..usual };
        assert_eq!(
            (advised.warning(bitcoin::Network::Testnet4), advised.check(false)),
            (None, Ok(()))
        );
        let offer = crate::terms::tests::pay_first_terms().offer;
        let offer = crate::terms::Offer { pulsar_refund_height: 1_216, ..offer };
        assert_eq!(advised.safety(false, offer.sats).check(&offer, 1_000), Ok(()));
    }
}
