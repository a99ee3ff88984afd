//! What the `pulsar regtest` commands answer.

use std::path::PathBuf;

use bitcoin::Txid;
use pulsar_mainchain::BlockRef;
use pulsar_regtest_network::{Backend, Overview, Pids};
use serde::Serialize;

use crate::report::Answer;

/// The demo has already printed its lines, so this has no text.
#[derive(Serialize)]
pub struct DemoPassed {
    pub ok: bool,
    pub backend: Backend,
}

impl Answer for DemoPassed {
    fn text(&self) -> Option<String> {
        Some(String::new())
    }
}

/// An empty JSON object, with no text.
#[derive(Serialize)]
pub struct Done {}

impl Answer for Done {
    fn text(&self) -> Option<String> {
        Some(String::new())
    }
}

impl Answer for Overview {
    fn text(&self) -> Option<String> {
        let pid = |pid: Option<i32>| pid.map_or("stopped".into(), |pid| format!("pid {pid}"));
        let bitcoin = &self.bitcoin;
        let mut lines = vec![
            format!("bitcoin  {} at {} ({})", bitcoin.backend, bitcoin.rpc_url, pid(bitcoin.pid)),
            format!("cookie   {}", bitcoin.cookie_file.display()),
            match self.manual {
                true => {
                    "blocks   only on `pulsar regtest generate` and `pulsar regtest mine`".into()
                }
                false => format!("blocks   come by themselves (miner {})", pid(self.miner_pid)),
            },
        ];
        for (index, node) in self.nodes.iter().enumerate() {
            let Pids { node: node_pid, anchor, bridge } = node.pids;
            let pids =
                format!("node {}, anchor {}, bridge {}", pid(node_pid), pid(anchor), pid(bridge));
            lines.push(format!("node{index:<4} {} ({pids})", node.dir.display()));
        }
        if let Some(dashboard) = &self.dashboard {
            lines.push(format!("browse   {} (dashboard {})", dashboard.url, pid(dashboard.pid)));
        }
        Some(lines.join("\n"))
    }
}

#[derive(Serialize)]
pub struct Generated {
    pub height: u64,
    pub tip: String,
}

/// Bitcoin's new tip.
#[derive(Serialize)]
pub struct Mined(pub BlockRef);

#[derive(Serialize)]
pub struct Pruned {
    pub prune_height: u32,
}

#[derive(Serialize)]
pub struct Funded {
    pub txid: Txid,
}

#[derive(Serialize)]
pub struct Clock {
    pub time: u64,
}

#[derive(Serialize)]
pub struct Joined {
    pub dir: PathBuf,
}

impl Answer for Generated {}
impl Answer for Mined {}
impl Answer for Pruned {}
impl Answer for Funded {}
impl Answer for Clock {}
impl Answer for Joined {}
