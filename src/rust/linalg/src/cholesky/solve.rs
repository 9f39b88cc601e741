//! Triangular solves. Right-hand sides are in elimination order, one after another.

use std::ops::Range;

use rayon::prelude::*;

use super::symbolic::Symbolic;
use crate::dense::{add_columns, axpy, dot, vectorised};

/// Smaller factors are solved faster than threads can be woken.
const PARALLEL_STORAGE: usize = 1_000_000;

/// Maps elimination positions into vectors that hold only some columns and, after them, the top of the tree.
#[derive(Clone)]
struct Window {
    own: Range<usize>,
    top: Range<usize>,
}

impl Window {
    fn len(&self) -> usize {
        self.own.len() + self.top.len()
    }

    #[inline(always)]
    fn index(&self, row: usize) -> usize {
        if row < self.top.start {
            row - self.own.start
        } else {
            row - self.top.start + self.own.len()
        }
    }
}

impl Symbolic {
    /// Overwrites `x` with `L^-1 x`.
    pub fn forward(&self, factor: &[f64], x: &mut [f64]) {
        let first = self.solve_subtrees(x, false, |subtree, window, x| {
            self.forward_range(factor, subtree, x, window.len(), |row| window.index(row));
        });
        self.forward_range(factor, first..self.supernodes.len(), x, self.position.len(), |row| row);
    }

    /// Overwrites `x` with `L^-T x`.
    pub fn backward(&self, factor: &[f64], x: &mut [f64]) {
        self.backward_range(factor, self.first_serial()..self.supernodes.len(), x, self.position.len(), |row| row);
        self.solve_subtrees(x, true, |subtree, window, x| {
            self.backward_range(factor, subtree, x, window.len(), |row| window.index(row));
        });
    }

    fn first_serial(&self) -> usize {
        if self.storage() < PARALLEL_STORAGE {
            0
        } else {
            self.top()
        }
    }

    /// Runs `solve` on a private copy of each subtree's rows. The top rows are either read, or added to in order.
    fn solve_subtrees(
        &self,
        x: &mut [f64],
        read_top: bool,
        solve: impl Fn(Range<usize>, &Window, &mut [f64]) + Sync,
    ) -> usize {
        let (first, size) = (self.first_serial(), self.position.len());
        if first == 0 {
            return 0;
        }
        let start = |s: usize| self.supernodes.get(s).map_or(size, |node| node.first);
        let solve_copy = |subtree: &Range<usize>| {
            let window = Window { own: start(subtree.start)..start(subtree.end), top: start(first)..size };
            let mut copy = Vec::with_capacity(window.len() * (x.len() / size));
            for x in x.chunks_exact(size) {
                copy.extend_from_slice(&x[window.own.clone()]);
                copy.extend(x[window.top.clone()].iter().map(|&value| if read_top { value } else { 0.0 }));
            }
            solve(subtree.clone(), &window, &mut copy);
            (window, copy)
        };
        let solved: Vec<_> = self.subtrees.par_iter().with_max_len(1).map(solve_copy).collect();
        for (window, copy) in solved {
            for (x, copy) in x.chunks_exact_mut(size).zip(copy.chunks_exact(window.len())) {
                let (own, top) = copy.split_at(window.own.len());
                x[window.own.clone()].copy_from_slice(own);
                if !read_top {
                    axpy(&mut x[window.top.clone()], 1.0, top);
                }
            }
        }
        first
    }

    fn forward_range(
        &self,
        factor: &[f64],
        range: Range<usize>,
        x: &mut [f64],
        size: usize,
        at: impl Fn(usize) -> usize,
    ) {
        let (mut below, sides) = (Vec::new(), x.len() / size.max(1));
        vectorised(
            #[inline(always)]
            || {
                for node in &self.supernodes[range] {
                    let (l, rows) = (node.values(factor, 0), &self.rows(node)[node.width..]);
                    let (first, width, height) = (at(node.first), node.width, node.height);
                    for side in 0..sides {
                        let x = &mut x[side * size..][..size];
                        if width == 1 {
                            let value = x[first] / l[0];
                            x[first] = value;
                            rows.iter().zip(&l[1..]).for_each(|(&row, l)| x[at(row as usize)] -= l * value);
                            continue;
                        }
                        let own = &mut x[first..first + width];
                        for j in 0..width {
                            let value = own[j] / l[j * height + j];
                            own[j] = value;
                            axpy(&mut own[j + 1..], -value, &l[j * height + j + 1..j * height + width]);
                        }
                        below.clear();
                        below.resize(rows.len(), 0.0);
                        add_columns(&mut below, width, |j| own[j], |j| &l[j * height + width..(j + 1) * height]);
                        rows.iter().zip(&below).for_each(|(&row, value)| x[at(row as usize)] -= value);
                    }
                }
            },
        );
    }

    fn backward_range(
        &self,
        factor: &[f64],
        range: Range<usize>,
        x: &mut [f64],
        size: usize,
        at: impl Fn(usize) -> usize,
    ) {
        let (mut gathered, sides) = (Vec::new(), x.len() / size.max(1));
        vectorised(
            #[inline(always)]
            || {
                for node in self.supernodes[range].iter().rev() {
                    let (l, rows) = (node.values(factor, 0), self.rows(node));
                    let (first, width, height) = (at(node.first), node.width, node.height);
                    for side in 0..sides {
                        let x = &mut x[side * size..][..size];
                        if width == 1 {
                            let sum: f64 = rows[1..].iter().zip(&l[1..]).map(|(&row, l)| l * x[at(row as usize)]).sum();
                            x[first] = (x[first] - sum) / l[0];
                            continue;
                        }
                        gathered.clear();
                        gathered.extend(rows.iter().map(|&row| x[at(row as usize)]));
                        for j in (0..width).rev() {
                            let column = &l[j * height + j..(j + 1) * height];
                            gathered[j] = (gathered[j] - dot(&column[1..], &gathered[j + 1..])) / column[0];
                        }
                        x[first..first + width].copy_from_slice(&gathered[..width]);
                    }
                }
            },
        );
    }
}
