//! A maker's signed, expiring offer, and its signed acceptance of a taker.

use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::{Hash, sha256};
use hex::FromHex;
use pulsar_consensus::BlockId;
use pulsar_proto::v1 as wire;
use secp256k1::schnorr::Signature;
use secp256k1::{Keypair, Message, SECP256K1};

use crate::keys::{self, Nonce};
use crate::terms::{Flow, Offer, Role};

/// The size that is quoted to a taker who names none, if the maker's limits allow it.
pub const USUAL_SATS: u64 = 1_000_000;

/// A message from the other side that is incomplete, or not signed by the maker.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuoteError {
    #[error("the {0} is missing or malformed")]
    Malformed(&'static str),
    #[error("it is not signed by this maker for this network; check the maker's key")]
    Signature,
}

/// What a maker is bound by until `expires`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quote {
    pub maker_role: Role,
    pub offer: Offer,
    pub expires: u64,
    pub nonce: Nonce,
    /// `None` in the methods of the first release, which know only one flow.
    pub extension: Option<Extension>,
}

/// What a `SignedOffer` states besides the quote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extension {
    pub fee_sats: u64,
    pub pay_by: u32,
    pub reserves: bool,
    pub min_sats: u64,
    pub max_sats: u64,
}

impl Quote {
    /// The answer to `GetQuote`, and the heart of that to `GetOffer`.
    pub fn sign(&self, genesis: BlockId, maker: &Keypair) -> wire::SignedQuote {
        let Self { maker_role, offer, expires, nonce, .. } = *self;
        let signature = SECP256K1.sign_schnorr(&self.digest(genesis, None), maker);
        wire::SignedQuote {
            maker_role: wire::SwapRole::from(maker_role).into(),
            sats: offer.sats,
            atoms: offer.atoms,
            seller: Some(write_commitment((offer.hash, offer.initiator))),
            bitcoin_refund_height: offer.bitcoin_refund_height,
            pulsar_refund_height: offer.pulsar_refund_height,
            grace: offer.grace,
            expires,
            nonce: hex::encode(nonce.0),
            signature: signature.to_string(),
        }
    }

    /// The answer to `GetOffer`.
    pub fn sign_offer(
        self,
        extension: Extension,
        genesis: BlockId,
        maker: &Keypair,
    ) -> wire::SignedOffer {
        let Extension { fee_sats, pay_by, reserves, min_sats, max_sats } = extension;
        let quote = Some(Self { extension: Some(extension), ..self }.sign(genesis, maker));
        let flow = wire::SwapFlow::from(self.offer.flow).into();
        wire::SignedOffer { quote, flow, fee_sats, pay_by, reserves, min_sats, max_sats }
    }

    /// Decodes a quote and checks its signature. There is no way to decode one without that check.
    pub fn verify(
        signed: &wire::SignedQuote,
        genesis: BlockId,
        maker: &XOnlyPublicKey,
    ) -> Result<Self, QuoteError> {
        Self::decode(signed, Flow::CoinsFirst, None, genesis, maker)
    }

    /// The same for an offer.
    pub fn verify_offer(
        signed: &wire::SignedOffer,
        genesis: BlockId,
        maker: &XOnlyPublicKey,
    ) -> Result<Self, QuoteError> {
        let wire::SignedOffer { ref quote, flow, fee_sats, pay_by, reserves, min_sats, max_sats } =
            *signed;
        let extension = Extension { fee_sats, pay_by, reserves, min_sats, max_sats };
        let quote = quote.as_ref().ok_or(QuoteError::Malformed("quote"))?;
        Self::decode(quote, read_flow(flow)?, Some(extension), genesis, maker)
    }

    fn decode(
        signed: &wire::SignedQuote,
        flow: Flow,
        extension: Option<Extension>,
        genesis: BlockId,
        maker: &XOnlyPublicKey,
    ) -> Result<Self, QuoteError> {
        let commitment =
            signed.seller.as_ref().ok_or(QuoteError::Malformed("seller's commitment"))?;
        let (hash, initiator) = read_commitment(commitment)?;
        let quote = Self {
            maker_role: signed.maker_role().try_into()?,
            offer: Offer {
                flow,
                sats: signed.sats,
                atoms: signed.atoms,
                hash,
                initiator,
                bitcoin_refund_height: signed.bitcoin_refund_height,
                pulsar_refund_height: signed.pulsar_refund_height,
                grace: signed.grace,
            },
            expires: signed.expires,
            nonce: FromHex::from_hex(&signed.nonce)
                .map(Nonce)
                .map_err(|_| QuoteError::Malformed("nonce"))?,
            extension,
        };
        check(&signed.signature, &quote.digest(genesis, None), maker)?;
        Ok(quote)
    }

    /// The maker's signed confirmation that it has saved this swap with this participant.
    pub fn accept(
        &self,
        participant: XOnlyPublicKey,
        genesis: BlockId,
        maker: &Keypair,
    ) -> wire::TakeOfferResponse {
        let signature = SECP256K1.sign_schnorr(&self.digest(genesis, Some(participant)), maker);
        wire::TakeOfferResponse { key: participant.to_string(), signature: signature.to_string() }
    }

    /// The participant's key that the maker has accepted for this quote.
    pub fn verify_acceptance(
        &self,
        answer: &wire::TakeOfferResponse,
        genesis: BlockId,
        maker: &XOnlyPublicKey,
    ) -> Result<XOnlyPublicKey, QuoteError> {
        let participant = read_key(&answer.key)?;
        check(&answer.signature, &self.digest(genesis, Some(participant)), maker)?;
        Ok(participant)
    }

    /// The maker's network fees, if it has stated them.
    pub fn fee_sats(&self) -> u64 {
        self.extension.map_or(0, |extension| extension.fee_sats)
    }

    fn digest(&self, genesis: BlockId, participant: Option<XOnlyPublicKey>) -> Message {
        let offer = &self.offer;
        let tag: &[u8] = match (self.extension, participant) {
            (None, None) => b"pulsar/swap/quote",
            (None, Some(_)) => b"pulsar/swap/accept",
            (Some(_), None) => b"pulsar/swap/offer",
            (Some(_), Some(_)) => b"pulsar/swap/take",
        };
        let extension = self.extension.map(|extension| {
            let parts: [&[u8]; 6] = [
                &[wire::SwapFlow::from(offer.flow) as u8],
                &extension.fee_sats.to_be_bytes(),
                &extension.pay_by.to_be_bytes(),
                &[extension.reserves.into()],
                &extension.min_sats.to_be_bytes(),
                &extension.max_sats.to_be_bytes(),
            ];
            parts.concat()
        });
        Message::from_digest(keys::digest(&[
            tag,
            &genesis.0,
            &[wire::SwapRole::from(self.maker_role) as u8],
            &offer.sats.to_be_bytes(),
            &offer.atoms.to_be_bytes(),
            offer.hash.as_byte_array(),
            &offer.initiator.serialize(),
            &offer.bitcoin_refund_height.to_be_bytes(),
            &offer.pulsar_refund_height.to_be_bytes(),
            &offer.grace.to_be_bytes(),
            &self.expires.to_be_bytes(),
            &self.nonce.0,
            &extension.unwrap_or_default(),
            &Vec::from_iter(participant.iter().flat_map(XOnlyPublicKey::serialize)),
        ]))
    }
}

fn check(signature: &str, digest: &Message, maker: &XOnlyPublicKey) -> Result<(), QuoteError> {
    signature
        .parse::<Signature>()
        .and_then(|signature| SECP256K1.verify_schnorr(&signature, digest, maker))
        .map_err(|_| QuoteError::Signature)
}

pub fn read_key(text: &str) -> Result<XOnlyPublicKey, QuoteError> {
    text.parse().map_err(|_| QuoteError::Malformed("key"))
}

pub fn read_commitment(
    seller: &wire::SellerCommitment,
) -> Result<(sha256::Hash, XOnlyPublicKey), QuoteError> {
    let hash = seller.hash.parse().map_err(|_| QuoteError::Malformed("hash"))?;
    Ok((hash, read_key(&seller.key)?))
}

pub fn write_commitment((hash, key): (sha256::Hash, XOnlyPublicKey)) -> wire::SellerCommitment {
    wire::SellerCommitment { hash: hash.to_string(), key: key.to_string() }
}

/// A flow that we do not know must not pass for the default one.
pub fn read_flow(flow: i32) -> Result<Flow, QuoteError> {
    match wire::SwapFlow::try_from(flow).map_err(|_| QuoteError::Malformed("flow"))? {
        wire::SwapFlow::CoinsFirst => Ok(Flow::CoinsFirst),
        wire::SwapFlow::PayFirst => Ok(Flow::PayFirst),
    }
}

impl From<Flow> for wire::SwapFlow {
    fn from(flow: Flow) -> Self {
        match flow {
            Flow::CoinsFirst => Self::CoinsFirst,
            Flow::PayFirst => Self::PayFirst,
        }
    }
}

impl From<Role> for wire::SwapRole {
    fn from(role: Role) -> Self {
        match role {
            Role::Seller => Self::Seller,
            Role::Buyer => Self::Buyer,
        }
    }
}

impl TryFrom<wire::SwapRole> for Role {
    type Error = QuoteError;

    fn try_from(role: wire::SwapRole) -> Result<Self, QuoteError> {
        match role {
            wire::SwapRole::Seller => Ok(Self::Seller),
            wire::SwapRole::Buyer => Ok(Self::Buyer),
            wire::SwapRole::Unspecified => Err(QuoteError::Malformed("role")),
        }
    }
}

#[cfg(test)]
mod tests;
