//! The fixed effects, as one more Gaussian factor. Their columns have mean square one.

use lagom_inference::chains::Stream;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::Result;

use crate::random::canonical_normal;

pub const PRIOR_PRECISION: f64 = 1e-3;

#[derive(Clone)]
pub struct Trend {
    pub mean: Vec<f64>,
    pub covariance: Matrix,
    pub divergence: f64,
}

impl Trend {
    pub fn new(size: usize) -> Self {
        Self { mean: vec![0.0; size], covariance: Matrix::zeros(size, size), divergence: 0.0 }
    }

    /// Keeps the `residuals` current, and adds the trend's variances to `errors`.
    pub fn update(
        &mut self,
        x: &Matrix,
        precisions: &[f64],
        residuals: &mut [f64],
        errors: &mut [f64],
        rng: Option<&mut Stream>,
    ) -> Result<()> {
        let size = self.mean.len();
        if size == 0 {
            return Ok(());
        }
        axpy(residuals, 1.0, &x.apply(&self.mean));
        let weighted = Matrix::from_fn(x.rows(), size, |k, j| precisions[k] * x[(k, j)]);
        let mut precision = weighted.transposed_times(x);
        precision.add_scaled(PRIOR_PRECISION, &Matrix::identity(size));
        let (factor, linear) = (precision.cholesky()?, weighted.apply_transposed(residuals));
        if let Some(rng) = rng {
            self.mean = canonical_normal(rng, &factor, linear);
        } else {
            self.covariance = factor.inverse();
            self.mean = self.covariance.apply(&linear);
            let squares = dot(&self.mean, &self.mean) + (0..size).map(|j| self.covariance[(j, j)]).sum::<f64>();
            let constant = size as f64 * (1.0 + PRIOR_PRECISION.ln());
            self.divergence = 0.5 * (PRIOR_PRECISION * squares + factor.log_determinant() - constant);
            for column in factor.forward_rows(x.clone()).values().chunks(x.rows()) {
                errors.iter_mut().zip(column).for_each(|(error, value)| *error += value * value);
            }
        }
        axpy(residuals, -1.0, &x.apply(&self.mean));
        Ok(())
    }
}
