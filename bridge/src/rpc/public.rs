//! The maker's service, which anyone may call.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pulsar_proto::v1::maker_server::{self, MakerServer};
use pulsar_proto::v1::{GetQuoteRequest, OpenSwapRequest, OpenSwapResponse, SignedQuote};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::transport::{self, Server};
use tonic::{Request, Response, Status};

use super::connections::limited;
use super::throttle::Throttle;
use crate::maker::Maker;
use crate::upgrades::KnownRules;

const MAX_REQUEST_BYTES: usize = 2_048;

/// A connection serves one quote or one opening, so none needs to last.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(60);

/// Requests that are served at once. The owner's own swaps queue for coin selection behind no more
/// than these.
const MAX_WAITING: usize = 32;

pub async fn serve_takers(
    maker: Arc<Maker>,
    listener: TcpListener,
) -> Result<(), transport::Error> {
    let throttle = Mutex::new(Throttle::new(Instant::now()));
    let service = Service { maker, throttle, waiting: Semaphore::new(MAX_WAITING) };
    Server::builder()
        .max_concurrent_streams(4)
        .add_service(MakerServer::new(service).max_decoding_message_size(MAX_REQUEST_BYTES))
        .serve_with_incoming(limited(listener, MAX_CONNECTION_AGE))
        .await
}

struct Service {
    maker: Arc<Maker>,
    throttle: Mutex<Throttle>,
    waiting: Semaphore,
}

impl Service {
    fn admit<T>(&self, request: &Request<T>) -> Result<SemaphorePermit<'_>, Status> {
        let from = request.remote_addr().map_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED), |at| at.ip());
        let allowed = self.throttle.lock().allows(from, Instant::now());
        let permit = self.waiting.try_acquire().ok().filter(|_| allowed);
        permit.ok_or_else(|| Status::resource_exhausted("too many requests; try again in a minute"))
    }
}

#[tonic::async_trait]
impl maker_server::Maker for Service {
    async fn get_quote(
        &self,
        request: Request<GetQuoteRequest>,
    ) -> Result<Response<SignedQuote>, Status> {
        let _permit = self.admit(&request)?;
        let taker = KnownRules::read(request.metadata());
        let (quote, known) = self.maker.quote(request.into_inner(), taker.as_ref()).await?;
        let mut answer = Response::new(quote);
        known.write(answer.metadata_mut());
        Ok(answer)
    }

    async fn open_swap(
        &self,
        request: Request<OpenSwapRequest>,
    ) -> Result<Response<OpenSwapResponse>, Status> {
        let _permit = self.admit(&request)?;
        let taker = KnownRules::read(request.metadata());
        Ok(self.maker.open_swap(request.into_inner(), taker.as_ref()).await?.into())
    }
}
