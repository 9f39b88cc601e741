//! What every update shares: Gaussian-process regression on pseudo-data, for one or more processes of variance one.

use lagom_inference::chains::Stream;
use lagom_linalg::dense::dot;
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{fail, Result};

use super::kernel::Inputs;
use crate::random::canonical_normal;

/// The log likelihood `z's - s'Us / 2` at each input, with a column for each input.
#[derive(Clone, Default)]
pub struct Pseudo {
    pub z: Matrix,
    pub u: Matrix,
}

/// The mean and the flattened covariance of the processes, with a column for each input.
#[derive(Clone, Default)]
pub struct Moments {
    pub mean: Matrix,
    pub covariance: Matrix,
}

/// Multiplies each process by its factor, in vectors and in their flattened outer products.
fn scale(vectors: &mut Matrix, squares: &mut Matrix, factors: &[f64]) {
    let products: Vec<f64> = factors.iter().flat_map(|a| factors.iter().map(move |b| a * b)).collect();
    for (matrix, by) in [(vectors, factors), (squares, &products[..])] {
        matrix.values_mut().iter_mut().zip(by.iter().cycle()).for_each(|(value, factor)| *value *= factor);
    }
}

impl Pseudo {
    pub fn zeros(size: usize, count: usize) -> Self {
        Self { z: Matrix::zeros(size, count), u: Matrix::zeros(size * size, count) }
    }

    pub fn scaled(mut self, factors: &[f64]) -> Self {
        scale(&mut self.z, &mut self.u, factors);
        self
    }

    /// For each process `d`, the expectations of `z_d s_d` and of `s_d (U s)_d`, summed over the inputs.
    pub fn expected(&self, moments: &Moments) -> Vec<[f64; 2]> {
        let size = self.z.rows();
        let mut sums = vec![[0.0; 2]; size];
        for n in 0..self.z.columns() {
            let mean = moments.mean.column(n);
            let rows = self.u.column(n).chunks(size).zip(moments.covariance.column(n).chunks(size));
            for (d, (u, covariance)) in rows.enumerate() {
                sums[d][0] += self.z[(d, n)] * mean[d];
                sums[d][1] += dot(u, covariance) + mean[d] * dot(u, mean);
            }
        }
        sums
    }
}

impl Moments {
    pub fn certain(mean: Matrix) -> Self {
        Self { covariance: Matrix::zeros(mean.rows() * mean.rows(), mean.columns()), mean }
    }

    pub fn scaled(mut self, factors: &[f64]) -> Self {
        scale(&mut self.mean, &mut self.covariance, factors);
        self
    }
}

pub trait Regression {
    /// The log marginal likelihood of the pseudo-data, or its lower bound.
    fn value(&self) -> f64;

    /// The posterior at the inputs. Adds the gradient of the value in each component's parameters to any `slopes`.
    fn moments(&mut self, slopes: Option<&mut [Vec<f64>]>) -> Moments;

    /// The posterior at points that are not among the inputs.
    fn extend(&self, targets: &Inputs) -> Moments;

    fn draw(&self, _: &mut Stream) -> Result<Matrix> {
        fail!(Internal, "This regression gives no draws.")
    }
}

/// White processes, whose inputs share nothing.
pub struct Independent {
    pseudo: Pseudo,
    factors: Vec<Cholesky>,
    mean: Matrix,
}

impl Independent {
    pub fn new(pseudo: Pseudo) -> Result<Self> {
        let (size, mut mean, mut factors) = (pseudo.z.rows(), pseudo.z.clone(), Vec::new());
        for n in 0..mean.columns() {
            let factor =
                Matrix::from_fn(size, size, |d, e| pseudo.u[(d + size * e, n)] + f64::from(d == e)).cholesky()?;
            factor.solve(mean.column_mut(n));
            factors.push(factor);
        }
        Ok(Self { pseudo, factors, mean })
    }
}

impl Regression for Independent {
    fn value(&self) -> f64 {
        let determinant: f64 = self.factors.iter().map(Cholesky::log_determinant).sum();
        0.5 * (dot(self.pseudo.z.values(), self.mean.values()) - determinant)
    }

    fn moments(&mut self, _: Option<&mut [Vec<f64>]>) -> Moments {
        let values = self.factors.iter().flat_map(|factor| factor.inverse().into_values()).collect();
        Moments { mean: self.mean.clone(), covariance: Matrix::new(self.pseudo.u.rows(), self.factors.len(), values) }
    }

    fn extend(&self, targets: &Inputs) -> Moments {
        let (size, count) = (self.mean.rows(), targets.count());
        let covariance = Matrix::new(size * size, count, Matrix::identity(size).values().repeat(count));
        Moments { mean: Matrix::zeros(size, count), covariance }
    }

    fn draw(&self, rng: &mut Stream) -> Result<Matrix> {
        let each = |(n, factor): (usize, &Cholesky)| canonical_normal(rng, factor, self.pseudo.z.column(n).to_vec());
        Ok(Matrix::new(self.mean.rows(), self.factors.len(), self.factors.iter().enumerate().flat_map(each).collect()))
    }
}
