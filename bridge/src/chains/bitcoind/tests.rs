//! The bound on callers, and the guard against a stale tip, which regtest does not have.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bitcoin::Network::Signet;
use parking_lot::Mutex;
use serde_json::json;

use super::*;
use crate::chains::scripted_core;

const LIMITS: FeeLimits = FeeLimits { floor: FeeRate::ZERO, cap: FeeRate::MAX };

/// The height of a tip, and the time in its header if Core will tell.
type Tip = Arc<Mutex<(u32, Option<u64>)>>;

fn serve(tip: Tip) -> Client {
    scripted_core::serve(move |method, _| match (method, *tip.lock()) {
        ("getblockchaininfo", (height, _)) => Some(json!({
            "chain": "signet", "blocks": height, "headers": height,
            "bestblockhash": format!("{height:064x}"), "initialblockdownload": false,
        })),
        ("getblockheader", (_, Some(time))) => Some(json!({"time": time})),
        _ => None,
    })
}

/// How many of these callers get a turn, if none ends its calls before the last has asked.
fn callers_at_once(bitcoind: &Bitcoind, are_urgent: &[bool]) -> usize {
    let Some((&is_urgent, later)) = are_urgent.split_first() else { return 0 };
    let turn = pin!(bitcoind.in_turn(is_urgent, || callers_at_once(bitcoind, later)));
    match turn.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(others) => others + 1,
        Poll::Pending => callers_at_once(bitcoind, later),
    }
}

#[test]
fn many_swaps_stay_within_the_queue_of_core_and_leave_room_for_claims() {
    let bitcoind = Bitcoind::new(scripted_core::serve(|_, _| None), Signet, LIMITS);
    let (idle, urgent) = ([false; 50], [true; 50]);
    assert_eq!(callers_at_once(&bitcoind, &idle), MAX_CALLERS);
    assert_eq!(callers_at_once(&bitcoind, &[&idle[..], &[true]].concat()), MAX_CALLERS + 1);
    // The tip, the estimate and the wallet are polled besides.
    assert!(callers_at_once(&bitcoind, &[idle, urgent].concat()) + 3 < 20);
}

#[test]
fn an_old_or_undated_tip_stops_new_commitments_but_is_still_read_for_refunds() {
    const MINED: u64 = 1_800_000_000;
    let tip = Arc::new(Mutex::new((7, Some(MINED))));
    let bitcoind = Bitcoind::new(serve(tip.clone()), Signet, LIMITS);
    let obstacle_at = |now| {
        let view = bitcoind.read_view(now).unwrap();
        assert_eq!(view.tip().height, tip.lock().0);
        bitcoind.view.publish(Instant::now(), Ok(view.clone()));
        view.obstacle.map(|obstacle| obstacle.cause)
    };

    let late = MINED + STALE_SECONDS + 1;
    assert_eq!(obstacle_at(late - 1), None);
    assert!(obstacle_at(late).unwrap().contains("no block for 90 minutes"));
    *tip.lock() = (8, None);
    assert!(obstacle_at(late).unwrap().contains("not scripted"));
    *tip.lock() = (8, Some(late));
    assert_eq!(obstacle_at(late), None);
}
