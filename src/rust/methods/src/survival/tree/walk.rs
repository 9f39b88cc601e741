//! Random walks whose shape is learnt in warm-up.

use std::ops::Range;

use lagom_inference::chains::Stream;
use lagom_linalg::dense::axpy;
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::Result;

use crate::random::normal;

/// How many draws the first guess of the covariance is worth.
const GUESS_WEIGHT: f64 = 40.0;

pub(super) struct Walk {
    root: Cholesky,
    count: f64,
    mean: Vec<f64>,
    squares: Matrix,
}

impl Walk {
    pub fn new(guess: &Matrix) -> Result<Self> {
        let size = guess.rows();
        let root = guess.clone().cholesky()?;
        Ok(Self { root, count: 0.0, mean: vec![0.0; size], squares: Matrix::zeros(size, size) })
    }

    /// Moves the `block`, given the parameters before it. Those after it follow along their regression on it.
    pub fn propose(&self, rng: &mut Stream, from: &[f64], block: Range<usize>, size: f64) -> Vec<f64> {
        let mut to = from.to_vec();
        for j in block {
            axpy(&mut to[j..], size * normal(rng), &self.root.lower().column(j)[j..]);
        }
        to
    }

    /// Takes the state after one of the `warmup` iterations. The early ones serve only until the next estimate.
    pub fn learn(&mut self, state: &[f64], iteration: usize, warmup: usize, guess: &Matrix) {
        self.count += 1.0;
        let gap: Vec<f64> = state.iter().zip(&self.mean).map(|(x, mean)| x - mean).collect();
        axpy(&mut self.mean, 1.0 / self.count, &gap);
        for j in 0..gap.len() {
            axpy(self.squares.column_mut(j), gap[j] * (1.0 - 1.0 / self.count), &gap);
        }
        if [warmup / 8, warmup / 4, warmup / 2, warmup * 7 / 8].contains(&iteration) {
            let blend = |i, j| (self.squares[(i, j)] + GUESS_WEIGHT * guess[(i, j)]) / (self.count + GUESS_WEIGHT);
            if let Ok(root) = Matrix::symmetric(gap.len(), blend).cholesky() {
                self.root = root;
            }
        }
        if iteration == warmup / 8 {
            self.count = 0.0;
            self.squares.values_mut().fill(0.0);
        }
    }
}
