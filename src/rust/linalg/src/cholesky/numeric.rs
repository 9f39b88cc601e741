//! Left-looking numeric factorisation. Each panel takes its updates in a fixed order, whichever thread runs it.

use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut};
use rayon::prelude::*;

use super::symbolic::{Link, Supernode, Symbolic};
use super::{find_runs, split_at_ends, Workspace};
use crate::dense::{self, column, column_mut, gemm, scratch, vectorised};

/// Tall panels are worked on in bands of about this many rows, which fit in cache and can run in parallel.
const BAND: usize = 256;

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
        if banded {
            let bands = bands(panel.rb_mut()).into_par_iter().with_max_len(1);
            bands.for_each(|(top, band)| Workspace::with(|work| self.update_band(node, done, band, top, work)));
        } else {
            self.update_band(node, done, panel.rb_mut(), 0, work);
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

    /// Subtracts every descendant's contribution from the rows of a panel that start at `top`.
    fn update_band(
        &self,
        node: &Supernode,
        done: Done<'_>,
        mut band: MatMut<'_, f64>,
        top: usize,
        work: &mut Workspace,
    ) {
        let whole = band.nrows() == node.height;
        for link in self.incoming(node) {
            let (source, places) = (&self.supernodes[link.source as usize], self.places(link));
            let find = |row: usize| places.partition_point(|&place| (place as usize) < row);
            let rows = if whole { 0..places.len() } else { find(top)..find(top + band.nrows()) };
            let count = link.count as usize;
            if source.width == 1 || rows.len() * count * source.width < 96 {
                for (j, &place) in places[..count.min(rows.end)].iter().enumerate() {
                    let out = column_mut(band.rb_mut(), place as usize);
                    self.update_column(link, done, j, rows.start.max(j)..rows.end, out, top);
                }
                continue;
            }
            let from = source.panel(done.values, done.base).get(link.from as usize.., ..);
            let left = from.get(rows.clone(), ..);
            let right =
                dense::signed(from.get(..count, ..), &self.signs[source.columns()], &mut work.signed).transpose();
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
            let by_runs = count >= 4 && find_runs(places, &mut work.runs);
            vectorised(
                #[inline(always)]
                || {
                    for (j, &place) in columns.iter().enumerate() {
                        let (out, part) = (column_mut(band.rb_mut(), place as usize), column(product.rb(), j));
                        if by_runs {
                            for run in &work.runs {
                                subtract(&mut out[run.to - top..][..run.length], &part[run.from..][..run.length]);
                            }
                        } else {
                            places.iter().zip(part).for_each(|(&row, value)| out[row as usize - top] -= value);
                        }
                    }
                },
            );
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

/// Runs are short, so blocks of four beat the compiler's long vector loop and its scalar tail.
#[inline(always)]
fn subtract(out: &mut [f64], part: &[f64]) {
    let (mut wide_out, wide_part) = (out.chunks_exact_mut(4), part.chunks_exact(4));
    let rest = wide_part.remainder();
    for (o, p) in (&mut wide_out).zip(wide_part) {
        o.copy_from_slice(&[o[0] - p[0], o[1] - p[1], o[2] - p[2], o[3] - p[3]]);
    }
    wide_out.into_remainder().iter_mut().zip(rest).for_each(|(o, p)| *o -= p);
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
