//! Pulsar blocks on demand: the clock jumps to a slot that a pool really wins, and that pool's node
//! produces as it always does.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pulsar_host::{ClockSetting, DirectoryLock};
use pulsar_proto::v1::producer_client::ProducerClient;
use pulsar_proto::v1::{Header, ListMempoolRequest, ListSlotsRequest, ProduceRequest};

use crate::network::{Network, Node};
use crate::retry::Retry;
use crate::service::Role;

/// How many slots to search for a leader. The short search comes first, so that a node with little
/// stake does not search a week of slots for each block.
const SEARCH_WINDOWS: [u32; 2] = [100, 604_800];
/// How long to wait for relay between nodes before going on without it. It may never finish: nodes
/// can hold conflicting transactions, or be partitioned on purpose.
const RELAY_TIMEOUT: Duration = Duration::from_secs(10);

impl Network {
    /// Makes `count` blocks and returns the new tip once every running node has it. With
    /// `only`, the other participants neither produce nor are waited for.
    pub fn generate(&self, count: u32, only: &[usize]) -> Result<Header> {
        let nodes = self.generating_nodes(only)?;
        let clock_file = self.clock_file();
        let _lock = DirectoryLock::acquire(&self.dir)?;
        // The clock stands still meanwhile, or a won slot could pass before its block is made.
        let setting = ClockSetting::read(&clock_file)?;
        ClockSetting::Frozen(setting.now()).write(&clock_file)?;
        let tip = self.produce(&nodes, &clock_file, count);
        setting.showing(ClockSetting::read(&clock_file)?.now()).write(&clock_file)?;
        self.update_mock_time();
        tip
    }

    fn generating_nodes(&self, only: &[usize]) -> Result<Vec<Node<'_>>> {
        let mut nodes = self.running_nodes()?;
        if let Some(index) = only.iter().find(|&&index| nodes.iter().all(|n| n.index != index)) {
            bail!("node{index} is not running; run `pulsar regtest up`");
        }
        nodes.retain(|node| only.is_empty() || only.contains(&node.index));
        ensure!(!nodes.is_empty(), "no node is running; run `pulsar regtest up`");

        // A node whose anchor stopped before Bitcoin's last blocks cannot accept Pulsar blocks that
        // refer to them, so it is left out.
        let mut views = Vec::new();
        for node in &nodes {
            views.push(self.host.retry().until(|| node.status())?.bitcoin);
        }
        let mut followed = Vec::new();
        for (node, view) in nodes.iter().zip(&views) {
            followed.extend(node.runs(Role::Anchor)?.then_some(view));
        }
        let mut keeps_up = views.iter().map(|view| followed.is_empty() || followed.contains(&view));
        nodes.retain(|_| keeps_up.next() == Some(true));
        Ok(nodes)
    }

    /// `nodes` must read their time from `clock_file`, which must be frozen.
    pub(crate) fn produce(&self, nodes: &[Node], clock_file: &Path, count: u32) -> Result<Header> {
        let mut tip = self.await_agreement(nodes)?;
        let relayed = Retry::new(&self.host.interrupt, RELAY_TIMEOUT);
        // Once the mempools agree, a payment that was just sent is in the next block, whichever
        // node makes it.
        relayed.until(|| self.check_mempools_agree(nodes)).ok();

        let target = tip.height + u64::from(count);
        while tip.height < target {
            // The search starts at the next slot. The current slot's leader may have signed a block
            // for it on a branch that is now gone, and will not sign a second one.
            let (slot, leader) =
                self.next_leader(nodes, ClockSetting::read(clock_file)?.now() + 1)?;
            ClockSetting::Frozen(slot).write(clock_file)?;
            let mut producer = ProducerClient::new(leader.connection.clone());
            if let Err(refusal) = self.host.call(producer.produce(ProduceRequest {})) {
                // A node that produces by itself may have been quicker than we were.
                if leader.status()?.tip.is_none_or(|now| now.id == tip.id) {
                    return Err(refusal.context(format!("node{} made no block", leader.index)));
                }
            }
            tip = self.await_agreement(nodes)?;
        }
        Ok(tip)
    }

    fn next_leader<'a>(&self, nodes: &'a [Node], from_slot: u64) -> Result<(u64, &'a Node<'a>)> {
        for slots in SEARCH_WINDOWS {
            let mut wins = Vec::new();
            for node in nodes {
                let mut producer = ProducerClient::new(node.connection.clone());
                let request = ListSlotsRequest { from_slot, slots, limit: 1 };
                let won = match self.host.call(producer.list_slots(request)) {
                    Err(_) if !node.runs(Role::Node)? => continue,
                    won => won.with_context(|| format!("node{} lists no slots", node.index))?,
                };
                wins.extend(won.slots.first().map(|won| (won.slot, node)));
            }
            if let Some(earliest) = wins.into_iter().min_by_key(|&(slot, _)| slot) {
                return Ok(earliest);
            }
        }
        bail!("no pool on these nodes leads a slot in the next week; start a node that has one")
    }

    /// Gives nodes that were stopped a moment to reach the others' tip.
    pub(crate) fn let_nodes_catch_up(&self) -> Result<()> {
        let nodes = self.running_nodes()?;
        Retry::new(&self.host.interrupt, RELAY_TIMEOUT).until(|| shared_tip(&nodes)).ok();
        Ok(())
    }

    fn await_agreement(&self, nodes: &[Node]) -> Result<Header> {
        self.host.retry().until(|| shared_tip(nodes))
    }

    fn check_mempools_agree(&self, nodes: &[Node]) -> Result<()> {
        let request = ListMempoolRequest { limit: 1_000, page: Vec::new() };
        let list = |node: &Node| self.host.call(node.client().list_mempool(request.clone()));
        let mempools: Vec<_> = nodes.iter().map(list).collect::<Result<_>>()?;
        let agree = mempools.windows(2).all(|pair| pair[0].transactions == pair[1].transactions);
        ensure!(agree, "the mempools differ");
        Ok(())
    }
}

/// The tip that all of `nodes` have, ignoring any node that has stopped meanwhile.
fn shared_tip(nodes: &[Node]) -> Result<Header> {
    let mut shared: Option<(usize, Header)> = None;
    for node in nodes {
        let status = match node.status() {
            Err(_) if !node.runs(Role::Node)? => continue,
            status => status?,
        };
        let tip = status.tip.context("a node has no tip")?;
        let (first, theirs) = shared.get_or_insert_with(|| (node.index, tip.clone()));
        ensure!(
            tip.id == theirs.id,
            "node{first} is at height {} and node{} on another block at height {}; if they are \
             apart on purpose, choose between them with --node",
            theirs.height,
            node.index,
            tip.height
        );
    }
    Ok(shared.context("no node is running")?.1)
}
