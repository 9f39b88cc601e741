//! Dense kernels. Each runs on one thread and sums in a fixed order, so results do not depend on the thread count.

use faer::linalg::matmul::matmul;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, MatMut, MatRef, Par};
use rayon::prelude::*;

/// Below this width, triangular kernels work column by column.
const NARROW: usize = 8;

/// Runs `work` compiled for the widest SIMD instructions of this CPU. Only code inlined into it gains.
#[inline(always)]
pub fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(work)
}

#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let b = &b[..a.len()];
    let (wide_a, wide_b) = (a.chunks_exact(8), b.chunks_exact(8));
    let rest: f64 = wide_a.remainder().iter().zip(wide_b.remainder()).map(|(x, y)| x * y).sum();
    if a.len() < 8 {
        return rest;
    }
    let mut lanes = [0.0; 8];
    for (x, y) in wide_a.zip(wide_b) {
        for k in 0..8 {
            lanes[k] += x[k] * y[k];
        }
    }
    ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7])) + rest
}

/// Adds `scale * x` to `out`.
#[inline(always)]
pub fn axpy(out: &mut [f64], scale: f64, x: &[f64]) {
    for (o, x) in out.iter_mut().zip(x) {
        *o += scale * x;
    }
}

/// Adds `sum_k scale(k) * column(k)` to `out`, four columns to a pass.
#[inline(always)]
pub(crate) fn add_columns<'a>(
    out: &mut [f64],
    count: usize,
    scale: impl Fn(usize) -> f64,
    column: impl Fn(usize) -> &'a [f64],
) {
    let n = out.len();
    let mut k = 0;
    while k + 4 <= count {
        let (s0, s1, s2, s3) = (scale(k), scale(k + 1), scale(k + 2), scale(k + 3));
        let (c0, c1, c2, c3) = (&column(k)[..n], &column(k + 1)[..n], &column(k + 2)[..n], &column(k + 3)[..n]);
        for i in 0..n {
            out[i] += (s0 * c0[i] + s1 * c1[i]) + (s2 * c2[i] + s3 * c3[i]);
        }
        k += 4;
    }
    for k in k..count {
        axpy(out, scale(k), column(k));
    }
}

#[inline(always)]
pub(crate) fn column(matrix: MatRef<'_, f64>, j: usize) -> &[f64] {
    matrix.col(j).try_as_col_major().expect("panels are column-major").as_slice()
}

#[inline(always)]
pub(crate) fn column_mut(matrix: MatMut<'_, f64>, j: usize) -> &mut [f64] {
    matrix.col_mut(j).try_as_col_major_mut().expect("panels are column-major").as_slice_mut()
}

/// A `rows` by `columns` matrix over a buffer that grows as needed. Its contents are arbitrary.
#[inline]
pub(crate) fn scratch(buffer: &mut Vec<f64>, rows: usize, columns: usize) -> MatMut<'_, f64> {
    if buffer.len() < rows * columns {
        buffer.resize(rows * columns, 0.0);
    }
    MatMut::from_column_major_slice_mut(&mut buffer[..rows * columns], rows, columns)
}

/// `out = alpha a b`, or `out += alpha a b`.
#[inline(never)]
pub(crate) fn gemm(out: MatMut<'_, f64>, mode: Accum, alpha: f64, a: MatRef<'_, f64>, b: MatRef<'_, f64>) {
    matmul(out, mode, a, b, alpha, Par::Seq);
}

/// A product of two square matrices, cut into `parts` that run in parallel: the yardstick for a factorisation's rate.
pub fn product_workload(size: usize, parts: usize) -> impl FnMut() {
    let (a, mut out) = (vec![0.5; size * size], vec![0.0; size * size]);
    move || {
        let a = MatRef::from_column_major_slice(&a, size, size);
        out.par_chunks_mut((size * size.div_ceil(parts)).max(1)).for_each(|out| {
            let width = out.len() / size;
            gemm(MatMut::from_column_major_slice_mut(out, size, width), Accum::Replace, 1.0, a, a.get(.., ..width));
        });
    }
}

/// Overwrites `x` with `x L^-T`, reading only the lower triangle of `l`.
pub(crate) fn solve_right(l: MatRef<'_, f64>, mut x: MatMut<'_, f64>) {
    let width = l.ncols();
    if width <= NARROW {
        return vectorised(
            #[inline(always)]
            || {
                for j in 0..width {
                    let (done, rest) = x.rb_mut().split_at_col_mut(j);
                    let (done, out) = (done.rb(), column_mut(rest, 0));
                    add_columns(out, j, |k| -l[(j, k)], |k| column(done, k));
                    let scale = 1.0 / l[(j, j)];
                    out.iter_mut().for_each(|value| *value *= scale);
                }
            },
        );
    }
    let half = split_point(width);
    let (first, _, across, second) = l.split_at(half, half);
    let (mut left, mut right) = x.split_at_col_mut(half);
    solve_right(first, left.rb_mut());
    gemm(right.rb_mut(), Accum::Add, -1.0, left.rb(), across.transpose());
    solve_right(second, right);
}

fn split_point(width: usize) -> usize {
    (width / 2).next_multiple_of(4)
}

/// Multiplies each column by its sign.
#[inline]
pub(crate) fn apply_signs(mut matrix: MatMut<'_, f64>, signs: &[f64]) {
    for (j, _) in signs.iter().enumerate().filter(|(_, &sign)| sign < 0.0) {
        column_mut(matrix.rb_mut(), j).iter_mut().for_each(|value| *value = -*value);
    }
}

/// `matrix` with each column multiplied by its sign; copied to `buffer` only if a sign is negative.
pub(crate) fn signed<'a>(matrix: MatRef<'a, f64>, signs: &[f64], buffer: &'a mut Vec<f64>) -> MatRef<'a, f64> {
    if signs.iter().all(|&sign| sign > 0.0) {
        return matrix;
    }
    buffer.clear();
    for (j, &sign) in signs.iter().enumerate() {
        buffer.extend(column(matrix, j).iter().map(|value| sign * value));
    }
    MatRef::from_column_major_slice(buffer, matrix.nrows(), matrix.ncols())
}

/// Factors the lower triangle of `a` in place as `L S L'`, with `S` the given signs.
///
/// `accept` sees each column's number, counted from `first`, and its pivot times its sign. It returns the positive
/// value to use, or `None` to give up.
pub(crate) fn signed_cholesky(
    mut a: MatMut<'_, f64>,
    signs: &[f64],
    first: usize,
    accept: &impl Fn(usize, f64) -> Option<f64>,
    buffer: &mut Vec<f64>,
) -> Option<()> {
    let width = a.ncols();
    if width <= 2 * NARROW {
        for j in 0..width {
            let (done, rest) = a.rb_mut().split_at_col_mut(j);
            let (done, out) = (done.rb(), &mut column_mut(rest, 0)[j..]);
            add_columns(out, j, |k| -signs[k] * done[(j, k)], |k| &column(done, k)[j..]);
            out[0] = accept(first + j, signs[j] * out[0])?.sqrt();
            let scale = signs[j] / out[0];
            out[1..].iter_mut().for_each(|value| *value *= scale);
        }
        return Some(());
    }
    let half = split_point(width);
    let (mut top, _, mut across, mut bottom) = a.split_at_mut(half, half);
    signed_cholesky(top.rb_mut(), &signs[..half], first, accept, buffer)?;
    solve_right(top.rb(), across.rb_mut());
    apply_signs(across.rb_mut(), &signs[..half]);
    gemm(bottom.rb_mut(), Accum::Add, -1.0, across.rb(), signed(across.rb(), &signs[..half], buffer).transpose());
    signed_cholesky(bottom, &signs[half..], first + half, accept, buffer)
}

/// Eigenvalues and eigenvectors of a small symmetric matrix, by Jacobi rotations. `vectors[k]` goes with `values[k]`.
pub fn symmetric_eigen(matrix: &[Vec<f64>]) -> (Vec<f64>, Vec<Vec<f64>>) {
    let n = matrix.len();
    let mut a = matrix.to_vec();
    let mut vectors: Vec<Vec<f64>> = (0..n).map(|i| (0..n).map(|j| f64::from(i == j)).collect()).collect();
    for _sweep in 0..60 {
        let mut rotated = false;
        for (p, q) in (0..n).flat_map(|q| (0..q).map(move |p| (p, q))) {
            if a[p][q].abs() <= 1e-16 * (a[p][p] * a[q][q]).abs().sqrt() {
                continue;
            }
            rotated = true;
            let ratio = (a[q][q] - a[p][p]) / (2.0 * a[p][q]);
            let tangent = ratio.signum() / (ratio.abs() + ratio.hypot(1.0));
            let cosine = 1.0 / tangent.hypot(1.0);
            let turn = |x: f64, y: f64| (cosine * (x - tangent * y), cosine * (y + tangent * x));
            for row in &mut a {
                (row[p], row[q]) = turn(row[p], row[q]);
            }
            for rows in [&mut a, &mut vectors] {
                let (before, after) = rows.split_at_mut(q);
                before[p].iter_mut().zip(&mut after[0]).for_each(|(x, y)| (*x, *y) = turn(*x, *y));
            }
            (a[p][q], a[q][p]) = (0.0, 0.0);
        }
        if !rotated {
            break;
        }
    }
    ((0..n).map(|i| a[i][i]).collect(), vectors)
}
