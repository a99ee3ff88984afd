//! Reading the Pulsar leg, through the node and the wallet.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::Hash;
use pulsar_consensus::{
    Amount, Destination, Htlc, Lock as Condition, Network, OutPoint, Output, PublicKey, SecretHash,
    Transaction, TxId, Witness, encode,
};
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, decode_field, required_field, v1};
use pulsar_wallet::{Signer, TxStatus, Wallet};
use tokio::task::block_in_place;
use tokio::time::error::Elapsed;
use tokio::time::timeout;

use super::coins_wallet::SharedWallet;
use super::shortlist::{Candidate, shortlist};
use super::{Btc, Error, Seen};
use crate::keys::Secret;
use crate::observation::{Depth, Funding, Lock, Path};
use crate::obstacle::Obstacle;
use crate::store::Record;
use crate::terms::{MIN_ATOMS, Role, SwapId, Terms};

/// A smaller lock might not pay for its own refund.
const NEGLIGIBLE: u64 = MIN_ATOMS / 2;

/// How many outputs one look-up asks the node for.
const LISTED: u32 = 64;

/// Pulsar counts as stalled after this many block spacings without a block.
const STALL_SPACINGS: u64 = 20;

/// A node that is silent for this long is left alone for as long again, so that Bitcoin's claims
/// and refunds do not wait for it at every swap.
pub(super) const NODE_TIMEOUT: Duration = Duration::from_secs(60);

type Node = NodeClient<Connection>;

/// The Pulsar node, and the participant's coins.
pub struct Coins {
    pub(super) node: Node,
    pub(super) network: Network,
    pub(super) wallet: SharedWallet,
    pub(super) signer: Signer,
    /// As of the last refresh. An error says why the node cannot be read.
    view: Result<View, Obstacle>,
    timed_out: Option<Instant>,
    /// Each seller's payment, as the wallet's journal has it.
    pub(super) payments: BTreeMap<SwapId, Option<TxId>>,
}

#[derive(Clone)]
struct View {
    tip: String,
    height: u64,
    /// The Bitcoin height that the tip references, and the one that the node has seen.
    referenced: u32,
    bitcoin_height: u32,
    obstacle: Option<String>,
}

impl Coins {
    pub fn new(node: Node, network: Network, wallet: Wallet, signer: Signer) -> Self {
        let view = Err(Obstacle::passing("the Pulsar node has not been reached yet"));
        let wallet = SharedWallet::new(wallet);
        Self { node, network, wallet, signer, view, timed_out: None, payments: BTreeMap::new() }
    }

    pub fn node(&self) -> Node {
        self.node.clone()
    }

    pub fn wallet(&self) -> Wallet {
        self.wallet.direct.clone()
    }

    pub async fn refresh(&mut self, now: u64, btc: &Btc) {
        if self.timed_out.is_some_and(|at| at.elapsed() < NODE_TIMEOUT) {
            return;
        }
        let answer = timeout(NODE_TIMEOUT, self.node.get_status(v1::GetNodeStatusRequest {})).await;
        let status = self.answered(answer.map(|status| Ok(status?.into_inner())));
        self.view = match status {
            Ok(status) if status.genesis_id != self.network.genesis_id().to_string() => {
                Err(Obstacle::lasting("the Pulsar node is on another network"))
            }
            status => status
                .and_then(|status| self.read_view(status, now, btc))
                .map_err(Obstacle::passing),
        };
    }

    /// Gives up the view if the node has timed out.
    pub(super) fn answered<T>(
        &mut self,
        answer: Result<Result<T, Error>, Elapsed>,
    ) -> Result<T, Error> {
        answer.unwrap_or_else(|_| {
            let error = Error::Node(tonic::Status::unavailable("no answer"));
            (self.view, self.timed_out) = (Err(Obstacle::passing(&error)), Some(Instant::now()));
            Err(error)
        })
    }

    fn read_view(&self, status: v1::NodeStatus, now: u64, btc: &Btc) -> Result<View, Error> {
        let (tip, seen) =
            (required_field("tip", status.tip)?, required_field("bitcoin", status.bitcoin)?);
        // A node cut off from Bitcoin would keep blocks that a reorg has already undone.
        let agrees = btc.view.as_ref().is_ok_and(|core| {
            let hash = match core.tip.height {
                height if height == seen.height => Some(core.tip.hash),
                height if height > seen.height + 1 => None,
                _ => block_in_place(|| btc.core.block_hash(seen.height)).ok().flatten(),
            };
            hash.is_some_and(|hash| hash.to_string() == seen.hash)
        });
        let stall = STALL_SPACINGS * self.network.parameters().block_spacing;
        let obstacle = if let Some(alarm) = status.alarms.first() {
            Some(format!("the Pulsar node has raised an alarm: {}", alarm.message))
        } else if status.sync.is_some() {
            Some("the Pulsar node is behind its peers".into())
        } else if !(status.bitcoin_synced && agrees) {
            Some("the Pulsar node is not in step with Bitcoin; check its anchor".into())
        } else if now.saturating_sub(tip.slot) > stall {
            Some(format!("Pulsar is stalled: it has had no block for over {stall} seconds"))
        } else {
            None
        };
        let referenced = required_field("bitcoin", tip.bitcoin)?.height;
        Ok(View {
            tip: tip.id,
            height: tip.height,
            referenced,
            bitcoin_height: seen.height,
            obstacle,
        })
    }

    /// Why nothing should be committed on this view.
    pub fn obstacle(&self) -> Option<Obstacle> {
        match &self.view {
            Ok(view) => view.obstacle.as_ref().map(Obstacle::passing),
            Err(obstacle) => Some(obstacle.clone()),
        }
    }

    pub fn tip_id(&self) -> Option<String> {
        self.view.as_ref().ok().map(|view| view.tip.clone())
    }

    pub fn height(&self) -> u64 {
        self.view.as_ref().map_or(0, |view| view.height)
    }

    pub fn bitcoin_height(&self) -> u32 {
        self.view.as_ref().map_or(0, |view| view.bitcoin_height)
    }

    /// Only outputs whose conditions are the agreed ones, byte for byte, count as locks.
    pub async fn observe(&mut self, record: &Record) -> Result<Seen<OutPoint>, Error> {
        let view = self.view.clone().map_err(|obstacle| Error::Other(obstacle.cause))?;
        let answer = timeout(NODE_TIMEOUT, self.read_leg(record, view)).await;
        self.answered(answer)
    }

    async fn read_leg(&mut self, record: &Record, view: View) -> Result<Seen<OutPoint>, Error> {
        let offer = &record.swap.terms.offer;
        let settled = self.settled_height(&view, record.swap.safety.bitcoin_depth).await?;
        let depth = |height: Option<u64>| {
            let blocks = |at| (settled + 1).saturating_sub(at).try_into().unwrap_or(u32::MAX);
            height.map_or(Depth::Mempool, |at| Depth::Blocks(blocks(at)))
        };
        let refundable = match (view.height + 1).checked_sub(offer.grace.into()) {
            Some(back) if view.referenced >= offer.pulsar_refund_height => {
                self.referenced_at(back).await? >= offer.pulsar_refund_height
            }
            _ => false,
        };
        let mut seen = Seen::new(refundable, view.obstacle.is_none());

        // The chain shows our lock without the journal. Only signing a first payment needs it.
        let payment = self.payment(record).await.unwrap_or_else(|error| {
            seen.leg.current &= !record.swap.may_fund;
            seen.problem = Some(error);
            None
        });
        let (outputs, tip) = self.locks(record, payment).await?;
        // If a block came meanwhile, the depths are of another chain and nothing may rest on them.
        seen.leg.current &= tip == view.tip;
        for (outpoint, amount, found) in outputs {
            let spend = match &found.spend {
                Some(by) => {
                    Some((path_of(&mut self.node, &by.txid, outpoint).await?, depth(by.height)))
                }
                None => None,
            };
            seen.leg.locks.push(Lock { amount, depth: depth(found.height), spend });
            seen.outpoints.push(outpoint);
            seen.txids.push((outpoint.txid.to_string(), found.spend.map(|by| by.txid)));
        }

        if let Some(txid) = payment {
            let mut locks = seen.outpoints.iter().zip(&seen.leg.locks);
            seen.leg.funding = Some(match locks.find(|(outpoint, _)| outpoint.txid == txid) {
                Some((_, lock)) if lock.depth.is_mined() => Funding::Mined,
                Some(_) => Funding::Pending,
                None => {
                    match self.wallet.ask(async move |wallet| wallet.status(txid).await).await {
                        Ok(TxStatus::Conflicted(_)) => Funding::Displaced(u32::MAX),
                        status => {
                            seen.problem = status.err();
                            Funding::Pending
                        }
                    }
                }
            });
            seen.funding_txid = Some(txid.to_string());
        }
        Ok(seen)
    }

    /// The highest block whose reference has `depth` confirmations (section 9).
    async fn settled_height(&mut self, view: &View, depth: u32) -> Result<u64, Error> {
        let newest = (view.bitcoin_height + 1).saturating_sub(depth);
        if view.referenced <= newest {
            return Ok(view.height);
        }
        let (mut settled, mut shallow) = (0, view.height);
        while settled + 1 < shallow {
            let middle = settled.midpoint(shallow);
            if self.referenced_at(middle).await? <= newest {
                settled = middle;
            } else {
                shallow = middle;
            }
        }
        Ok(settled)
    }

    async fn referenced_at(&mut self, height: u64) -> Result<u32, Error> {
        let request = v1::ListHeadersRequest { from_height: height, limit: 1 };
        let header = self.node.list_headers(request).await?.into_inner().headers.pop();
        Ok(required_field("header", header.and_then(|header| header.bitcoin))?.height)
    }

    /// The locks that matter with their amounts, and the tip that they were read at. However many
    /// outputs the other side makes, this takes at most three short answers from the node.
    async fn locks(
        &mut self,
        record: &Record,
        payment: Option<TxId>,
    ) -> Result<(Vec<(OutPoint, u64, v1::OutputRecord)>, String), Error> {
        let (agreed, ours) = (agreed_lock(record), record.swap.role == Role::Seller);
        let exact = v1::ListOutputsRequest {
            raw_htlc: encode(&agreed),
            limit: LISTED,
            ..Default::default()
        };
        let v1::ListOutputsResponse { mut outputs, tip, .. } =
            self.node.list_outputs(exact).await?.into_inner();
        if ours {
            outputs.extend(self.history(record.swap.terms.offer.seller, LISTED).await?);
        }
        if let Some(txid) = payment {
            match self.node.get_output(v1::OutPoint::from(OutPoint { txid, index: 0 })).await {
                Err(status) if status.code() == tonic::Code::NotFound => {}
                answer => outputs.push(answer?.into_inner()),
            }
        }
        let (mut candidates, mut listed) = (Vec::new(), BTreeSet::new());
        for found in outputs {
            let (outpoint, output) =
                required_field("output", found.output.as_ref())?.decode_raw()?;
            let amount = output.value.0;
            if output.lock == agreed.lock && amount >= NEGLIGIBLE && listed.insert(outpoint) {
                candidates.push(Candidate {
                    amount,
                    open: found.spend.as_ref().is_none_or(|spend| spend.height.is_none()),
                    paid_by_us: Some(outpoint.txid) == payment,
                    output: (outpoint, amount, found),
                });
            }
        }
        Ok((shortlist(candidates, agreed.value.0, ours), tip))
    }

    /// The oldest outputs that name a key.
    async fn history(
        &mut self,
        key: XOnlyPublicKey,
        limit: u32,
    ) -> Result<Vec<v1::OutputRecord>, Error> {
        let addresses = vec![self.network.address(&Destination::Key(PublicKey(key.serialize())))];
        let request = v1::ListOutputsRequest { addresses, limit, ..Default::default() };
        Ok(self.node.list_outputs(request).await?.into_inner().outputs)
    }

    /// Whether any output, in a block or in the mempool, names this key.
    pub async fn has_history(&mut self, key: XOnlyPublicKey) -> Result<bool, Error> {
        Ok(!self.history(key, 1).await?.is_empty())
    }

    async fn payment(&mut self, record: &Record) -> Result<Option<TxId>, Error> {
        if record.swap.role == Role::Buyer {
            return Ok(None);
        }
        if let Some(&known) = self.payments.get(&record.id()) {
            return Ok(known);
        }
        let lock = agreed_lock(record);
        let draft = self.wallet.ask(async move |wallet| wallet.draft_paying(&lock).await).await?;
        Ok(*self.payments.entry(record.id()).or_insert(draft.map(|draft| draft.id())))
    }
}

/// How the transaction `txid` opens a lock.
pub async fn path_of(node: &mut Node, txid: &str, lock: OutPoint) -> Result<Path, Error> {
    Ok(path_in(&transaction(node, txid).await?, lock))
}

pub async fn transaction(node: &mut Node, txid: &str) -> Result<Transaction, Error> {
    let request = v1::GetTransactionRequest { txid: txid.into() };
    let found = node.get_transaction(request).await?.into_inner().transaction;
    Ok(decode_field("raw", &required_field("transaction", found)?.raw)?)
}

pub(super) fn path_in(spend: &Transaction, lock: OutPoint) -> Path {
    match spend.body.inputs.iter().zip(&spend.witnesses).find(|(input, _)| **input == lock) {
        Some((_, Witness::Claim { secret, .. })) => Path::Claim(Secret(*secret)),
        _ => Path::Refund,
    }
}

pub(super) fn agreed_lock(record: &Record) -> Output {
    lock(&record.swap.terms, record.swap.terms.offer.atoms)
}

pub(super) fn lock(Terms { offer, buyer }: &Terms, atoms: u64) -> Output {
    let htlc = Htlc {
        hash: SecretHash(offer.hash.to_byte_array()),
        claim_key: PublicKey(buyer.serialize()),
        refund_key: PublicKey(offer.seller.serialize()),
        refund_height: offer.pulsar_refund_height,
        grace: offer.grace,
    };
    Output { value: Amount(atoms), lock: Condition::Htlc(htlc) }
}
