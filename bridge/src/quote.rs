//! A maker's signed, expiring offer, and its signed acceptance of a taker.

use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::{Hash, HashEngine, sha256};
use hex::FromHex;
use pulsar_consensus::BlockId;
use pulsar_proto::v1 as wire;
use secp256k1::schnorr::Signature;
use secp256k1::{Keypair, Message, SECP256K1};

use crate::keys::Nonce;
use crate::terms::{Offer, Role};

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
}

impl Quote {
    pub fn sign(&self, genesis: BlockId, maker: &Keypair) -> wire::SignedQuote {
        let Self { maker_role, offer, expires, nonce } = *self;
        let signature = SECP256K1.sign_schnorr(&self.digest(genesis, None), maker);
        wire::SignedQuote {
            maker_role: wire::SwapRole::from(maker_role).into(),
            sats: offer.sats,
            atoms: offer.atoms,
            seller: Some(write_commitment((offer.hash, offer.seller))),
            bitcoin_refund_height: offer.bitcoin_refund_height,
            pulsar_refund_height: offer.pulsar_refund_height,
            grace: offer.grace,
            expires,
            nonce: hex::encode(nonce.0),
            signature: signature.to_string(),
        }
    }

    /// Decodes a quote and checks its signature. There is no way to decode one without that check.
    pub fn verify(
        signed: &wire::SignedQuote,
        genesis: BlockId,
        maker: &XOnlyPublicKey,
    ) -> Result<Self, QuoteError> {
        let seller = signed.seller.as_ref().ok_or(QuoteError::Malformed("seller's commitment"))?;
        let (hash, seller) = read_commitment(seller)?;
        let quote = Self {
            maker_role: signed.maker_role().try_into()?,
            offer: Offer {
                sats: signed.sats,
                atoms: signed.atoms,
                hash,
                seller,
                bitcoin_refund_height: signed.bitcoin_refund_height,
                pulsar_refund_height: signed.pulsar_refund_height,
                grace: signed.grace,
            },
            expires: signed.expires,
            nonce: FromHex::from_hex(&signed.nonce)
                .map(Nonce)
                .map_err(|_| QuoteError::Malformed("nonce"))?,
        };
        check(&signed.signature, &quote.digest(genesis, None), maker)?;
        Ok(quote)
    }

    /// The maker's signed confirmation that it has saved this swap with this buyer.
    pub fn accept(
        &self,
        buyer: XOnlyPublicKey,
        genesis: BlockId,
        maker: &Keypair,
    ) -> wire::OpenSwapResponse {
        let signature = SECP256K1.sign_schnorr(&self.digest(genesis, Some(buyer)), maker);
        wire::OpenSwapResponse { buyer_key: buyer.to_string(), signature: signature.to_string() }
    }

    /// The buyer's key that the maker has accepted for this quote.
    pub fn verify_acceptance(
        &self,
        answer: &wire::OpenSwapResponse,
        genesis: BlockId,
        maker: &XOnlyPublicKey,
    ) -> Result<XOnlyPublicKey, QuoteError> {
        let buyer = read_key(&answer.buyer_key)?;
        check(&answer.signature, &self.digest(genesis, Some(buyer)), maker)?;
        Ok(buyer)
    }

    fn digest(&self, genesis: BlockId, buyer: Option<XOnlyPublicKey>) -> Message {
        let offer = &self.offer;
        let parts: [&[u8]; 12] = [
            if buyer.is_some() { b"pulsar/swap/accept" } else { b"pulsar/swap/quote" },
            &genesis.0,
            &[wire::SwapRole::from(self.maker_role) as u8],
            &offer.sats.to_be_bytes(),
            &offer.atoms.to_be_bytes(),
            offer.hash.as_byte_array(),
            &offer.seller.serialize(),
            &offer.bitcoin_refund_height.to_be_bytes(),
            &offer.pulsar_refund_height.to_be_bytes(),
            &offer.grace.to_be_bytes(),
            &self.expires.to_be_bytes(),
            &self.nonce.0,
        ];
        let mut engine = sha256::Hash::engine();
        parts.iter().for_each(|part| engine.input(part));
        buyer.iter().for_each(|key| engine.input(&key.serialize()));
        Message::from_digest(sha256::Hash::from_engine(engine).to_byte_array())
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
mod tests {
    use super::*;
    use crate::terms::tests::{buyer, seller, terms};

    const GENESIS: BlockId = BlockId([3; 32]);

    fn quote() -> Quote {
        Quote { maker_role: Role::Seller, offer: terms().offer, expires: 99, nonce: Nonce([4; 32]) }
    }

    #[test]
    fn a_quote_holds_only_unchanged_from_its_maker_on_its_network() {
        let (signed, key) = (quote().sign(GENESIS, &seller().maker()), seller().maker_key());
        assert_eq!(Quote::verify(&signed, GENESIS, &key), Ok(quote()));
        assert_eq!(Quote::verify(&signed, BlockId::ZERO, &key), Err(QuoteError::Signature));
        let stranger = buyer().maker_key();
        assert_eq!(Quote::verify(&signed, GENESIS, &stranger), Err(QuoteError::Signature));

        let changes: [fn(&mut wire::SignedQuote); 10] = [
            |quote| quote.set_maker_role(wire::SwapRole::Buyer),
            |quote| quote.sats += 1,
            |quote| quote.atoms += 1,
            |quote| quote.seller.as_mut().unwrap().hash = "00".repeat(32),
            |quote| quote.seller.as_mut().unwrap().key = terms().buyer.to_string(),
            |quote| quote.bitcoin_refund_height += 1,
            |quote| quote.pulsar_refund_height += 1,
            |quote| quote.grace += 1,
            |quote| quote.expires += 1,
            |quote| quote.nonce = "00".repeat(32),
        ];
        for change in changes {
            let mut changed = signed.clone();
            change(&mut changed);
            assert_eq!(Quote::verify(&changed, GENESIS, &key), Err(QuoteError::Signature));
        }
    }

    #[test]
    fn an_acceptance_binds_the_buyers_key() {
        let (maker, key) = (seller().maker(), seller().maker_key());
        let verify = |answer: &_| quote().verify_acceptance(answer, GENESIS, &key);
        let answer = quote().accept(terms().buyer, GENESIS, &maker);
        assert_eq!(verify(&answer), Ok(terms().buyer));

        let buyer_key = key.to_string();
        let swapped = wire::OpenSwapResponse { buyer_key, ..answer.clone() };
        assert_eq!(verify(&swapped), Err(QuoteError::Signature));
        let signature = quote().sign(GENESIS, &maker).signature;
        let replayed = wire::OpenSwapResponse { signature, ..answer };
        assert_eq!(verify(&replayed), Err(QuoteError::Signature));
    }
}
