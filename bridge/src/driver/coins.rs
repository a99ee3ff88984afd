//! The Pulsar leg, through the node and the wallet.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::Hash;
use pulsar_consensus::{
    Amount, Destination, Htlc, Lock as Condition, Network, OutPoint, Output, PublicKey, SecretHash,
    Signature, Transaction, TransactionBody, TxId, Witness, encode,
};
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, decode_field, required_field, v1};
use pulsar_wallet::{Payment, Signer, TxStatus, Wallet};
use secp256k1::{Keypair, Message, SECP256K1};
use tokio::task::block_in_place;

use super::shortlist::{Candidate, shortlist};
use super::{Btc, Error, Seen};
use crate::escalation;
use crate::keys::Secret;
use crate::observation::{Depth, Funding, Lock, Path};
use crate::store::{Purpose, Record};
use crate::terms::{MIN_ATOMS, Role, SwapId, Terms};

/// A smaller lock might not pay for its own refund.
const NEGLIGIBLE: u64 = MIN_ATOMS / 2;

/// How many outputs one look-up asks the node for.
const LISTED: u32 = 64;

/// The sizes of a claim that pays one key, and of a lock with one input and change.
const SPEND_BYTES: u64 = 190;
const LOCK_BYTES: u64 = 270;

/// A lock cannot be bumped, as later locks may spend its change, so it bids this many times over.
const LOCK_BID: u64 = 2;

/// A claim or refund that waits out a whole grace ends at this many times the estimate.
const SPEND_BID: u64 = 100;

/// Pulsar counts as stalled after this many block spacings without a block.
const STALL_SPACINGS: u64 = 20;

const STATUS_TIMEOUT: Duration = Duration::from_secs(30);

type Node = NodeClient<Connection>;

/// The Pulsar node, and the participant's coins.
pub struct Coins {
    node: Node,
    network: Network,
    wallet: Wallet,
    signer: Signer,
    /// As of the last refresh. An error says why the node cannot be read.
    view: Result<View, String>,
    /// Each seller's payment, as the wallet's journal has it.
    payments: BTreeMap<SwapId, Option<TxId>>,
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
        let view = Err("the Pulsar node has not been reached yet".into());
        Self { node, network, wallet, signer, view, payments: BTreeMap::new() }
    }

    pub fn node(&self) -> Node {
        self.node.clone()
    }

    pub async fn refresh(&mut self, now: u64, btc: &Btc) {
        self.view = self.read_view(now, btc).await.map_err(|error| error.to_string());
    }

    async fn read_view(&mut self, now: u64, btc: &Btc) -> Result<View, Error> {
        let status = self.node.get_status(v1::GetNodeStatusRequest {});
        let status = tokio::time::timeout(STATUS_TIMEOUT, status).await;
        let status = status.map_err(|_| tonic::Status::unavailable("no answer"))??.into_inner();
        if status.genesis_id != self.network.genesis_id().to_string() {
            return Err(Error::Other("the Pulsar node is on another network".into()));
        }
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
    pub fn obstacle(&self) -> Option<String> {
        self.view.as_ref().map_or_else(|cause| Some(cause.clone()), |view| view.obstacle.clone())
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
        let view = self.view.clone().map_err(Error::Other)?;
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

        let payment = self.payment(record).await?;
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
                None if matches!(self.wallet.status(txid).await?, TxStatus::Conflicted(_)) => {
                    Funding::Displaced(u32::MAX)
                }
                _ => Funding::Pending,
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
        let draft = self.wallet.draft_paying(&agreed_lock(record)).await?;
        Ok(*self.payments.entry(record.id()).or_insert(draft.map(|draft| draft.id())))
    }

    pub async fn balance(&self) -> Result<u64, Error> {
        Ok(self.wallet.balance(None).await?.spendable().0)
    }

    async fn fees(&mut self) -> Result<v1::FeeEstimate, Error> {
        Ok(self.node.estimate_fee(v1::EstimateFeeRequest { blocks: 1 }).await?.into_inner())
    }

    /// What a claim or refund costs today.
    pub async fn spend_fee(&mut self) -> Result<u64, Error> {
        Ok(self.fees().await?.atoms_per_byte.saturating_mul(SPEND_BYTES))
    }

    /// What a lock costs today.
    pub async fn lock_fee(&mut self) -> Result<u64, Error> {
        Ok(self.fees().await?.atoms_per_byte.saturating_mul(LOCK_BID * LOCK_BYTES))
    }

    /// Signs the payment of our lock and saves it in the wallet's journal, without sending it.
    pub async fn sign_funding(&mut self, record: &Record) -> Result<(), Error> {
        let payment = Payment {
            fee_rate: Some(self.fees().await?.atoms_per_byte.saturating_mul(LOCK_BID)),
            max_fee: Amount(record.swap.terms.offer.atoms / 4),
            ..Payment::new(vec![agreed_lock(record)])
        };
        self.payments.remove(&record.id());
        self.wallet.prepare(&self.signer, &payment).await?;
        Ok(())
    }

    /// Sends that payment.
    pub async fn fund(&mut self, record: &Record) -> Result<(), Error> {
        let draft = self.wallet.draft_paying(&agreed_lock(record)).await?;
        let draft = draft.ok_or_else(|| Error::Other("the wallet has lost our payment".into()))?;
        Ok(self.wallet.submit(&draft.finish()?).await?)
    }

    /// Claims or refunds a lock, outbidding whatever spends it in the mempool.
    pub async fn spend(
        &mut self,
        record: &Record,
        path: Path,
        (outpoint, atoms): (OutPoint, u64),
        signer: &Keypair,
    ) -> Result<(), Error> {
        let purpose = if path == Path::Refund { Purpose::Refund } else { Purpose::Claim };
        let to = match record.payout.as_deref().filter(|_| purpose == Purpose::Claim) {
            Some(address) => {
                self.network.parse_address(address).map_err(|e| Error::Other(e.to_string()))?
            }
            // A full disk or a damaged journal must not hold the money up.
            None => Destination::Key(
                self.wallet
                    .receive_key(false)
                    .await
                    .or_else(|_| self.wallet.account().first_key())?,
            ),
        };
        let (network, spent) = (self.network.clone(), [lock(&record.swap.terms, atoms)]);
        let paying = |fee: u64| {
            let payout = Output { value: Amount(atoms - fee), lock: Condition::Pay(to.clone()) };
            let body = TransactionBody::new(vec![outpoint], vec![payout], None);
            let message = Message::from_digest(body.signing_hash(&network, &spent).0);
            let signature = Signature(SECP256K1.sign_schnorr(&message, signer).serialize());
            let witness = match path {
                Path::Claim(Secret(secret)) => Witness::Claim { secret, signature },
                Path::Refund => Witness::Refund(signature),
            };
            Transaction { body, witnesses: vec![witness], authorization: None }
        };

        let (fees, size, ceiling) = (self.fees().await?, paying(0).size() as u64, atoms / 2);
        let base = fees.atoms_per_byte.saturating_mul(size);
        let first = record.waiting_since.get(&purpose).copied().unwrap_or(self.height());
        let waited = self.height().saturating_sub(first).try_into().unwrap_or(u32::MAX);
        let most = base.saturating_mul(SPEND_BID).min(ceiling);
        let mut fee = escalation::fee(base, most, waited, record.swap.terms.offer.grace);
        if let Some(by) =
            self.node.get_output(v1::OutPoint::from(outpoint)).await?.into_inner().spend
        {
            let rival = transaction(&mut self.node, &by.txid).await?;
            let paid =
                rival.body.outputs.iter().fold(atoms, |left, o| left.saturating_sub(o.value.0));
            let outbid = paid.saturating_add(fees.minimum_atoms_per_byte.saturating_mul(size));
            let ours = path_in(&rival, outpoint) == path;
            if by.height.is_some() || (ours && fee < outbid) {
                return Ok(());
            }
            fee = fee.max(outbid).min(ceiling);
        }
        Ok(self.wallet.submit(&paying(fee)).await?)
    }
}

/// How the transaction `txid` opens a lock.
pub async fn path_of(node: &mut Node, txid: &str, lock: OutPoint) -> Result<Path, Error> {
    Ok(path_in(&transaction(node, txid).await?, lock))
}

async fn transaction(node: &mut Node, txid: &str) -> Result<Transaction, Error> {
    let request = v1::GetTransactionRequest { txid: txid.into() };
    let found = node.get_transaction(request).await?.into_inner().transaction;
    Ok(decode_field("raw", &required_field("transaction", found)?.raw)?)
}

fn path_in(spend: &Transaction, lock: OutPoint) -> Path {
    match spend.body.inputs.iter().zip(&spend.witnesses).find(|(input, _)| **input == lock) {
        Some((_, Witness::Claim { secret, .. })) => Path::Claim(Secret(*secret)),
        _ => Path::Refund,
    }
}

fn agreed_lock(record: &Record) -> Output {
    lock(&record.swap.terms, record.swap.terms.offer.atoms)
}

fn lock(Terms { offer, buyer }: &Terms, atoms: u64) -> Output {
    let htlc = Htlc {
        hash: SecretHash(offer.hash.to_byte_array()),
        claim_key: PublicKey(buyer.serialize()),
        refund_key: PublicKey(offer.seller.serialize()),
        refund_height: offer.pulsar_refund_height,
        grace: offer.grace,
    };
    Output { value: Amount(atoms), lock: Condition::Htlc(htlc) }
}
