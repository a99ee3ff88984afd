//! The two chains as SVG, newest on top. Heights are pixels and widths are percent, so the drawing
//! fits any screen while its text keeps its size.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};
use pulsar_proto::v1;

use super::{Branch, Chains};
use crate::format::{ago, number, short};
use crate::palette::Palette;

const TOP: u32 = 28;
const BOX: u32 = 40;
const PITCH: u32 = 52;
/// Room for a line of text between two boxes.
const CAPTION: u32 = 20;

#[derive(Clone, Copy)]
struct Lane {
    left: u32,
    right: u32,
}

const SIDE: Lane = Lane { left: 0, right: 24 };
const BEST: Lane = Lane { left: 28, right: 60 };
const BITCOIN: Lane = Lane { left: 73, right: 100 };

/// Where the top of each box is, by its block's height.
type Rows = BTreeMap<u64, u32>;

struct Drawing<'a> {
    chains: &'a Chains,
    branches: Vec<&'a Branch>,
    rows: Rows,
    bitcoin: BTreeMap<u64, &'a v1::BitcoinRef>,
    bitcoin_rows: Rows,
}

impl Chains {
    pub fn draw(&self, palette: &Palette) -> Markup {
        let drawing = Drawing::new(self);
        let tops = drawing.rows.values().chain(drawing.bitcoin_rows.values());
        let height = tops.max().unwrap_or(&TOP) + BOX + 2;
        html! {
            svg.chains width="100%" height=(height) role="group" aria-label="The chains" {
                text.lane x=(percent(BEST.left)) y="14" { "Pulsar" }
                @if self.bitcoin_tip.is_some() {
                    text.lane x=(percent(BITCOIN.left)) y="14" { "Bitcoin" }
                }
                // A path takes no percentages, so this layer is 100 wide and is stretched.
                svg.wires viewBox={ "0 0 100 " (height) } preserveAspectRatio="none" {
                    (drawing.wires())
                }
                (drawing.best_blocks(palette))
                @for branch in &drawing.branches { (drawing.side_blocks(branch)) }
                (drawing.bitcoin_blocks())
            }
        }
    }
}

impl<'a> Drawing<'a> {
    fn new(chains: &'a Chains) -> Self {
        let branches = chains.drawn_branches();
        let ends = branches.iter().flat_map(|it| it.blocks().take(3).chain([it.root()]));
        let above_best = |&height: &u64| chains.best.keys().all(|&best| best < height);
        let mut heights: BTreeSet<u64> = ends.map(|it| it.height).filter(above_best).collect();
        heights.extend(chains.best.keys());

        let (mut rows, mut top) = (Rows::new(), TOP);
        for &height in heights.iter().rev() {
            top += CAPTION * u32::from(skipped_above(&rows, height) > 0);
            top += CAPTION * u32::from(height == chains.final_height);
            rows.insert(height, top);
            top += PITCH;
        }

        let references = chains.best.values().map(|header| &header.bitcoin);
        let holders = chains.checkpoints.iter().map(|checkpoint| &checkpoint.bitcoin);
        let wanted = references.chain(holders).chain([&chains.bitcoin_tip]).flatten();
        let bitcoin: BTreeMap<_, _> = wanted.map(|it| (u64::from(it.height), it)).collect();
        // Each Bitcoin block goes beside the first Pulsar block that references it, if there is room.
        let (mut bitcoin_rows, mut top) = (Rows::new(), TOP);
        for (&height, &block) in bitcoin.iter().rev() {
            let first = chains.best.values().find(|header| header.bitcoin.as_ref() == Some(block));
            top = top.max(first.and_then(|it| rows.get(&it.height).copied()).unwrap_or(0));
            bitcoin_rows.insert(height, top);
            top += PITCH;
        }
        Self { chains, branches, rows, bitcoin, bitcoin_rows }
    }

    /// Those of `blocks` that have a row, each with its top.
    fn placed<'b>(
        &self,
        blocks: impl Iterator<Item = &'b v1::Header>,
    ) -> Vec<(&'b v1::Header, u32)> {
        blocks.filter_map(|header| Some((header, *self.rows.get(&header.height)?))).collect()
    }

    fn wires(&self) -> Markup {
        let rows_of = |blocks: Vec<(&v1::Header, u32)>| -> Rows {
            blocks.into_iter().map(|(header, top)| (header.height, top)).collect()
        };
        html! {
            (spine(BEST, &rows_of(self.placed(self.chains.best.values()))))
            (spine(BITCOIN, &self.bitcoin_rows))
            @for branch in &self.branches {
                (spine(SIDE, &rows_of(self.placed(branch.blocks()))))
                @if let Some(path) = self.fork(branch) { path.fork d=(path) {} }
            }
            @for header in self.chains.best.values() {
                @if let Some(path) = self.across(header.height, header.bitcoin.as_ref(), BOX / 2) {
                    path.reference d=(path) {}
                }
            }
            @for checkpoint in &self.chains.checkpoints {
                @let holder = checkpoint.bitcoin.as_ref();
                @if let Some(path) = self.across(checkpoint.height, holder, BOX / 4) {
                    path.checkpoint.early[!checkpoint.counts] d=(path) {}
                }
            }
        }
    }

    /// A curve between the two chains, `inset` below the tops of the boxes.
    fn across(&self, height: u64, bitcoin: Option<&v1::BitcoinRef>, inset: u32) -> Option<String> {
        let from = self.rows.get(&height)? + inset;
        let to = self.bitcoin_rows.get(&u64::from(bitcoin?.height))? + inset;
        let (left, right) = (BEST.right, BITCOIN.left);
        let middle = u32::midpoint(left, right);
        Some(format!("M{left} {from}C{middle} {from} {middle} {to} {right} {to}"))
    }

    /// The line from a branch to the best chain, or `None` if it forks from another side branch.
    fn fork(&self, branch: &Branch) -> Option<String> {
        let parent = self.chains.best.get(&branch.fork_height());
        let parent = parent.filter(|parent| parent.id == branch.root().parent)?;
        let from = self.rows.get(&branch.root().height)? + BOX;
        let to = self.rows.get(&parent.height)? + BOX / 2;
        let x = u32::midpoint(SIDE.left, SIDE.right);
        Some(format!("M{x} {from}Q{x} {to} {} {to}", BEST.left))
    }

    fn best_blocks(&self, palette: &Palette) -> Markup {
        let Chains { best, checkpoints, final_height, now, .. } = self.chains;
        let has_neighbour = |height| {
            self.branches.iter().any(|it| (it.fork_height()..=it.tip.height).contains(&height))
        };
        html! {
            @for (header, top) in self.placed(best.values()) {
                @let (height, is_first_final) = (header.height, header.height == *final_height);
                @let skipped = skipped_above(&self.rows, height);
                @if skipped > 0 {
                    @let y = top - 12 - CAPTION * u32::from(is_first_final);
                    text.note x=(percent(u32::midpoint(BEST.left, BEST.right))) dx="8" y=(y) {
                        (number(skipped)) " more"
                    }
                }
                @if is_first_final {
                    line.final x1="0" x2=(percent(BEST.right)) y1=(top - 18) y2=(top - 18) {}
                    text.final x=(percent(BEST.left)) y=(top - 5) { "final" }
                }
                @if !has_neighbour(height) {
                    text.note x=(percent(SIDE.right)) y=(top + 24) text-anchor="end" {
                        (ago(header.slot, *now))
                    }
                }
                a.block.(palette.class(&header.pool)) href={ "/block/" (header.id) } {
                    title { "Block " (header.id) }
                    (labelled_box(BEST, top, height, &tail(&header.id)))
                    circle.pool cx=(percent(BEST.right)) cy=(top + BOX / 2) r="5"
                        transform="translate(-15)" {}
                    @if checkpoints.iter().any(|checkpoint| checkpoint.height == height) {
                        circle.checkpoint cx=(percent(BEST.right)) cy=(top + BOX / 4) r="4" {}
                    }
                }
            }
        }
    }

    fn side_blocks(&self, branch: &Branch) -> Markup {
        html! {
            @for (header, top) in self.placed(branch.blocks()) {
                @let suspended = branch.state == v1::SideState::Suspended;
                a.block.side.suspended[suspended] href={ "/block/" (header.id) } {
                    title { (branch.cause()) }
                    (labelled_box(SIDE, top, header.height, branch.label()))
                }
            }
        }
    }

    fn bitcoin_blocks(&self) -> Markup {
        let holds_checkpoint =
            |block| self.chains.checkpoints.iter().any(|it| it.bitcoin.as_ref() == Some(block));
        html! {
            @for ((&height, &block), &top) in self.bitcoin.iter().zip(self.bitcoin_rows.values()) {
                @let anchors = holds_checkpoint(block);
                @let remark = if anchors { "checkpoint".into() } else { tail(&block.hash) };
                g.block.bitcoin.anchors[anchors] {
                    title { "Bitcoin block " (block.hash) }
                    (labelled_box(BITCOIN, top, height, &remark))
                }
            }
        }
    }
}

/// How many heights are left out between this one and the next row up.
fn skipped_above(rows: &Rows, height: u64) -> u64 {
    rows.keys().find(|&&above| above > height).map_or(0, |above| above - height - 1)
}

/// The line down a lane, dotted where blocks are left out.
fn spine(lane: Lane, rows: &Rows) -> Markup {
    let x = u32::midpoint(lane.left, lane.right);
    html! {
        @for ((height, top), (above, above_top)) in rows.iter().zip(rows.iter().skip(1)) {
            path.spine.broken[above - height > 1] d={ "M" (x) " " (above_top + BOX) "V" (top) } {}
        }
    }
}

fn labelled_box(lane: Lane, top: u32, height: u64, remark: &str) -> Markup {
    let x = percent(lane.left);
    html! {
        rect x=(x) y=(top) width=(percent(lane.right - lane.left)) height=(BOX) rx="8" {}
        text.height x=(x) dx="9" y=(top + 17) { (number(height)) }
        text.remark x=(x) dx="9" y=(top + 32) { (remark) }
    }
}

/// A box on a phone has room for only one end of an id.
fn tail(id: &str) -> String {
    let short = short(id);
    short.find('…').map_or(&*short, |cut| &short[cut..]).to_owned()
}

fn percent(value: u32) -> String {
    format!("{value}%")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diagram::branches::tests::side;
    use crate::layout::tests::{MARKUP, assert_inert};

    fn bitcoin(height: u64) -> Option<v1::BitcoinRef> {
        Some(v1::BitcoinRef { height: height as u32, hash: format!("btc{height}") })
    }

    /// The best chain is `m`, five blocks to each of Bitcoin's.
    fn chains(tip: u64, side_blocks: Vec<v1::SideBlock>, checkpoint: Option<u64>) -> Chains {
        let checkpoint = checkpoint.map(|height| v1::Checkpoint {
            height,
            bitcoin: bitcoin(height / 5 + 4),
            active: true,
            counts: true,
            ..Default::default()
        });
        let status = v1::NodeStatus {
            final_height: tip.saturating_sub(1_000),
            bitcoin: bitcoin(tip / 5 + 2),
            last_checkpoint: checkpoint,
            ..Default::default()
        };
        let junk = vec![v1::Checkpoint { height: 7, ..Default::default() }; 20];
        let mut chains = Chains::new(&status, Branch::group(side_blocks), junk);
        let header = |height| {
            let id = format!("m{height}");
            (height, v1::Header { id, height, bitcoin: bitcoin(height / 5), ..Default::default() })
        };
        chains.best = chains.heights(tip).into_iter().map(header).collect();
        chains
    }

    fn rolled_back(heights: std::ops::RangeInclusive<u64>) -> Vec<v1::SideBlock> {
        let parent = |height| if height == *heights.start() { 'm' } else { 's' };
        heights
            .clone()
            .rev()
            .map(|at| side('s', at, parent(at), v1::SideState::Suspended))
            .collect()
    }

    #[test]
    fn a_long_chain_shows_its_tip_checkpoint_and_final_block() {
        let chains = chains(5_000, Vec::new(), Some(4_900));
        let svg = chains.draw(&Palette::default()).0;
        for part in
            ["/block/m5000\"", "/block/m4900\"", "/block/m4000\"", ">93 more<", ">899 more<"]
        {
            assert!(svg.contains(part), "{part} in {svg}");
        }
        assert_eq!(svg.matches("class=\"reference\"").count(), 9);
        assert_eq!(svg.matches("<path class=\"checkpoint\"").count(), 1);
        assert_eq!(svg.matches(">final<").count(), 1);
    }

    #[test]
    fn a_branch_of_any_length_is_drawn_from_fork_to_tip_and_no_boxes_overlap() {
        for (tip, first, last) in [(0, 1, 1), (4, 5, 900), (2_000, 1_500, 1_700), (9, 8, 12)] {
            let chains = chains(tip, rolled_back(first..=last), None);
            let svg = chains.draw(&Palette::default()).0;
            for id in [format!("s{first}"), format!("s{last}"), format!("m{}", first - 1)] {
                assert!(svg.contains(&format!("/block/{id}\"")), "{id} in {svg}");
            }
            assert!(svg.contains("class=\"fork\"") && svg.contains(">rolled back<"));
            let drawing = Drawing::new(&chains);
            for rows in [drawing.rows, drawing.bitcoin_rows] {
                let tops: Vec<u32> = rows.into_values().collect();
                assert!(tops.len() < 20 && tops.windows(2).all(|pair| pair[0] >= pair[1] + PITCH));
            }
        }
    }

    #[test]
    fn an_id_stays_text() {
        let mut chains = chains(0, Vec::new(), None);
        chains.best.values_mut().for_each(|header| header.id = MARKUP.into());
        assert_inert(&chains.draw(&Palette::default()).0);
    }
}
