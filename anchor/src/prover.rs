//! Gathering the parts of a [`Proof`] from the node and Bitcoin Core.

use bitcoin::MerkleBlock;
use pulsar_consensus::{BlockId, CheckpointProof, Header, TxId};
use pulsar_mainchain::{BlockRef, Client, Error};
use pulsar_proto::v1::get_block_request::Block;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::v1::{
    self, GetBlockRequest, GetTransactionRequest, ListCheckpointsRequest, ListHeadersRequest,
};
use pulsar_proto::{Connection, decode_field, parse_field, required_field};
use tonic::{Code, Status};

use crate::blocking::blocking;
use crate::feed::{FeedClient, block_ref};
use crate::merkle::partial_tree;
use crate::proof::Proof;
use crate::summary::Summary;

const PAGE: u32 = 1_000;
/// Keeps a proof within one gRPC message. At the default block spacing, this many blocks are a
/// month without checkpoints.
const MAX_HEADERS: u64 = 25_000;

#[derive(Clone)]
pub struct Prover {
    pub core: Client,
    pub node: NodeClient<Connection>,
    pub feed: FeedClient,
    pub genesis: BlockId,
}

impl Prover {
    pub async fn prove(mut self, txid: TxId) -> Result<Proof, Status> {
        let request = GetTransactionRequest { txid: txid.to_string() };
        let Some(header) = self.node.get_transaction(request).await?.into_inner().block else {
            return Err(Status::failed_precondition(
                "the transaction is not in a block yet; wait for one",
            ));
        };
        let Some(checkpoint) = self.first_checkpoint(&header).await? else {
            return Err(Status::failed_precondition(format!(
                "no checkpoint on Bitcoin covers block {} yet; wait for the next one to confirm, \
                 or post one with `pulsar anchor post`",
                header.height
            )));
        };
        if checkpoint.height - header.height > MAX_HEADERS {
            return Err(Status::out_of_range(format!(
                "the first checkpoint is over {MAX_HEADERS} blocks after the transaction"
            )));
        }
        let descendants = self.headers(header.height + 1, checkpoint.height).await?;
        let block = Some(Block::Id(header.id));
        let request = GetBlockRequest { block, with_raw: true, with_transactions: false };
        let block = decode_field("raw", &self.node.get_block(request).await?.into_inner().raw)?;

        let on_bitcoin = self.on_bitcoin(checkpoint).await?;
        Proof::assemble(txid, (block, descendants), on_bitcoin, self.genesis).ok_or_else(changed)
    }

    /// The checkpoint's transaction, and its path to the header of its Bitcoin block.
    async fn on_bitcoin(
        &mut self,
        checkpoint: v1::Checkpoint,
    ) -> Result<(Vec<u8>, MerkleBlock), Status> {
        let at = block_ref(&required_field("bitcoin", checkpoint.bitcoin)?)?;
        let (core, genesis) = (self.core.clone(), self.genesis);
        let summarise = move || match core.block(at.hash) {
            Err(pruned @ Error::Pruned(_)) => {
                let block = core.pruned_blocks(at.height..at.height.saturating_add(1))?.pop();
                block.map(Summary::unread).ok_or(pruned)
            }
            block => Ok(Summary::read(at.height, &block?, genesis)),
        };
        let block = blocking(summarise).await.map_err(|error| match error {
            Error::Unavailable { .. } => Status::unavailable(error.to_string()),
            _ => Status::failed_precondition(error.to_string()),
        })?;
        let txid: bitcoin::Txid = parse_field("txid", &checkpoint.txid)?;
        let proof = match block.checkpoints().iter().find(|found| found.txid == txid) {
            Some(found) => found.proof.clone(),
            None => self.stored_proof(at, checkpoint.txid).await?,
        };
        let txn = partial_tree(&proof, block.transactions).ok_or_else(changed)?;
        Ok((proof.transaction, MerkleBlock { header: block.header, txn }))
    }

    /// The node's copy of a proof whose block Core has pruned.
    async fn stored_proof(
        &mut self,
        at: BlockRef,
        txid: String,
    ) -> Result<CheckpointProof, Status> {
        let request = v1::GetCheckpointProofRequest { bitcoin_height: at.height, txid };
        let answer =
            self.feed.get_checkpoint_proof(request).await.map_err(|status| {
                match status.code() {
                    Code::NotFound | Code::Unimplemented => Status::failed_precondition(format!(
                        "the node has no proof of the checkpoint, and {}",
                        Error::Pruned(at.hash)
                    )),
                    _ => status,
                }
            })?;
        let v1::CheckpointProof { transaction, index, path } = answer.into_inner();
        let path = path.iter().map(|sibling| decode_field("path", sibling));
        Ok(CheckpointProof { transaction, index, path: path.collect::<Result<_, _>>()? })
    }

    /// The earliest checkpoint on Bitcoin that names this block or a descendant on the best chain.
    async fn first_checkpoint(
        &mut self,
        header: &v1::Header,
    ) -> Result<Option<v1::Checkpoint>, Status> {
        let bitcoin_height = |block: &Option<v1::BitcoinRef>| block.as_ref().map(|at| at.height);
        let (mut first, mut page) = (None, Vec::new());
        loop {
            let request = ListCheckpointsRequest { limit: PAGE, page };
            let answer = self.node.list_checkpoints(request).await?.into_inner();
            for checkpoint in answer.checkpoints {
                // Checkpoints come newest first. One that names this block must be in a later
                // Bitcoin block than the one that this block references, so the search can stop
                // here.
                if bitcoin_height(&checkpoint.bitcoin) <= bitcoin_height(&header.bitcoin) {
                    return Ok(first);
                } else if checkpoint.active && checkpoint.height >= header.height {
                    first = Some(checkpoint);
                }
            }
            page = answer.next_page;
            if page.is_empty() {
                return Ok(first);
            }
        }
    }

    async fn headers(&mut self, first: u64, last: u64) -> Result<Vec<Header>, Status> {
        let mut headers = Vec::new();
        for from_height in (first..=last).step_by(PAGE as usize) {
            let limit = u32::try_from(last - from_height + 1).map_or(PAGE, |left| left.min(PAGE));
            let page = self.node.list_headers(ListHeadersRequest { from_height, limit }).await?;
            for header in page.into_inner().headers {
                headers.push(decode_field("raw", &header.raw)?);
            }
        }
        Ok(headers)
    }
}

fn changed() -> Status {
    Status::aborted("the chain changed meanwhile; try again")
}
