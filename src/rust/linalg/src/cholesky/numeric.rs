//! Left-looking numeric factorisation. Each panel takes its updates in a fixed order, whichever thread runs it.

use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;

use super::symbolic::{Link, Supernode, Symbolic};
use super::{find_runs, split_at_ends, Run, Workspace};
use crate::dense::{self, column_mut, gemm, scratch, vectorised};

/// Tall panels are worked on in bands of about this many rows, which fit in cache and can run in parallel.
const BAND: usize = 256;
/// Links are applied in batches whose packed factors hold about this many values.
const BATCH: usize = 1 << 16;

/// The panels that are already factored, from position `base` on.
#[derive(Clone, Copy)]
struct Done<'a> {
    values: &'a [f64],
    base: usize,
}

impl Symbolic {
    /// Overwrites the scattered matrix in `values` with its factor. See [`dense::signed_cholesky`] for `accept`.
    pub fn factor(&self, values: &mut [f64], accept: &(impl Fn(usize, f64) -> Option<f64> + Sync)) -> Option<()> {
        if !self.subtrees.is_empty() {
            let (parts, _) = split_at_ends(values, self.subtrees.iter().map(|s| self.supernodes[s.end - 1].end()));
            parts.into_par_iter().zip(&self.subtrees).with_max_len(1).try_for_each(|(part, subtree)| {
                self.factor_range(subtree.clone(), part, self.supernodes[subtree.start].offset, accept)
            })?;
        }
        self.factor_range(self.top()..self.supernodes.len(), values, 0, accept)
    }

    fn factor_range(
        &self,
        range: Range<usize>,
        values: &mut [f64],
        base: usize,
        accept: &impl Fn(usize, f64) -> Option<f64>,
    ) -> Option<()> {
        let mut work = Workspace::default();
        for node in &self.supernodes[range] {
            let (done, rest) = values.split_at_mut(node.offset - base);
            let (done, own) = (Done { values: done, base }, &mut rest[..node.height * node.width]);
            if node.width == 1 {
                self.factor_column(node, done, own, accept)?;
            } else {
                self.factor_panel(node, done, own, accept, &mut work)?;
            }
        }
        Some(())
    }

    #[inline]
    fn factor_column(
        &self,
        node: &Supernode,
        done: Done<'_>,
        own: &mut [f64],
        accept: &impl Fn(usize, f64) -> Option<f64>,
    ) -> Option<()> {
        for link in self.incoming(node) {
            self.update_column(link, done, 0, 0..self.places(link).len(), own, 0);
        }
        let sign = self.signs[node.first];
        own[0] = accept(node.first, sign * own[0])?.sqrt();
        let scale = sign / own[0];
        own[1..].iter_mut().for_each(|value| *value *= scale);
        Some(())
    }

    fn factor_panel(
        &self,
        node: &Supernode,
        done: Done<'_>,
        own: &mut [f64],
        accept: &impl Fn(usize, f64) -> Option<f64>,
        work: &mut Workspace,
    ) -> Option<()> {
        let mut panel = MatMut::from_column_major_slice_mut(own, node.height, node.width);
        let signs = &self.signs[node.columns()];
        let banded = node.height > BAND + BAND / 2 && node.width >= 8;
        let mut links = self.incoming(node);
        while !links.is_empty() {
            let batch = self.pack(&mut links, done, &mut work.signed);
            let packed = std::mem::take(&mut work.signed);
            if banded {
                let bands = bands(panel.rb_mut()).into_par_iter().with_max_len(1);
                bands.for_each(|(top, band)| {
                    Workspace::with(|work| self.update_band(batch, &packed, done, band, top, work))
                });
            } else {
                self.update_band(batch, &packed, done, panel.rb_mut(), 0, work);
            }
            work.signed = packed;
        }
        let (mut diagonal, below) = panel.split_at_row_mut(node.width);
        dense::signed_cholesky(diagonal.rb_mut(), signs, node.first, accept, &mut work.signed)?;
        let diagonal = diagonal.rb();
        let finish = |mut band: MatMut<'_, f64>| {
            dense::solve_right(diagonal, band.rb_mut());
            dense::apply_signs(band, signs);
        };
        if banded {
            bands(below).into_par_iter().for_each(|(_, band)| finish(band));
        } else if below.nrows() > 0 {
            finish(below);
        }
        Some(())
    }

    /// Whether a link is worth a matrix product.
    fn is_blocked(&self, link: &Link) -> bool {
        let width = self.supernodes[link.source as usize].width;
        width > 1 && self.places(link).len() * link.count as usize * width >= 96
    }

    /// Takes a batch of links off the front, and copies out the right-hand factor of each with its signs applied. Every
    /// band then reads that from cache.
    fn pack<'a>(&self, links: &mut &'a [Link], done: Done<'_>, packed: &mut Vec<f64>) -> &'a [Link] {
        packed.clear();
        let mut taken = 0;
        while let Some(link) = links.get(taken).filter(|_| packed.len() < BATCH) {
            taken += 1;
            let source = &self.supernodes[link.source as usize];
            if self.is_blocked(link) {
                for (column, sign) in
                    source.values(done.values, done.base).chunks_exact(source.height).zip(&self.signs[source.columns()])
                {
                    packed.extend(column[link.from as usize..][..link.count as usize].iter().map(|value| sign * value));
                }
            }
        }
        let (batch, rest) = links.split_at(taken);
        *links = rest;
        batch
    }

    /// Subtracts the contributions of `links` from the rows of a panel that start at `top`.
    fn update_band(
        &self,
        links: &[Link],
        mut packed: &[f64],
        done: Done<'_>,
        mut band: MatMut<'_, f64>,
        top: usize,
        work: &mut Workspace,
    ) {
        for link in links {
            let (source, places) = (&self.supernodes[link.source as usize], self.places(link));
            let find = |row: usize| places.partition_point(|&place| (place as usize) < row);
            let whole = top == 0 && (places[places.len() - 1] as usize) < band.nrows();
            let rows = if whole { 0..places.len() } else { find(top)..find(top + band.nrows()) };
            let count = link.count as usize;
            if !self.is_blocked(link) {
                for (j, &place) in places[..count.min(rows.end)].iter().enumerate() {
                    let out = column_mut(band.rb_mut(), place as usize);
                    self.update_column(link, done, j, rows.start.max(j)..rows.end, out, top);
                }
                continue;
            }
            let (right, rest) = packed.split_at(count * source.width);
            packed = rest;
            if rows.is_empty() {
                continue;
            }
            let left = source.panel(done.values, done.base).subrows(link.from as usize + rows.start, rows.len());
            let right = MatRef::from_column_major_slice(right, count, source.width).transpose();
            let (columns, places) = (&places[..count], &places[rows]);
            let unbroken = |list: &[u32]| (list[list.len() - 1] - list[0]) as usize + 1 == list.len();
            if unbroken(columns) && unbroken(places) {
                let out =
                    band.rb_mut().submatrix_mut(places[0] as usize - top, columns[0] as usize, places.len(), count);
                gemm(out, Accum::Add, -1.0, left, right);
                continue;
            }
            let mut product = scratch(&mut work.product, places.len(), count);
            gemm(product.rb_mut(), Accum::Replace, 1.0, left, right);
            find_runs(places, &mut work.runs);
            subtract_scattered(band.rb_mut(), top, &work.runs, columns, product.rb());
        }
    }

    /// Subtracts a link's contribution to its `j`th column, over the given rows of the link.
    #[inline(always)]
    fn update_column(&self, link: &Link, done: Done<'_>, j: usize, rows: Range<usize>, out: &mut [f64], top: usize) {
        let source = &self.supernodes[link.source as usize];
        let places = &self.places(link)[rows.clone()];
        let mut at = source.offset - done.base + link.from as usize;
        for sign in &self.signs[source.columns()] {
            let scale = sign * done.values[at + j];
            for (&row, value) in places.iter().zip(&done.values[at + rows.start..at + rows.end]) {
                out[row as usize - top] -= scale * value;
            }
            at += source.height;
        }
    }

    /// The log of the absolute determinant.
    pub fn log_determinant(&self, values: &[f64]) -> f64 {
        let diagonal =
            |node: &Supernode| (0..node.width).map(|j| values[node.offset + j * (node.height + 1)].ln()).sum::<f64>();
        2.0 * self.supernodes.iter().map(diagonal).sum::<f64>()
    }
}

/// Subtracts `product` from the given runs of rows and the given increasing columns of a band that starts at `top`.
///
/// Runs are short, and in safe code their bounds checks took as long as the product itself.
fn subtract_scattered(mut band: MatMut<'_, f64>, top: usize, runs: &[Run], columns: &[u32], product: MatRef<'_, f64>) {
    let inside = |run: &Run| {
        run.to >= top && run.to - top + run.length <= band.nrows() && run.from + run.length <= product.nrows()
    };
    assert!(runs.iter().all(inside) && columns.iter().all(|&j| (j as usize) < band.ncols()));
    assert!(columns.len() == product.ncols() && band.row_stride() == 1 && product.row_stride() == 1);
    let (out, part) = (band.rb_mut().as_ptr_mut(), product.as_ptr());
    let pair = |j: usize| {
        (
            out.wrapping_offset(columns[j] as isize * band.col_stride()),
            part.wrapping_offset(j as isize * product.col_stride()),
        )
    };
    vectorised(
        #[inline(always)]
        || {
            let whole = columns.len() / 4 * 4;
            for j in (0..whole).step_by(4) {
                // SAFETY: the assertions keep every run inside these columns, which belong to two distinct matrices.
                unsafe { subtract_runs([pair(j), pair(j + 1), pair(j + 2), pair(j + 3)], runs, top) };
            }
            for j in whole..columns.len() {
                // SAFETY: as above.
                unsafe { subtract_runs([pair(j)], runs, top) };
            }
        },
    );
}

/// # Safety
/// For each `(out, part)`, every run's rows must be valid for writing from `out` and for reading from `part`.
#[inline(always)]
unsafe fn subtract_runs<const N: usize>(columns: [(*mut f64, *const f64); N], runs: &[Run], top: usize) {
    for run in runs {
        let (to, whole) = (run.to - top, run.length / 4 * 4);
        for k in (0..whole).step_by(4) {
            for (out, part) in columns {
                let (out, part) = (out.add(to + k).cast::<[f64; 4]>(), part.add(run.from + k).cast::<[f64; 4]>());
                let (a, b) = (out.read(), part.read());
                out.write([a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]]);
            }
        }
        for k in (whole..run.length).take(3) {
            columns.iter().for_each(|&(out, part)| *out.add(to + k) -= *part.add(run.from + k));
        }
    }
}

/// An even number of bands of nearly equal height, each with its first row.
fn bands(mut panel: MatMut<'_, f64>) -> Vec<(usize, MatMut<'_, f64>)> {
    let step = panel.nrows().div_ceil(panel.nrows().div_ceil(2 * BAND) * 2).next_multiple_of(24);
    let mut bands = Vec::new();
    while panel.nrows() > 0 {
        let height = step.min(panel.nrows());
        let (band, rest) = panel.split_at_row_mut(height);
        bands.push((bands.len() * step, band));
        panel = rest;
    }
    bands
}
