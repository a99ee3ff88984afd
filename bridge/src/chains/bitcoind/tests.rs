//! The guard against a stale tip. Regtest has none, so Core is scripted here as a signet node.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::thread;

use bitcoin::Network::Signet;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::*;

/// The height of a tip, and the time in its header if Core will tell.
type Tip = Arc<Mutex<(u32, Option<u64>)>>;

fn serve(tip: Tip) -> Client {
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
            let body = match (call["method"].as_str().unwrap(), *tip.lock()) {
                ("getblockchaininfo", (height, _)) => json!({"id": call["id"], "result": {
                    "chain": "signet", "blocks": height, "headers": height,
                    "bestblockhash": format!("{height:064x}"), "initialblockdownload": false,
                }}),
                ("getblockheader", (_, Some(time))) => {
                    json!({"id": call["id"], "result": {"time": time}})
                }
                _ => json!({"id": call["id"], "error": {"code": -1, "message": "not scripted"}}),
            };
            let body = body.to_string();
            let reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            stream.get_mut().write_all(reply.as_bytes()).unwrap();
        }
    });
    Client::new(&config, Signet).unwrap()
}

#[test]
fn an_old_or_undated_tip_stops_new_commitments_but_is_still_read_for_refunds() {
    const MINED: u64 = 1_800_000_000;
    let tip = Arc::new(Mutex::new((7, Some(MINED))));
    let limits = FeeLimits { floor: FeeRate::ZERO, cap: FeeRate::MAX };
    let bitcoind = Bitcoind::new(serve(tip.clone()), Signet, limits);
    let obstacle_at = |now| {
        let view = bitcoind.read_view(now).unwrap();
        assert_eq!(view.tip().height, tip.lock().0);
        bitcoind.view.publish(Instant::now(), Ok(view.clone()));
        view.obstacle.map(|obstacle| obstacle.cause)
    };

    let late = MINED + STALE_SECONDS + 1;
    assert_eq!(obstacle_at(late - 1), None);
    assert!(obstacle_at(late).unwrap().contains("no block for 90 minutes"));
    *tip.lock() = (8, None);
    assert!(obstacle_at(late).unwrap().contains("not scripted"));
    *tip.lock() = (8, Some(late));
    assert_eq!(obstacle_at(late), None);
}
