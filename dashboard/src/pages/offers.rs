//! What the known makers would quote, for buying and for selling.

use maud::{Markup, html};
use pulsar_health::Service;
use pulsar_proto::v1;

use crate::cache::Snapshot;
use crate::format::{btc, coins, count, duration, price, short};
use crate::layout::{Page, Refresh};
use crate::services::{OfferList, Offers, Result, Services};
use crate::widgets::{Tone, badge, card, sentence, table};

const TITLE: &str = "Offers";

pub async fn page(services: &Services) -> Result<Page> {
    // This comes first, so that a passing fault of our own is not kept as the makers' answer.
    if let Some(obstacle) = services.bridge_status().await?.obstacle {
        return Ok(Page::message(TITLE, &format!("no swap can start: {obstacle}")));
    }
    Ok(describe(&services.offers().await?))
}

/// It reloads only until the answer is there, so a tab that is left open asks no maker again.
fn describe(Snapshot { answer, fetching_since }: &Snapshot<Offers>) -> Page {
    let body = html! {
        @if fetching_since.is_some() {
            p.notice.plain { "Asking the makers. This page reloads until they have answered." }
        }
        @if let Some((offers, at)) = answer {
            (card("To buy coins, best first", side(&offers.buying)))
            (card("To sell coins, best first", side(&offers.selling)))
            p.quiet {
                "Asked " (duration(at.elapsed().as_secs())) " ago. Prices are sats a coin. "
                "The maker's fee is for a whole swap, and the last column counts ours too. "
                "For another amount, run " code { "pulsar swap offers" } "."
            }
        }
    };
    let refresh = if fetching_since.is_some() { Refresh::Live } else { Refresh::Never };
    Page { refresh, ..Page::new(TITLE, body) }
}

fn side(list: &OfferList) -> Markup {
    let heading = html! {
        th { "Maker" }
        th.number { "Price" }
        th.number.wide { "For" }
        th.number { "With fees" }
    };
    match list {
        Ok(offers) => table(heading, offers, offer),
        Err(status) => html! { p.quiet { (sentence(&Service::Bridge.explain(status))) } },
    }
}

/// A problem may quote the maker, so none of it is set as code, as our own advice is.
fn offer(offer: &v1::MakerOffer) -> Markup {
    let (key, place) = offer.maker.split_once('@').unwrap_or(("", &offer.maker));
    let maker = html! { span.id title=(offer.maker) { (short(key)) "@" (place) } };
    let Some(terms) = &offer.terms else {
        return html! {
            td.prose { (maker) }
            td.prose colspan="3" { (badge(Tone::Warning, "no offer")) " " bdi { (offer.problem()) } }
        };
    };
    html! {
        td.prose {
            (maker)
            @if let Some((min, max)) = terms.min_sats.zip(terms.max_sats) {
                small { (coins(min)) " to " (btc(max)) }
            }
            @if terms.flow() == v1::SwapFlow::PayFirst { small { "you pay first" } }
            @for warning in &terms.warnings { small { bdi { (warning) } } }
        }
        td.number {
            (price(&terms.price))
            @match terms.maker_fee_sats {
                0 => small { "no fee stated" },
                fee => small { "fee " (count(fee, "sat")) },
            }
        }
        td.number.wide { (coins(terms.atoms)) " coins" small { (btc(terms.sats)) } }
        td.number { strong { (price(&terms.net_price)) } }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;
    use tonic::Status;

    use super::*;
    use crate::layout::tests::{MARKUP, assert_inert};

    #[test]
    fn what_a_maker_says_stays_text() {
        let problem = Some(format!("{MARKUP} run `this`"));
        let failed = offer(&v1::MakerOffer { problem, ..Default::default() }).0;
        assert_inert(&failed);
        assert!(!failed.contains("<code>"), "{failed}");
        assert_inert(&offer(&v1::MakerOffer { maker: MARKUP.into(), ..Default::default() }).0);
        for terms in [
            v1::SwapPreview { warnings: vec![MARKUP.into()], ..Default::default() },
            v1::SwapPreview { price: MARKUP.into(), ..Default::default() },
        ] {
            assert_inert(&offer(&v1::MakerOffer { terms: Some(terms), ..Default::default() }).0);
        }
    }

    #[test]
    fn the_page_reloads_only_while_makers_are_being_asked() {
        let offers = Offers { buying: Ok(Vec::new()), selling: Err(Status::unimplemented("")) };
        let answer = Some((offers, Instant::now()));
        let asking = Snapshot { answer, fetching_since: Some(Instant::now()) };
        assert!(describe(&asking).refresh == Refresh::Live);

        let Page { refresh, body, .. } = describe(&Snapshot { fetching_since: None, ..asking });
        assert!(refresh == Refresh::Never);
        assert!(body.0.contains("older version"), "{}", body.0);
    }
}
