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
use crate::handle::blocking;

/// The most bytes that may be queued for a peer. One that follows the protocol never reaches it.
pub(super) const MAX_UNSENT: usize = 5 * MAX_MESSAGE;
/// How many messages are decoded at one time, for all peers together.
const DECODERS: usize = 2;
/// After each message, reading from the peer pauses for this multiple of the time spent on it.
const THROTTLE_FACTOR: u32 = 3;
/// Every message counts as taking at least this long, since each one runs a whole protocol step.
const MIN_HANDLING_TIME: Duration = Duration::from_micros(300);

/// A message from a peer. The peer's next message is read only after this one has been handled.
pub(super) struct Delivery {
    pub key: PeerKey,
    pub received: Result<Received, Malformed>,
    /// The handler reports here how long it spent on the message.
    pub done: oneshot::Sender<Duration>,
}

/// The queue to which all sessions deliver their messages, and what they need to decode them.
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
    /// Queues a message. Returns `false` if the queue is full, because the peer has stopped
    /// reading.
    pub(super) fn send(&self, message: &Message) -> bool {
        let frame = encode(message);
        // The extra 100 bytes stand for the memory that a queued frame takes, however short it is.
        let Ok(room) = Arc::clone(&self.room).try_acquire_many_owned(frame.len() as u32 + 100)
        else {
            return false;
        };
        // If the session has ended, its own task reports that.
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

    /// Returns the peer's outbox, and the future that runs its session until the connection ends.
    pub(super) fn open(
        &self,
        key: PeerKey,
        mut muxer: Box<Muxer>,
        stream: Stream,
    ) -> (Outbox, impl Future<Output = io::Result<()>> + use<>) {
        let (frames, unsent) = mpsc::unbounded_channel();
        let (open, closed) = oneshot::channel();
        let (inbox, (reader, writer)) = (self.clone(), stream.split());
        let exchange = async move {
            tokio::select! {
                result = inbox.read(key, reader) => result,
                result = write(writer, unsent) => result,
                _ = closed => Ok(()),
            }
        };
        let outbox = Outbox { frames, room: Arc::new(Semaphore::new(MAX_UNSENT)), _open: open };
        (outbox, async move { pump(&mut muxer, exchange).await })
    }

    async fn read(&self, key: PeerKey, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut delay = Duration::ZERO;
        loop {
            let frame = read_frame(&mut reader, MAX_MESSAGE).await?;
            let permit = self.decoders.acquire().await.map_err(io::Error::other)?;
            let (network, cache) = (Arc::clone(&self.network), Arc::clone(&self.cache));
            let decode =
                move || Received::decode(&frame.ok_or(Malformed::TooLong)?, &network, &cache);
            let start = Instant::now();
            let received = blocking(decode).await.map_err(io::Error::other)?;
            drop(permit);
            // Decoding blocks, headers for a join or a state is not throttled, because a peer that
            // sends them unasked is banned.
            if !matches!(
                received,
                Ok(Received::Blocks(_)
                    | Received::Other(Message::ProvenHeaders { .. } | Message::Buckets(_)))
            ) {
                delay += start.elapsed();
            }

            let (done, took) = oneshot::channel();
            self.deliveries
                .send(Delivery { key, received, done })
                .or(Err(io::ErrorKind::BrokenPipe))?;
            delay += THROTTLE_FACTOR * took.await.unwrap_or_default().max(MIN_HANDLING_TIME);
            // Delays are added up until they reach 10 ms, because the timer is too coarse for less.
            if delay > Duration::from_millis(10) {
                tokio::time::sleep(std::mem::take(&mut delay)).await;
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
