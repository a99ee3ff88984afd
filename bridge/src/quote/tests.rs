//! What a maker's signatures bind.

use super::*;
use crate::terms::tests::{buyer, pay_first_terms, seller, terms};

const GENESIS: BlockId = BlockId([3; 32]);

fn quote() -> Quote {
    Quote {
        maker_role: Role::Seller,
        offer: terms().offer,
        expires: 99,
        nonce: Nonce([4; 32]),
        extension: None,
    }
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
        |quote| quote.seller.as_mut().unwrap().key = terms().participant.to_string(),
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
fn an_offer_binds_its_flow_fee_and_deadline_and_never_passes_for_a_quote() {
    let extension =
        Extension { fee_sats: 310, pay_by: 1_006, reserves: false, min_sats: 1, max_sats: 2 };
    let quote = Quote { offer: pay_first_terms().offer, ..quote() };
    let (signed, key) =
        (quote.sign_offer(extension, GENESIS, &seller().maker()), seller().maker_key());
    assert_eq!(
        Quote::verify_offer(&signed, GENESIS, &key),
        Ok(Quote { extension: Some(extension), ..quote })
    );
    assert_eq!(
        Quote::verify(signed.quote.as_ref().unwrap(), GENESIS, &key),
        Err(QuoteError::Signature)
    );

    let changes: [fn(&mut wire::SignedOffer); 6] = [
        |offer| offer.set_flow(wire::SwapFlow::CoinsFirst),
        |offer| offer.fee_sats += 1,
        |offer| offer.pay_by += 1,
        |offer| offer.reserves = true,
        |offer| offer.min_sats += 1,
        |offer| offer.max_sats += 1,
    ];
    for change in changes {
        let mut changed = signed.clone();
        change(&mut changed);
        assert_eq!(Quote::verify_offer(&changed, GENESIS, &key), Err(QuoteError::Signature));
    }
    let unknown = wire::SignedOffer { flow: 2, ..signed };
    assert_eq!(Quote::verify_offer(&unknown, GENESIS, &key), Err(QuoteError::Malformed("flow")));
}

#[test]
fn an_acceptance_binds_the_buyers_key() {
    let (maker, key) = (seller().maker(), seller().maker_key());
    let verify = |answer: &_| quote().verify_acceptance(answer, GENESIS, &key);
    let answer = quote().accept(terms().participant, GENESIS, &maker);
    assert_eq!(verify(&answer), Ok(terms().participant));

    let swapped = wire::TakeOfferResponse { key: key.to_string(), ..answer.clone() };
    assert_eq!(verify(&swapped), Err(QuoteError::Signature));
    let signature = quote().sign(GENESIS, &maker).signature;
    let replayed = wire::TakeOfferResponse { signature, ..answer };
    assert_eq!(verify(&replayed), Err(QuoteError::Signature));
}
