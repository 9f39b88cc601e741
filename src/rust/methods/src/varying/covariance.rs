//! The covariance of any two rows, and its derivatives.
//!
//! Every pair of times has its own smoothness, so the Matern function is interpolated by cubics in the log smoothness,
//! between tables on a fixed grid. The error is about 1e-8, and the derivatives are those of the interpolant.

use lagom_linalg::{Cholesky, Matrix};
use lagom_model::correlation::{Correlation, Table};
use lagom_model::{fail, Reader, Result};
use rayon::prelude::*;

/// Tables for each unit of the log smoothness.
const DENSITY: f64 = 64.0;

/// What two times share. `weights` and their `slopes` in the smoothness belong to four tables from `first` on.
struct Pair {
    amplitude: f64,
    rate: f64,
    first: usize,
    weights: [f64; 4],
    slopes: [f64; 4],
}

pub(super) struct Covariance<'a> {
    /// A column for each row of the data.
    places: Matrix,
    period: Vec<u32>,
    periods: usize,
    pairs: Vec<Pair>,
    tables: Vec<Table>,
    nugget: f64,
    /// For each pair of times, the derivatives in every parameter of the amplitude, then the rate, then the smoothness.
    jacobian: &'a [f64],
    nugget_slopes: &'a [f64],
}

/// The weights of the nodes -1, 0, 1 and 2 in a cubic at `x`, and their derivatives.
fn cubic(x: f64) -> ([f64; 4], [f64; 4]) {
    let (a, c, d) = (x + 1.0, x - 1.0, x - 2.0);
    let factors = [(x, c, d, -6.0), (a, c, d, 2.0), (a, x, d, -2.0), (a, x, c, 6.0)];
    (factors.map(|(p, q, r, by)| p * q * r / by), factors.map(|(p, q, r, by)| (p * q + p * r + q * r) / by))
}

impl<'a> Covariance<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let periods = spec.count("periods")?.unwrap_or(0);
        let (period, pairs) = (spec.positions("period", periods)?, spec.matrix("pairs", periods * periods)?);
        if pairs.columns() != 3 || !pairs.column(2).iter().all(|nu| (1e-3..=50.0).contains(nu)) {
            fail!(Numerical, "the smoothness left the range from 0.001 to 50.");
        }
        let place = |nu: f64| DENSITY * nu.ln();
        let ends = |pick: fn(f64, f64) -> f64| place(pairs.column(2).iter().copied().fold(f64::NAN, pick)).floor();
        let (low, high) = (ends(f64::min), ends(f64::max));
        let pair = |k: usize| {
            let (nu, at) = (pairs[(k, 2)], place(pairs[(k, 2)]));
            let ((weights, slopes), first) = (cubic(at - at.floor()), (at.floor() - low) as usize);
            Pair {
                amplitude: pairs[(k, 0)],
                rate: pairs[(k, 1)],
                first,
                weights,
                slopes: slopes.map(|x| x * DENSITY / nu),
            }
        };
        let evaluations = period.len() * period.len() / 2;
        let table = |k: usize| Table::new(Correlation::Matern(((low + k as f64 - 1.0) / DENSITY).exp()), evaluations);
        let nugget_slopes = spec.numbers("nugget.slopes")?.unwrap_or(&[]);
        Ok(Self {
            places: spec.matrix("places", period.len())?.transposed(),
            tables: (0..(high - low) as usize + 4).into_par_iter().map(table).collect(),
            nugget: spec.scalar("nugget")?,
            jacobian: spec.sized("jacobian", 3 * nugget_slopes.len() * pairs.rows())?.unwrap_or(&[]),
            pairs: (0..pairs.rows()).map(pair).collect(),
            nugget_slopes,
            period,
            periods,
        })
    }

    pub fn rows(&self) -> usize {
        self.period.len()
    }

    pub fn parameters(&self) -> usize {
        self.nugget_slopes.len()
    }

    /// The number of two rows' pair of times, and their distance.
    #[inline]
    fn between(&self, i: usize, j: usize) -> (usize, f64) {
        let squares = self.places.column(i).iter().zip(self.places.column(j)).map(|(a, b)| (a - b) * (a - b));
        (self.period[i] as usize + self.periods * self.period[j] as usize, squares.sum::<f64>().sqrt())
    }

    /// Without the nugget.
    #[inline]
    pub fn field(&self, i: usize, j: usize) -> f64 {
        let (k, distance) = self.between(i, j);
        let pair = &self.pairs[k];
        let each = self.tables[pair.first..].iter().zip(pair.weights);
        pair.amplitude * each.map(|(table, weight)| weight * table.value(pair.rate * distance)).sum::<f64>()
    }

    /// Writes the derivative in every parameter.
    #[inline]
    pub fn slopes(&self, i: usize, j: usize, out: &mut [f64]) {
        let ((k, distance), p) = (self.between(i, j), out.len());
        let (pair, mut sums) = (&self.pairs[k], [0.0; 3]);
        for (m, table) in self.tables[pair.first..pair.first + 4].iter().enumerate() {
            let (value, slope) = table.at(pair.rate * distance);
            sums = [
                sums[0] + pair.weights[m] * value,
                sums[1] + pair.weights[m] * slope,
                sums[2] + pair.slopes[m] * value,
            ];
        }
        let (by_rate, by_smoothness) = (pair.amplitude * distance * sums[1], pair.amplitude * sums[2]);
        let [a, b, c] = [0, 1, 2].map(|part| &self.jacobian[(3 * k + part) * p..][..p]);
        for r in 0..p {
            out[r] = sums[0] * a[r] + by_rate * b[r] + by_smoothness * c[r];
        }
        if i == j {
            lagom_linalg::dense::axpy(out, 1.0, self.nugget_slopes);
        }
    }

    pub fn matrix(&self, rows: &[usize]) -> Matrix {
        Matrix::symmetric(rows.len(), |i, j| self.field(rows[i], rows[j]) + if i == j { self.nugget } else { 0.0 })
    }

    pub fn across(&self, rows: &[usize], columns: &[usize]) -> Matrix {
        Matrix::from_fn(rows.len(), columns.len(), |i, j| self.field(rows[i], columns[j]))
    }

    pub fn factor(&self, rows: &[usize]) -> Result<Cholesky> {
        match self.matrix(rows).cholesky() {
            Ok(factor) => Ok(factor),
            Err(_) => {
                fail!(Numerical, "the covariance is singular, as when sites nearly coincide. Use `nugget = TRUE`.")
            }
        }
    }

    /// The derivative of [`Covariance::matrix`] in each parameter.
    pub fn derivatives(&self, rows: &[usize]) -> Vec<Matrix> {
        let (n, mut slopes) = (rows.len(), vec![0.0; self.parameters()]);
        let mut out = vec![Matrix::zeros(n, n); slopes.len()];
        for (i, j) in (0..n).flat_map(|j| (j..n).map(move |i| (i, j))) {
            self.slopes(rows[i], rows[j], &mut slopes);
            out.iter_mut().zip(&slopes).for_each(|(matrix, &slope)| (matrix[(i, j)], matrix[(j, i)]) = (slope, slope));
        }
        out
    }
}
