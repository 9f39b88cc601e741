//! The inverse on the factor's pattern, by a supernodal Takahashi recursion.
//!
//! With `J` a supernode's columns, `B` its other rows and `Y = L_BJ L_JJ^-1`:
//! `Z_BJ = -Z_BB Y` and `Z_JJ = L_JJ^-T S L_JJ^-1 - Y' Z_BJ`.

use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;

use super::symbolic::{Link, Supernode, Symbolic};
use super::{find_runs, split_at_ends, Workspace};
use crate::dense::{self, column, column_mut, gemm, scratch};

/// `Z_BB` is gathered in strips of at least this many columns.
const STRIP: u32 = 48;

/// The panels of the inverse that are already known: those of the current subtree, and those above it.
#[derive(Clone, Copy)]
struct Known<'a> {
    near: &'a [f64],
    near_base: usize,
    far: &'a [f64],
    far_base: usize,
}

impl<'a> Known<'a> {
    #[inline(always)]
    fn values(&self, node: &Supernode) -> &'a [f64] {
        if node.offset >= self.far_base {
            node.values(self.far, self.far_base)
        } else {
            node.values(self.near, self.near_base)
        }
    }
}

#[derive(Default)]
struct Buffers {
    inverse: Vec<f64>,
    y: Vec<f64>,
    second: Vec<f64>,
    work: Workspace,
}

impl Symbolic {
    /// Fills `out`, which has the factor's layout.
    pub fn selected_inverse(&self, factor: &[f64], out: &mut [f64]) {
        let far_base = self.supernodes.get(self.top()).map_or(self.storage(), |node| node.offset);
        let (parts, top) = split_at_ends(out, self.subtrees.iter().map(|s| self.supernodes[s.end - 1].end()));
        self.invert_range(self.top()..self.supernodes.len(), factor, top, &[], usize::MAX);
        if !parts.is_empty() {
            let parts = parts.into_par_iter().zip(&self.subtrees).with_max_len(1);
            parts.for_each(|(part, subtree)| self.invert_range(subtree.clone(), factor, part, top, far_base));
        }
    }

    fn invert_range(&self, range: Range<usize>, factor: &[f64], out: &mut [f64], far: &[f64], far_base: usize) {
        let base = self.supernodes.get(range.start).map_or(0, |node| node.offset);
        let mut buffers = Buffers::default();
        for node in self.supernodes[range].iter().rev() {
            let (own, near) = out[node.offset - base..].split_at_mut(node.height * node.width);
            let known = Known { near, near_base: node.end(), far, far_base };
            if node.width == 1 {
                self.invert_column(node, node.values(factor, 0), known, own);
            } else {
                let own = MatMut::from_column_major_slice_mut(own, node.height, node.width);
                self.invert_panel(node, node.panel(factor, 0), known, own, &mut buffers);
            }
        }
    }

    #[inline]
    fn invert_column(&self, node: &Supernode, l: &[f64], known: Known<'_>, own: &mut [f64]) {
        own.fill(0.0);
        for link in self.outgoing(node) {
            let target = &self.supernodes[link.target as usize];
            let (panel, places, from) = (known.values(target), self.places(link), link.from as usize);
            for (j, &place) in places[..link.count as usize].iter().enumerate() {
                let z = &panel[place as usize * target.height..][..target.height];
                let scale = l[from + j];
                let mut sum = z[place as usize] * scale;
                for ((&row, out), l) in places[j + 1..].iter().zip(&mut own[from + j + 1..]).zip(&l[from + j + 1..]) {
                    *out += z[row as usize] * scale;
                    sum += z[row as usize] * l;
                }
                own[from + j] += sum;
            }
        }
        let scale = 1.0 / l[0];
        own[0] = (self.signs[node.first] + dense::dot(&l[1..], &own[1..])) * scale * scale;
        own[1..].iter_mut().for_each(|value| *value *= -scale);
    }

    fn invert_panel(
        &self,
        node: &Supernode,
        l: MatRef<'_, f64>,
        known: Known<'_>,
        own: MatMut<'_, f64>,
        buffers: &mut Buffers,
    ) {
        let (width, rest) = (node.width, node.height - node.width);
        let (diagonal, below) = l.split_at_row(width);
        let (mut z_own, mut z_below) = own.split_at_row_mut(width);
        let mut inverse = scratch(&mut buffers.inverse, width, width);
        for j in 0..width {
            column_mut(inverse.rb_mut(), j).fill(0.0);
            inverse[(j, j)] = 1.0;
        }
        dense::solve_right(diagonal, inverse.rb_mut());
        let inverse = inverse.rb();
        let signed = dense::signed(inverse, &self.signs[node.columns()], &mut buffers.work.signed);
        gemm(z_own.rb_mut(), Accum::Replace, 1.0, signed, inverse.transpose());
        if rest == 0 {
            return;
        }
        let mut y = scratch(&mut buffers.y, rest, width);
        let links = self.outgoing(node);
        if rest * rest * width < 4_000_000 {
            gemm(y.rb_mut(), Accum::Replace, 1.0, below, inverse.transpose());
            self.multiply_known(node, links, known, y.rb(), z_below.rb_mut(), &mut buffers.work);
            gemm(z_own, Accum::Add, -1.0, y.rb().transpose(), z_below.rb());
            return;
        }
        // Two halves of the columns of Z_BB, equal in area, each summed into a buffer of its own.
        let (upper, lower) = y.rb_mut().split_at_row_mut(rest / 2);
        rayon::join(
            || gemm(upper, Accum::Replace, 1.0, below.get(..rest / 2, ..), inverse.transpose()),
            || gemm(lower, Accum::Replace, 1.0, below.get(rest / 2.., ..), inverse.transpose()),
        );
        let y = y.rb();
        let middle = width + (rest as f64 * (1.0 - 0.5f64.sqrt())) as usize;
        let (early, late) =
            links.split_at(links.partition_point(|link| (link.from + link.count / 2) as usize <= middle));
        let mut second = scratch(&mut buffers.second, rest, width);
        rayon::join(
            || self.multiply_known(node, early, known, y, z_below.rb_mut(), &mut buffers.work),
            || Workspace::with(|work| self.multiply_known(node, late, known, y, second.rb_mut(), work)),
        );
        let finish = |z_own: MatMut<'_, f64>, mut z_below: MatMut<'_, f64>, first: usize| {
            for j in 0..z_below.ncols() {
                dense::axpy(column_mut(z_below.rb_mut(), j), 1.0, column(second.rb(), first + j));
            }
            gemm(z_own, Accum::Add, -1.0, y.transpose(), z_below.rb());
        };
        let (own, below) = (z_own.split_at_col_mut(width / 2), z_below.split_at_col_mut(width / 2));
        rayon::join(|| finish(own.0, below.0, 0), || finish(own.1, below.1, width / 2));
    }

    /// Sets `out` to the part of `-Z_BB Y` that comes from the entries stored in the targets of `links`.
    fn multiply_known(
        &self,
        node: &Supernode,
        mut links: &[Link],
        known: Known<'_>,
        y: MatRef<'_, f64>,
        mut out: MatMut<'_, f64>,
        work: &mut Workspace,
    ) {
        (0..out.ncols()).for_each(|j| column_mut(out.rb_mut(), j).fill(0.0));
        while let Some(first) = links.first() {
            let taken = links.iter().take_while(|link| link.from < first.from + STRIP).count();
            let (strip, remaining) = links.split_at(taken);
            let (top, count) = (first.from as usize - node.width, strip.iter().map(|link| link.count as usize).sum());
            let height = y.nrows() - top;
            let z = self.gather(strip, known, height, count, work);
            gemm(out.rb_mut().subrows_mut(top, height), Accum::Add, -1.0, z, y.subrows(top, count));
            if height > count {
                let (z, y) = (z.get(count.., ..).transpose(), y.get(top + count.., ..));
                gemm(out.rb_mut().subrows_mut(top, count), Accum::Add, -1.0, z, y);
            }
            links = remaining;
        }
    }

    /// The columns of `Z_BB` that a strip of links covers, from their diagonal down.
    fn gather<'a>(
        &self,
        strip: &[Link],
        known: Known<'a>,
        height: usize,
        count: usize,
        work: &'a mut Workspace,
    ) -> MatRef<'a, f64> {
        if let [link] = strip {
            let (target, places) = (&self.supernodes[link.target as usize], self.places(link));
            let first = places[0] as usize;
            if places[height - 1] as usize == first + height - 1 {
                let panel = MatRef::from_column_major_slice(known.values(target), target.height, target.width);
                return panel.submatrix(first, first, height, count);
            }
        }
        scratch(&mut work.product, height, count);
        let z = &mut work.product[..height * count];
        for link in strip {
            let target = &self.supernodes[link.target as usize];
            let (panel, places, skip) = (known.values(target), self.places(link), (link.from - strip[0].from) as usize);
            let by_runs = link.count >= 4 && find_runs(places, &mut work.runs);
            for (j, &place) in (skip..).zip(&places[..link.count as usize]) {
                let source = &panel[place as usize * target.height..][..target.height];
                let (before, out) = z.split_at_mut(j * height);
                let (above, out) = out[..height].split_at_mut(skip);
                above.iter_mut().enumerate().for_each(|(i, value)| *value = before[i * height + j]);
                if by_runs {
                    for run in &work.runs {
                        out[run.from..][..run.length].copy_from_slice(&source[run.to..][..run.length]);
                    }
                } else {
                    out.iter_mut().zip(places).for_each(|(value, &row)| *value = source[row as usize]);
                }
            }
        }
        MatRef::from_column_major_slice(z, height, count)
    }
}
