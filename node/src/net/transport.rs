//! One libp2p connection: Noise and Yamux over TCP, with a single stream of framed messages.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::future::{poll_fn, poll_immediate};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::{PeerId, noise, tcp};
use multistream_select::{Negotiated, Version, dialer_select_proto, listener_select_proto};
use pulsar_consensus::{BlockId, encode};
use tokio::net::TcpStream;

use super::address::Address;
use super::wire::{Hello, MAX_HELLO};

const NOISE: &str = "/noise";
const YAMUX: &str = "/yamux/1.0.0";
const PULSAR: &str = "/pulsar/1";
/// The bytes that a peer may send ahead of our reading. libp2p's wrapper of Yamux lets this grow to
/// a gigabyte, so Yamux is used directly.
const MAX_UNREAD: usize = 4 << 20;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);

/// Why a dial or a handshake failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the Noise handshake failed: {0}")]
    Noise(#[from] noise::Error),
    #[error("it does not speak {0}")]
    Protocol(&'static str),
    #[error("the handshake took over {} seconds", HANDSHAKE_TIMEOUT.as_secs())]
    Timeout,
    #[error("its identity is {0}, which is not the one in its address")]
    WrongIdentity(PeerId),
    #[error(
        "it is on another network: its genesis is {theirs}, ours is {ours}; compare network.toml"
    )]
    OtherNetwork { theirs: BlockId, ours: BlockId },
}

/// The identity and the `Hello` with which this node opens every connection.
pub(super) struct Credentials {
    pub noise: noise::Config,
    pub hello: Hello,
}

pub(super) type Stream = Negotiated<yamux::Stream>;
pub(super) type Muxer = yamux::Connection<Negotiated<noise::Output<Negotiated<TcpIo>>>>;
type TcpIo = tcp::tokio::TcpStream;

/// A connection that has completed the handshake.
pub(super) struct UpgradedConnection {
    pub id: PeerId,
    pub socket: SocketAddr,
    pub hello: Hello,
    /// The multiplexer. It moves the stream's bytes only while [`pump`] runs.
    pub muxer: Box<Muxer>,
    pub stream: Stream,
}

impl Credentials {
    pub(super) async fn dial(&self, address: &Address) -> Result<UpgradedConnection, Failure> {
        let connect = async {
            self.upgrade(TcpStream::connect((address.host.as_str(), address.port)).await?, true)
                .await
        };
        let connection =
            tokio::time::timeout(HANDSHAKE_TIMEOUT, connect).await.or(Err(Failure::Timeout))??;
        if address.id.is_some_and(|id| id != connection.id) {
            return Err(Failure::WrongIdentity(connection.id));
        }
        Ok(connection)
    }

    pub(super) async fn accept(&self, tcp: TcpStream) -> Result<UpgradedConnection, Failure> {
        tokio::time::timeout(HANDSHAKE_TIMEOUT, self.upgrade(tcp, false))
            .await
            .or(Err(Failure::Timeout))?
    }

    async fn upgrade(&self, tcp: TcpStream, dialled: bool) -> Result<UpgradedConnection, Failure> {
        tcp.set_nodelay(true)?;
        let socket = tcp.peer_addr()?;
        let socket = SocketAddr::new(socket.ip().to_canonical(), socket.port());
        let plain = negotiate(tcp::tokio::TcpStream(tcp), NOISE, dialled).await?;
        let (id, secure) = if dialled {
            self.noise.clone().upgrade_outbound(plain, NOISE).await?
        } else {
            self.noise.clone().upgrade_inbound(plain, NOISE).await?
        };

        let secure = negotiate(secure, YAMUX, dialled).await?;
        let mut config = yamux::Config::default();
        config.set_max_num_streams(1).set_max_connection_receive_window(Some(MAX_UNREAD));
        let mode = if dialled { yamux::Mode::Client } else { yamux::Mode::Server };
        let mut muxer = Box::new(Muxer::new(secure, config, mode));
        let stream = if dialled {
            poll_fn(|cx| muxer.poll_new_outbound(cx)).await.ok()
        } else {
            poll_fn(|cx| muxer.poll_next_inbound(cx)).await.and_then(Result::ok)
        };
        let stream = stream.ok_or(Failure::Protocol(YAMUX))?;

        let (stream, hello) = pump(&mut muxer, self.exchange_hellos(stream, dialled)).await?;
        // Flush our own `Hello`, which may still be queued. The peer needs it to report a different
        // genesis, even if we now disconnect.
        poll_immediate(poll_fn(|cx| muxer.poll_next_inbound(cx))).await;
        if hello.genesis != self.hello.genesis {
            return Err(Failure::OtherNetwork { theirs: hello.genesis, ours: self.hello.genesis });
        }
        Ok(UpgradedConnection { id, socket, hello, muxer, stream })
    }

    async fn exchange_hellos(
        &self,
        stream: yamux::Stream,
        dialled: bool,
    ) -> Result<(Stream, Hello), Failure> {
        let mut stream = negotiate(stream, PULSAR, dialled).await?;
        write_frame(&mut stream, &encode(&self.hello)).await?;
        let hello =
            read_frame(&mut stream, MAX_HELLO).await?.and_then(|bytes| Hello::decode(&bytes));
        Ok((stream, hello.ok_or(Failure::Protocol(PULSAR))?))
    }
}

/// Drives the multiplexer while `work` uses its stream. If the connection breaks, `work` can still
/// read what had arrived, and then its stream fails.
pub(super) async fn pump<T>(muxer: &mut Muxer, work: impl Future<Output = T>) -> T {
    let traffic = async {
        while poll_fn(|cx| muxer.poll_next_inbound(cx)).await.is_some() {}
        std::future::pending().await
    };
    tokio::select! {
        result = work => result,
        never = traffic => never,
    }
}

async fn negotiate<Io: AsyncRead + AsyncWrite + Unpin>(
    io: Io,
    protocol: &'static str,
    dialled: bool,
) -> Result<Negotiated<Io>, Failure> {
    let selected = if dialled {
        dialer_select_proto(io, [protocol], Version::V1).await
    } else {
        listener_select_proto(io, [protocol]).await
    };
    selected.map(|(_, io)| io).or(Err(Failure::Protocol(protocol)))
}

/// Reads one frame, or returns `None` if it is longer than `limit`. Memory is allocated only as the
/// bytes arrive.
pub(super) async fn read_frame(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> io::Result<Option<Vec<u8>>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_le_bytes(length) as usize;
    if length > limit {
        return Ok(None);
    }
    let mut frame = Vec::new();
    let read = stream.take(length as u64).read_to_end(&mut frame).await?;
    if read == length { Ok(Some(frame)) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

pub(super) async fn write_frame(
    stream: &mut (impl AsyncWrite + Unpin),
    frame: &[u8],
) -> io::Result<()> {
    stream.write_all(&(frame.len() as u32).to_le_bytes()).await?;
    stream.write_all(frame).await?;
    stream.flush().await
}
