//! Dense matrices and their Cholesky factors, for models whose covariance has no sparse inverse.

use std::ops::{Index, IndexMut};

use faer::reborrow::ReborrowMut;
use faer::{Accum, MatMut, MatRef};

use crate::dense::{axpy, dot, gemm, signed_cholesky, solve_right, vectorised};
use crate::Error;

/// Triangular inverses are built in blocks of this many columns.
const BLOCK: usize = 64;

/// Column-major, as in R. Every operation runs on one thread.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    values: Vec<f64>,
}

impl Index<(usize, usize)> for Matrix {
    type Output = f64;

    #[inline]
    fn index(&self, (i, j): (usize, usize)) -> &f64 {
        &self.values[i + j * self.rows]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    #[inline]
    fn index_mut(&mut self, (i, j): (usize, usize)) -> &mut f64 {
        &mut self.values[i + j * self.rows]
    }
}

impl Matrix {
    pub fn new(rows: usize, columns: usize, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), rows * columns, "one value for each cell");
        Self { rows, columns, values }
    }

    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self::new(rows, columns, vec![0.0; rows * columns])
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |i, j| f64::from(i == j))
    }

    pub fn from_fn(rows: usize, columns: usize, mut cell: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(rows * columns);
        (0..columns).for_each(|j| values.extend((0..rows).map(|i| cell(i, j))));
        Self::new(rows, columns, values)
    }

    /// Asks `cell` only for the lower triangle.
    pub fn symmetric(size: usize, mut cell: impl FnMut(usize, usize) -> f64) -> Self {
        let mut out = Self::zeros(size, size);
        for (i, j) in (0..size).flat_map(|j| (j..size).map(move |i| (i, j))) {
            out[(i, j)] = cell(i, j);
            out[(j, i)] = out[(i, j)];
        }
        out
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn columns(&self) -> usize {
        self.columns
    }

    #[inline]
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    #[inline]
    pub fn values_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }

    pub fn into_values(self) -> Vec<f64> {
        self.values
    }

    #[inline]
    pub fn column(&self, j: usize) -> &[f64] {
        &self.values[j * self.rows..][..self.rows]
    }

    #[inline]
    pub fn column_mut(&mut self, j: usize) -> &mut [f64] {
        &mut self.values[j * self.rows..][..self.rows]
    }

    pub fn transposed(&self) -> Self {
        Self::from_fn(self.columns, self.rows, |i, j| self[(j, i)])
    }

    /// Adds `scale * other`.
    pub fn add_scaled(&mut self, scale: f64, other: &Self) {
        assert_eq!((self.rows, self.columns), (other.rows, other.columns), "matrices of one shape");
        axpy(&mut self.values, scale, &other.values);
    }

    /// `A x`.
    pub fn apply(&self, x: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.rows];
        vectorised(|| x.iter().enumerate().for_each(|(j, &x)| axpy(&mut out, x, self.column(j))));
        out
    }

    /// `A' x`.
    pub fn apply_transposed(&self, x: &[f64]) -> Vec<f64> {
        (0..self.columns).map(|j| vectorised(|| dot(self.column(j), x))).collect()
    }

    /// `A B`.
    pub fn times(&self, other: &Self) -> Self {
        product(self.view(), other.view())
    }

    /// `A' B`, as R's `crossprod()`.
    pub fn transposed_times(&self, other: &Self) -> Self {
        product(self.view().transpose(), other.view())
    }

    /// `A B'`, as R's `tcrossprod()`.
    pub fn times_transposed(&self, other: &Self) -> Self {
        product(self.view(), other.view().transpose())
    }

    /// Reads only the lower triangle.
    pub fn cholesky(mut self) -> Result<Cholesky, Error> {
        assert_eq!(self.rows, self.columns, "a square matrix");
        let (signs, accept) =
            (vec![1.0; self.rows], |_, pivot: f64| (pivot > 0.0 && pivot.is_finite()).then_some(pivot));
        signed_cholesky(self.view_mut(), &signs, 0, &accept, &mut Vec::new()).ok_or(Error::NotPositive)?;
        (0..self.columns).for_each(|j| self.column_mut(j)[..j].fill(0.0));
        Ok(Cholesky(self))
    }

    fn view(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.values, self.rows, self.columns)
    }

    fn view_mut(&mut self) -> MatMut<'_, f64> {
        MatMut::from_column_major_slice_mut(&mut self.values, self.rows, self.columns)
    }
}

fn product(a: MatRef<'_, f64>, b: MatRef<'_, f64>) -> Matrix {
    let mut out = Matrix::zeros(a.nrows(), b.ncols());
    gemm(out.view_mut(), Accum::Replace, 1.0, a, b);
    out
}

/// The lower triangle `L` of `A = L L'`.
#[derive(Debug, Clone)]
pub struct Cholesky(Matrix);

impl Cholesky {
    pub fn lower(&self) -> &Matrix {
        &self.0
    }

    /// Of `A`.
    pub fn log_determinant(&self) -> f64 {
        2.0 * (0..self.0.rows).map(|i| self.0[(i, i)].ln()).sum::<f64>()
    }

    /// Overwrites `x` with `L^-1 x`, which whitens a vector of covariance `A`.
    pub fn forward(&self, x: &mut [f64]) {
        vectorised(|| {
            for j in 0..self.0.rows {
                let (column, (done, rest)) = (self.0.column(j), x.split_at_mut(j + 1));
                done[j] /= column[j];
                axpy(rest, -done[j], &column[j + 1..]);
            }
        });
    }

    /// Overwrites `x` with `L^-T x`, which gives standard normals the precision `A`.
    pub fn backward(&self, x: &mut [f64]) {
        vectorised(|| {
            for j in (0..self.0.rows).rev() {
                let column = self.0.column(j);
                x[j] = (x[j] - dot(&column[j + 1..], &x[j + 1..])) / column[j];
            }
        });
    }

    /// Overwrites `x` with `A^-1 x`.
    pub fn solve(&self, x: &mut [f64]) {
        self.forward(x);
        self.backward(x);
    }

    /// `X L^-T`: [`Cholesky::forward`] on every row of `X`, at the speed of a product.
    pub fn forward_rows(&self, mut x: Matrix) -> Matrix {
        solve_right(self.0.view(), x.view_mut());
        x
    }

    /// `A^-1`.
    pub fn inverse(&self) -> Matrix {
        let n = self.0.rows;
        let blocks = || (0..n).step_by(BLOCK).map(|start| (start, BLOCK.min(n - start)));
        // Both steps skip the zeros of the upper triangular L^-T.
        let (mut upper, mut out) = (Matrix::identity(n), Matrix::zeros(n, n));
        for (start, width) in blocks() {
            solve_right(self.0.view().get(start.., start..), upper.view_mut().get_mut(start..start + width, start..));
        }
        let mut view = out.view_mut();
        for (start, width) in blocks() {
            let (end, right) = (start + width, upper.view().get(.., start..));
            let target = view.rb_mut().get_mut(..end, start..end);
            gemm(target, Accum::Replace, 1.0, right.get(..end, ..), right.get(start..end, ..).transpose());
        }
        (0..n).for_each(|j| (j + 1..n).for_each(|i| out[(i, j)] = out[(j, i)]));
        out
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn factors_solve_and_invert() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for n in [0, 1, 7, 40, 150] {
            let b = Matrix::from_fn(n, n + 20, |_, _| rng.random::<f64>() - 0.5);
            let a = Matrix::symmetric(n, |i, j| (0..n + 20).map(|k| b[(i, k)] * b[(j, k)]).sum());
            let close = |x: &[f64], y: &[f64]| x.len() == y.len() && x.iter().zip(y).all(|(x, y)| (x - y).abs() < 1e-9);
            let factor = a.clone().cholesky().unwrap();
            assert!(close(factor.lower().times_transposed(factor.lower()).values(), a.values()));
            assert!(close(factor.inverse().times(&a).values(), Matrix::identity(n).values()));
            let mut x = a.apply(b.column(0));
            factor.solve(&mut x);
            assert!(close(&x, b.column(0)));
            let white = factor.forward_rows(b.transposed());
            assert!(close(white.transposed_times(&white).values(), Matrix::identity(n).values()));
        }
        assert_eq!(Matrix::new(2, 2, vec![1.0, 2.0, 2.0, 1.0]).cholesky().unwrap_err(), Error::NotPositive);
    }
}
