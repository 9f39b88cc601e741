//! The posterior in the coordinates that the chains use.
//!
//! With `g` the reference Gaussian at the hyperparameters, the field is `x = mean + T z`, where `T z` is a draw from
//! `g` for standard normal `z`. The posterior of `z` is then the standard normal times the *weight* `p(theta, x, y) /
//! g(x)`, in which the latent prior cancels and only the gap between each likelihood and its site is left.

use lagom_linalg::dense::{axpy, dot};
use lagom_model::Result;

use super::reference::Reference;
use crate::engine::Engine;
use crate::laplace::{survivable, Gaussian, Sites};

/// The posterior is cut off this far from the mode, on the internal scale. A precision is then 10^11 times its modal
/// value, and the factor has too few digits left to weigh a proposal.
const FARTHEST: f64 = 25.0;

pub(super) struct Whitened<'e> {
    pub gaussian: Gaussian<'e>,
    sites: Sites,
    /// The part of the log weight that does not depend on `z`.
    level: f64,
    /// `x - mean` and its image among the predictors, for the last `z`.
    deviation: Vec<f64>,
    spread: Vec<f64>,
    /// That `z`, if it was placed under the current hyperparameters.
    placed: Vec<f64>,
    eta: Vec<f64>,
    slopes: Vec<f64>,
    /// The gradient of the log weight in the predictors, in the making.
    eta_force: Vec<f64>,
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
            placed: Vec::new(),
            eta: rows.clone(),
            eta_force: rows.clone(),
            slopes: rows,
            buffer: vec![0.0; engine.system.noise_size()],
        }
    }

    /// One factorisation. Returns false if the hyperparameters are too extreme to compute with.
    pub fn condition(&mut self, reference: &Reference, theta: &[f64]) -> Result<bool> {
        self.placed.clear();
        if theta.iter().zip(&reference.theta).any(|(theta, mode)| (theta - mode).abs() > FARTHEST) {
            return Ok(false);
        }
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
        if self.placed == z {
            return;
        }
        z.clone_into(&mut self.placed);
        self.buffer.copy_from_slice(z);
        self.gaussian.factor.draw(&mut self.buffer, &mut self.deviation);
        self.gaussian.engine.model.design.multiply(&self.deviation, &mut self.spread);
        self.eta.copy_from_slice(&self.gaussian.state.eta);
        axpy(&mut self.eta, 1.0, &self.spread);
    }

    /// The log weight, up to a constant; minus infinity where it cannot be computed.
    pub fn log_weight(&mut self, z: &[f64]) -> f64 {
        self.place(z);
        let (mean, kernels) = (&self.gaussian.state, self.gaussian.likelihood.sweep(&self.eta, &mut self.slopes));
        let squares = mean.curvature.iter().zip(&self.spread).zip(&mut self.eta_force);
        squares.for_each(|((curvature, u), out)| *out = curvature * u);
        usable(self.level + kernels - dot(&self.spread, &mean.first) + 0.5 * dot(&self.spread, &self.eta_force))
    }

    /// The log weight, with its gradient in `z` written to `force`.
    pub fn force(&mut self, z: &[f64], force: &mut [f64]) -> f64 {
        let (log_weight, gaussian) = (self.log_weight(z), &self.gaussian);
        axpy(&mut self.eta_force, 1.0, &self.slopes);
        axpy(&mut self.eta_force, -1.0, &gaussian.state.first);
        let on_nodes = &mut self.buffer[..self.deviation.len()];
        on_nodes.fill(0.0);
        gaussian.engine.model.design.add_transposed(&self.eta_force, on_nodes);
        gaussian.factor.draw_adjoint(on_nodes, force);
        log_weight
    }

    /// Writes the field and the predictors that `z` stands for.
    pub fn field(&mut self, z: &[f64], x: &mut Vec<f64>, eta: &mut Vec<f64>) {
        self.place(z);
        x.clone_from(&self.gaussian.state.x);
        axpy(x, 1.0, &self.deviation);
        eta.clone_from(&self.eta);
    }
}

fn usable(log_weight: f64) -> f64 {
    if log_weight.is_finite() {
        log_weight
    } else {
        f64::NEG_INFINITY
    }
}
