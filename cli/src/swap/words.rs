//! How the answers about swaps write amounts, times and the API's enums.

use pulsar_consensus::Amount;
use pulsar_proto::v1::{SwapFlow, SwapRole, SwapState};

/// A bitcoin has as many sats as a coin has atoms.
pub fn btc(sats: u64) -> String {
    format!("{} BTC", Amount(sats))
}

pub fn coins(atoms: u64) -> String {
    format!("{} coins", Amount(atoms))
}

/// How long so many Bitcoin blocks take on average.
pub fn span(blocks: u32) -> String {
    match blocks {
        ..12 => format!("about {} minutes", blocks * 10),
        12..288 => format!("about {} hours", blocks.saturating_add(3) / 6),
        _ => format!("about {} days", blocks.saturating_add(72) / 144),
    }
}

/// The height by which a lock must confirm, and how far off it is, if that is known.
pub fn deadline(height: u32, blocks_left: Option<u32>) -> String {
    let left = blocks_left.map(|blocks| format!(" (in {})", span(blocks))).unwrap_or_default();
    format!("must be in a block by Bitcoin height {height}{left}")
}

pub fn side(role: SwapRole) -> &'static str {
    if role == SwapRole::Buyer { "buy" } else { "sell" }
}

pub fn flow(flow: SwapFlow) -> &'static str {
    match flow {
        SwapFlow::CoinsFirst => "coins_first",
        SwapFlow::PayFirst => "pay_first",
    }
}

pub fn state(state: SwapState) -> String {
    state.as_str_name().trim_start_matches("SWAP_STATE_").to_lowercase()
}

/// One line for each label that has a value, with the values in a column.
pub fn labelled(rows: impl IntoIterator<Item = (&'static str, Option<String>)>) -> String {
    let lines = rows.into_iter().filter_map(|(label, value)| Some(format!("{label:13}{}", value?)));
    Vec::from_iter(lines).join("\n")
}
