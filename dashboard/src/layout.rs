//! The frame around every page.

use maud::{DOCTYPE, Markup, html};
use pulsar_consensus::Network;

use crate::widgets::sentence;

/// The navigation bar: each title, its path, and whether it is shown only on a chain with Bitcoin.
const SECTIONS: [(&str, &str, bool); 9] = [
    ("Overview", "/", false),
    ("Blocks", "/blocks", false),
    ("Mempool", "/mempool", false),
    ("Pools", "/pools", false),
    ("Anchoring", "/anchoring", true),
    ("Swaps", "/swaps", true),
    ("Offers", "/offers", true),
    ("Peers", "/peers", false),
    ("Alarms", "/alarms", false),
];

const SEARCH_HINT: &str = "Search by height, id or address";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refresh {
    Never,
    /// The page loads itself again and again. That would wipe what is being typed, so its search
    /// box is a link to the paused page.
    Live,
    /// The same page without reloading, with the cursor in the search box.
    Paused,
}

pub struct Page {
    pub title: String,
    pub refresh: Refresh,
    pub body: Markup,
}

impl Page {
    /// `body` under the title.
    pub fn new(title: impl Into<String>, body: Markup) -> Self {
        let title = title.into();
        Self { body: html! { h1 { (title) } (body) }, title, refresh: Refresh::Never }
    }

    pub fn message(title: &str, message: &str) -> Self {
        Self::new(title, html! { section.card { p { (sentence(message)) } } })
    }

    pub fn render(&self, network: &Network) -> String {
        let (name, on_bitcoin) = (&network.file().name, network.bitcoin_network().is_some());
        let refresh_seconds = network.parameters().block_spacing.clamp(3, 10);
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta name="color-scheme" content="light dark";
                    @if self.refresh == Refresh::Live {
                        meta http-equiv="refresh" content=(refresh_seconds);
                    }
                    title { (self.title) " · Pulsar " (name) }
                    link rel="icon" href="/icon.svg";
                    link rel="stylesheet" href="/style.css";
                }
                body {
                    header {
                        a.brand href="/" { img src="/icon.svg" alt=""; "Pulsar" bdi { (name) } }
                        (self.search_box())
                        nav {
                            @for (section, path, needs_bitcoin) in SECTIONS {
                                @if on_bitcoin || !needs_bitcoin {
                                    @let current = (section == self.title).then_some("page");
                                    a href=(path) aria-current=[current] { (section) }
                                }
                            }
                        }
                    }
                    main { (self.body) }
                    footer {
                        "Pulsar " (env!("CARGO_PKG_VERSION")) " · read-only · "
                        a href="/metrics" { "metrics" }
                    }
                }
            }
        };
        page.into_string()
    }

    fn search_box(&self) -> Markup {
        html! {
            @if self.refresh == Refresh::Live {
                a.search href="/?paused" { (SEARCH_HINT) }
            } @else {
                form action="/search" role="search" {
                    input.search type="search" name="q" placeholder=(SEARCH_HINT) required
                        aria-label="Search" autocomplete="off" autocapitalize="off"
                        spellcheck="false" autofocus[self.refresh == Refresh::Paused];
                }
            }
        }
    }
}

#[cfg(test)]
pub mod tests {
    use pulsar_consensus::{Amount, Parameters, synthetic};

    use super::*;

    pub fn network(name: &str) -> Network {
        let mut file =
            synthetic::network_file(Parameters::default(), &[Amount::coins(50_000)], None);
        file.name = name.into();
        Network::new(file).unwrap()
    }

    /// Text that would end an attribute and open an element, if it were not escaped.
    pub const MARKUP: &str = "\"><marquee>&";

    #[track_caller]
    pub fn assert_inert(html: &str) {
        assert!(
            html.contains("&quot;&gt;&lt;marquee&gt;&amp;") && !html.contains("<marquee"),
            "{html}"
        );
    }

    #[test]
    fn names_titles_and_messages_stay_text() {
        assert_inert(&Page::message("Title", "text").render(&network(MARKUP)));
        assert_inert(&Page::message(MARKUP, "text").render(&network("one")));
        assert_inert(&Page::message("Title", MARKUP).render(&network("one")));
    }

    #[test]
    fn no_page_both_reloads_and_takes_typing() {
        for refresh in [Refresh::Never, Refresh::Live, Refresh::Paused] {
            let html = Page { refresh, ..Page::message("", "") }.render(&network("one"));
            assert_eq!(html.contains("http-equiv=\"refresh\""), refresh == Refresh::Live);
            assert_eq!(html.contains("<input"), refresh != Refresh::Live);
        }
    }
}
