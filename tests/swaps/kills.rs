//! Bridges that are killed at each step of a pay-first swap, and of calling a swap off.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::ledger::assert_exact;
use super::outside::{buy_external, pay};
use super::*;
use crate::harness::Running;
use crate::harness::proxy::Answer;

#[test]
fn each_side_of_a_pay_first_swap_is_killed_in_each_state() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let mut all = Vec::new();
    for (victim, other) in [(MAKER, TAKER), (TAKER, MAKER)] {
        let ids = [buy_external(&taker, "0.01"), start(&taker, "buy --btc 0.02 --pay-first")];
        let swaps = ids.each_ref().map(String::as_str);
        let crash_in = |state: &str, meanwhile: &dyn Fn()| {
            swaps.iter().for_each(|id| await_state(&net.node(victim), id, state));
            net.kill(Service::Bridge(victim));
            meanwhile();
            net.restart(Service::Bridge(victim));
        };

        crash_in("locking_btc", &|| _ = pay(&net, &net.node(other), swaps[0], "0.01"));
        await_mempool(&net, 2);
        crash_in("locking_btc", &|| _ = net.mine(1));
        await_pulsar_mempools(&net, 2);
        crash_in("locking_coins", &|| _ = net.generate(1));
        if victim == MAKER {
            // Only the maker rests in `locked`, and only while the buyer is away.
            net.kill(Service::Bridge(TAKER));
            crash_in("locking_coins", &|| _ = net.generate(2));
            crash_in("locked", &|| {
                net.restart(Service::Bridge(TAKER));
                await_pulsar_mempools(&net, 2);
            });
        } else {
            crash_in("locking_coins", &|| _ = net.generate(2));
        }
        await_mempool(&net, 2);
        crash_in("claiming", &|| ());
        crash_in("claiming", &|| settle(&net, &[other], &swaps, "completed"));
        settle(&net, &[victim], &swaps, "completed");
        all.extend(ids);
    }
    assert_exact(&net, before, &Vec::from_iter(all.iter().map(String::as_str)));
}

/// Kills bridges at their broadcasts, either just before or just after each has `gone_out`.
struct Killer<'a> {
    net: &'a Network,
    proxies: &'a [Proxy; 2],
    gone_out: bool,
}

impl Killer<'_> {
    /// Kills a bridge while it waits for Core's answer to the broadcast that `cause` leads to.
    fn on_bitcoin<T>(&self, victim: usize, cause: impl FnOnce() -> T) {
        let (caught, gone_out) = (Arc::new(AtomicBool::new(false)), self.gone_out);
        let catch = Arc::clone(&caught);
        self.proxies[victim].set(move |call| {
            if call.method != "sendrawtransaction" || call.params.is_empty() {
                return call.forward();
            }
            if gone_out {
                call.forward();
            }
            catch.store(true, Ordering::SeqCst);
            Answer::Silence
        });
        let _under_way = cause();
        wait_until("the broadcast", || caught.load(Ordering::SeqCst));
        self.net.kill(Service::Bridge(victim));
        assert_eq!(mempool(self.net).len(), usize::from(gone_out));
        self.proxies[victim].heal();
        self.net.restart(Service::Bridge(victim));
        await_mempool(self.net, 1);
    }

    /// Kills a bridge once its next Pulsar transaction is out. If the nodes then forget that, it is
    /// as if it had never been sent.
    fn on_pulsar(&self, victim: usize) -> [Vec<String>; 2] {
        let sent = await_pulsar_mempools(self.net, 1);
        self.net.kill(Service::Bridge(victim));
        if !self.gone_out {
            lose_pulsar_mempools(self.net);
        }
        self.net.restart(Service::Bridge(victim));
        [sent, await_pulsar_mempools(self.net, 1)]
    }
}

/// Runs `swaps` with kills before its broadcasts, and again with kills after them.
fn with_kills_at_broadcasts(swaps: impl Fn(&Network, &Killer) -> Vec<String>) {
    let net = Network::start();
    let before = [MAKER, TAKER].map(|party| Funds::of(&net.node(party)));
    let proxies = [MAKER, TAKER].map(|party| Proxy::install_before(&net, Service::Bridge(party)));
    let run = |gone_out| {
        [MAKER, TAKER].into_iter().for_each(|party| await_ready(&net.node(party)));
        swaps(&net, &Killer { net: &net, proxies: &proxies, gone_out })
    };
    let ids = [false, true].map(run).concat();
    assert_exact(&net, before, &Vec::from_iter(ids.iter().map(String::as_str)));
}

#[test]
fn a_kill_just_before_or_after_each_broadcast_of_a_pay_first_swap_funds_nothing_twice() {
    with_kills_at_broadcasts(|net, kill| {
        let (maker, taker) = (net.node(MAKER), net.node(TAKER));
        let mut buy = taker.command("swap buy --btc 0.01 --pay-first --yes");
        kill.on_bitcoin(TAKER, || Running::start(&mut buy, net.dir(), "buy"));
        let id = text(&taker.json("swap list --open")[0]["id"]).to_owned();

        net.mine(1);
        let [lock, resent] = kill.on_pulsar(MAKER);
        assert_eq!(lock, resent);
        assert_eq!(show(&maker, &id)["pulsar"]["lock_txid"], lock[0]);

        // The maker must not learn the secret from a claim that is taken for unsent.
        net.kill(Service::Bridge(MAKER));
        net.generate(3);
        kill.on_pulsar(TAKER);
        kill.on_bitcoin(MAKER, || net.restart(Service::Bridge(MAKER)));
        settle(net, &[MAKER, TAKER], &[&id], "completed");
        vec![id]
    });
}

#[test]
fn a_kill_at_each_step_of_calling_off_delays_no_refund_to_its_time_out() {
    with_kills_at_broadcasts(|net, kill| {
        let (maker, taker) = (net.node(MAKER), net.node(TAKER));

        // The maker has called off and released, and the buyer has yet to hear of it.
        let paid = buy_external(&taker, "0.01");
        net.kill(Service::Bridge(TAKER));
        maker.json(&format!("swap cancel {paid}"));
        crash(net, MAKER);
        pay(net, &maker, &paid, "0.01");
        net.mine(1);
        wait_until("the release", || show(&maker, &paid)["released"] == true);
        net.kill(Service::Bridge(MAKER));
        net.restart(Service::Bridge(TAKER));
        assert_eq!(show(&taker, &paid)["state"], "locking_coins");
        kill.on_bitcoin(TAKER, || net.restart(Service::Bridge(MAKER)));
        settle(net, &[TAKER], &[&paid], "refunded");

        // The same with the buyer as the side that releases. It never pays afterwards.
        await_ready(&maker);
        let bought = start(&taker, "buy --btc 0.01");
        await_pulsar_mempools(net, 1);
        net.kill(Service::Bridge(MAKER));
        taker.json(&format!("swap cancel {bought}"));
        crash(net, TAKER);
        net.generate(3);
        wait_until("the release", || show(&taker, &bought)["released"] == true);
        crash(net, TAKER);
        assert_eq!((text(&show(&taker, &bought)["state"]), mempool(net)), ("cancelled", vec![]));
        net.restart(Service::Bridge(MAKER));

        // Each keeps the release that it has been given.
        await_pulsar_mempools(net, 1);
        net.kill(Service::Bridge(TAKER));
        kill.on_pulsar(MAKER);
        settle(net, &[MAKER], &[&bought], "refunded");
        net.restart(Service::Bridge(TAKER));
        vec![paid, bought]
    });
}
