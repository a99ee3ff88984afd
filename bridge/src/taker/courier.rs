//! Carrying notices between a taker's swaps and their makers, who cannot call us.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use pulsar_proto::v1 as wire;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tonic::Code;

use super::error::TakerError;
use super::remote::RemoteMaker;
use crate::config::MakerAddress;
use crate::machine::Record;
use crate::notice::{self, MAX_NOTICES};
use crate::services::Services;
use crate::terms::{Flow, SwapId};

/// While nothing changes, a maker is called after this many polls.
const POLLS_PER_CALL: u32 = 10;
/// So many fit in a maker's limit of 64 KiB for a request, with all the releases that a swap keeps.
const NOTICES_WITH_RELEASES: usize = 16;
const VISIT_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Courier {
    services: Services,
    /// The swaps whose maker has our call-off.
    called_off: Mutex<HashSet<SwapId>>,
    /// The swaps that their maker has forgotten, and will not reopen.
    refused: Mutex<HashSet<SwapId>>,
}

impl Courier {
    pub fn new(services: Services) -> Arc<Self> {
        Arc::new(Self { services, called_off: Mutex::default(), refused: Mutex::default() })
    }

    /// Each maker is visited by a task of its own, so one that hangs holds up no other.
    pub async fn run(self: Arc<Self>) {
        let (mut tasks, mut visits) = (JoinSet::new(), BTreeMap::<String, AbortHandle>::new());
        let (mut last, mut polls) = (None, 0_u32);
        loop {
            tokio::time::sleep(self.services.chains.poll_interval()).await;
            while tasks.try_join_next().is_some() {}
            visits.retain(|_, visit| !visit.is_finished());

            let errands = self.errands();
            let to_send = errands.values().flat_map(|(_, records)| records);
            let to_send = to_send.map(|r| (r.id(), r.calls_off(), r.releases_to_send().count()));
            let now = Some((self.services.chains.tips(), Vec::from_iter(to_send)));
            polls = if now == last { polls.wrapping_add(1) } else { 0 };
            last = now;
            // A maker needs a moment to act on a block or on our call-off.
            if matches!(polls, 1 | 2 | 4) || polls.is_multiple_of(POLLS_PER_CALL) {
                for (name, (maker, records)) in errands {
                    visits
                        .entry(name)
                        .or_insert_with(|| tasks.spawn(self.clone().visit(maker, records)));
                }
            }
        }
    }

    /// The swaps that have something to say or to hear, by their maker.
    fn errands(&self) -> BTreeMap<String, (MakerAddress, Vec<Arc<Record>>)> {
        let (chains, called_off) = (&self.services.chains, self.called_off.lock());
        let mut errands = BTreeMap::new();
        for record in self.services.executor.records().values().filter(|record| !record.archived) {
            let (Some(maker), offer) = (&record.maker_address, &record.swap.terms.offer) else {
                continue;
            };
            // A maker of the first release states no deadline, and takes no notices.
            let is_heard = record.swap.pay_by.is_some() || offer.flow == Flow::PayFirst;
            let can_help = chains.takes_releases(offer.flow)
                && chains.height() < offer.refund_height(offer.first_chain());
            let has_news = (record.calls_off() && !called_off.contains(&record.id()))
                || record.releases_to_send().next().is_some();
            if is_heard && can_help && (has_news || record.awaits_notice()) {
                let (_, records) =
                    errands.entry(maker.to_string()).or_insert_with(|| (maker.clone(), Vec::new()));
                records.push(record.clone());
            }
        }
        errands
    }

    /// A maker that is silent changes nothing: the time-outs stand.
    async fn visit(self: Arc<Self>, maker: MakerAddress, records: Vec<Arc<Record>>) {
        let visit = async {
            let mut remote = RemoteMaker::connect(&self.services, &maker).await?;
            let has_releases =
                records.iter().any(|record| record.releases_to_send().next().is_some());
            for records in
                records.chunks(if has_releases { NOTICES_WITH_RELEASES } else { MAX_NOTICES })
            {
                self.exchange(&mut remote, records).await?;
            }
            Ok::<_, TakerError>(())
        };
        if let Ok(Err(error)) = timeout(VISIT_TIMEOUT, visit).await {
            tracing::debug!(%maker, "no notices were exchanged: {error}");
        }
    }

    async fn exchange(
        &self,
        remote: &mut RemoteMaker<'_>,
        records: &[Arc<Record>],
    ) -> Result<(), TakerError> {
        let Services { chains, keys, executor, .. } = &self.services;
        let ours = records.iter().map(|record| notice::write(&chains.node.network, keys, record));
        let answers = remote.exchange(ours.collect()).await?;
        for record in records {
            let id = record.id().to_string();
            match answers.iter().find(|theirs| theirs.id == id) {
                Some(theirs) => executor.receive(record, theirs)?,
                None => self.reopen(remote, record).await,
            }
            if record.calls_off() {
                self.called_off.lock().insert(record.id());
            }
        }
        Ok(())
    }

    /// For a swap that the maker has forgotten. If we have locked, it must fill or release that.
    async fn reopen(&self, remote: &mut RemoteMaker<'_>, record: &Record) {
        let lock =
            record.first_locks.iter().find(|lock| !lock.is_spent && record.swap.is_initiator());
        let offer = record.signed_offer.as_ref().and_then(|text| hex::decode(text).ok());
        let offer = offer.and_then(|bytes| wire::SignedOffer::decode(bytes.as_slice()).ok());
        let is_refused = self.refused.lock().contains(&record.id());
        if let (Some(lock), Some(offer), false) = (lock, offer, is_refused)
            && let Err(
                error @ TakerError::Declined(Code::FailedPrecondition | Code::AlreadyExists, _),
            ) = remote.reopen(offer, lock.id).await
        {
            tracing::warn!(swap = %record.id(), "the maker has forgotten this swap, so our lock comes back at its time-out: {error}");
            self.refused.lock().insert(record.id());
        }
    }
}
