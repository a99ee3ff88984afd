//! The page of offers, with good makers and with one that is slow and rude.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use pulsar_consensus::SecretKey;
use pulsar_proto::v1;
use pulsar_proto::v1::maker_server::{Maker, MakerServer};
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};

use super::assert_in_order;
use super::http::Site;
use crate::harness::{Network, Service, text, wait_for, wait_until};

const REFUSAL: &str = "<marquee>go away";
const ESCAPED_REFUSAL: &str = "&lt;marquee&gt;go away";

/// A maker that keeps every taker waiting until `wake` is cancelled, and then declines.
#[derive(Clone, Default)]
struct Rude {
    questions: Arc<AtomicUsize>,
    wake: CancellationToken,
}

type Answer<T> = Result<Response<T>, Status>;

impl Rude {
    /// Returns its `KEY@HOST:PORT`.
    fn serve(&self, runtime: &Runtime) -> String {
        let _inside = runtime.enter();
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let key = SecretKey::from_seed(&[7; 32]).public_key();
        let address = format!("{key}@{}", incoming.local_addr().unwrap());
        runtime
            .spawn(Server::builder().serve_with_incoming(MakerServer::new(self.clone()), incoming));
        address
    }

    fn questions(&self) -> usize {
        self.questions.load(Ordering::SeqCst)
    }

    async fn decline<T>(&self) -> Answer<T> {
        self.questions.fetch_add(1, Ordering::SeqCst);
        self.wake.cancelled().await;
        Err(Status::failed_precondition(REFUSAL))
    }
}

#[tonic::async_trait]
impl Maker for Rude {
    async fn get_quote(&self, _: Request<v1::GetQuoteRequest>) -> Answer<v1::SignedQuote> {
        self.decline().await
    }

    async fn open_swap(&self, _: Request<v1::OpenSwapRequest>) -> Answer<v1::OpenSwapResponse> {
        self.decline().await
    }

    async fn get_offer(&self, _: Request<v1::GetOfferRequest>) -> Answer<v1::SignedOffer> {
        self.decline().await
    }

    async fn take_offer(&self, _: Request<v1::TakeOfferRequest>) -> Answer<v1::TakeOfferResponse> {
        self.decline().await
    }

    async fn exchange_notices(&self, _: Request<v1::SwapNotices>) -> Answer<v1::SwapNotices> {
        self.decline().await
    }
}

#[test]
fn a_silent_maker_holds_up_no_page_and_is_asked_once_for_each_side() {
    let (net, runtime, rude) = (Network::start(), Runtime::new().unwrap(), Rude::default());
    let taker = net.node(1);
    taker.configure("bridge.maker", rude.serve(&runtime));
    net.restart(Service::Bridge(1));
    let (site, _dashboard) = Site::serve(&taker);
    for path in ["/", "/swaps", "/metrics"] {
        site.expect(path, 200, &[]);
    }
    assert_eq!(rude.questions(), 0);

    // The maker is still silent when these pages have come.
    let waiting = ["Asking the makers", "http-equiv=\"refresh\""];
    site.await_parts("/offers", &waiting);
    wait_until("both questions", || rude.questions() >= 2);
    for _ in 0..5 {
        site.expect("/offers", 200, &waiting);
    }
    assert_eq!(rude.questions(), 2);

    rude.wake.cancel();
    let page = site.await_parts("/offers", &[ESCAPED_REFUSAL]);
    assert!(!page.contains(REFUSAL) && !page.contains(waiting[1]), "{page}");

    net.kill(Service::Bridge(1));
    site.expect("/offers", 503, &["pulsar bridge run"]);
}

#[test]
fn offers_are_ranked_for_each_side_with_the_makers_fee_apart() {
    let net = Network::with("--manual --nodes 3");
    let (runtime, rude) = (Runtime::new().unwrap(), Rude::default());
    rude.wake.cancel();
    let (taker, rival) = (net.node(1), net.node(2));
    let [port] = pulsar_regtest::claim_ports(rival.dir()).unwrap();
    rival.configure("bridge.maker_listen", format!("127.0.0.1:{port}"));
    net.restart(Service::Bridge(2));
    rival.json("maker set --price 90000 --spread 1");
    let [dear, cheap] =
        [0, 2].map(|index| text(&net.node(index).json("maker status")["address"]).to_owned());
    let failing = rude.serve(&runtime);
    taker.configure("bridge.makers", vec![failing.clone(), cheap.clone()]);
    net.restart(Service::Bridge(1));

    let (site, _dashboard) = Site::serve(&taker);
    let page = wait_for("both makers' offers", || {
        Some(site.get("/offers").body).filter(|page| page.matches("<small>fee ").count() == 4)
    });
    let buying = ["To buy", &cheap, "90,900.", &dear, "101,000.", &failing, ESCAPED_REFUSAL];
    let selling = ["To sell", &dear, "99,000.", &cheap, "89,100.", &failing, ESCAPED_REFUSAL];
    assert_in_order(&page, &[buying, selling].concat());

    Site::of(&net).await_parts("/offers", &["No maker is set"]);
}
