//! One swap. The bridge's read-only methods give out no secret and no key.

use maud::{Markup, html};
use pulsar_proto::v1::{self, SwapFlow};

use super::swaps::{state, trade};
use super::timeline;
use crate::format::{btc, coins, count, date, number};
use crate::layout::Page;
use crate::qr;
use crate::services::{Result, Services};
use crate::widgets::{Tone, abridged, badge, card, code, fact, link, sentence, table};

pub async fn page(services: &Services, id: &str) -> Result<Page> {
    let (swap, status) = tokio::join!(services.swap(id), services.status());
    let tip = status.ok().and_then(|status| status.bitcoin).map(|tip| tip.height);
    Ok(Page::new("Swap", describe(&swap?, tip)))
}

/// `tip` is Bitcoin's height, if the node tells it.
fn describe(swap: &v1::Swap, tip: Option<u32>) -> Markup {
    let [pulsar, bitcoin] = [&swap.pulsar, &swap.bitcoin].map(|it| it.clone().unwrap_or_default());
    html! {
        @if let Some(problem) = &swap.problem { p.notice.warning { (sentence(problem)) } }
        @if let Some(reason) = &swap.called_off {
            p.notice.plain {
                strong { "Called off" } (sentence(reason))
                @if swap.released { " The first lock is released, so it needs no time-out." }
            }
        }
        @if let Some(uri) = &swap.payment_uri {
            (card("Pay from any wallet", payment_request(swap, uri, bitcoin.amount)))
        }
        section.card { (summary(swap)) }
        (card("Timeline", timeline::draw(swap, tip)))
        div.columns {
            (card("On Pulsar", html! { dl {
                (fact("Amount", format!("{} coins", coins(pulsar.amount))))
                (leg(&pulsar, |txid| link("tx", txid)))
                (fact("Grace", count(swap.grace, "block")))
            } }))
            (card("On Bitcoin", html! { dl {
                (fact("Amount", btc(bitcoin.amount)))
                (leg(&bitcoin, code))
                (fact("Address", code(&swap.bitcoin_address)))
            } }))
        }
        @if !swap.strays.is_empty() { (card("Payments that are not traded", strays(swap))) }
    }
}

fn payment_request(swap: &v1::Swap, uri: &str, sats: u64) -> Markup {
    html! {
        div.request {
            @if let Some(picture) = qr::draw(uri) { (picture) }
            dl {
                (fact("Amount", html! {
                    strong { (btc(sats)) } small { "exactly, in one payment, with any fee on top" }
                }))
                (fact("To", code(&swap.bitcoin_address)))
                @if let Some(height) = swap.pay_by {
                    (fact("Deadline", format!("confirmed by Bitcoin block {}", number(height))))
                }
                (fact("URI", code(uri)))
            }
        }
    }
}

fn summary(swap: &v1::Swap) -> Markup {
    let side = format!("{}, as {}", trade(swap), if swap.maker { "maker" } else { "taker" });
    let flow = match swap.flow() {
        SwapFlow::CoinsFirst => "the coins are locked first",
        SwapFlow::PayFirst if swap.external => "the buyer pays first, from an outside wallet",
        SwapFlow::PayFirst => "the buyer pays first",
    };
    html! {
        dl {
            (fact("Id", code(&swap.id)))
            (fact("State", state(swap.state())))
            (fact("Our side", side))
            (fact("Flow", flow))
            @if let Some(maker) = &swap.maker_address { (fact("Maker", code(maker))) }
            @if swap.maker_fee_sats > 0 {
                (fact("Maker's fee", count(swap.maker_fee_sats, "sat") + ", within the amounts"))
            }
            (fact("Started", date(swap.created)))
            (fact("Hash", code(&swap.hash)))
            @if let Some(address) = &swap.payout_address { (fact("Pays out to", code(address))) }
            @if let Some(address) = &swap.refund_address { (fact("Refunds to", code(address))) }
        }
    }
}

fn leg(leg: &v1::SwapLeg, show: fn(&str) -> Markup) -> Markup {
    let step = |txid: &Option<String>, confirmations: u32| match txid {
        Some(txid) => html! {
            (show(txid)) small { (count(confirmations, "confirmation")) ", " (leg.depth) " needed" }
        },
        None => html! { span.quiet { "none seen" } },
    };
    html! {
        (fact("Lock", step(&leg.lock_txid, leg.lock_confirmations)))
        (fact("Spend", step(&leg.spend_txid, leg.spend_confirmations)))
        (fact("Time-out", format!("Bitcoin block {}", number(leg.refund_height))))
    }
}

/// Strays lie on the chain of the first lock.
fn strays(swap: &v1::Swap) -> Markup {
    let heading = html! { th { "Output" } th { "State" } th.number { "Amount" } };
    table(heading, &swap.strays, |stray| {
        let (txid, amount) = match swap.flow() {
            SwapFlow::PayFirst => (abridged(&stray.txid), btc(stray.amount)),
            SwapFlow::CoinsFirst => (link("tx", &stray.txid), coins(stray.amount) + " coins"),
        };
        let state = match (stray.spent, stray.released) {
            (true, _) => badge(Tone::Plain, "spent"),
            (false, true) => badge(Tone::Plain, "released"),
            (false, false) => badge(Tone::Warning, "locked"),
        };
        html! { td { (txid) ":" (stray.index) } td { (state) } td.number { (amount) } }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::tests::{MARKUP, assert_inert};

    #[test]
    fn what_the_other_side_says_stays_text() {
        let text = || Some(MARKUP.into());
        for swap in [
            v1::Swap { problem: text(), ..Default::default() },
            v1::Swap { called_off: text(), ..Default::default() },
            v1::Swap { maker_address: text(), ..Default::default() },
        ] {
            assert_inert(&describe(&swap, None).0);
        }
    }

    #[test]
    fn a_stray_is_in_the_currency_of_the_first_lock() {
        for (flow, amount) in [(SwapFlow::PayFirst, "0.5 BTC"), (SwapFlow::CoinsFirst, "0.5 coins")]
        {
            let stray = v1::StrayLock { amount: 50_000_000, ..Default::default() };
            let swap = v1::Swap { flow: flow.into(), strays: vec![stray], ..Default::default() };
            assert!(describe(&swap, None).0.contains(amount), "{amount}");
        }
    }
}
