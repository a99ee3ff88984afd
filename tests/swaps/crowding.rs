//! A maker whose public service is crowded by strangers.

use std::io::{ErrorKind, Read};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::thread;

use pulsar_proto::v1::maker_client::MakerClient;
use pulsar_proto::v1::{GetQuoteRequest, SwapNotices};
use tokio::net::TcpSocket;
use tokio::runtime::Runtime;
use tonic::Code;
use tonic::transport::Endpoint;

use super::cheating::Seller;
use super::*;

const MAX_CONNECTIONS: usize = 256;

/// Three loopback addresses, none of which is the taker's.
struct Crowd {
    runtime: Runtime,
    maker: SocketAddr,
    held: Vec<TcpStream>,
}

impl Crowd {
    const ADDRESSES: [[u8; 4]; 3] = [[127, 0, 0, 2], [127, 0, 0, 3], [127, 0, 0, 4]];

    fn new(net: &Network) -> Self {
        let status = net.node(MAKER).json("maker status");
        let maker = text(&status["address"]).split_once('@').unwrap().1.parse().unwrap();
        Self { runtime: Runtime::new().unwrap(), maker, held: Vec::new() }
    }

    /// Asks for quotes from each address until the maker says that they are too many.
    fn spend_allowances(&self) {
        let maker = Endpoint::from_shared(format!("http://{}", self.maker)).unwrap();
        self.runtime.block_on(async {
            for address in Self::ADDRESSES {
                let channel = maker.clone().local_address(Some(address.into())).connect().await;
                let (mut maker, mut asked) = (MakerClient::new(channel.unwrap()), 0);
                let empty = GetQuoteRequest::default;
                while maker.get_quote(empty()).await.unwrap_err().code() != Code::ResourceExhausted
                {
                    asked += 1;
                    assert!(asked < 1_000, "{address:?} is held to no rate");
                }
                // Notices have an allowance of their own.
                maker.exchange_notices(SwapNotices::default()).await.unwrap();
            }
        });
    }

    /// Opens more connections than the maker keeps, and waits until it has closed the excess.
    fn hold_every_connection(&mut self) {
        for address in Self::ADDRESSES.repeat(100) {
            let connected = self.runtime.block_on(async {
                let socket = TcpSocket::new_v4()?;
                socket.bind((IpAddr::from(address), 0).into())?;
                socket.connect(self.maker).await?.into_std()
            });
            self.held.push(connected.unwrap());
        }
        wait_until("the maker to close the excess", || {
            self.held.retain(is_open);
            self.held.len() <= MAX_CONNECTIONS
        });
    }
}

fn is_open(mut stream: &TcpStream) -> bool {
    stream.read_to_end(&mut Vec::new()).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

#[test]
fn a_taker_trades_while_three_addresses_hold_every_connection() {
    let net = Network::start();
    let (mut crowd, seller) = (Crowd::new(&net), Seller::new(&net));
    crowd.spend_allowances();

    crowd.hold_every_connection();
    seller.quote().unwrap();

    crowd.hold_every_connection();
    let id = start(&net.node(TAKER), "buy --btc 0.01");
    crowd.hold_every_connection();
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
}

#[test]
fn two_hundred_quotes_at_once_from_localhost_are_all_given() {
    let net = Network::start();
    let seller = Seller::new(&net);
    thread::scope(|scope| {
        for quote in [(); 200].map(|()| scope.spawn(|| seller.quote())) {
            quote.join().unwrap().unwrap();
        }
    });
}
