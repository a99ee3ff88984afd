//! JSON-RPC 1.0 and 2.0 over HTTP, singly or in batches, authenticated by a cookie.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::rpc::Server;
use crate::rpc::error::{Code, RpcError};

const MAX_BODY: usize = 32 << 20;
/// The pause after a failed accept. One that ran out of file descriptors would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default, Deserialize)]
struct Call {
    jsonrpc: Option<String>,
    #[serde(default)]
    id: Value,
    method: String,
    params: Option<Vec<Value>>,
}

pub async fn serve(
    listener: TcpListener,
    cookie: &str,
    server: Arc<Server>,
    shutdown: CancellationToken,
) {
    let credentials: Arc<str> = format!("Basic {}", BASE64_STANDARD.encode(cookie)).into();
    while let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await {
        let Ok((stream, _)) = accepted else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (credentials, server) = (credentials.clone(), server.clone());
        let service = service_fn(move |request| {
            let (credentials, server) = (credentials.clone(), server.clone());
            async move { Ok::<_, Infallible>(respond(request, &credentials, server).await) }
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn respond(
    request: Request<Incoming>,
    credentials: &str,
    server: Arc<Server>,
) -> Response<String> {
    let offered = request.headers().get(AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
    let authorised = bool::from(offered.ct_eq(credentials.as_bytes()));
    // The body is read even without valid credentials. Closing a socket with unread data resets
    // the connection, and the client would never see the 401.
    let Ok(body) = Limited::new(request.into_body(), MAX_BODY).collect().await else {
        return response(StatusCode::PAYLOAD_TOO_LARGE, String::new());
    };
    if !authorised {
        return response(StatusCode::UNAUTHORIZED, String::new());
    }
    let answer = tokio::task::spawn_blocking(move || {
        let (status, body) = match serde_json::from_slice(&body.to_bytes()) {
            Ok(Value::Array(batch)) => {
                (StatusCode::OK, batch.into_iter().map(|call| execute(call, &server).1).collect())
            }
            Ok(call) => execute(call, &server),
            Err(error) => reply(&Call::default(), Err(Code::Parse.error(error))),
        };
        response(status, body.to_string())
    });
    answer.await.unwrap_or_else(|_| response(StatusCode::INTERNAL_SERVER_ERROR, String::new()))
}

fn execute(call: Value, server: &Server) -> (StatusCode, Value) {
    match Call::deserialize(call) {
        Ok(call) => {
            reply(&call, server.call(&call.method, call.params.as_deref().unwrap_or_default()))
        }
        Err(error) => reply(&Call::default(), Err(Code::InvalidRequest.error(error))),
    }
}

/// Version 1.0 repeats an error in the HTTP status; version 2.0 does not.
fn reply(call: &Call, outcome: Result<Value, RpcError>) -> (StatusCode, Value) {
    let (status, key, value) = match outcome {
        Ok(result) => (StatusCode::OK, "result", result),
        Err(RpcError { code, message }) => {
            let status = match code {
                Code::InvalidRequest => StatusCode::BAD_REQUEST,
                Code::NoSuchMethod => StatusCode::NOT_FOUND,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            };
            (status, "error", json!({"code": code as i32, "message": message}))
        }
    };
    let (status, mut body) = match call.jsonrpc.as_deref() {
        Some("2.0") => (StatusCode::OK, json!({"jsonrpc": "2.0", "id": call.id})),
        _ => (status, json!({"result": null, "error": null, "id": call.id})),
    };
    body[key] = value;
    (status, body)
}

fn response(status: StatusCode, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
