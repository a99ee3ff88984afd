//! The maker's service, which anyone may call.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use parking_lot::Mutex;
use pulsar_proto::v1::maker_server::{Maker, MakerServer};
use pulsar_proto::v1::{GetQuoteRequest, OpenSwapRequest, OpenSwapResponse, SignedQuote};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::transport::{self, Server};
use tonic::{Request, Response, Status};

use super::guest::guests;
use super::throttle::Throttle;
use crate::engine::Shared;

const MAX_REQUEST_BYTES: usize = 2_048;

/// Requests that may wait for the engine. Its own passes queue behind no more than these.
const MAX_WAITING: usize = 32;

pub async fn serve_takers(engine: Shared, listener: TcpListener) -> Result<(), transport::Error> {
    let throttle = Mutex::new(Throttle::new(Instant::now()));
    let service = Service { engine, throttle, waiting: Semaphore::new(MAX_WAITING) };
    Server::builder()
        .max_concurrent_streams(4)
        .add_service(MakerServer::new(service).max_decoding_message_size(MAX_REQUEST_BYTES))
        .serve_with_incoming(guests(listener))
        .await
}

struct Service {
    engine: Shared,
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
impl Maker for Service {
    async fn get_quote(
        &self,
        request: Request<GetQuoteRequest>,
    ) -> Result<Response<SignedQuote>, Status> {
        let _permit = self.admit(&request)?;
        Ok(self.engine.lock().await.give_quote(request.into_inner()).await?.into())
    }

    async fn open_swap(
        &self,
        request: Request<OpenSwapRequest>,
    ) -> Result<Response<OpenSwapResponse>, Status> {
        let _permit = self.admit(&request)?;
        Ok(self.engine.lock().await.open_swap(request.into_inner()).await?.into())
    }
}
