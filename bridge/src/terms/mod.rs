//! What two parties agree on, and what each demands for its own safety.

mod lock_id;
mod offer;
mod safety;

pub use self::lock_id::LockId;
pub use self::offer::{Chain, Flow, MIN_ATOMS, MIN_SATS, Offer, Role, SwapId, Terms};
pub use self::safety::{HEIGHT_TOLERANCE, PAY_FIRST_TIMEOUT, Safety, UnsafeOffer};

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::keys::{Keys, Nonce};

    pub const SAFETY: Safety = Safety {
        bitcoin_timeout: 72,
        pulsar_timeout: 144,
        margin: 18,
        bitcoin_depth: 3,
        pulsar_depth: 30,
    };

    pub const NONCE: Nonce = Nonce([7; 32]);

    pub fn seller() -> Keys {
        Keys::new([1; 32])
    }

    pub fn buyer() -> Keys {
        Keys::new([2; 32])
    }

    /// Terms as quoted at Bitcoin height 1,000.
    pub fn terms() -> Terms {
        let (hash, initiator) = seller().commitment(Flow::CoinsFirst, &NONCE);
        let offer = Offer {
            flow: Flow::CoinsFirst,
            sats: 1_000_000,
            atoms: 1_000_000_000,
            hash,
            initiator,
            bitcoin_refund_height: 1_072,
            pulsar_refund_height: 1_144,
            grace: 60,
        };
        Terms { offer, participant: buyer().public(Role::Buyer, &offer) }
    }

    /// Terms of a pay-first swap as quoted at Bitcoin height 1,000, by the seller as maker.
    pub fn pay_first_terms() -> Terms {
        let (hash, initiator) = buyer().commitment(Flow::PayFirst, &NONCE);
        let offer = Offer {
            flow: Flow::PayFirst,
            hash,
            initiator,
            bitcoin_refund_height: 1_432,
            pulsar_refund_height: 1_072,
            ..terms().offer
        };
        Terms { offer, participant: seller().public(Role::Seller, &offer) }
    }

    #[test]
    fn a_file_names_each_key_by_its_role_and_only_a_new_flow() {
        for terms in [terms(), pay_first_terms()] {
            let json = serde_json::to_value(terms).unwrap();
            assert_eq!(json["seller"], seller().public(Role::Seller, &terms.offer).to_string());
            assert_eq!(json["buyer"], buyer().public(Role::Buyer, &terms.offer).to_string());
            assert_eq!(json.get("flow").is_some(), terms.offer.flow == Flow::PayFirst);
            assert_eq!(serde_json::from_value::<Terms>(json).unwrap(), terms);
        }
    }
}
