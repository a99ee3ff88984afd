//! The request for a payment from an outside wallet.

use pulsar_proto::v1::Swap;
use serde::Serialize;

use super::words::{btc, deadline, labelled};
use crate::qr;
use crate::report::{Answer, Wide};

#[derive(Serialize)]
pub struct PaymentRequest {
    id: String,
    address: String,
    sats: Wide,
    uri: String,
    pay_by: Option<u32>,
    #[serde(skip)]
    blocks_left: Option<u32>,
    #[serde(skip)]
    refund_address: Option<String>,
}

impl PaymentRequest {
    /// `None` unless the swap awaits such a payment now.
    pub fn of(swap: &Swap) -> Option<Self> {
        Some(Self {
            uri: swap.payment_uri.clone()?,
            id: swap.id.clone(),
            address: swap.bitcoin_address.clone(),
            sats: Wide(swap.bitcoin.as_ref()?.amount),
            pay_by: swap.pay_by,
            blocks_left: None,
            refund_address: swap.refund_address.clone(),
        })
    }

    /// Adds how far off the deadline is, which only a fresh quote tells.
    pub fn due_in(self, blocks_left: Option<u32>) -> Self {
        Self { blocks_left, ..self }
    }

    pub fn instructions(&self) -> String {
        let Wide(sats) = self.sats;
        let pay_by = |height| format!("the payment {}", deadline(height, self.blocks_left));
        let details = labelled([
            ("Swap", Some(self.id.clone())),
            ("Send", Some(format!("{} ({sats} sats)", btc(sats)))),
            ("To", Some(self.address.clone())),
            ("URI", Some(self.uri.clone())),
            ("Deadline", self.pay_by.map(pay_by)),
        ]);
        let advice = format!(
            "Send exactly this amount. An exchange's withdrawal fee must not come out of it.\n\
             Pay once, with a fee that confirms in time. The swap sees a payment only in a block.\n\
             A short, overpaid or late payment is refunded, less a fee, to {}.\n\
             Keep the bridge running until the swap ends: it claims your coins, or your refund.",
            self.refund_address.as_deref().unwrap_or("your wallet here, not to its sender"),
        );
        Vec::from_iter(qr::draw(&self.uri).into_iter().chain([details, advice])).join("\n\n")
    }
}

impl Answer for PaymentRequest {
    fn text(&self) -> Option<String> {
        Some(self.instructions())
    }
}

#[cfg(test)]
pub mod tests {
    use pulsar_proto::v1::{SwapFlow, SwapLeg, SwapRole, SwapState};
    use serde_json::json;

    use super::*;
    use crate::qr::tests::assert_shows_code_of;
    use crate::report::printable;

    const ADDRESS: &str = "bc1p0xlxvlhemja6c4dqv22uapctqupfhlxm9h8z3k2e72q4k9hcz7vqzk5jj0";

    /// A buy that awaits its payment from an outside wallet.
    pub fn unpaid() -> Swap {
        let leg = |amount, refund_height| {
            Some(SwapLeg { amount, refund_height, depth: 3, ..Default::default() })
        };
        Swap {
            id: "0123456789abcdef".into(),
            state: SwapState::LockingBtc.into(),
            role: SwapRole::Buyer.into(),
            flow: SwapFlow::PayFirst.into(),
            external: true,
            bitcoin: leg(1_000_001, 632),
            pulsar: leg(990_000_000, 272),
            bitcoin_address: ADDRESS.into(),
            payment_uri: Some(format!("bitcoin:{ADDRESS}?amount=0.01000001")),
            pay_by: Some(206),
            ..Default::default()
        }
    }

    #[test]
    fn a_request_gives_the_exact_amount_and_a_code_of_its_uri() {
        let (swap, uri) = (unpaid(), unpaid().payment_uri.unwrap());
        let request = PaymentRequest::of(&swap).unwrap().due_in(Some(6));
        let text = printable(&request.instructions());
        assert_shows_code_of(&text, &uri);
        for part in ["0.01000001 BTC (1000001 sats)", &uri, "height 206 (in about 60 minutes)"] {
            assert!(text.contains(part), "{part}: {text}");
        }
        let expected = json!({"id": swap.id, "address": ADDRESS, "sats": "1000001", "uri": uri, "pay_by": 206});
        assert_eq!(serde_json::to_value(request).unwrap(), expected);
    }

    #[test]
    fn a_request_says_where_a_refund_goes() {
        let text = |swap| PaymentRequest::of(&swap).unwrap().instructions();
        assert!(text(unpaid()).contains("to your wallet here, not to its sender."));
        let swap = Swap { refund_address: Some("bc1qmine".into()), ..unpaid() };
        assert!(text(swap).contains("less a fee, to bc1qmine."));
    }
}
