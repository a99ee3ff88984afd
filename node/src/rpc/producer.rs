//! The `Producer` service.

use pulsar_consensus::{LeaderElection, StorageError};
use pulsar_proto::v1::{self, producer_server};
use tonic::{Request, Response, Status};

use super::api::Api;
use super::error::Reply;
use super::request::page_size;
use crate::chain::ChainView;
use crate::handle::blocking;
use crate::producer::{Candidate, Moment, PoolReport, Problem, Producer};

/// The most slots that one call searches: a week.
const MAX_SLOTS: u32 = 604_800;

#[tonic::async_trait]
impl producer_server::Producer for Api {
    async fn get_status(
        &self,
        _: Request<v1::GetProducerStatusRequest>,
    ) -> Reply<v1::ProducerStatus> {
        self.producer_status().await
    }

    async fn list_slots(
        &self,
        request: Request<v1::ListSlotsRequest>,
    ) -> Reply<v1::ListSlotsResponse> {
        let v1::ListSlotsRequest { from_slot, slots, limit } = request.into_inner();
        if slots > MAX_SLOTS {
            return Err(Status::invalid_argument(format!(
                "search at most {MAX_SLOTS} slots at once"
            )));
        }
        let prepared = self.producer.read(move |producer, view, moment| {
            let first = from_slot.max(view.chain.tip().slot + 1);
            Ok((first, producer.candidates(view.chain.state(), first.max(moment.slot))?))
        });
        let (first, candidates) = prepared.await?;
        let search = move || {
            let leaders = |slot| {
                let winners =
                    candidates.iter().filter(move |Candidate { election, vrf, signed, .. }| {
                        !signed.contains(slot) && election.wins(vrf, slot)
                    });
                winners.map(move |winner| v1::LeadingSlot { slot, pool: winner.pool.to_string() })
            };
            (first..first.saturating_add(slots.into()))
                .flat_map(leaders)
                .take(page_size(limit))
                .collect()
        };
        Ok(Response::new(v1::ListSlotsResponse { slots: blocking(search).await? }))
    }

    async fn reload_keys(&self, _: Request<v1::ReloadKeysRequest>) -> Reply<v1::ProducerStatus> {
        let reloaded = self.producer.change(|producer, _| producer.reload()).await?;
        reloaded.map_err(|error| Status::failed_precondition(error.to_string()))?;
        self.producer_status().await
    }

    async fn confirm_clock(
        &self,
        _: Request<v1::ConfirmClockRequest>,
    ) -> Reply<v1::ProducerStatus> {
        self.producer.change(Producer::confirm_clock).await?;
        self.producer_status().await
    }

    async fn produce(&self, _: Request<v1::ProduceRequest>) -> Reply<v1::Header> {
        if !self.node.network.is_regtest() {
            return Err(Status::failed_precondition("only a regtest node produces on request"));
        }
        match self.producer.produce().await? {
            Ok(tip) => Ok(Response::new((&tip).into())),
            Err(idle) => Err(Status::failed_precondition(idle.to_string())),
        }
    }
}

impl Api {
    async fn producer_status(&self) -> Reply<v1::ProducerStatus> {
        let status =
            self.producer.read(|producer, view, moment| status(producer, &view.chain, moment));
        Ok(Response::new(status.await?))
    }
}

fn status(
    producer: &Producer,
    chain: &ChainView,
    moment: Moment,
) -> Result<v1::ProducerStatus, StorageError> {
    let (network, tip) = (chain.network(), chain.tip());
    let epoch = network.parameters().epoch_of(tip.next_height());
    let heights = epoch * network.parameters().epoch + 1..=tip.height;
    let makers = heights.map(|height| Ok(chain.store().active(height)?.entry.pool));
    let makers = makers.collect::<Result<Vec<_>, StorageError>>()?;
    let total = chain.state().snapshot(epoch)?.map_or(1, |snapshot| snapshot.effective.0);

    let describe = |report: PoolReport| {
        let election = LeaderElection::new(network, chain.state(), report.pool)?;
        let share =
            election.map_or(0, |election| election.leader.effective.0) as f64 / total as f64;
        Ok(v1::LocalPool {
            pool: report.pool.to_string(),
            counter: report.counter,
            key_expires: report.key_expires,
            last_signed_slot: report.last_signed_slot,
            key_file_failed: matches!(
                report.problem,
                Some(Problem::Files(_) | Problem::NoVrfKey(_))
            ),
            problem: report.problem.map(|problem| problem.to_string()),
            blocks_won: makers.iter().filter(|maker| **maker == Some(report.pool)).count() as u64,
            blocks_expected: share * makers.len() as f64,
        })
    };
    let reports = producer.report(chain.state(), moment.slot)?.into_iter();
    Ok(v1::ProducerStatus {
        pools: reports.map(describe).collect::<Result<_, StorageError>>()?,
        paused: producer.pause(chain, moment).map(|idle| idle.to_string()),
    })
}
