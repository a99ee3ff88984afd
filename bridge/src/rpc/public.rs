//! The maker's service, which anyone may call.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prost::Message;
use pulsar_proto::v1::maker_server::{self, MakerServer};
use pulsar_proto::v1::{self as wire};
use tokio::net::TcpListener;
use tonic::transport::{self, Server};
use tonic::{Request, Response, Status};

use super::connections::limited;
use super::origin::Origin;
use super::queue::{Limits, Queue, Turn};
use super::throttle::Throttle;
use crate::maker::Maker;
use crate::upgrades::KnownRules;

/// For a quote or an opening.
const MAX_TRADE_BYTES: usize = 2_048;

/// Holds 64 notices with 224 releases among them. Every stream of every connection can make us
/// buffer this much, which comes to 64 MiB.
const MAX_NOTICES_BYTES: usize = 64 * 1_024;

/// A connection serves one call, so none needs to last.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(60);

/// The owner's own swaps queue for coin selection behind no more requests than are served at once.
/// Those that wait leave some connections free, and are answered before their own is too old.
const TRADES: Limits =
    Limits { max_served: 32, max_waiting: 192, max_wait: Duration::from_secs(40) };

/// Notices wait for no chain, so serving more at once would only take threads from the swaps.
const NOTICES: Limits = Limits { max_served: 2, ..TRADES };

pub async fn serve_takers(
    maker: Arc<Maker>,
    listener: TcpListener,
) -> Result<(), transport::Error> {
    let service = Service {
        maker,
        trades: Gate::new(TRADES, MAX_TRADE_BYTES),
        notices: Gate::new(NOTICES, MAX_NOTICES_BYTES),
    };
    Server::builder()
        .max_concurrent_streams(4)
        .add_service(MakerServer::new(service).max_decoding_message_size(MAX_NOTICES_BYTES))
        .serve_with_incoming(limited(listener, MAX_CONNECTION_AGE))
        .await
}

/// The limits on one kind of request.
struct Gate {
    max_bytes: usize,
    throttle: Mutex<Throttle>,
    queue: Queue,
}

impl Gate {
    fn new(limits: Limits, max_bytes: usize) -> Self {
        let throttle = Mutex::new(Throttle::new(Instant::now()));
        Self { max_bytes, throttle, queue: Queue::new(limits) }
    }

    async fn admit(&self, request: &Request<impl Message>) -> Result<Turn<'_>, Status> {
        if request.get_ref().encoded_len() > self.max_bytes {
            let limit = self.max_bytes;
            return Err(Status::out_of_range(format!("the request is larger than {limit} bytes")));
        }
        let from = request.remote_addr().map_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED), |at| at.ip());
        let from = Origin::new(from);
        let refusal = || Status::resource_exhausted("too many requests; try again in a minute");
        if !self.throttle.lock().allows(from, Instant::now()) {
            return Err(refusal());
        }
        self.queue.turn(from).await.ok_or_else(refusal)
    }
}

struct Service {
    maker: Arc<Maker>,
    trades: Gate,
    /// Apart from trades, so that a crowd which asks for quotes delays no refund.
    notices: Gate,
}

/// An answer with the rules that we know, by which the taker judges us.
fn with_rules<T>((answer, known): (T, KnownRules)) -> Response<T> {
    let mut answer = Response::new(answer);
    known.write(answer.metadata_mut());
    answer
}

#[tonic::async_trait]
impl maker_server::Maker for Service {
    async fn get_quote(
        &self,
        request: Request<wire::GetQuoteRequest>,
    ) -> Result<Response<wire::SignedQuote>, Status> {
        let _turn = self.trades.admit(&request).await?;
        let taker = KnownRules::read(request.metadata());
        Ok(with_rules(self.maker.quote(request.into_inner(), taker.as_ref()).await?))
    }

    async fn open_swap(
        &self,
        request: Request<wire::OpenSwapRequest>,
    ) -> Result<Response<wire::OpenSwapResponse>, Status> {
        let _turn = self.trades.admit(&request).await?;
        let taker = KnownRules::read(request.metadata());
        Ok(self.maker.open_swap(request.into_inner(), taker.as_ref()).await?.into())
    }

    async fn get_offer(
        &self,
        request: Request<wire::GetOfferRequest>,
    ) -> Result<Response<wire::SignedOffer>, Status> {
        let _turn = self.trades.admit(&request).await?;
        let taker = KnownRules::read(request.metadata());
        Ok(with_rules(self.maker.offer(request.into_inner(), taker.as_ref()).await?))
    }

    async fn take_offer(
        &self,
        request: Request<wire::TakeOfferRequest>,
    ) -> Result<Response<wire::TakeOfferResponse>, Status> {
        let _turn = self.trades.admit(&request).await?;
        let taker = KnownRules::read(request.metadata());
        Ok(self.maker.take(request.into_inner(), taker.as_ref()).await?.into())
    }

    async fn exchange_notices(
        &self,
        request: Request<wire::SwapNotices>,
    ) -> Result<Response<wire::SwapNotices>, Status> {
        let _turn = self.notices.admit(&request).await?;
        Ok(self.maker.exchange_notices(request.into_inner())?.into())
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tonic::Code;

    use super::*;

    #[tokio::test]
    async fn the_largest_batch_of_notices_is_admitted_but_no_trade_of_its_size() {
        let release = wire::LockRelease {
            txid: "0".repeat(64),
            index: u32::MAX,
            amount: u64::MAX,
            signature: "0".repeat(128),
        };
        let notice = |index: usize| wire::SwapNotice {
            id: "0".repeat(64),
            call_off_signature: "0".repeat(128),
            releases: vec![release.clone(); 3 + index % 2],
        };
        let request = Request::new(wire::SwapNotices { notices: (0..64).map(notice).collect() });
        assert!(Gate::new(NOTICES, MAX_NOTICES_BYTES).admit(&request).await.is_ok());
        let refusal = Gate::new(TRADES, MAX_TRADE_BYTES).admit(&request).await.err().unwrap();
        assert_eq!(refusal.code(), Code::OutOfRange);
    }

    #[tokio::test]
    async fn of_a_burst_from_localhost_32_are_served_at_once_and_none_is_refused() {
        let gate = Gate::new(TRADES, MAX_TRADE_BYTES);
        let mut request = Request::new(wire::GetQuoteRequest::default());
        request.extensions_mut().insert(transport::server::TcpConnectInfo {
            local_addr: None,
            remote_addr: Some((Ipv4Addr::LOCALHOST, 1).into()),
        });
        // The runtime's budget would hold back some of the requests that are ready.
        let admit = || Box::pin(tokio::task::unconstrained(gate.admit(&request)));
        for _ in 0..3 {
            let (mut burst, mut rounds) = (Vec::from_iter((0..200).map(|_| admit())), Vec::new());
            while !burst.is_empty() && rounds.len() < 10 {
                let mut turns = Vec::new();
                burst.retain_mut(|request| {
                    request.now_or_never().map(|turn| turns.push(turn.unwrap())).is_none()
                });
                rounds.push(turns.len());
            }
            assert_eq!(rounds, [32, 32, 32, 32, 32, 32, 8]);
        }
    }
}
