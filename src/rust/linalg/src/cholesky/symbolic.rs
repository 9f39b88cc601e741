//! The layout of a factor, and the index maps that let it be refilled without searching.

use std::ops::Range;

use faer::MatRef;

use super::supernodes::partition;
use crate::ordering::graph::{positions, Graph, NONE};
use crate::ordering::tree::Tree;
use crate::Error;

/// Adjacent columns with one row list, stored as a dense column-major panel. The rows start with its own columns.
pub(super) struct Supernode {
    pub first: usize,
    pub width: usize,
    pub height: usize,
    /// Where the panel starts among the values.
    pub offset: usize,
    rows: usize,
    outgoing: Range<u32>,
    incoming: Range<u32>,
}

impl Supernode {
    pub fn columns(&self) -> Range<usize> {
        self.first..self.first + self.width
    }

    pub fn end(&self) -> usize {
        self.offset + self.height * self.width
    }

    /// The panel, given the values from position `base` on.
    #[inline(always)]
    pub fn values<'a>(&self, values: &'a [f64], base: usize) -> &'a [f64] {
        &values[self.offset - base..self.end() - base]
    }

    #[inline]
    pub fn panel<'a>(&self, values: &'a [f64], base: usize) -> MatRef<'a, f64> {
        MatRef::from_column_major_slice(self.values(values, base), self.height, self.width)
    }
}

/// Rows `from..from + count` of the source's panel are columns of the target.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub source: u32,
    pub target: u32,
    pub from: u32,
    pub count: u32,
    length: u32,
    places: usize,
}

pub(crate) struct Symbolic {
    /// The elimination position of each node.
    pub position: Vec<u32>,
    /// The sign of each pivot, in elimination order.
    pub signs: Vec<f64>,
    pub(super) supernodes: Vec<Supernode>,
    pub(super) subtrees: Vec<Range<usize>>,
    owner: Vec<u32>,
    rows: Vec<u32>,
    by_source: Vec<Link>,
    by_target: Vec<Link>,
    places: Vec<u32>,
}

impl Symbolic {
    /// Lays out the factor of `graph` in the order of `tree`; the nodes in `negative` have negative pivots.
    pub fn new(graph: &Graph, tree: &Tree, negative: Range<usize>) -> Result<Self, Error> {
        // Positions are 32-bit, and panels hold some padding.
        let entries: usize = tree.count.iter().map(|&count| count as usize).sum();
        if entries > u32::MAX as usize / 2 {
            return Err(Error::TooLarge(entries));
        }
        let partition = partition(tree);
        let size = graph.size();
        let mut symbolic = Self {
            position: positions(&partition.order, size),
            signs: partition.order.iter().map(|&v| if negative.contains(&(v as usize)) { -1.0 } else { 1.0 }).collect(),
            supernodes: Vec::with_capacity(partition.widths.len()),
            subtrees: partition.subtrees,
            owner: (0u32..).zip(&partition.widths).flat_map(|(s, &width)| std::iter::repeat_n(s, width)).collect(),
            rows: Vec::new(),
            by_source: Vec::new(),
            by_target: Vec::new(),
            places: Vec::new(),
        };
        symbolic.find_rows(graph, &partition.order, &partition.widths);
        symbolic.find_links();
        Ok(symbolic)
    }

    /// A supernode's rows are those of its columns in the matrix, and those of its children.
    fn find_rows(&mut self, graph: &Graph, order: &[u32], widths: &[usize]) {
        let (mut child, mut sibling) = (vec![NONE; widths.len()], vec![NONE; widths.len()]);
        let (mut seen, mut below) = (vec![NONE; order.len()], Vec::new());
        let (mut first, mut offset) = (0, 0);
        for (s, &width) in (0u32..).zip(widths) {
            let end = (first + width) as u32;
            below.clear();
            let mut visit = |row: u32| {
                if row >= end && std::mem::replace(&mut seen[row as usize], s) != s {
                    below.push(row);
                }
            };
            let mut c = child[s as usize];
            while c != NONE {
                self.rows(&self.supernodes[c as usize]).iter().for_each(|&row| visit(row));
                c = sibling[c as usize];
            }
            for &v in &order[first..first + width] {
                graph.neighbours(v as usize).iter().for_each(|&w| visit(self.position[w as usize]));
            }
            below.sort_unstable();
            if let Some(&row) = below.first() {
                sibling[s as usize] = std::mem::replace(&mut child[self.owner[row as usize] as usize], s);
            }
            let (height, rows) = (width + below.len(), self.rows.len());
            self.supernodes.push(Supernode { first, width, height, offset, rows, outgoing: 0..0, incoming: 0..0 });
            self.rows.extend((first as u32..end).chain(below.iter().copied()));
            (first, offset) = (first + width, offset + height * width);
        }
    }

    fn find_links(&mut self) {
        let mut incoming = vec![0u32; self.supernodes.len()];
        for (source, node) in (0u32..).zip(&mut self.supernodes) {
            let (start, mut from) = (self.by_source.len() as u32, node.width as u32);
            let below = &self.rows[node.rows + node.width..node.rows + node.height];
            for run in below.chunk_by(|&a, &b| self.owner[a as usize] == self.owner[b as usize]) {
                let (target, count) = (self.owner[run[0] as usize], run.len() as u32);
                self.by_source.push(Link { source, target, from, count, length: node.height as u32 - from, places: 0 });
                incoming[target as usize] += 1;
                from += count;
            }
            node.outgoing = start..self.by_source.len() as u32;
        }
        let mut start = 0;
        for (node, count) in self.supernodes.iter_mut().zip(incoming) {
            node.incoming = start..start;
            start += count;
        }
        let mut sorted = vec![0; self.by_source.len()];
        for (k, link) in self.by_source.iter().enumerate() {
            let incoming = &mut self.supernodes[link.target as usize].incoming;
            sorted[incoming.end as usize] = k;
            incoming.end += 1;
        }
        let mut place = vec![0; self.position.len()];
        for target in &self.supernodes {
            (0u32..).zip(&self.rows[target.rows..][..target.height]).for_each(|(k, &row)| place[row as usize] = k);
            for &k in &sorted[target.incoming.start as usize..target.incoming.end as usize] {
                let link = &mut self.by_source[k];
                link.places = self.places.len();
                let rows = &self.rows[self.supernodes[link.source as usize].rows + link.from as usize..];
                self.places.extend(rows[..link.length as usize].iter().map(|&row| place[row as usize]));
                self.by_target.push(*link);
            }
        }
    }

    /// The number of stored values.
    pub fn storage(&self) -> usize {
        self.supernodes.last().map_or(0, Supernode::end)
    }

    /// Where the entry of two nodes is stored.
    pub fn locate(&self, i: u32, j: u32) -> u32 {
        let (a, b) = (self.position[i as usize], self.position[j as usize]);
        let (row, column) = (a.max(b), a.min(b) as usize);
        let node = &self.supernodes[self.owner[column] as usize];
        let place = if (row as usize) < node.first + node.width {
            row as usize - node.first
        } else {
            self.rows(node).partition_point(|&r| r < row)
        };
        (node.offset + (column - node.first) * node.height + place) as u32
    }

    /// Whether the entry of two nodes is stored at all.
    pub fn holds(&self, i: u32, j: u32) -> bool {
        let (a, b) = (self.position[i as usize], self.position[j as usize]);
        self.rows(&self.supernodes[self.owner[a.min(b) as usize] as usize]).binary_search(&a.max(b)).is_ok()
    }

    /// Calls `visit` with the row, column and storage position of each entry left of the diagonal in a negative row.
    pub fn negative_rows(&self, mut visit: impl FnMut(u32, u32, usize)) {
        for node in &self.supernodes {
            for (k, &row) in self.rows(node).iter().enumerate().filter(|(_, &row)| self.signs[row as usize] < 0.0) {
                (0..node.width.min(k))
                    .for_each(|j| visit(row, (node.first + j) as u32, node.offset + j * node.height + k));
            }
        }
    }

    /// The first supernode above all subtrees.
    pub(super) fn top(&self) -> usize {
        self.subtrees.last().map_or(0, |subtree| subtree.end)
    }

    #[inline(always)]
    pub(super) fn rows(&self, node: &Supernode) -> &[u32] {
        &self.rows[node.rows..node.rows + node.height]
    }

    #[inline(always)]
    pub(super) fn outgoing(&self, node: &Supernode) -> &[Link] {
        &self.by_source[node.outgoing.start as usize..node.outgoing.end as usize]
    }

    #[inline(always)]
    pub(super) fn incoming(&self, node: &Supernode) -> &[Link] {
        &self.by_target[node.incoming.start as usize..node.incoming.end as usize]
    }

    /// Where the source's rows, from the link's first on, lie in the target's panel.
    #[inline(always)]
    pub(super) fn places(&self, link: &Link) -> &[u32] {
        &self.places[link.places..link.places + link.length as usize]
    }
}
