//! The swap and maker commands, against a bridge whose answers are scripted.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use pulsar_proto::Server;
use pulsar_proto::v1::bridge_server::{Bridge, BridgeServer};
use pulsar_proto::v1::{
    GetMarketRequest, ListOffersResponse, MakerOffer, MarketSettings, MarketStatus,
    QuoteSwapRequest, Swap, SwapFlow, SwapLeg, SwapOrder, SwapPayment, SwapPreview, SwapRequest,
    SwapRole, SwapState,
};
use serde_json::json;
use tokio::runtime::Runtime;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::{assert_refused, remarks};
use crate::harness::{Pulsar, wait_until};

const URI: &str = "bitcoin:bcrt1paddress?amount=0.01";

type Answer<T> = Result<Response<T>, Status>;

#[derive(Default)]
struct Script {
    /// Whether it lacks the methods that version 0.1.0 lacks.
    is_released: bool,
    /// What StartSwap and GetSwap answer, in turn.
    swaps: Mutex<VecDeque<Result<Swap, Status>>>,
    orders: Mutex<Vec<SwapOrder>>,
    /// The ids that StartSwap was given.
    taken: Mutex<Vec<String>>,
}

impl Script {
    fn of(swaps: impl IntoIterator<Item = Result<Swap, Status>>) -> Self {
        Self { swaps: Mutex::new(swaps.into_iter().collect()), ..Self::default() }
    }

    fn next_swap(&self) -> Answer<Swap> {
        self.swaps.lock().pop_front().expect("the script has ended").map(Response::new)
    }

    /// Each quote has its number for an id.
    fn quote(&self, order: SwapOrder, flow: SwapFlow) -> SwapPreview {
        let mut orders = self.orders.lock();
        orders.push(order);
        SwapPreview {
            id: orders.len().to_string(),
            role: SwapRole::Buyer.into(),
            flow: flow.into(),
            refund_in_blocks: 432,
            ..Default::default()
        }
    }
}

#[tonic::async_trait]
impl Bridge for Script {
    async fn quote_swap(&self, request: Request<QuoteSwapRequest>) -> Answer<SwapPreview> {
        let order = SwapOrder { request: Some(request.into_inner()), ..Default::default() };
        Ok(self.quote(order, SwapFlow::CoinsFirst).into())
    }

    async fn quote_order(&self, order: Request<SwapOrder>) -> Answer<SwapPreview> {
        if self.is_released {
            return Err(Status::unimplemented(""));
        }
        // The maker has room to lock first until somebody tries to take it.
        let has_room = self.taken.lock().is_empty();
        let flow = if has_room { SwapFlow::CoinsFirst } else { SwapFlow::PayFirst };
        Ok(self.quote(order.into_inner(), flow).into())
    }

    async fn list_offers(&self, order: Request<SwapOrder>) -> Answer<ListOffersResponse> {
        self.orders.lock().push(order.into_inner());
        let problem = Some("closed\u{1b}[2J".into());
        let offers = vec![MakerOffer { maker: "key@a.test:1".into(), terms: None, problem }];
        Ok(ListOffersResponse { offers }.into())
    }

    async fn start_swap(&self, request: Request<SwapRequest>) -> Answer<Swap> {
        self.taken.lock().push(request.into_inner().id);
        self.next_swap()
    }

    async fn get_swap(&self, _: Request<SwapRequest>) -> Answer<Swap> {
        self.next_swap()
    }

    async fn get_market(&self, _: Request<GetMarketRequest>) -> Answer<MarketStatus> {
        Ok(MarketStatus { open_swaps: 2, ..Default::default() }.into())
    }

    async fn update_market(&self, settings: Request<MarketSettings>) -> Answer<MarketStatus> {
        Ok(MarketStatus { settings: Some(settings.into_inner()), ..Default::default() }.into())
    }
}

/// A directory whose bridge follows a script until this is dropped.
struct Scripted {
    pulsar: Pulsar,
    script: Arc<Script>,
    _runtime: Runtime,
    _dir: tempfile::TempDir,
}

fn serve(script: Script) -> Scripted {
    let (dir, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
    let (bridge_dir, script) = (dir.path().join("bridge"), Arc::new(script));
    let bind = async { Server::bind(&bridge_dir, ([127, 0, 0, 1], 0).into(), None).unwrap() };
    let routes = Routes::new(BridgeServer::from_arc(script.clone()));
    runtime.spawn(runtime.block_on(bind).serve(routes, Default::default()));
    wait_until("the bridge's address", || bridge_dir.join("endpoint").exists());
    Scripted { pulsar: Pulsar::at(dir.path()), script, _runtime: runtime, _dir: dir }
}

fn started() -> Swap {
    Swap { id: "0123456789abcdef".into(), role: SwapRole::Buyer.into(), ..Default::default() }
}

fn unpaid() -> Swap {
    Swap {
        state: SwapState::LockingBtc.into(),
        flow: SwapFlow::PayFirst.into(),
        external: true,
        bitcoin: Some(SwapLeg { amount: 1_000_000, ..Default::default() }),
        bitcoin_address: "bcrt1paddress".into(),
        payment_uri: Some(URI.into()),
        pay_by: Some(206),
        ..started()
    }
}

fn printed(pulsar: &Pulsar, command: &str) -> String {
    let output = pulsar.command(command).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn an_external_buy_answers_with_its_payment_request() {
    let Scripted { pulsar, script, .. } = &serve(Script::of([Ok(unpaid()), Ok(unpaid())]));
    let buy = "swap buy --btc 0.01 --external --refund-to bcrt1qmine --yes";
    let expected = json!({
        "id": started().id, "address": "bcrt1paddress", "sats": "1000000", "uri": URI, "pay_by": 206
    });
    assert_eq!(pulsar.json(buy), expected);
    let order = script.orders.lock().remove(0);
    assert_eq!((order.payment(), order.refund_address()), (SwapPayment::External, "bcrt1qmine"));

    let text = printed(pulsar, buy);
    for part in ["████", URI, "withdrawal fee must not come out of it", "Keep the bridge running"]
    {
        assert!(text.contains(part), "{part}: {text}");
    }
    assert!(!text.contains(['\u{1b}', '\u{fffd}']), "a pipe gets no colours: {text}");
}

#[test]
fn a_watch_shows_the_payment_request_once_and_before_its_steps() {
    let cancelled = Swap { state: SwapState::Cancelled.into(), payment_uri: None, ..unpaid() };
    for command in ["swap buy --btc 0.01 --external --yes --watch", "swap watch 0123456789abcdef"] {
        let bridge = serve(Script::of([unpaid(), unpaid(), cancelled.clone()].map(Ok)));
        let said = remarks(&bridge.pulsar, command);
        let (before, after) = said.split_once("Step 1 of 3").unwrap();
        assert_eq!((before.matches(URI).count(), after.matches(URI).count()), (1, 0), "{said}");
    }
}

#[test]
fn a_quote_that_falls_through_is_replaced_at_most_three_times() {
    let aborted = || Err(Status::aborted("the maker is full"));
    let Scripted { pulsar, script, .. } = &serve(Script::of([aborted(), Ok(started())]));
    let said = remarks(pulsar, "swap buy --btc 0.01 --yes");
    let (first, second) = said.split_once("Nothing was started: the maker is full").unwrap();
    assert!(!first.contains("you pay first"), "{said}");
    assert!(second.contains("you pay first") && second.contains("about 3 days"), "{said}");
    assert_eq!(*script.taken.lock(), ["1", "2"]);

    let Scripted { pulsar, script, .. } = &serve(Script::of([(); 5].map(|()| aborted())));
    assert_refused(pulsar, "swap buy --btc 0.01 --yes", "the maker is full");
    assert_eq!(script.taken.lock().len(), 4);

    // After any other failure, the swap may have started.
    let Scripted { pulsar, script, .. } = &serve(Script::of([Err(Status::internal("no disk"))]));
    assert_refused(pulsar, "swap buy --btc 0.01 --yes", "no disk");
    assert_eq!(script.taken.lock().len(), 1);
}

#[test]
fn a_released_bridge_does_all_that_it_could_and_is_given_nothing_that_it_would_ignore() {
    let Scripted { pulsar, script, .. } =
        &serve(Script { is_released: true, ..Script::of([Ok(started())]) });
    assert_eq!(pulsar.json("swap buy --btc 0.01 --yes"), json!({"id": started().id}));
    assert_eq!(pulsar.json("maker set --price 7")["price"], "7");
    let status = pulsar.json("maker status");
    assert_eq!((&status["open_swaps"], &status["books"]), (&json!(2), &json!(null)));

    for flag in ["--external", "--pay-first", "--refund-to bcrt1qmine"] {
        assert_refused(pulsar, &format!("swap buy --btc 0.01 {flag} --yes"), "older version");
    }
    assert_refused(pulsar, "maker set --price 7 --max-daily-loss 0.001", "older version");
    assert_eq!(script.orders.lock().len(), 1);
}

#[test]
fn offers_need_no_arguments_and_succeed_though_no_maker_has_one() {
    let Scripted { pulsar, script, .. } = &serve(Script::default());
    assert_eq!(pulsar.json("swap offers")[0]["maker"], "key@a.test:1");
    let text = printed(pulsar, "swap offers sell --coins 5");
    assert!(text.ends_with("key@a.test:1: closed\u{fffd}[2J\n"), "{text}");

    let requests = script.orders.lock().clone().into_iter().map(|order| order.request.unwrap());
    let asked = Vec::from_iter(requests.map(|request| (request.role(), request.amount.is_some())));
    assert_eq!(asked, [(SwapRole::Buyer, false), (SwapRole::Seller, true)]);
}

#[test]
fn a_buyers_flags_are_wrong_usage_in_a_sale() {
    let dir = tempfile::tempdir().unwrap();
    let pulsar = Pulsar::at(dir.path());
    let assert_wrong = |command: &str, cause: &str| {
        let output = pulsar.command(command).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && error.contains(cause), "{command}: {error}");
    };
    for (flag, value) in [("--external", ""), ("--pay-first", ""), ("--refund-to", "bcrt1qmine")] {
        for command in ["sell", "quote sell", "offers sell"] {
            let cause = format!("{flag} is only for a buy");
            assert_wrong(&format!("swap {command} --coins 1 {flag} {value}"), &cause);
        }
        assert!(printed(&pulsar, "swap buy --help").contains(flag));
        assert!(!printed(&pulsar, "swap sell --help").contains(flag));
    }
    assert_wrong("swap buy --btc 1 --external --pay-first", "cannot be used with");
    assert_wrong("swap offers --btc 1 --coins 1", "cannot be used with");
    assert_wrong("swap buy --external", "--btc");
}
