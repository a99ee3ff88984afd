//! The blocks off the best chain, joined into branches.

use std::collections::HashMap;

use pulsar_proto::v1::{self, SideState};

pub struct Branch {
    /// The state of its tip.
    pub state: SideState,
    pub tip: v1::Header,
    /// The blocks below the tip, highest first.
    below: Vec<v1::Header>,
}

impl Branch {
    /// Takes blocks highest first. Where a branch forks, the shared blocks go to its longer arm.
    /// Those that Bitcoin rolled back come first, then the highest.
    pub fn group(blocks: Vec<v1::SideBlock>) -> Vec<Self> {
        let mut branches: Vec<Self> = Vec::new();
        let mut by_next_id = HashMap::new();
        for block in blocks {
            let (state, header) = (block.state(), block.header.unwrap_or_default());
            let index = by_next_id.remove(&header.id).unwrap_or(branches.len());
            let claimant = by_next_id.entry(header.parent.clone()).or_insert(index);
            *claimant = index.min(*claimant);
            match branches.get_mut(index) {
                Some(branch) => branch.below.push(header),
                None => branches.push(Self { state, tip: header, below: Vec::new() }),
            }
        }
        branches.sort_by_key(|branch| branch.state != SideState::Suspended);
        branches
    }

    pub fn root(&self) -> &v1::Header {
        self.below.last().unwrap_or(&self.tip)
    }

    /// Highest first.
    pub fn blocks(&self) -> impl Iterator<Item = &v1::Header> {
        [&self.tip].into_iter().chain(&self.below)
    }

    /// The height of the block that it grows from.
    pub fn fork_height(&self) -> u64 {
        self.root().height.saturating_sub(1)
    }

    /// Whether the two would share a row of the diagram. The row of the fork counts too, because the
    /// line to the best chain runs through it.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.fork_height() <= other.tip.height && other.fork_height() <= self.tip.height
    }

    pub fn label(&self) -> &'static str {
        match self.state {
            SideState::Suspended => "rolled back",
            SideState::Waiting => "waiting",
            SideState::Outranked | SideState::Unspecified => "outranked",
        }
    }

    pub fn cause(&self) -> &'static str {
        match self.state {
            SideState::Suspended => "A Bitcoin block that it references has left the best chain.",
            SideState::Waiting => "Its Bitcoin reference is unknown, or short of confirmations.",
            SideState::Outranked | SideState::Unspecified => "Another chain is better.",
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// Its id is its branch's letter and its height.
    pub fn side(letter: char, height: u64, parent: char, state: SideState) -> v1::SideBlock {
        let (id, parent) = (format!("{letter}{height}"), format!("{parent}{}", height - 1));
        let header = v1::Header { id, parent, height, ..Default::default() };
        v1::SideBlock { header: Some(header), state: state.into() }
    }

    #[test]
    fn every_block_is_in_one_branch() {
        use SideState::{Outranked, Suspended};
        let branches = Branch::group(vec![
            side('x', 9, 'm', Outranked),
            side('a', 7, 'a', Suspended),
            side('b', 6, 'a', Suspended),
            side('a', 6, 'a', Suspended),
            side('a', 5, 'm', Suspended),
        ]);
        let ids = |branch: &Branch| branch.blocks().map(|it| it.id.clone()).collect::<String>();
        assert_eq!(branches.iter().map(ids).collect::<Vec<_>>(), ["a7a6a5", "b6", "x9"]);
        assert!(branches[0].overlaps(&branches[1]) && !branches[0].overlaps(&branches[2]));
    }
}
