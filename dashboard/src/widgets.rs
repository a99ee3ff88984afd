//! The pieces that several pages are made of.

use maud::{Markup, Render, html};
use pulsar_consensus::Commitment;
use pulsar_proto::v1;

use crate::format::{count, date, duration, number, short};
use crate::services::tip_height;

/// Rows in one page of a list.
pub const ROWS: u32 = 50;

/// An id, shortened, that leads to its page under `/kind/`.
pub fn link(kind: &str, id: &str) -> Markup {
    html! { a.id href={ "/" (kind) "/" (id) } title=(id) { (short(id)) } }
}

/// An id, shortened, that has no page here.
pub fn abridged(id: &str) -> Markup {
    html! { span.id title=(id) { (short(id)) } }
}

/// An id in full.
pub fn code(text: &str) -> Markup {
    html! { code { (text) } }
}

/// Leads to the best chain's block at that height.
pub fn height_link(height: u64) -> Markup {
    html! { a href={ "/block/" (height) } { (number(height)) } }
}

/// Leads to the transaction that made an output.
pub fn outpoint_link(v1::OutPoint { txid, index }: &v1::OutPoint) -> Markup {
    html! { a.id href={ "/tx/" (txid) "?at=" (index) } title=(txid) { (short(txid)) ":" (index) } }
}

/// A message from a service, as a sentence, with what it has in backquotes as code.
pub fn sentence(message: &str) -> Markup {
    let mut letters = message.trim_end_matches('.').chars();
    let capital = letters.next().into_iter().flat_map(char::to_uppercase);
    let text: String = capital.chain(letters).chain(['.']).collect();
    html! {
        @for (index, part) in text.split('`').enumerate() {
            @if index % 2 == 0 { (part) } @else { (code(part)) }
        }
    }
}

/// The colour of a badge.
#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Plain,
    Warning,
    Alarm,
}

pub fn badge(tone: Tone, text: &str) -> Markup {
    let class = match tone {
        Tone::Good => "good",
        Tone::Plain => "plain",
        Tone::Warning => "warning",
        Tone::Alarm => "alarm",
    };
    html! { span.badge.(class) { (text) } }
}

pub fn card(title: &str, body: Markup) -> Markup {
    html! { section.card { h2 { (title) } (body) } }
}

/// One row of a `dl`.
pub fn fact(name: &str, value: impl Render) -> Markup {
    html! { dt { (name) } dd { (value) } }
}

/// One headline figure of a `div.tiles`.
pub fn tile(name: &str, value: impl Render, remark: impl Render) -> Markup {
    html! { div.tile { span { (name) } strong { (value) } span { (remark) } } }
}

/// A table, or the word that there is nothing to list.
pub fn table<T>(
    heading: Markup,
    items: impl IntoIterator<Item = T>,
    row: impl Fn(T) -> Markup,
) -> Markup {
    let rows: Vec<Markup> = items.into_iter().map(row).collect();
    html! {
        @if rows.is_empty() {
            p.quiet { "None." }
        } @else {
            div.table { table {
                thead { tr { (heading) } }
                tbody { @for row in rows { tr { (row) } } }
            } }
        }
    }
}

/// The page of `items` that holds item number `at`, each with its number.
pub fn page_of<T>(items: &[T], at: u32) -> impl Iterator<Item = (u32, &T)> {
    (0..).zip(items).skip((at - at % ROWS) as usize).take(ROWS as usize)
}

/// Links to the pages on either side of the one that holds item number `at`.
pub fn pager(at: u32, items: usize) -> Markup {
    let first = at - at % ROWS;
    html! {
        p.pager {
            @if first > 0 { a href={ "?at=" (first - ROWS) } { "← Previous" } }
            @if let Some(next) = first.checked_add(ROWS).filter(|&next| (next as usize) < items) {
                a href={ "?at=" (next) } { "Next →" }
            }
        }
    }
}

/// Links to the page that the node's token names, if there is one.
pub fn next_page(token: &[u8]) -> Markup {
    html! {
        @if !token.is_empty() { p.pager { a href={ "?page=" (hex::encode(token)) } { "Next →" } } }
    }
}

pub fn time(time: u64, now: u64) -> Markup {
    let distance = duration(time.abs_diff(now));
    html! {
        (date(time)) " "
        span.quiet { @if time > now { "in " (distance) } @else { (distance) " ago" } }
    }
}

/// How deep a block of the best chain lies.
pub fn depth(height: u64, status: &v1::NodeStatus) -> Markup {
    let confirmations = tip_height(status).saturating_sub(height).saturating_add(1);
    html! {
        @if height <= status.final_height {
            (badge(Tone::Good, "final"))
        } @else {
            (badge(Tone::Plain, "not final"))
        }
        " " (count(confirmations, "confirmation"))
    }
}

/// The rows of a `dl` for what an epoch's first block commits to.
pub fn roots(Commitment { leaders, state }: Commitment) -> Markup {
    html! {
        (fact("Leaders root", code(&leaders.to_string())))
        (fact("State root", code(&state.to_string())))
    }
}

/// Who may spend an output.
pub fn payee(output: &v1::Output) -> Markup {
    html! {
        @if let Some(htlc) = &output.htlc {
            (badge(Tone::Plain, "swap lock")) " " (abridged(&htlc.hash))
            small {
                "refund from Bitcoin block " (number(htlc.refund_height)) ", grace " (htlc.grace)
            }
        } @else {
            (link("address", &output.address))
        }
        @if let Some(height) = output.locked_until {
            small { "locked until block " (number(height)) }
        }
    }
}

/// What has become of an output.
pub fn spend_status(spend: Option<&v1::Spend>) -> Markup {
    html! {
        @if let Some(spend) = spend {
            a href={ "/tx/" (spend.txid) } {
                @if spend.height.is_some() { "spent" } @else { "being spent" }
            }
        } @else {
            span.quiet { "unspent" }
        }
    }
}

pub fn sum(atoms: impl IntoIterator<Item = u64>) -> u64 {
    atoms.into_iter().fold(0, u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::tests::{MARKUP, assert_inert};

    #[test]
    fn an_id_cannot_leave_its_link() {
        assert_inert(&link("block", MARKUP).0);
        assert_inert(&outpoint_link(&v1::OutPoint { txid: MARKUP.into(), index: 0 }).0);
        assert!(link("block", "javascript:").0.contains("href=\"/block/javascript:\""));
    }

    #[test]
    fn a_message_becomes_a_sentence_and_stays_text() {
        assert_eq!(sentence("run `a <b>`").0, "Run <code>a &lt;b&gt;</code>.");
    }

    #[test]
    fn pages_cover_a_list_exactly() {
        let items: Vec<u32> = (0..101).collect();
        let ends = |at| {
            let page: Vec<_> = page_of(&items, at).map(|(number, _)| number).collect();
            let links = pager(at, items.len()).0;
            (page.first().copied(), page.len(), links.contains("Previous"), links.contains("Next"))
        };
        assert_eq!(ends(49), (Some(0), 50, false, true));
        assert_eq!(ends(50), (Some(50), 50, true, true));
        assert_eq!(ends(100), (Some(100), 1, true, false));
        assert_eq!(ends(u32::MAX), (None, 0, true, false));
    }
}
