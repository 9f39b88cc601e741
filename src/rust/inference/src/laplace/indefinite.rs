//! Newton's method where a likelihood that is not log-concave makes the posterior's curvature indefinite.

use lagom_linalg::dense::{axpy, dot};
use lagom_model::{Kind, Result};

use super::gaussian::Gaussian;

impl Gaussian<'_> {
    /// Factors with the true curvature or, failing that, with the size of each row's, whose steps still lead uphill.
    /// Returns whether it had to. Zeros in place of the negative ones could leave an effect with no curvature at all.
    pub(super) fn refactor_for_ascent(&mut self) -> Result<bool> {
        match self.refactor() {
            Err(error) if error.kind == Kind::Numerical && self.state.curvature.iter().any(|&c| c < 0.0) => {
                let sizes = self.state.curvature.iter().map(|curvature| curvature.abs()).collect();
                let own = std::mem::replace(&mut self.state.curvature, sizes);
                let outcome = self.refactor();
                self.state.curvature = own;
                outcome.map(|()| true)
            }
            outcome => outcome.map(|()| false),
        }
    }

    /// At a saddle the gradient is no guide. This moves along the direction in which the factor overstates the
    /// curvature most, found by power iteration, for as long as doubling the distance gains.
    pub(super) fn leave_saddle(&mut self) {
        let design = &self.engine.model.design;
        // Any start serves that the data's symmetry cannot cancel.
        let mut rows: Vec<f64> = (1..=self.factored.len()).map(|row| (row as f64).sin()).collect();
        let mut direction = vec![0.0; self.state.x.len()];
        for _ in 0..20 {
            rows.iter_mut().enumerate().for_each(|(row, u)| *u *= self.factored[row] - self.state.curvature[row]);
            let mut force = vec![0.0; direction.len()];
            design.add_transposed(&rows, &mut force);
            direction.copy_from_slice(&force);
            self.factor.solve(&mut direction);
            let length = dot(&direction, &force).sqrt();
            if !length.is_normal() {
                return;
            }
            direction.iter_mut().for_each(|value| *value /= length);
            design.multiply(&direction, &mut rows);
        }
        let mut distance = 0.1_f64.copysign(dot(&direction, &self.state.gradient));
        for _ in 0..10 {
            let (before, height, mut x) = (self.state.x.clone(), self.state.log_density, self.state.x.clone());
            axpy(&mut x, distance, &direction);
            self.move_to(&x);
            if self.state.log_density.is_nan() || self.state.log_density < height {
                return self.move_to(&before);
            }
            distance *= 2.0;
        }
    }
}
