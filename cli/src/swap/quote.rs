//! A quote, as the user sees it before a swap starts.

use pulsar_proto::v1::{SwapFlow, SwapPayment, SwapPreview, SwapRole};
use serde::Serialize;

use super::words::{self, btc, coins, deadline, labelled, span};
use crate::report::{Answer, Wide};

#[derive(Serialize)]
pub struct Quote<'a> {
    #[serde(flatten)]
    terms: Terms<'a>,
    /// A bridge of version 0.1.0 does not name it.
    maker: Option<&'a str>,
    #[serde(skip)]
    preview: &'a SwapPreview,
    /// How the user asked to pay.
    #[serde(skip)]
    payment: SwapPayment,
}

/// What a bridge or a maker of version 0.1.0 does not state is `None`.
#[derive(Serialize)]
pub struct Terms<'a> {
    side: &'static str,
    sats: Wide,
    atoms: Wide,
    price: &'a str,
    bitcoin_fee_sats: Wide,
    pulsar_fee_atoms: Wide,
    #[serde(flatten)]
    refund_fee: RefundFee,
    refund_height: u32,
    grace: u32,
    expires_in_seconds: u64,
    payout_address: Option<&'a str>,
    flow: &'static str,
    external: bool,
    maker_fee_sats: Wide,
    pay_by: Option<u32>,
    reserved: Option<bool>,
    min_sats: Option<Wide>,
    max_sats: Option<Wide>,
    net_sats: Option<Wide>,
    net_atoms: Option<Wide>,
    net_price: Option<&'a str>,
    refund_address: Option<&'a str>,
    warnings: &'a [String],
}

/// A refund is paid for on the chain where we lock: Bitcoin for a buyer, Pulsar for a seller.
#[derive(Serialize)]
enum RefundFee {
    #[serde(rename = "refund_fee_sats")]
    Buyer(Wide),
    #[serde(rename = "refund_fee_atoms")]
    Seller(Wide),
}

impl<'a> From<&'a SwapPreview> for Terms<'a> {
    fn from(quote: &'a SwapPreview) -> Self {
        let buying = quote.role() == SwapRole::Buyer;
        let refund_fee = if buying { RefundFee::Buyer } else { RefundFee::Seller };
        // A bridge of version 0.1.0 leaves this empty, like every other field that it lacks.
        let is_stated = !quote.net_price.is_empty();
        Self {
            side: words::side(quote.role()),
            sats: Wide(quote.sats),
            atoms: Wide(quote.atoms),
            price: &quote.price,
            bitcoin_fee_sats: Wide(quote.bitcoin_fee_sats),
            pulsar_fee_atoms: Wide(quote.pulsar_fee_atoms),
            refund_fee: refund_fee(Wide(quote.refund_fee)),
            refund_height: quote.refund_height,
            grace: quote.grace,
            expires_in_seconds: quote.expires_in_seconds,
            payout_address: quote.payout_address.as_deref(),
            flow: words::flow(quote.flow()),
            external: quote.external,
            maker_fee_sats: Wide(quote.maker_fee_sats),
            pay_by: quote.pay_by,
            reserved: is_stated.then_some(quote.reserved),
            min_sats: quote.min_sats.map(Wide),
            max_sats: quote.max_sats.map(Wide),
            net_sats: is_stated.then_some(Wide(quote.net_sats)),
            net_atoms: is_stated.then_some(Wide(quote.net_atoms)),
            net_price: is_stated.then_some(&quote.net_price),
            refund_address: quote.refund_address.as_deref(),
            warnings: &quote.warnings,
        }
    }
}

impl<'a> Quote<'a> {
    pub fn new(preview: &'a SwapPreview, payment: SwapPayment) -> Self {
        let maker = Some(preview.maker.as_str()).filter(|maker| !maker.is_empty());
        Self { terms: preview.into(), maker, preview, payment }
    }

    /// What is paid and received, and what a failure means.
    fn amounts(&self) -> [(&'static str, Option<String>); 5] {
        let quote = self.preview;
        let bitcoin = (btc(quote.sats), btc(quote.bitcoin_fee_sats));
        let pulsar = (coins(quote.atoms), coins(quote.pulsar_fee_atoms));
        let ((paid, lock_fee), (received, claim_fee), refund_fee, grace) =
            if quote.role() == SwapRole::Buyer {
                (bitcoin, pulsar, btc(quote.refund_fee), String::new())
            } else {
                let grace = format!(" plus {} Pulsar blocks", quote.grace);
                (pulsar, bitcoin, coins(quote.refund_fee), grace)
            };
        let paid = if quote.external {
            format!("{paid} from another wallet, plus that wallet's fee")
        } else {
            format!("{paid}, plus a fee of about {lock_fee}")
        };
        let price =
            format!("{} sats a coin, good for {} seconds", quote.price, quote.expires_in_seconds);
        let refund = format!(
            "your refund comes at Bitcoin height {} (in about {} hours){grace}, less about \
             {refund_fee}",
            quote.refund_height,
            quote.refund_in_blocks.div_ceil(6),
        );
        [
            ("You pay", paid),
            ("You receive", format!("{received}, less a fee of about {claim_fee}")),
            ("Paid to", self.terms.payout_address.unwrap_or("your wallet").into()),
            ("Price", price),
            ("If it fails", refund),
        ]
        .map(|(label, value)| (label, Some(value)))
    }

    fn conditions(&self) -> [(&'static str, Option<String>); 6] {
        let (quote, terms) = (self.preview, &self.terms);
        let refund_to = terms.refund_address.or(quote.external.then_some("your wallet here"));
        let maker_fee = (quote.maker_fee_sats > 0).then(|| {
            let fee = btc(quote.maker_fee_sats);
            format!("{fee} for its network fees, which is in the amounts")
        });
        let fees = if quote.external { "every fee but the other wallet's" } else { "every fee" };
        let net_price = terms.net_price.map(|price| format!("{price} sats a coin, with {fees}"));
        let ours = if quote.role() == SwapRole::Buyer { "payment" } else { "lock" };
        let pay_by = |height| format!("your {ours} {}", deadline(height, quote.pay_in_blocks));
        let reserved = terms.reserved.map(|reserved| {
            if reserved {
                "yes, the maker sets its funds aside when you start".into()
            } else {
                format!("no; if the maker cannot fill it once your {ours} confirms, it is refunded")
            }
        });
        [
            ("Refund to", refund_to.map(String::from)),
            ("Maker", self.maker.map(String::from)),
            ("Maker's fee", maker_fee),
            ("Net price", net_price),
            ("Deadline", quote.pay_by.map(pay_by)),
            ("Reserved", reserved),
        ]
    }

    fn paying_first(&self) -> String {
        let why = match self.payment {
            SwapPayment::Any => "The maker has no room to lock its coins first, so you pay first.",
            SwapPayment::First | SwapPayment::External => "You pay first.",
        };
        format!(
            "{why}\nThe maker can take your BTC only once you have taken its coins. If it calls the \
             swap off, your\nrefund comes within a few blocks. If it vanishes, your refund takes {}.",
            span(self.preview.refund_in_blocks)
        )
    }
}

impl Answer for Quote<'_> {
    fn text(&self) -> Option<String> {
        let warnings = self.terms.warnings.iter().map(|it| ("Warning", Some(it.clone())));
        let table = labelled(self.amounts().into_iter().chain(self.conditions()).chain(warnings));
        Some(match self.preview.flow() {
            SwapFlow::CoinsFirst => table,
            SwapFlow::PayFirst => format!("{table}\n\n{}", self.paying_first()),
        })
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A buy as a bridge of version 0.1.0 quotes it.
    fn released() -> SwapPreview {
        SwapPreview {
            role: SwapRole::Buyer.into(),
            sats: 1_000_000,
            atoms: 990_000_000,
            price: "101000".into(),
            bitcoin_fee_sats: 310,
            pulsar_fee_atoms: 400,
            refund_fee: 280,
            refund_height: 272,
            refund_in_blocks: 72,
            expires_in_seconds: 120,
            ..Default::default()
        }
    }

    pub fn pay_first() -> SwapPreview {
        SwapPreview {
            maker: "key@maker.test:9645".into(),
            flow: SwapFlow::PayFirst.into(),
            refund_height: 632,
            refund_in_blocks: 431,
            maker_fee_sats: 700,
            pay_by: Some(206),
            pay_in_blocks: Some(6),
            min_sats: Some(100_000),
            max_sats: Some(5_000_000),
            net_sats: 1_000_310,
            net_atoms: 989_999_600,
            net_price: "101041.5".into(),
            ..released()
        }
    }

    fn text(preview: &SwapPreview, payment: SwapPayment) -> String {
        Quote::new(preview, payment).text().unwrap()
    }

    #[test]
    fn a_released_bridges_quote_reads_as_released_and_claims_nothing_more() {
        let expected = "You pay      0.01 BTC, plus a fee of about 0.0000031 BTC\n\
                        You receive  9.9 coins, less a fee of about 0.000004 coins\n\
                        Paid to      your wallet\n\
                        Price        101000 sats a coin, good for 120 seconds\n\
                        If it fails  your refund comes at Bitcoin height 272 (in about 12 hours), \
                        less about 0.0000028 BTC";
        assert_eq!(text(&released(), SwapPayment::Any), expected);
        let json = serde_json::to_value(Quote::new(&released(), SwapPayment::Any)).unwrap();
        for key in ["maker", "reserved", "net_sats", "net_atoms", "net_price", "pay_by"] {
            assert_eq!(json.get(key), Some(&serde_json::Value::Null), "{key}");
        }
    }

    #[test]
    fn a_quote_shows_the_maker_its_fee_the_deadline_and_the_warnings() {
        let preview = SwapPreview { warnings: vec!["blocks are empty".into()], ..pay_first() };
        let text = text(&preview, SwapPayment::First);
        for line in [
            "Maker        key@maker.test:9645\n",
            "Maker's fee  0.000007 BTC ",
            "Net price    101041.5 sats a coin",
            "must be in a block by Bitcoin height 206 (in about 60 minutes)\n",
            "Reserved     no;",
            "Warning      blocks are empty\n",
        ] {
            assert!(text.contains(line), "{line}: {text}");
        }
    }

    #[test]
    fn a_buyer_who_did_not_ask_to_pay_first_is_told_why_and_at_what_risk() {
        let [plain, asked] =
            [SwapPayment::Any, SwapPayment::First].map(|it| text(&pay_first(), it));
        assert!(plain.contains("has no room") && !asked.contains("has no room"), "{plain}");
        for text in [plain, asked] {
            assert!(text.ends_with("If it vanishes, your refund takes about 3 days."), "{text}");
        }
    }
}
