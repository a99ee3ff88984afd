//! A stand-in for Bitcoin Core on loopback, for unit tests.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::thread;

use pulsar_mainchain::Client;
use serde_json::{Value, json};

/// A signet node that gives the `result` of each method and its parameters, or else the error
/// that Core gives for a height beyond its tip.
pub fn serve(result: impl Fn(&str, &Value) -> Option<Value> + Send + 'static) -> Client {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = pulsar_mainchain::Config {
        rpc_url: Some(format!("http://{}", listener.local_addr().unwrap())),
        rpc_user: Some("user".into()),
        rpc_password: Some("secret".into()),
        ..Default::default()
    };
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten().map(BufReader::new) {
            stream.by_ref().lines().map_while(Result::ok).find(String::is_empty);
            let mut calls = serde_json::Deserializer::from_reader(&mut stream).into_iter::<Value>();
            let call = calls.next().unwrap().unwrap();
            let body = match result(call["method"].as_str().unwrap(), &call["params"]) {
                Some(result) => json!({"id": call["id"], "result": result}),
                None => json!({"id": call["id"], "error": {"code": -8, "message": "not scripted"}}),
            };
            let body = body.to_string();
            let reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            stream.get_mut().write_all(reply.as_bytes()).unwrap();
        }
    });
    Client::new(&config, bitcoin::Network::Signet).unwrap()
}
