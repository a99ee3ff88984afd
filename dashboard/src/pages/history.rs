//! How much of the chain the node has: what it has pruned, and how far its join has come.

use maud::{Markup, html};
use pulsar_proto::v1;

use crate::format::{count, duration, number, percent};
use crate::services::{edition, history_from};
use crate::widgets::{card, fact, height_link};

/// For a page that lacks `what` if the node prunes. Nothing on a node with every block.
pub fn pruned_notice(status: &v1::NodeStatus, what: &str) -> Markup {
    html! {
        @if history_from(status) > 1 {
            p.notice.plain {
                "This node has pruned the blocks below " (number(history_from(status))) ", and with "
                "them " (what) "."
            }
        }
    }
}

/// The progress of a join from a snapshot, if one is under way.
pub fn join(status: &v1::NodeStatus) -> Markup {
    let Some(v1::JoinProgress { stage, done, total, seconds_left }) = &status.join else {
        return Markup::default();
    };
    let (step, unit) = match stage.as_str() {
        "headers" => ("Step 1 of 3, checking headers", "header"),
        "state" => ("Step 2 of 3, loading the state", "byte"),
        "blocks" => ("Step 3 of 3, validating the latest blocks", "block"),
        other => (other, "item"),
    };
    let body = html! {
        progress value=(done) max=(total.max(&1)) {}
        p {
            (step) ": " (number(*done)) " of " (count(*total, unit))
            " (" (percent(*done, *total)) ")"
            @if let Some(left) = seconds_left { ", " (duration(*left)) " left" }
            "."
        }
        p.quiet { "Until it ends, heights and balances are not those of the network." }
    };
    card("Joining from a snapshot", body)
}

pub fn summary(status: &v1::NodeStatus) -> Markup {
    let body = html! { dl {
        (fact("Rules", format!("edition {}", edition(status))))
        (fact("Blocks kept", html! {
            @match history_from(status) {
                1 => "all",
                first => { "from " (height_link(first)) "; older ones are pruned" }
            }
        }))
        @if status.bitcoin_blocks_from_peers > 0 {
            (fact("Checkpoints", html! {
                "those of " (count(status.bitcoin_blocks_from_peers, "Bitcoin block"))
                " rest on peers, since Bitcoin Core lacks the blocks"
            }))
        }
    } };
    card("Rules and history", body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_join_shows_its_stage_and_the_time_left() {
        let progress = v1::JoinProgress {
            stage: "state".into(),
            done: 500,
            total: 2_000,
            seconds_left: Some(180),
        };
        let html = join(&v1::NodeStatus { join: Some(progress), ..Default::default() }).0;
        assert!(html.contains("the state: 500 of 2,000 bytes (25.0%), 3 min left."), "{html}");
        assert_eq!(join(&v1::NodeStatus::default()).0, "");
    }

    #[test]
    fn a_released_node_has_edition_1_and_every_block() {
        let html = summary(&v1::NodeStatus::default()).0;
        assert!(html.contains("edition 1") && html.contains(">all<") && !html.contains("peers"));
        let status = v1::NodeStatus { bitcoin_blocks_from_peers: 1_200, ..Default::default() };
        assert!(summary(&status).0.contains("1,200 Bitcoin blocks rest on peers"));
    }
}
