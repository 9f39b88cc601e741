//! The priors of bounded parameters and of covariance matrices.

use lagom_inference::chains::Stream;
use lagom_linalg::Matrix;
use lagom_model::special::{logistic_pair, softplus};
use lagom_model::{fail, Reader, Result};

use crate::random::{gamma, normal};

/// Two numbers, or one that stands for both.
pub(super) fn one_or_two(priors: &Reader, name: &str) -> Result<[f64; 2]> {
    match *priors.required(name)? {
        [value] => Ok([value; 2]),
        [first, second] => Ok([first, second]),
        _ => fail!(Argument, "the prior of `{name}` must be one number or two."),
    }
}

/// A beta law between two ends, for a parameter that moves on the logit scale. Equal ends fix it.
pub(super) struct Interval {
    pub ends: [f64; 2],
    pub shapes: [f64; 2],
}

impl Interval {
    pub fn is_free(&self) -> bool {
        self.ends[0] < self.ends[1]
    }

    pub fn at(&self, logit: f64) -> f64 {
        let [low, high] = self.ends;
        low + (high - low) * logistic_pair(logit).0
    }

    /// With the Jacobian.
    pub fn log_density(&self, logit: f64) -> f64 {
        -(self.shapes[0] * softplus(-logit) + self.shapes[1] * softplus(logit))
    }

    /// Near the geometric mean of positive ends, and otherwise near the middle.
    pub fn start(&self, rng: &mut Stream) -> f64 {
        normal(rng) + if self.ends[0] > 0.0 { 0.5 * (self.ends[0] / self.ends[1]).ln() } else { 0.0 }
    }
}

/// The inverse Wishart law whose scale is a multiple of the identity.
#[derive(Clone, Copy)]
pub(super) struct InverseWishart {
    pub freedom: f64,
    pub scale: f64,
}

impl InverseWishart {
    pub fn read(priors: &Reader, name: &str) -> Result<Self> {
        one_or_two(priors, name).map(|[freedom, scale]| Self { freedom, scale })
    }

    /// The posterior's scale, given the sum of the vectors' outer products.
    pub fn updated(&self, mut squares: Matrix) -> Matrix {
        (0..squares.rows()).for_each(|i| squares[(i, i)] += self.scale);
        squares
    }

    /// Draws the inverse of the covariance given `count` vectors, by Bartlett's decomposition.
    pub fn precision(&self, rng: &mut Stream, squares: Matrix, count: usize) -> Result<Matrix> {
        let (size, root) = (squares.rows(), self.updated(squares).cholesky()?);
        let mut half = Matrix::zeros(size, size);
        for j in 0..size {
            let column = half.column_mut(j);
            column[j] = gamma(rng, 0.5 * (self.freedom + count as f64 - j as f64), 0.5).sqrt();
            column[j + 1..].iter_mut().for_each(|value| *value = normal(rng));
            root.backward(column);
        }
        Ok(half.times_transposed(&half))
    }
}
