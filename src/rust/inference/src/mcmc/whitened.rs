//! The posterior in the coordinates that the chains use.
//!
//! With `g` the reference Gaussian at the hyperparameters, the field is `x = mean + T z`, where `T z` is a draw from
//! `g` for standard normal `z`. The posterior of `z` is then the standard normal times the *weight* `p(theta, x, y) /
//! g(x)`, in which the latent prior cancels and only the gap between each likelihood and its site is left.

use lagom_linalg::dense::axpy;
use lagom_model::Result;

use super::reference::Reference;
use crate::engine::Engine;
use crate::laplace::{survivable, Gaussian, Sites};

pub(super) struct Whitened<'e> {
    pub gaussian: Gaussian<'e>,
    sites: Sites,
    /// The part of the log weight that does not depend on `z`.
    level: f64,
    /// `x - mean` and its image among the predictors, for the last `z`.
    deviation: Vec<f64>,
    spread: Vec<f64>,
    slopes: Vec<f64>,
    buffer: Vec<f64>,
}

impl<'e> Whitened<'e> {
    pub fn new(engine: &'e Engine<'e>) -> Self {
        let rows = vec![0.0; engine.model.offset.len()];
        Self {
            gaussian: Gaussian::new(engine),
            sites: Sites { precision: rows.clone(), shift: rows.clone() },
            level: 0.0,
            deviation: vec![0.0; engine.model.size()],
            spread: rows.clone(),
            slopes: rows,
            buffer: vec![0.0; engine.system.noise_size()],
        }
    }

    /// One factorisation. Returns false if the hyperparameters are too extreme to compute with.
    pub fn condition(&mut self, reference: &Reference, theta: &[f64]) -> Result<bool> {
        self.gaussian.condition(theta);
        reference.sites(&self.gaussian, theta, &mut self.sites);
        match self.gaussian.impose(&reference.anchor, &self.sites) {
            Err(error) if survivable(&error) => return Ok(false),
            outcome => outcome?,
        }
        self.level = self.gaussian.log_constant() + self.gaussian.state.log_density
            - 0.5 * self.gaussian.factor.log_determinant();
        Ok(self.level.is_finite())
    }

    fn place(&mut self, z: &[f64]) {
        self.buffer.copy_from_slice(z);
        self.gaussian.factor.draw(&mut self.buffer, &mut self.deviation);
        self.gaussian.engine.model.design.multiply(&self.deviation, &mut self.spread);
    }

    /// The log weight, up to a constant; minus infinity where it cannot be computed.
    pub fn log_weight(&mut self, z: &[f64]) -> f64 {
        self.place(z);
        let (gaussian, mean) = (&self.gaussian, &self.gaussian.state);
        let gap = |row: usize| {
            let u = self.spread[row];
            gaussian.likelihood.kernel(row, mean.eta[row] + u) - u * (mean.first[row] - 0.5 * mean.curvature[row] * u)
        };
        usable(self.level + gaussian.engine.model.observations.rows().map(gap).sum::<f64>())
    }

    /// The log weight, with its gradient in `z` written to `force`.
    pub fn force(&mut self, z: &[f64], force: &mut [f64]) -> f64 {
        self.place(z);
        let (gaussian, mean, mut total) = (&self.gaussian, &self.gaussian.state, self.level);
        for row in gaussian.engine.model.observations.rows() {
            let u = self.spread[row];
            let [kernel, first, ..] = gaussian.likelihood.slopes(row, mean.eta[row] + u);
            total += kernel - u * (mean.first[row] - 0.5 * mean.curvature[row] * u);
            self.slopes[row] = first - mean.first[row] + mean.curvature[row] * u;
        }
        let on_nodes = &mut self.buffer[..self.deviation.len()];
        on_nodes.fill(0.0);
        gaussian.engine.model.design.add_transposed(&self.slopes, on_nodes);
        gaussian.factor.draw_adjoint(on_nodes, force);
        usable(total)
    }

    /// Writes the field and the predictors that `z` stands for.
    pub fn field(&mut self, z: &[f64], x: &mut Vec<f64>, eta: &mut Vec<f64>) {
        self.place(z);
        x.clone_from(&self.gaussian.state.x);
        axpy(x, 1.0, &self.deviation);
        eta.clone_from(&self.gaussian.state.eta);
        axpy(eta, 1.0, &self.spread);
    }
}

fn usable(log_weight: f64) -> f64 {
    if log_weight.is_finite() {
        log_weight
    } else {
        f64::NEG_INFINITY
    }
}
