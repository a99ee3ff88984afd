//! The HTTP server: its connection limits, its check of the `Host` header, and its security headers.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::routes::{self, PLAIN_TEXT, reply};
use crate::services::Services;

/// Further connections are not accepted until one of these has closed.
const MAX_CONNECTIONS: usize = 64;
/// A connection serves one request, and is closed after this long in any case.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(60);

const POLICY: [(HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
         base-uri 'none'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::ALLOW, "GET, HEAD"),
];

/// Serves connections until the future is dropped.
pub async fn serve(listener: TcpListener, on_loopback: bool, services: Services) {
    let (services, permits) = (Arc::new(services), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    let mut incoming = pulsar_proto::accept(listener);
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await
        && let Some(stream) = incoming.next().await
    {
        let services = Arc::clone(&services);
        tokio::spawn(async move {
            timeout(CONNECTION_TIMEOUT, serve_connection(stream, on_loopback, &services))
                .await
                .ok();
            drop(permit);
        });
    }
}

async fn serve_connection(stream: TcpStream, on_loopback: bool, services: &Services) {
    let service = service_fn(|request: Request<_>| {
        let (request, _body) = request.into_parts();
        async move { Ok::<_, Infallible>(respond(&request, on_loopback, services).await) }
    });
    let connection =
        http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
    if let Err(error) = connection.await {
        tracing::debug!("a connection broke: {error}");
    }
}

async fn respond(request: &Parts, on_loopback: bool, services: &Services) -> Response<String> {
    let mut response = if on_loopback && !request.headers.get(header::HOST).is_some_and(is_local) {
        let advice = "This dashboard answers only as localhost, or as a loopback address.\n";
        reply(StatusCode::MISDIRECTED_REQUEST, PLAIN_TEXT, advice)
    } else if ![Method::GET, Method::HEAD].contains(&request.method) {
        reply(StatusCode::METHOD_NOT_ALLOWED, PLAIN_TEXT, "This dashboard is read-only.\n")
    } else {
        routes::answer(services, &request.uri).await
    };
    response
        .headers_mut()
        .extend(POLICY.map(|(name, text)| (name, HeaderValue::from_static(text))));
    response
}

/// Guards against DNS rebinding: a web site can point its own name at 127.0.0.1 and then read what
/// is served there, so `localhost` is the only name accepted. Any port is, so that tunnels work.
fn is_local(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_names_are_local() {
        for host in ["localhost", "LocalHost:80", "127.0.0.1:9644", "127.1.2.3", "[::1]:9644"] {
            assert!(is_local(&HeaderValue::from_static(host)), "{host}");
        }
        for host in
            ["", "a.test", "localhost.a.test", "127.0.0.1.a.test:9644", "localhost@a.test", "[::]"]
        {
            assert!(!is_local(&HeaderValue::from_static(host)), "{host}");
        }
    }
}
