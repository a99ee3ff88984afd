//! `pulsar network upgrade`: writing an upgrade's entry into a network file.

use std::path::PathBuf;

use anyhow::Result;
use pulsar_consensus::{Ceiling, Network};
use pulsar_operations::upgrade::{Amendment, Proposal};
use serde::Serialize;

use crate::context::{Context, NETWORK_FILE, check_makers};
use crate::report::{Answer, Noted, Report};

#[derive(Serialize)]
pub struct Scheduled {
    /// False if the entry was there already.
    changed: bool,
    height: u64,
    rules: u16,
    block_size: usize,
    threshold_ceiling: Ceiling,
    first_commitment: Option<u64>,
}

impl Answer for Scheduled {}

impl Scheduled {
    pub fn new(amendment: &Amendment, height: u64) -> Self {
        let network = amendment.network();
        Self {
            changed: amendment.is_new(),
            height,
            rules: network.rules_at(height).edition,
            block_size: network.rules_at(height).block_size,
            threshold_ceiling: network.ceiling_at(height),
            first_commitment: network.first_commitment(),
        }
    }
}

pub async fn run(context: &Context, file: Option<PathBuf>, proposal: Proposal) -> Result<Report> {
    let path = match &file {
        Some(file) => file.clone(),
        None => context.network().map(|_| context.dir().join(NETWORK_FILE))?,
    };
    let (amendment, height) = (Amendment::draft(&path, &proposal)?, proposal.height);
    check_makers(amendment.network(), &path)?;
    let tip = amendment.check_chain(context).await?;
    let longest_swap = amendment.longest_swap(&context.config()?.bridge);
    amendment.save()?;

    let (network, mut notes) = (amendment.network(), Vec::new());
    let leaves_edition_1 = network.edition_2_height() == Some(height);
    match tip.map(|tip| height.saturating_sub(tip)) {
        Some(0) => return Report::of(&Scheduled::new(&amendment, height)),
        Some(left) if left <= longest_swap => notes.push(format!(
            "Block {height} is only {left} blocks away, and a swap can last about {longest_swap}. \
             A party to one whose node stops or forks there can neither claim nor refund until it \
             upgrades, and can lose its money."
        )),
        Some(_) => {}
        None => notes.push(format!(
            "This directory has no chain of that network, so block {height} was not compared with \
             the tip."
        )),
    }
    if amendment.shuts_out_edition_1() {
        let note = "A version that knows only edition 1 cannot read this file, because of \
            `threshold_ceiling`. Its operator must install this version first.";
        notes.push(note.into());
    }
    let (path, own) = (path.display(), if file.is_none() { "Restart the services. " } else { "" });
    notes.push(format!(
        "{own}Before block {height}, every participant must take the entry, with this command or \
         with `pulsar init --network` and a copy of {path}, and restart."
    ));
    notes.extend(leaves_edition_1.then(|| leaving_edition_1(network, height)));
    Report::of(&Noted(Scheduled::new(&amendment, height), notes))
}

fn leaving_edition_1(network: &Network, height: u64) -> String {
    let last = height.saturating_sub(1);
    let first_commitment = network.first_commitment().unwrap_or(height);
    format!(
        "A version that knows only edition 1 stops at block {last} if it has the entry, and forks \
         unawares if it has not. To join from a snapshot, a newcomer will need a hard checkpoint \
         at block {first_commitment} or later."
    )
}
