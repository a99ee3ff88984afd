//! What `pulsar swap offers` answers.

use pulsar_consensus::Amount;
use pulsar_proto::v1::{MakerOffer, SwapFlow, SwapPreview, SwapRole};
use serde::{Serialize, Serializer};

use super::quote::Terms;
use super::words::{btc, coins};
use crate::report::{Answer, layout};

/// Best first, as the bridge has ranked them.
pub struct Offers(pub Vec<MakerOffer>);

#[derive(Serialize)]
struct Offer<'a> {
    maker: &'a str,
    #[serde(flatten)]
    terms: Option<Terms<'a>>,
    problem: Option<&'a str>,
}

/// A row of the text. Its amounts include every fee.
#[derive(Serialize)]
struct Row<'a> {
    maker: String,
    you_pay: String,
    you_receive: String,
    net_price: &'a str,
    maker_fee: String,
    sizes: Option<String>,
    first_lock: &'static str,
}

impl Serialize for Offers {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(|offer| Offer {
            maker: &offer.maker,
            terms: offer.terms.as_ref().map(Terms::from),
            problem: offer.problem.as_deref(),
        }))
    }
}

impl Answer for Offers {
    fn text(&self) -> Option<String> {
        let rows = self.0.iter().filter_map(|offer| Some(row(&offer.maker, offer.terms.as_ref()?)));
        let rows = Vec::from_iter(rows);
        let mut lines =
            vec![if rows.is_empty() { "No maker has an offer.".into() } else { layout(&rows) }];
        for offer in &self.0 {
            let warnings = offer.terms.iter().flat_map(|terms| &terms.warnings);
            let remarks = offer.problem.iter().chain(warnings);
            lines.extend(remarks.map(|remark| format!("{}: {remark}", abbreviated(&offer.maker))));
        }
        Some(lines.join("\n"))
    }
}

fn row<'a>(maker: &str, terms: &'a SwapPreview) -> Row<'a> {
    let buying = terms.role() == SwapRole::Buyer;
    let (bitcoin, pulsar) = (btc(terms.net_sats), coins(terms.net_atoms));
    let (you_pay, you_receive) = if buying { (bitcoin, pulsar) } else { (pulsar, bitcoin) };
    let sizes = terms.min_sats.zip(terms.max_sats);
    Row {
        maker: abbreviated(maker),
        you_pay,
        you_receive,
        net_price: &terms.net_price,
        maker_fee: btc(terms.maker_fee_sats),
        sizes: sizes.map(|(min, max)| format!("{} to {}", Amount(min), btc(max))),
        first_lock: if buying && terms.flow() == SwapFlow::CoinsFirst { "maker" } else { "you" },
    }
}

/// `KEY@HOST:PORT`, with only the start of the key.
fn abbreviated(maker: &str) -> String {
    maker.split_once('@').map_or(maker.into(), |(key, address)| format!("{key:.8}@{address}"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::swap::quote::tests::pay_first;

    fn offers() -> Vec<MakerOffer> {
        let maker = |digit: &str| format!("{}@{digit}.test:1", digit.repeat(64));
        vec![
            MakerOffer { maker: maker("a"), terms: Some(pay_first()), problem: None },
            MakerOffer { maker: maker("b"), terms: None, problem: Some("it is closed".into()) },
        ]
    }

    #[test]
    fn the_text_is_a_table_of_offers_and_then_the_makers_that_gave_none() {
        let text = Offers(offers()).text().unwrap();
        let cells = |line| Vec::from_iter(str::split(line, "  ").filter(|it| !it.is_empty()));
        let lines = Vec::from_iter(text.lines());
        let row = "aaaaaaaa@a.test:1|0.0100031 BTC|9.899996 coins|101041.5|0.000007 BTC|0.001 to \
                   0.05 BTC|you";
        assert_eq!(cells(lines[1]).join("|").replace("| ", "|"), row);
        assert_eq!(lines[2..], ["bbbbbbbb@b.test:1: it is closed"]);

        let text = Offers(offers().split_off(1)).text().unwrap();
        assert_eq!(text, "No maker has an offer.\nbbbbbbbb@b.test:1: it is closed");
    }

    #[test]
    fn the_json_names_each_maker_in_full() {
        let rows = serde_json::to_value(Offers(offers())).unwrap();
        assert_eq!(rows[0]["maker"], offers()[0].maker);
        assert_eq!((&rows[0]["net_sats"], &rows[0]["problem"]), (&json!("1000310"), &json!(null)));
        assert_eq!(rows[1], json!({"maker": offers()[1].maker, "problem": "it is closed"}));
    }
}
