//! Single decisions. `crate::model` runs whole swaps.

use std::time::Duration;

use bitcoin::{Amount, FeeRate, OutPoint};
use pulsar_consensus::Ratio;
use pulsar_mainchain::WalletError;
use pulsar_proto::v1::swap_amount::Unit;

use super::fees::{Bidder, Conditions, FeeLimits, Moment, PulsarSpend};
use super::vetting::{Circumstances, Refusal, Request};
use super::*;
use crate::terms::tests::{NONCE, SAFETY, seller, terms};
use crate::terms::{Chain, Flow, Offer, Role, Terms};

const LIMITS: FeeLimits =
    FeeLimits { floor: FeeRate::from_sat_per_vb_u32(2), cap: FeeRate::from_sat_per_vb_u32(1_000) };

fn swap(role: Role) -> Swap {
    Swap::new(terms(), role, SAFETY)
}

fn empty() -> Leg {
    Leg { current: true, ..Leg::default() }
}

/// A leg with the agreed lock, deep and unspent, as `role` sees it.
fn locked(chain: Chain, role: Role) -> Leg {
    let (amount, depth) = (terms().offer.amount(chain), Depth::Blocks(SAFETY.depth(chain)));
    let funding = (chain == role.pays_on()).then_some(Funding::Mined);
    Leg { locks: vec![LockOutput::new(Default::default(), amount, depth)], funding, ..empty() }
}

fn both_locked(role: Role) -> Observation {
    let [pulsar, bitcoin] = Chain::BOTH.map(|chain| Some(locked(chain, role)));
    Observation { height: 1_010, bitcoin, pulsar, is_late: false }
}

/// The buyer's view once the seller's claim is in the mempool.
fn secret_shown() -> Observation {
    let mut seen = both_locked(Role::Buyer);
    let claim = (Path::Claim(seller().secret(&NONCE)), Depth::Mempool);
    seen.bitcoin.as_mut().unwrap().locks[0].spend = Some(claim);
    seen
}

fn step_without_saving(swap: &mut Swap, seen: &Observation) -> Vec<Action> {
    let before = swap.clone();
    let mut actions = swap.step(seen);
    swap.after_failed_save(&before, &mut actions);
    actions
}

#[test]
fn the_secret_is_revealed_only_on_two_recent_readings_at_a_fee_that_can_be_paid() {
    let good = both_locked(Role::Seller);
    assert_eq!(swap(Role::Seller).step(&good), [Action::Claim(0)]);
    let with_bitcoin = |leg| Observation { bitcoin: Some(leg), ..good.clone() };
    let bitcoin = good.bitcoin.clone().unwrap();
    for seen in [
        Observation { pulsar: None, ..good.clone() },
        Observation { bitcoin: None, ..good.clone() },
        with_bitcoin(bitcoin.clone().aged(Duration::from_secs(121), true)),
        with_bitcoin(bitcoin.clone().aged(Duration::ZERO, false)),
        with_bitcoin(Leg { fees_too_high: true, ..bitcoin }),
    ] {
        let mut swap = swap(Role::Seller);
        assert_eq!((swap.step(&seen), swap.revealed), (vec![], false), "{seen:?}");
    }
}

#[test]
fn with_one_reading_missing_a_public_secret_is_used_and_a_refund_is_sent_but_nothing_is_locked() {
    let mut buyer = swap(Role::Buyer);
    assert_eq!(buyer.step(&Observation { pulsar: None, ..secret_shown() }), []);
    assert_eq!(
        buyer.step(&Observation { bitcoin: None, is_late: true, ..secret_shown() }),
        [Action::Claim(0)]
    );
    assert_eq!(buyer.chain_of(Action::Claim(0)), Chain::Pulsar);

    let bitcoin = Some(Leg { refundable: true, ..locked(Chain::Bitcoin, Role::Buyer) });
    let timed_out = Observation { height: 1_072, bitcoin, pulsar: None, is_late: true };
    assert_eq!(swap(Role::Buyer).step(&timed_out), [Action::Refund(0)]);

    let start = Observation {
        height: 1_000,
        bitcoin: Some(empty()),
        pulsar: Some(empty()),
        is_late: false,
    };
    assert_eq!(swap(Role::Seller).step(&start), [Action::SignFunding]);
    assert_eq!(swap(Role::Seller).step(&Observation { bitcoin: None, ..start }), []);
}

#[test]
fn past_a_time_out_a_late_reading_is_waited_for_where_one_side_could_take_both_locks() {
    let claims = |height, is_late| {
        let mut seller = Swap { revealed: true, ..swap(Role::Seller) };
        seller.step(&Observation { height, pulsar: None, is_late, ..both_locked(Role::Seller) })
    };
    assert_eq!(claims(1_143, true), [Action::Claim(0)]);
    assert_eq!((claims(1_144, true), claims(1_144, false)), (vec![], vec![Action::Claim(0)]));

    let refunds = |is_late| {
        let mut seen = Observation { height: 1_072, pulsar: None, is_late, ..secret_shown() };
        seen.bitcoin.as_mut().unwrap().refundable = true;
        swap(Role::Buyer).step(&seen)
    };
    assert_eq!((refunds(true), refunds(false)), (vec![], vec![Action::Refund(0)]));

    let claims = |is_late| {
        let learned = Some(seller().secret(&NONCE));
        let mut buyer = Swap { state: State::Refunding, learned, ..swap(Role::Buyer) };
        buyer.step(&Observation { height: 1_073, bitcoin: None, is_late, ..secret_shown() })
    };
    assert_eq!((claims(true), claims(false)), (vec![], vec![Action::Claim(0)]));
}

#[test]
fn a_swap_is_urgent_from_its_bitcoin_lock_to_its_end() {
    let is_urgent = |state, lock_txid: Option<&str>| {
        let mut record = Record::new(Swap { state, ..swap(Role::Seller) }, None, 990, 5);
        record.bitcoin.lock_txid = lock_txid.map(String::from);
        record.is_urgent()
    };
    for state in [State::LockingBtc, State::AwaitingRefund, State::Refunding] {
        assert!(is_urgent(state, Some("lock")) && !is_urgent(state, None), "{state:?}");
    }
    assert!(is_urgent(State::Claiming, None) && !is_urgent(State::Completed, Some("lock")));

    let mut buyer = Record::new(swap(Role::Buyer), None, 990, 5);
    buyer.bitcoin.lock_txid = Some("a stranger's payment".into());
    assert!(!buyer.is_urgent());
    buyer.swap.may_fund = false;
    assert!(buyer.is_urgent());
}

#[test]
fn a_step_that_is_not_saved_neither_reveals_nor_locks_but_still_claims_and_refunds() {
    let mut seller = swap(Role::Seller);
    assert_eq!(step_without_saving(&mut seller, &both_locked(Role::Seller)), []);
    assert!(!seller.revealed);
    seller.step(&both_locked(Role::Seller));
    assert_eq!(step_without_saving(&mut seller, &both_locked(Role::Seller)), [Action::Claim(0)]);
    assert_eq!(seller.cancel(Reason::Cancelled), Err(SecretIsOut));

    assert_eq!(step_without_saving(&mut swap(Role::Buyer), &secret_shown()), [Action::Claim(0)]);
    let buyer = |height, leg| {
        let seen = Observation { height, bitcoin: Some(leg), ..both_locked(Role::Buyer) };
        (swap(Role::Buyer).step(&seen), step_without_saving(&mut swap(Role::Buyer), &seen))
    };
    let pending = Leg { funding: Some(Funding::Pending), ..empty() };
    assert_eq!(buyer(1_010, empty()), (vec![Action::SignFunding], vec![]));
    assert_eq!(buyer(1_010, pending.clone()), (vec![Action::SendFunding], vec![]));
    assert_eq!(buyer(1_060, pending).1, [Action::Revoke]);
    let timed_out = Leg { refundable: true, ..locked(Chain::Bitcoin, Role::Buyer) };
    assert_eq!(buyer(1_072, timed_out).1, [Action::Refund(0)]);
}

#[test]
fn coins_are_freed_only_once_the_lock_has_timed_out_and_the_swap_is_archived_much_later() {
    let step = |height, funding, refundable| {
        let leg = |funding| Some(Leg { funding, refundable, ..empty() });
        swap(Role::Seller).step(&Observation {
            height,
            bitcoin: leg(None),
            pulsar: leg(funding),
            is_late: false,
        })
    };
    assert_eq!(step(1_100, Some(Funding::Unsent), false), [Action::SendFunding]);
    assert_eq!(step(1_150, Some(Funding::Pending), true), [Action::SendFunding]);
    assert_eq!(step(1_150, Some(Funding::Unsent), true), [Action::DropFunding]);
    assert_eq!(step(1_287, None, true), []);
    assert_eq!(step(1_288, None, true), [Action::Archive]);
}

#[test]
fn a_recovered_buyer_is_not_cancelled_while_unread_blocks_may_hold_its_lock() {
    let state = |has_gap| {
        let mut swap = recovery::recovered(terms(), Role::Buyer, SAFETY, None);
        let bitcoin = Some(Leg { has_gap, ..empty() });
        let actions =
            swap.step(&Observation { height: 1_070, bitcoin, ..both_locked(Role::Buyer) });
        assert_eq!(actions, []);
        swap.state
    };
    assert_eq!((state(false), state(true)), (State::Cancelled, State::LockingCoins));
}

#[test]
fn inferred_terms_give_way_and_agreed_ones_do_not() {
    let record = |sats, inferred| {
        let terms = Terms { offer: Offer { sats, ..terms().offer }, ..terms() };
        Record { inferred, ..Record::new(Swap::new(terms, Role::Buyer, SAFETY), None, 990, 5) }
    };
    let merged = |found, old| recovery::merge(found, Some(&old)).unwrap().swap.terms.offer.sats;
    assert_eq!(merged(record(7, true), record(9, false)), 9);
    assert_eq!(merged(record(7, false), record(9, true)), 7);
    assert_eq!(merged(record(0, true), record(9, true)), 9);
    let other = Record::new(swap(Role::Seller), Some(NONCE), 990, 5);
    assert!(recovery::merge(record(7, true), Some(&other)).is_err());
}

#[test]
fn a_payment_that_is_found_later_replaces_a_decoy_but_not_the_real_coins() {
    let real = crate::terms::tests::pay_first_terms();
    let record = |terms| Record {
        inferred: true,
        ..Record::new(Swap::new(terms, Role::Buyer, SAFETY), None, 990, 5)
    };
    let payment = Terms { offer: Offer { atoms: 0, ..real.offer }, ..real };
    let merged = |old| recovery::merge(record(payment), Some(&record(old))).unwrap().swap.terms;
    assert_eq!(merged(real), real);
    assert_eq!(merged(Terms { participant: terms().participant, ..real }), payment);
}

#[test]
fn an_offer_is_refused_for_its_terms_its_fees_or_its_hash() {
    let rate = FeeRate::from_sat_per_vb_u32;
    let good = Circumstances {
        height: 1_000,
        bitcoin_rate: rate(1_000),
        limits: LIMITS,
        pulsar_rate: 1,
        seen_before: false,
    };
    let vet = |circumstances: Circumstances| circumstances.vet(&terms().offer, &SAFETY);
    assert_eq!(vet(good), Ok(()));
    assert!(matches!(vet(Circumstances { height: 1_036, ..good }), Err(Refusal::Unsafe(_))));
    assert_eq!(
        vet(Circumstances { pulsar_rate: 2_000_000, ..good }),
        Err(Refusal::TooSmallForFees)
    );
    assert_eq!(
        vet(Circumstances { bitcoin_rate: rate(1_001), ..good }),
        Err(Refusal::FeesAboveCap)
    );
    assert_eq!(vet(Circumstances { seen_before: true, ..good }), Err(Refusal::RepeatedHash));
}

#[test]
fn a_taker_accepts_only_the_swap_that_it_asked_for_within_its_limit() {
    let (Terms { offer, participant }, limit) = (terms(), Some(Ratio(100)));
    let commitment = Some((offer.hash, offer.initiator));
    let flow = Flow::CoinsFirst;
    let sale = Request {
        bitcoin_refund_height: None,
        role: Role::Seller,
        flow,
        size: Some(Unit::Atoms(offer.atoms)),
        commitment,
        limit,
    };
    let purchase = Request {
        bitcoin_refund_height: None,
        role: Role::Buyer,
        flow,
        size: Some(Unit::Sats(offer.sats)),
        commitment: None,
        limit,
    };
    assert!(sale.is_met_by(Role::Buyer, &offer) && purchase.is_met_by(Role::Seller, &offer));
    assert!(!sale.is_met_by(Role::Seller, &offer));
    assert!(!purchase.is_met_by(Role::Seller, &Offer { sats: offer.sats + 1, ..offer }));
    for other in [
        Offer { atoms: offer.atoms + 1, ..offer },
        Offer { initiator: participant, ..offer },
        Offer { flow: Flow::PayFirst, ..offer },
        Offer { hash: crate::keys::Secret([0; 32]).hash(), ..offer },
    ] {
        assert!(!sale.is_met_by(Role::Buyer, &other), "{other:?}");
    }

    let broken = |request: Request| [99, 100, 101].map(|p| request.limit_broken_by(Ratio(p)));
    assert_eq!((broken(sale), broken(purchase)), ([limit, None, None], [None, None, limit]));
    assert_eq!(broken(Request { limit: None, ..sale }), [None; 3]);
}

#[test]
fn coins_are_promised_to_a_swap_until_it_has_signed_its_lock_or_is_called_off() {
    let new = Record::new(swap(Role::Buyer), None, 990, 5);
    let (mut signed, mut cancelled) = (new.clone(), new.clone());
    signed.step(&both_locked(Role::Buyer));
    cancelled.swap.cancel(Reason::Cancelled).unwrap();
    let archived = Record { archived: true, ..new.clone() };
    let promised = [new, signed, cancelled, archived].map(|record| record.has_coins_promised());
    assert_eq!(promised, [true, false, false, false]);
}

#[test]
fn an_incomplete_reading_is_used_only_to_move_money() {
    let open = locked(Chain::Bitcoin, Role::Buyer);
    let mut spent = open.clone();
    spent.locks[0].spend = Some((Path::Refund, Depth::Blocks(1)));
    assert_eq!((empty().incomplete(), spent.incomplete()), (None, None));
    for leg in [open, Leg { funding: Some(Funding::Pending), ..empty() }] {
        assert_eq!(leg.clone().incomplete(), Some(Leg { current: false, ..leg }));
    }
}

#[test]
fn a_lock_falls_back_to_the_floor_rate_only_if_the_estimate_is_too_dear() {
    let (record, now) = (&Record::new(swap(Role::Buyer), None, 990, 5), Moment::default());
    let conditions = Conditions { record, now, rate: LIMITS.cap, limits: LIMITS };
    let short = WalletError::InsufficientFunds { needed: Amount::ONE_BTC, available: Amount::ZERO };
    assert_eq!(conditions.fallback_rate(short).ok(), Some(LIMITS.floor));
    let outage = pulsar_mainchain::Error::Rpc { code: -1, message: "down".into() };
    assert!(conditions.fallback_rate(outage.into()).is_err());
}

/// The fees of a refund of 0.5 BTC that is offered at each of these heights and times.
fn refund_fees<const N: usize>(offers: [(u32, u64); N]) -> [u64; N] {
    let (mut bidder, mut record) =
        (Bidder::default(), Record::new(swap(Role::Buyer), None, 990, 5));
    offers.map(|(height, seconds)| {
        let time = Duration::from_secs(seconds);
        let now =
            Moment { height, asked_at: time, read_at: time, at_tip: true, ..Moment::default() };
        let conditions = Conditions { record: &record, now, rate: LIMITS.floor, limits: LIMITS };
        let bid = bidder.bid(&conditions, Purpose::Refund, (OutPoint::null(), 50_000_000), 0);
        bidder.placed(bid);
        assert!(bidder.offered(Purpose::Refund, now));
        record.waiting_since.entry(Purpose::Refund).or_insert(height.into());
        assert_eq!(bid.against(0, Some(bid.fee)), None);
        assert_eq!(bid.against(u64::MAX, None), Some(25_000_000));
        bid.fee
    })
}

#[test]
fn a_bitcoin_refund_climbs_to_half_the_lock_but_not_for_blocks_that_came_during_a_sleep() {
    let [first, second, last] = refund_fees([(1_072, 0), (1_090, 10), (1_126, 20)]);
    assert_eq!((first, second / 1_000, last), (310, 13, 25_000_000));
    let [_, awake, later] = refund_fees([(1_072, 0), (1_126, 30_000), (1_132, 30_010)]);
    assert!(awake < 25_000 && later == 25_000_000, "{awake}, {later}");
}

#[test]
fn a_pause_counts_for_each_lock_and_from_the_start_of_one_reading_to_the_end_of_the_next() {
    let record = Record::new(swap(Role::Buyer), None, 990, 5);
    let offer = |bidder: &mut Bidder, vout, height, seconds: [u64; 2]| {
        let [asked_at, read_at] = seconds.map(Duration::from_secs);
        let now = Moment { height, asked_at, read_at, at_tip: true, ..Moment::default() };
        let conditions = Conditions { record: &record, now, rate: LIMITS.floor, limits: LIMITS };
        let lock = (OutPoint { vout, ..OutPoint::null() }, 50_000_000);
        let bid = bidder.bid(&conditions, Purpose::Refund, lock, 0);
        bidder.placed(bid);
        bidder.offered(Purpose::Refund, now);
        bid.fee
    };
    let bidder = &mut Bidder::default();
    for (vout, seconds) in [(0, [0, 0]), (1, [0, 0]), (2, [0, 9_000])] {
        offer(bidder, vout, 1_072, seconds);
    }
    for (vout, seconds) in [(0, [10, 9_000]), (1, [9_010, 9_010]), (2, [9_010, 9_010])] {
        assert!(offer(bidder, vout, 1_110, seconds) < 1_000, "{vout}");
    }
}

#[test]
fn a_wait_does_not_start_while_core_is_catching_up() {
    let mut bidder = Bidder::default();
    let stale = |height, expects_blocks| Moment { height, expects_blocks, ..Moment::default() };
    assert!(!bidder.offered(Purpose::Claim, stale(10, true)));
    assert!(!bidder.offered(Purpose::Claim, stale(20, true)));
    assert!(!bidder.offered(Purpose::Claim, stale(20, false)));
    assert!(bidder.offered(Purpose::Claim, stale(21, false)));
}

#[test]
fn a_pulsar_spend_outbids_a_rival_and_replaces_our_own_only_for_enough_more() {
    let fee = |waited, rival| {
        PulsarSpend { atoms: 100_000, waited, estimate: 200, increment: 50, rival }
            .fee(&terms().offer)
    };
    assert_eq!((fee(0, None), fee(60, None)), (Some(200), Some(20_000)));
    assert_eq!(fee(0, Some((900, false))), Some(950));
    assert_eq!(fee(0, Some((90_000, false))), Some(50_000));
    assert_eq!((fee(0, Some((151, true))), fee(0, Some((150, true)))), (None, Some(200)));
}
