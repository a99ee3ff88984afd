//! The wallet's gRPC calls to the node, and the types of their answers.

use pulsar_consensus::{
    DelegationId, Network, OutPoint, Output, PoolId, Transaction, TxId, encode,
};
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, parse_field, required_field, v1};
use tonic::{Code, Response, Status};

use crate::WalletError;
use crate::error::Result;

/// The most addresses in a request, and items in an answer.
const PAGE: u32 = 1_000;

/// What some keys have at stake.
#[derive(Clone, Debug, Default)]
pub struct Stake {
    /// The pools that they own.
    pub pools: Vec<v1::Pool>,
    /// Their delegations.
    pub delegations: Vec<v1::Delegation>,
    /// What will be paid to them after the cool-down.
    pub cooling: Vec<v1::CoolingStake>,
}

impl Stake {
    /// The atoms that are pledged to open pools or delegated, rewards included.
    pub fn staked_atoms(&self) -> u128 {
        let delegated = self.delegations.iter().flat_map(|d| [d.value_atoms, d.pending_atoms]);
        self.pledges(v1::PoolStatus::Open).chain(delegated).map(u128::from).sum()
    }

    /// The atoms that wait out the cool-down: the pledges of closing pools, and what was unstaked.
    pub fn cooling_atoms(&self) -> u128 {
        let unstaked = self.cooling.iter().map(|stake| stake.atoms);
        self.pledges(v1::PoolStatus::Closing).chain(unstaked).map(u128::from).sum()
    }

    fn pledges(&self, status: v1::PoolStatus) -> impl Iterator<Item = u64> {
        self.pools.iter().filter(move |pool| pool.status() == status).map(|pool| pool.pledge_atoms)
    }
}

/// An output, the height at which it was created, and the transaction and height at which it was
/// spent. A height of `None` means that the transaction is in the mempool.
#[derive(Clone, Debug)]
pub(crate) struct Coin {
    pub outpoint: OutPoint,
    pub output: Output,
    pub height: Option<u64>,
    pub spend: Option<(TxId, Option<u64>)>,
}

impl TryFrom<v1::OutputRecord> for Coin {
    type Error = Status;

    fn try_from(record: v1::OutputRecord) -> Result<Self, Status> {
        let (outpoint, output) = required_field("output", record.output)?.decode_raw()?;
        let spend = match record.spend {
            Some(spend) => Some((parse_field("txid", &spend.txid)?, spend.height)),
            None => None,
        };
        Ok(Self { outpoint, output, height: record.height, spend })
    }
}

/// How much of the chain the node has.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub height: u64,
    pub final_height: u64,
    /// Above 1, the blocks below it are pruned.
    pub history_from: u64,
    /// The node may have yet to join the network's chain. That alone stops no payment, since a
    /// young network looks the same.
    pub may_lack_chain: bool,
}

impl Extent {
    /// Fails while the node has only genesis and waits for a snapshot, since every wallet would
    /// seem empty and every payment unsent.
    fn of(status: v1::NodeStatus) -> Result<Self, Status> {
        let height = required_field("tip", status.tip)?.height;
        if height == 0 && status.join.is_some() {
            return Err(Status::unavailable(
                "the node is still joining from a snapshot, so the wallet's coins are not known \
                 yet; `pulsar node status` shows its progress",
            ));
        }
        // The first release leaves the field at 0.
        let history_from = status.history_from.max(1);
        let v1::NodeStatus { final_height, may_lack_chain, .. } = status;
        Ok(Self { height, final_height, history_from, may_lack_chain })
    }
}

/// The outputs of some addresses.
pub(crate) struct Listing {
    pub coins: Vec<Coin>,
    /// Those that were spent below this height are missing.
    pub history_from: u64,
}

#[derive(Clone)]
pub(crate) struct Chain(pub NodeClient<Connection>);

impl Chain {
    pub async fn extent(&self) -> Result<Extent, Status> {
        Extent::of(self.node_status().await?)
    }

    /// Like [`Self::extent`], and checks the node's network.
    pub async fn extent_on(&self, network: &Network) -> Result<Extent> {
        let status = self.node_status().await?;
        if status.genesis_id != network.genesis_id().to_string() {
            return Err(WalletError::OtherNetwork(status.network));
        }
        Ok(Extent::of(status)?)
    }

    async fn node_status(&self) -> Result<v1::NodeStatus, Status> {
        Ok(self.0.clone().get_status(v1::GetNodeStatusRequest {}).await?.into_inner())
    }

    /// The best chain's block at `height`, or `None` beyond the tip.
    pub async fn block_id(&self, height: u64) -> Result<Option<String>, Status> {
        let request = v1::ListHeadersRequest { from_height: height, limit: 1 };
        let header = self.0.clone().list_headers(request).await?.into_inner().headers.pop();
        Ok(header.map(|header| header.id))
    }

    /// The node's estimate for the next block.
    pub async fn fees(&self) -> Result<v1::FeeEstimate, Status> {
        Ok(self.0.clone().estimate_fee(v1::EstimateFeeRequest { blocks: 1 }).await?.into_inner())
    }

    /// The outputs that pay these addresses, without the HTLCs, which the bridge looks after.
    pub async fn coins(&self, addresses: &[String], unspent_only: bool) -> Result<Listing, Status> {
        let (mut coins, mut history_from) = (Vec::new(), 1);
        for addresses in addresses.chunks(PAGE as usize) {
            let addresses = addresses.to_vec();
            let mut request = v1::ListOutputsRequest {
                addresses,
                unspent_only,
                limit: PAGE,
                ..Default::default()
            };
            loop {
                let answer = self.0.clone().list_outputs(request.clone()).await?.into_inner();
                history_from = answer.history_from.max(history_from);
                for record in answer.outputs {
                    coins.push(Coin::try_from(record)?);
                }
                request.page = answer.next_page;
                if request.page.is_empty() {
                    break;
                }
            }
        }
        coins.retain(|coin| coin.output.lock.destination().is_some());
        // A coin that confirms between two pages can be on both.
        coins.sort_by_key(|coin| (coin.outpoint, coin.height.is_none()));
        coins.dedup_by_key(|coin| coin.outpoint);
        Ok(Listing { coins, history_from })
    }

    pub async fn stake(&self, addresses: &[String]) -> Result<Stake, Status> {
        let mut stake = Stake::default();
        for addresses in addresses.chunks(PAGE as usize) {
            let addresses = addresses.to_vec();
            let mut request = v1::ListStakeRequest { addresses, limit: PAGE, page: Vec::new() };
            loop {
                let answer = self.0.clone().list_stake(request.clone()).await?.into_inner();
                stake.pools.extend(answer.pools);
                stake.delegations.extend(answer.delegations);
                stake.cooling.extend(answer.cooling);
                request.page = answer.next_page;
                if request.page.is_empty() {
                    break;
                }
            }
        }
        Ok(stake)
    }

    pub async fn coin(&self, outpoint: OutPoint) -> Result<Option<Coin>, Status> {
        let answer = self.0.clone().get_output(v1::OutPoint::from(outpoint)).await;
        found(answer)?.map(Coin::try_from).transpose()
    }

    pub async fn transaction(&self, txid: TxId) -> Result<Option<v1::TransactionRecord>, Status> {
        let request = v1::GetTransactionRequest { txid: txid.to_string() };
        found(self.0.clone().get_transaction(request).await)
    }

    pub async fn pool(&self, id: PoolId) -> Result<Option<v1::Pool>, Status> {
        found(self.0.clone().get_pool(v1::GetPoolRequest { id: id.to_string() }).await)
    }

    pub async fn pool_of(&self, delegation: DelegationId) -> Result<Option<PoolId>, Status> {
        let request = v1::GetDelegationRequest { id: delegation.to_string() };
        let delegation = found(self.0.clone().get_delegation(request).await)?;
        delegation.map(|delegation| parse_field("pool", &delegation.pool)).transpose()
    }

    pub async fn submit(&self, transaction: &Transaction) -> Result<()> {
        let request = v1::SubmitTransactionRequest { raw: encode(transaction) };
        let answer = self.0.clone().submit_transaction(request).await;
        answer.map(drop).map_err(|status| match status.code() {
            Code::InvalidArgument
            | Code::FailedPrecondition
            | Code::ResourceExhausted
            | Code::Unauthenticated
            | Code::PermissionDenied => WalletError::Refused(status),
            _ => WalletError::Node(status),
        })
    }
}

fn found<T>(answer: Result<Response<T>, Status>) -> Result<Option<T>, Status> {
    match answer {
        Err(status) if status.code() == Code::NotFound => Ok(None),
        answer => Ok(Some(answer?.into_inner())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_is_joining_has_no_chain_to_ask_about() {
        let at = |height| v1::NodeStatus {
            tip: Some(v1::Header { height, ..Default::default() }),
            ..Default::default()
        };
        let joining = |height| v1::NodeStatus { join: Some(Default::default()), ..at(height) };
        assert!(Extent::of(joining(0)).err().unwrap().message().contains("still joining"));
        // A peer can make a node look at another history, and must not stop the wallet that way.
        assert_eq!(Extent::of(joining(9)).unwrap().height, 9);
        assert_eq!(Extent::of(at(0)).unwrap().history_from, 1);
    }
}
