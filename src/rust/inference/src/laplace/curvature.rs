//! Small symmetric matrices that stand for minus the Hessian of the hyperparameters' log posterior.

use lagom_linalg::dense::{axpy, dot, symmetric_eigen};

#[derive(Clone)]
pub(crate) struct Curvature {
    pub matrix: Vec<Vec<f64>>,
}

impl Curvature {
    pub fn multiply(&self, x: &[f64]) -> Vec<f64> {
        self.matrix.iter().map(|row| dot(row, x)).collect()
    }

    /// The principal axes, each one standard deviation long, with the eigenvalues raised to `floor` in size.
    pub fn axes(&self, floor: f64) -> Vec<Vec<f64>> {
        let (values, vectors) = symmetric_eigen(&self.matrix);
        let scaled =
            |(value, vector): (f64, Vec<f64>)| vector.iter().map(|v| v / value.abs().max(floor).sqrt()).collect();
        values.into_iter().zip(vectors).map(scaled).collect()
    }

    /// The smallest eigenvalue, and the coordinate that its direction lies most along.
    pub fn flattest(&self) -> Option<(f64, usize)> {
        let (values, vectors) = symmetric_eigen(&self.matrix);
        let (value, vector) = values.into_iter().zip(vectors).min_by(|a, b| a.0.total_cmp(&b.0))?;
        Some((value, (0..vector.len()).max_by(|&a, &b| vector[a].abs().total_cmp(&vector[b].abs()))?))
    }

    /// The Newton step, damped until no coordinate moves further than `radius`.
    pub fn step(&self, gradient: &[f64], radius: f64) -> Vec<f64> {
        let (values, vectors) = symmetric_eigen(&self.matrix);
        let mut damping = 1e-6;
        loop {
            let mut step = vec![0.0; gradient.len()];
            for (value, vector) in values.iter().zip(&vectors) {
                axpy(&mut step, dot(vector, gradient) / (value.abs() + damping), vector);
            }
            if !step.iter().any(|s| s.abs() > radius) {
                return step;
            }
            damping = (1.3 * damping).max(0.01);
        }
    }

    /// The BFGS update for a `step` that lowered the gradient by `fall`, with Powell's damping to stay positive.
    pub fn update(&mut self, step: &[f64], fall: &[f64]) {
        let expected = self.multiply(step);
        let (predicted, seen) = (dot(step, &expected), dot(step, fall));
        if predicted <= 0.0 {
            return;
        }
        let trust = if seen < 0.2 * predicted { 0.8 * predicted / (predicted - seen) } else { 1.0 };
        let fall: Vec<f64> = fall.iter().zip(&expected).map(|(y, e)| trust * y + (1.0 - trust) * e).collect();
        let seen = dot(step, &fall);
        for (j, row) in self.matrix.iter_mut().enumerate() {
            axpy(row, fall[j] / seen, &fall);
            axpy(row, -expected[j] / predicted, &expected);
        }
    }
}
