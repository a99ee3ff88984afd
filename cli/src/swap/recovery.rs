//! What to tell the user about recovered swaps.

use pulsar_proto::v1::{Swap, SwapFlow, SwapRole};

use super::progress::legs;

const CHECK_AMOUNTS: &str = "A buy that shows less BTC than you paid has found the seller's decoy, \
                             and your own lock is in no block yet. Void it: see Rescue in \
                             docs/swaps.md.";
const NAME_THE_MAKER: &str = "A buy that you paid first is found only if its maker is known, and \
                              one paid from outside only once that is in a block. If one is \
                              missing, add its maker to bridge.makers, restart the bridge, and \
                              recover again.";

/// `searched` says that the swaps were found on the chains and not in an exported file. A search can
/// take a seller's decoy for our own BTC lock.
///
/// Only a buyer who locks second need void a lock. One who pays first holds the secret, so the seller
/// cannot take its payment, however late that confirms.
pub fn recovery_notes(swaps: &[Swap], searched: bool) -> Vec<String> {
    let buys = swaps
        .iter()
        .filter(|swap| swap.role() == SwapRole::Buyer && swap.flow() == SwapFlow::CoinsFirst);
    let (seen, unseen): (Vec<_>, Vec<_>) = buys.partition(|swap| legs(swap).0.lock_txid.is_some());
    let mut notes = vec!["Keep the bridge running until each of these has ended.".into()];
    notes.extend((searched && !seen.is_empty()).then(|| CHECK_AMOUNTS.into()));
    notes.extend(unseen.iter().map(|swap| {
        format!(
            "No BTC lock of swap {} is in a block. If one was paid, recover again once it \
             confirms, or void it: see Rescue in docs/swaps.md.",
            swap.id
        )
    }));
    notes.extend(searched.then(|| NAME_THE_MAKER.into()));
    notes
}

#[cfg(test)]
mod tests {
    use pulsar_proto::v1::SwapLeg;

    use super::*;
    use crate::swap::payment::tests::unpaid;

    #[test]
    fn only_a_coins_first_buy_is_told_to_void_its_lock() {
        for (flow, expected) in [(SwapFlow::CoinsFirst, 2), (SwapFlow::PayFirst, 0)] {
            let unseen = Swap { flow: flow.into(), ..unpaid() };
            let lock = SwapLeg { lock_txid: Some("txid".into()), ..Default::default() };
            let seen = Swap { bitcoin: Some(lock), ..unseen.clone() };
            let notes = recovery_notes(&[seen, unseen], true);
            assert_eq!(notes.iter().filter(|note| note.contains("Rescue")).count(), expected);
        }
    }

    #[test]
    fn a_search_says_what_it_cannot_find() {
        let warns = |searched| recovery_notes(&[], searched).contains(&NAME_THE_MAKER.into());
        assert!(warns(true) && !warns(false));
    }
}
