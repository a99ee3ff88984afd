//! The task that carries one peer's messages, with bounded memory in both directions.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite};
use pulsar_consensus::{Network, SignatureCache, encode};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::protocol::PeerKey;
use super::transport::{Muxer, Stream, pump, read_frame, write_frame};
use super::wire::{MAX_MESSAGE, Malformed, Message, Received};
use crate::shared::blocking;

/// The bytes that may wait to be sent. A peer that keeps to the protocol never has as many.
pub(super) const MAX_UNSENT: usize = 5 * MAX_MESSAGE;
/// Messages that are decoded at one time, for all peers together.
const DECODERS: usize = 2;
/// After each message a peer is left unread for this many times as long as the message took.
const REST: u32 = 3;
/// The least that a message counts as having taken, since each wakes the whole protocol.
const LEAST_WORK: Duration = Duration::from_micros(300);

/// A peer's message. Its next one is read only when this one has been dealt with.
pub(super) struct Delivery {
    pub key: PeerKey,
    pub received: Result<Received, Malformed>,
    /// Takes the time that it took.
    pub done: oneshot::Sender<Duration>,
}

/// Where all sessions deliver.
#[derive(Clone)]
pub(super) struct Inbox {
    network: Arc<Network>,
    cache: Arc<SignatureCache>,
    decoders: Arc<Semaphore>,
    deliveries: mpsc::UnboundedSender<Delivery>,
}

/// Queues messages for one peer. Dropping it ends the session.
pub(super) struct Outbox {
    frames: mpsc::UnboundedSender<(Vec<u8>, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    _open: oneshot::Sender<()>,
}

impl Outbox {
    /// `false` if the peer has stopped reading.
    pub(super) fn send(&self, message: &Message) -> bool {
        let frame = encode(message);
        // Each frame takes some memory, however short it is.
        let Ok(room) = Arc::clone(&self.room).try_acquire_many_owned(frame.len() as u32 + 100)
        else {
            return false;
        };
        // A session that has ended reports that by itself.
        self.frames.send((frame, room)).ok();
        true
    }
}

impl Inbox {
    pub(super) fn new(
        network: Network,
        cache: Arc<SignatureCache>,
    ) -> (Self, mpsc::UnboundedReceiver<Delivery>) {
        let (deliveries, receiver) = mpsc::unbounded_channel();
        let decoders = Arc::new(Semaphore::new(DECODERS));
        (Self { network: Arc::new(network), cache, decoders, deliveries }, receiver)
    }

    /// The way to write to a peer, and the work to be run until its connection ends.
    pub(super) fn open(
        &self,
        key: PeerKey,
        mut muxer: Box<Muxer>,
        stream: Stream,
    ) -> (Outbox, impl Future<Output = io::Result<()>> + use<>) {
        let (frames, unsent) = mpsc::unbounded_channel();
        let (open, closed) = oneshot::channel();
        let (inbox, (reader, writer)) = (self.clone(), stream.split());
        let talk = async move {
            tokio::select! {
                result = inbox.read(key, reader) => result,
                result = write(writer, unsent) => result,
                _ = closed => Ok(()),
            }
        };
        let outbox = Outbox { frames, room: Arc::new(Semaphore::new(MAX_UNSENT)), _open: open };
        (outbox, async move { pump(&mut muxer, talk).await })
    }

    async fn read(&self, key: PeerKey, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut owed = Duration::ZERO;
        loop {
            let frame = read_frame(&mut reader, MAX_MESSAGE).await?;
            let turn = self.decoders.acquire().await.map_err(io::Error::other)?;
            let (network, cache) = (Arc::clone(&self.network), Arc::clone(&self.cache));
            let decode =
                move || Received::decode(&frame.ok_or(Malformed::TooLong)?, &network, &cache);
            let start = Instant::now();
            let received = blocking(decode).await.map_err(io::Error::other)?;
            drop(turn);
            // Blocks are asked for, and the peer's allowance answers for them.
            if !matches!(received, Ok(Received::Blocks(_))) {
                owed += start.elapsed();
            }

            let (done, took) = oneshot::channel();
            self.deliveries
                .send(Delivery { key, received, done })
                .or(Err(io::ErrorKind::BrokenPipe))?;
            owed += REST * took.await.unwrap_or_default().max(LEAST_WORK);
            // The timer is too coarse for less.
            if owed > Duration::from_millis(10) {
                tokio::time::sleep(std::mem::take(&mut owed)).await;
            }
        }
    }
}

async fn write(
    mut writer: impl AsyncWrite + Unpin,
    mut unsent: mpsc::UnboundedReceiver<(Vec<u8>, OwnedSemaphorePermit)>,
) -> io::Result<()> {
    while let Some((frame, _room)) = unsent.recv().await {
        write_frame(&mut writer, &frame).await?;
    }
    Ok(())
}
