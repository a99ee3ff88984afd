//! What is drawn before a schedule starts: the settings, the terms, and the kind of trouble.

use std::ops::Range;

use super::dice::Dice;
use crate::machine::{Approval, Record, Swap};
use crate::model::guard::Guard;
use crate::model::{ROLES, sample_terms};
use crate::terms::tests::{NONCE, SAFETY};
use crate::terms::{Chain, Flow, PAY_FIRST_TIMEOUT, Role, Safety, Terms};

/// The gap with which a pay-first swap is played once it is vetted. A shorter one than it really
/// has is only harder on the maker.
const PAY_FIRST_GAP: u32 = 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    /// Bridges are away, nodes lag, disks fill up, files are lost and Pulsar stalls.
    Rough,
    /// The hostile side pins whatever it can. The bridge runs before every block, as the manual asks.
    Pinned,
    /// Both sides are honest and reachable, every block is fair, and the time-outs are the defaults.
    Friendly,
}

#[derive(Debug)]
pub struct Setup {
    pub weather: Weather,
    pub terms: Terms,
    /// By role.
    pub safety: [Safety; 2],
    pub hostile: Option<Role>,
    pub maker: Role,
    pub pay_by: u32,
    /// The maker has set funds aside.
    pub is_reserved: bool,
    /// The heights and the amounts of the payments of an outside wallet, if one pays for the buyer.
    pub outside: Option<Vec<(u32, u64)>>,
    /// False for edition 1.
    pub pulsar_takes_releases: bool,
    /// Out of 16: how often a bridge runs, and a block takes what pays, without being forced to.
    pub luck: u32,
    /// The Bitcoin heights at which Pulsar makes no block, and at which nothing can be saved.
    pub stall: Range<u32>,
    pub full_disk: Range<u32>,
    /// From this height Pulsar makes steady progress, as a pay-first maker assumes.
    pub pulsar_resumes: Option<u32>,
    /// Who cancels, and at which height.
    pub cancel: Option<(Role, u32)>,
    pub has_rescues: bool,
    /// A side misses even its fair blocks until it has revealed the secret or signed a second lock.
    pub stays_away: bool,
    pub without: Option<Guard>,
}

impl Setup {
    /// `None` if an honest side refuses the terms.
    pub fn draw(dice: &mut Dice, weather: Weather, without: Option<Guard>) -> Option<Self> {
        let flow = dice.pick(&[Flow::CoinsFirst, Flow::PayFirst]);
        let hostile = match weather {
            Weather::Rough => dice.pick(&[None, Some(Role::Seller), Some(Role::Buyer)]),
            // Only the side with the secret can make a rival before a time-out.
            Weather::Pinned => Some(flow.initiator()),
            Weather::Friendly => None,
        };
        let maker = if flow == Flow::PayFirst { Role::Seller } else { dice.pick(&ROLES) };
        let safety = ROLES.map(|_| draw_safety(dice, weather));
        let mut terms = quote(flow, &safety[maker as usize]);
        let offer = &mut terms.offer;
        if hostile == Some(maker) && weather == Weather::Rough {
            match dice.below(12) {
                0 => offer.grace = dice.below(7),
                1 => offer.bitcoin_refund_height = dice.between(1, 30),
                2 => offer.pulsar_refund_height = dice.between(1, 30),
                _ => {}
            }
        }
        for role in ROLES.into_iter().filter(|&role| hostile != Some(role)) {
            safety[role as usize].check(offer, 0).ok()?;
        }
        if flow == Flow::PayFirst && weather != Weather::Friendly {
            offer.bitcoin_refund_height = offer.pulsar_refund_height + PAY_FIRST_GAP;
        }

        let (end, is_rough) = (offer.refund_height(offer.first_chain()), weather == Weather::Rough);
        let mut spell = |odds| match dice.below(end) {
            start if is_rough && dice.one_in(odds) => start..start + dice.below(end),
            _ => 0..0,
        };
        let (stall, full_disk) = (spell(2), spell(3));
        let is_maker_at_risk = flow == Flow::PayFirst && hostile != Some(maker);
        let is_external = flow == Flow::PayFirst && hostile != Some(Role::Buyer) && dice.one_in(2);
        let cancels = dice.one_in(if weather == Weather::Friendly { 2 } else { 6 });
        Some(Self {
            pay_by: if maker == flow.initiator() { 8 } else { 4 },
            is_reserved: flow == Flow::CoinsFirst && (maker == flow.initiator() || dice.one_in(2)),
            outside: is_external.then(|| draw_payments(dice, offer.sats)),
            pulsar_takes_releases: weather == Weather::Friendly || !dice.one_in(4),
            luck: if weather == Weather::Friendly { 16 } else { dice.pick(&[2, 8, 13, 16, 16]) },
            pulsar_resumes: is_maker_at_risk.then(|| offer.pulsar_refund_height + dice.below(3)),
            cancel: cancels.then(|| (dice.pick(&ROLES), dice.below(8))),
            has_rescues: is_rough && dice.one_in(3),
            stays_away: is_rough && dice.one_in(3),
            weather,
            terms,
            safety,
            hostile,
            maker,
            stall,
            full_disk,
            without,
        })
    }

    /// The record with which an honest side starts.
    pub fn record(&self, role: Role) -> Record {
        let mut swap = Swap::new(self.terms, role, self.safety[role as usize]);
        let external = role == Role::Buyer && self.outside.is_some();
        (swap.pay_by, swap.may_fund) = (Some(self.pay_by), !external);
        if role == self.maker {
            swap.approval = if self.is_reserved { Approval::Promised } else { Approval::Deferred };
        }
        let nonce = swap.is_initiator().then_some(NONCE);
        Record { maker: role == self.maker, external, ..Record::new(swap, nonce, 0, 0) }
    }

    /// Whether the chain takes the refund of a released lock. Only a first lock can be released.
    pub fn takes_releases(&self, chain: Chain) -> bool {
        let is_first = chain == self.terms.offer.first_chain();
        is_first && (chain == Chain::Bitcoin || self.pulsar_takes_releases)
    }

    pub fn honest(&self) -> impl Iterator<Item = Role> + use<> {
        let hostile = self.hostile;
        ROLES.into_iter().filter(move |&role| hostile != Some(role))
    }
}

/// Small numbers keep schedules short and every edge near.
fn draw_safety(dice: &mut Dice, weather: Weather) -> Safety {
    let (bitcoin_depth, pulsar_depth) = (dice.between(1, 3), dice.between(2, 3));
    if weather == Weather::Friendly {
        return Safety { bitcoin_depth, pulsar_depth, ..SAFETY };
    }
    let (margin, bitcoin_timeout) = (dice.between(3, 4), dice.between(13, 18));
    // A fee climbs over six blocks at least.
    let spare = if weather == Weather::Pinned { 6 } else { dice.below(3) };
    let pulsar_timeout = bitcoin_timeout + 2 * margin + spare;
    Safety { bitcoin_timeout, pulsar_timeout, margin, bitcoin_depth, pulsar_depth }
}

fn quote(flow: Flow, maker: &Safety) -> Terms {
    let mut terms = sample_terms(flow);
    let offer = &mut terms.offer;
    (offer.sats, offer.grace) = (5_000_000, maker.grace());
    (offer.bitcoin_refund_height, offer.pulsar_refund_height) = match flow {
        Flow::CoinsFirst => (maker.bitcoin_timeout, maker.pulsar_timeout),
        Flow::PayFirst => (PAY_FIRST_TIMEOUT, maker.bitcoin_timeout),
    };
    terms
}

/// A user pays once, twice or never, rightly or wrongly, and early or late.
fn draw_payments(dice: &mut Dice, sats: u64) -> Vec<(u32, u64)> {
    let count = dice.pick(&[0, 1, 1, 1, 2, 2, 3]);
    let payment = |_| {
        let height = if dice.one_in(4) { dice.below(12) } else { dice.below(3) };
        (height, dice.pick(&[sats, sats, sats, sats, sats, sats - 1, sats + 1]))
    };
    (0..count).map(payment).collect()
}
