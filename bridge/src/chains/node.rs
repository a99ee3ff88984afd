//! The Pulsar node: its tip, and the look-ups that swaps need.

use std::time::{Duration, Instant};

use bitcoin::XOnlyPublicKey;
use pulsar_consensus::{Destination, Network, OutPoint, PublicKey, Transaction, Witness};
use pulsar_host::system_time;
use pulsar_mainchain::BlockRef;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, decode_field, parse_field, required_field, v1};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::error::{Error, Obstacle};
use crate::keys::Secret;
use crate::machine::Path;
use crate::poller::Poller;
use crate::upgrades::{KnownRules, unknown_upgrade};

/// Pulsar counts as stalled after this many block spacings without a block.
const STALL_SPACINGS: u64 = 20;

const NODE_TIMEOUT: Duration = Duration::from_secs(60);

const MAX_READERS: usize = 8;

pub struct Node {
    client: NodeClient<Connection>,
    pub network: Network,
    /// An error says why the node cannot be read.
    pub view: Poller<Result<PulsarView, Obstacle>>,
    /// Limits how many swaps read the chain at once.
    pub readers: Semaphore,
}

#[derive(Clone)]
pub struct PulsarView {
    pub tip: String,
    pub height: u64,
    /// The Bitcoin height that the tip references.
    pub referenced: u32,
    /// The last Bitcoin block that the node has seen.
    pub bitcoin_tip: BlockRef,
    /// The system time at which the node was asked.
    pub read_at: Duration,
    /// Above 1, the node has pruned the blocks below it.
    pub history_from: u64,
    /// The node may have yet to join the network's chain. That is no obstacle, since a young
    /// network looks the same, but a lock that it lacks may have been paid.
    pub may_lack_chain: bool,
    /// Whether the next block could hold the refund of a lock that is released.
    pub takes_releases: bool,
    /// What both we and the node know.
    pub rules: KnownRules,
    /// The height of the node's next upgrade that we lack.
    pub unknown_upgrade: Option<u64>,
    /// The node's own alarm, or its being behind. Its warnings never count, since a stranger can
    /// cause some.
    trouble: Option<String>,
    bitcoin_synced: bool,
    stall: Option<String>,
}

impl PulsarView {
    fn new(
        network: &Network,
        status: v1::NodeStatus,
        now: u64,
        read_at: Duration,
    ) -> Result<Self, Error> {
        let tip = required_field("tip", status.tip.clone())?;
        let seen = required_field("bitcoin", status.bitcoin.clone())?;
        // Genesis alone would show every swap as never funded.
        if tip.height == 0 && status.join.is_some() {
            return Err(Error::Other("the Pulsar node is still joining from a snapshot".into()));
        }
        let alarm = status.alarms.first();
        let alarm = alarm.map(|a| format!("the Pulsar node has raised an alarm: {}", a.message));
        let (rules, next) = (KnownRules::ours(network, &status), tip.height.saturating_add(1));
        let mut due = network.file().upgrades.iter().take_while(|upgrade| upgrade.height <= next);
        let forked = due.find(|upgrade| !rules.follows(network, upgrade)).map(|missed| {
            format!(
                "the Pulsar node does not follow the upgrade at block {}; upgrade it, and restart \
                 it with this network.toml",
                missed.height
            )
        });
        let behind = status.sync.map(|_| "the Pulsar node is behind its peers".into());
        let stall = STALL_SPACINGS * network.parameters().block_spacing;
        Ok(Self {
            tip: tip.id,
            height: tip.height,
            referenced: required_field("bitcoin", tip.bitcoin)?.height,
            bitcoin_tip: BlockRef { height: seen.height, hash: parse_field("hash", &seen.hash)? },
            read_at,
            // A node of the first release leaves this at 0.
            history_from: status.history_from.max(1),
            may_lack_chain: status.may_lack_chain,
            takes_releases: network.rules_at(next).edition >= 2,
            rules,
            unknown_upgrade: unknown_upgrade(network, &status, tip.height),
            trouble: alarm.or(forked).or(behind),
            bitcoin_synced: status.bitcoin_synced,
            stall: (now.saturating_sub(tip.slot) > stall).then(|| {
                format!("Pulsar is stalled: it has had no block for over {stall} seconds")
            }),
        })
    }

    /// Why nothing should be locked or revealed on this view. `core_agrees` says whether our Core
    /// has the node's Bitcoin tip: a node that is cut off from Bitcoin would keep blocks that a
    /// reorg has already undone.
    pub fn obstacle(&self, core_agrees: bool) -> Option<Obstacle> {
        let out_of_step = (!(self.bitcoin_synced && core_agrees))
            .then_some("the Pulsar node is not in step with Bitcoin; check its anchor");
        self.trouble.as_deref().or(out_of_step).or(self.stall.as_deref()).map(Obstacle::passing)
    }
}

impl Node {
    pub fn new(client: NodeClient<Connection>, network: Network) -> Self {
        let view = Poller::new(Err(Obstacle::passing("the Pulsar node has not been reached yet")));
        Self { client, network, view, readers: Semaphore::new(MAX_READERS) }
    }

    pub fn client(&self) -> NodeClient<Connection> {
        self.client.clone()
    }

    /// Answers one request for the view. `now` reads the clock by which the chain is stalled.
    pub async fn poll(&self, now: impl Fn() -> u64) {
        let asked = self.view.requested().await;
        let read_at = system_time();
        let view = match with_timeout(self.status()).await {
            Ok(status) if status.genesis_id != self.network.genesis_id().to_string() => {
                Err(Obstacle::lasting("the Pulsar node is on another network"))
            }
            status => status
                .and_then(|status| PulsarView::new(&self.network, status, now(), read_at))
                .map_err(Obstacle::passing),
        };
        self.view.publish(asked, view);
    }

    /// The view as of `asked` or later. Nobody waits long for a node that has timed out before.
    pub async fn view_since(&self, asked: Instant) -> Result<PulsarView, Obstacle> {
        if self.view.latest().err() == Some(Obstacle::passing(Error::NodeTimeout)) {
            return self.view.since_or_latest(asked).await;
        }
        self.view.since(asked).await
    }

    async fn status(&self) -> Result<v1::NodeStatus, Error> {
        Ok(self.client().get_status(v1::GetNodeStatusRequest {}).await?.into_inner())
    }

    /// The fee rates for the next block.
    pub async fn fees(&self) -> Result<v1::FeeEstimate, Error> {
        Ok(self.client().estimate_fee(v1::EstimateFeeRequest { blocks: 1 }).await?.into_inner())
    }

    /// The Bitcoin height that the block at `height` references.
    pub async fn referenced_at(&self, height: u64) -> Result<u32, Error> {
        let request = v1::ListHeadersRequest { from_height: height, limit: 1 };
        let header = self.client().list_headers(request).await?.into_inner().headers.pop();
        Ok(required_field("header", header.and_then(|header| header.bitcoin))?.height)
    }

    /// The oldest outputs, in blocks or in the mempool, that name a key.
    pub async fn history(
        &self,
        key: XOnlyPublicKey,
        limit: u32,
    ) -> Result<Vec<v1::OutputRecord>, Error> {
        let addresses = vec![self.network.address(&Destination::Key(PublicKey(key.serialize())))];
        let request = v1::ListOutputsRequest { addresses, limit, ..Default::default() };
        Ok(self.client().list_outputs(request).await?.into_inner().outputs)
    }

    pub async fn output(&self, outpoint: OutPoint) -> Result<v1::OutputRecord, Error> {
        Ok(self.client().get_output(v1::OutPoint::from(outpoint)).await?.into_inner())
    }

    pub async fn output_if_any(&self, at: OutPoint) -> Result<Option<v1::OutputRecord>, Error> {
        match self.output(at).await {
            Err(Error::Node(status)) if status.code() == tonic::Code::NotFound => Ok(None),
            answer => answer.map(Some),
        }
    }

    pub async fn transaction(&self, txid: &str) -> Result<Transaction, Error> {
        let request = v1::GetTransactionRequest { txid: txid.into() };
        let found = self.client().get_transaction(request).await?.into_inner().transaction;
        Ok(decode_field("raw", &required_field("transaction", found)?.raw)?)
    }
}

/// Gives up on calls to the node that together take too long.
pub async fn with_timeout<T>(calls: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(NODE_TIMEOUT, calls).await.unwrap_or(Err(Error::NodeTimeout))
}

/// The path by which a transaction spends a Pulsar lock. A release is a refund that comes early.
pub fn path_in(spend: &Transaction, lock: OutPoint) -> Path {
    match spend.body.inputs.iter().zip(&spend.witnesses).find(|(input, _)| **input == lock) {
        Some((_, Witness::Claim { secret, .. })) => Path::Claim(Secret(*secret)),
        _ => Path::Refund,
    }
}

#[cfg(test)]
mod tests;
