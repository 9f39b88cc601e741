//! The Gaussian approximation of the latent field at fixed hyperparameters: its mode, factor and variances.

use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Factor;
use lagom_model::special::LN_2PI;
use lagom_model::{fail, Conditional, Result};

use super::propagation::{Sites, Tilted};
use crate::engine::Engine;

const MOST_STEPS: usize = 150;
const MOST_ESCAPES: usize = 20;

/// The log density of the field at one point, with the likelihood's derivatives there.
#[derive(Clone, Default)]
pub(crate) struct State {
    pub x: Vec<f64>,
    pub eta: Vec<f64>,
    /// Without the parts that do not depend on the field.
    pub log_density: f64,
    pub gradient: Vec<f64>,
    pub first: Vec<f64>,
    /// Minus the second derivative.
    pub curvature: Vec<f64>,
    pub third: Vec<f64>,
}

/// Where to start at new hyperparameters. With sites it is expectation propagation that starts, else Newton's method.
#[derive(Clone)]
pub(crate) struct Start {
    pub x: Vec<f64>,
    pub sites: Option<Sites>,
}

/// One thread's buffers. Nothing that they hold carries over into the next [`Gaussian::find_mode`].
pub(crate) struct Gaussian<'e> {
    pub engine: &'e Engine<'e>,
    /// All hyperparameters, fixed or free.
    pub theta: Vec<f64>,
    pub likelihood: Conditional<'e>,
    pub state: State,
    trial: State,
    pub factor: Factor<'e>,
    /// The posterior precision on the model's pattern.
    pub values: Vec<f64>,
    /// See [`lagom_model::Model::prior_pull`].
    pub pull: Vec<(usize, f64)>,
    /// The likelihood's curvature in the factor.
    pub factored: Vec<f64>,
    /// On the model's pattern, after [`Gaussian::invert`].
    pub covariance: Vec<f64>,
    /// Of the predictors, after [`Gaussian::invert`].
    pub variance: Vec<f64>,
    /// Set when the approximation is by expectation propagation, as is `tilted`.
    pub sites: Option<Sites>,
    pub tilted: Vec<Tilted>,
    pub factorisations: usize,
}

impl<'e> Gaussian<'e> {
    pub fn new(engine: &'e Engine<'e>) -> Self {
        let model = &engine.model;
        let (rows, entries, theta) = (vec![0.0; model.offset.len()], model.pattern.entries.len(), model.expand(&[]));
        let (x, gradient) = (vec![0.0; model.size()], vec![0.0; model.size()]);
        let [eta, first, curvature, third, factored, variance] = [(); 6].map(|()| rows.clone());
        let state = State { x, eta, log_density: 0.0, gradient, first, curvature, third };
        Self {
            engine,
            likelihood: model.observations.given(&theta),
            theta,
            trial: state.clone(),
            state,
            factor: Factor::new(&engine.system),
            values: vec![0.0; entries],
            pull: Vec::new(),
            factored,
            covariance: vec![0.0; entries],
            variance,
            sites: None,
            tilted: Vec::new(),
            factorisations: 0,
        }
    }

    /// Sets the free hyperparameters.
    pub fn condition(&mut self, free: &[f64]) {
        let model = &self.engine.model;
        (self.theta, self.sites) = (model.expand(free), None);
        self.likelihood = model.observations.given(&self.theta);
        model.prior_precision(&self.theta, &mut self.values);
        self.pull = model.prior_pull(&self.theta);
    }

    /// A first field: one weighted least-squares step from each row's own best predictor, as `glm()` starts.
    pub fn first_guess(&mut self) -> Result<Start> {
        let model = &self.engine.model;
        let mut x = self.engine.system.feasible().to_vec();
        let (mut step, state) = (vec![0.0; x.len()], &mut self.state);
        model.predictor(&x, &mut state.eta);
        for row in model.observations.rows() {
            let start = self.likelihood.start(row);
            let [_, first, second, ..] = self.likelihood.slopes(row, start);
            state.curvature[row] = (-second).max(0.0);
            state.first[row] = first + state.curvature[row] * (start - state.eta[row]);
        }
        super::coupled::start_rows(&model.observations, state);
        model.prior_gradient(&self.values, &self.pull, &x, &mut step);
        model.design.add_transposed(&state.first, &mut step);
        self.refactor()?;
        self.factor.solve(&mut step);
        axpy(&mut x, 1.0, &step);
        Ok(Start { x, sites: None })
    }

    /// The current approximation, to start from again.
    pub fn here(&self) -> Start {
        Start { x: self.state.x.clone(), sites: self.sites.clone() }
    }

    /// Evaluates the field that is in `trial.x`.
    fn evaluate_trial(&mut self) {
        let (model, trial) = (&self.engine.model, &mut self.trial);
        model.predictor(&trial.x, &mut trial.eta);
        trial.log_density = model.prior_gradient(&self.values, &self.pull, &trial.x, &mut trial.gradient);
        for row in model.observations.rows() {
            let [kernel, first, second, third, _] = self.likelihood.slopes(row, trial.eta[row]);
            trial.log_density += kernel;
            (trial.first[row], trial.curvature[row], trial.third[row]) = (first, -second, third);
        }
        for coupling in model.observations.couplings() {
            trial.log_density += coupling.add_slopes(&trial.eta, &mut trial.first, Some(&mut trial.curvature));
        }
        model.design.add_transposed(&trial.first, &mut trial.gradient);
    }

    /// Makes `x` the current field.
    pub fn move_to(&mut self, x: &[f64]) {
        self.trial.x.copy_from_slice(x);
        self.evaluate_trial();
        std::mem::swap(&mut self.state, &mut self.trial);
    }

    /// Factors the precision with the current state's curvature.
    pub fn refactor(&mut self) -> Result<()> {
        self.engine.monitor.check()?;
        let model = &self.engine.model;
        self.factored.copy_from_slice(&self.state.curvature);
        self.factorisations += 1;
        model.design.weighted_gram(&self.factored, &mut self.values[model.design_start()..]);
        if self.factor.update(&self.values).is_err() && !self.factor_coupled() {
            fail!(
                Numerical,
                "The posterior precision is singular to working precision. Centre and scale large covariates, use \
                 `scale.model = TRUE` for walks, or set `initial` for the hyperparameters."
            );
        }
        Ok(())
    }

    /// The root mean square relative change of the curvature since it was factored, with single rows counting too.
    fn drift(&self) -> f64 {
        let (mut squares, mut largest) = (0.0, 0.0);
        for (now, then) in self.state.curvature.iter().zip(&self.factored).filter(|(now, then)| now != then) {
            let change = (2.0 * (now - then) / (now.abs() + then.abs())).powi(2);
            (squares, largest) = (squares + change, f64::max(largest, change));
        }
        f64::max(squares / self.engine.model.observations.observed.len().max(1) as f64, largest / 64.0).sqrt()
    }

    /// Newton's method from `start`. A factor is reused while the curvature has drifted by less than `slack`, or
    /// while its steps still converge fast; most calls therefore factor once.
    pub fn find_mode(&mut self, start: &[f64], slack: f64) -> Result<()> {
        self.move_to(start);
        if !self.state.log_density.is_finite() {
            fail!(
                Numerical,
                "The likelihood is not finite at the starting point. Check the scale of the offset and covariates."
            );
        }
        let (mut indefinite, mut escapes) = (self.refactor_for_ascent()?, 0);
        let (mut step, mut previous) = (vec![0.0; start.len()], f64::INFINITY);
        for taken in 0..MOST_STEPS {
            step.copy_from_slice(&self.state.gradient);
            self.factor.solve(&mut step);
            let gain = dot(&step, &self.state.gradient);
            let moved = self.line_search(&step, gain);
            let drift = self.drift();
            // What is left after a step shrinks with the square of the factor's error.
            let settled = !moved || gain * (2.0 * drift).min(1.0).powi(2) < 0.1 * slack * slack;
            if settled && drift <= slack && !indefinite {
                return Ok(());
            }
            if indefinite || drift > slack && (settled || drift > 0.3 || gain > 0.1 * previous || gain < 1.0) {
                match self.refactor_for_ascent() {
                    // A long run towards infinity ends when the likelihood's curvature is lost in rounding.
                    Err(error) if taken > 15 && error.kind == lagom_model::Kind::Numerical => break,
                    other => indefinite = other?,
                }
                if indefinite && (!moved || gain < 1e-3) && escapes < MOST_ESCAPES {
                    escapes += 1;
                    self.leave_saddle();
                    indefinite = self.refactor_for_ascent()?;
                }
            }
            previous = gain;
        }
        let runaway = (0..step.len()).max_by(|&a, &b| step[a].abs().total_cmp(&step[b].abs())).unwrap_or(0);
        if indefinite {
            fail!(
                Numerical,
                "The likelihood is not log-concave, and the posterior has no clear peak in {}: the data there pull in \
                 different directions. Give that effect a tighter prior, or fix the family's hyperparameters.",
                self.engine.model.describe(runaway)
            );
        }
        fail!(
            Improper,
            "The posterior is improper: {} grows without limit. This happens when all counts are zero, or when a \
             covariate with a flat prior separates the outcomes. Give it a proper prior, as in \
             `control.fixed = list(prec.intercept = 0.01, prec = 0.01)`.",
            self.engine.model.describe(runaway)
        )
    }

    /// Takes the longest halving of `step` that does not lose more than rounding can explain.
    fn line_search(&mut self, step: &[f64], gain: f64) -> bool {
        let noise = 1e-6 + 1e-12 * self.state.log_density.abs();
        let mut length = 1.0;
        while length * gain > 1e-9 || length == 1.0 {
            self.trial.x.copy_from_slice(&self.state.x);
            axpy(&mut self.trial.x, length, step);
            self.evaluate_trial();
            if self.trial.log_density > self.state.log_density - noise {
                std::mem::swap(&mut self.state, &mut self.trial);
                return true;
            }
            length *= 0.5;
            if length < 1e-12 {
                break;
            }
        }
        false
    }

    /// Computes the covariance on the model's pattern, and the predictors' variances.
    pub fn invert(&mut self) {
        let model = &self.engine.model;
        self.factor.selected_inverse(&mut self.covariance);
        model.design.variances(&self.covariance[model.design_start()..], &mut self.variance);
    }

    pub fn node_variances(&self) -> &[f64] {
        &self.covariance[self.engine.model.diagonal_start()..self.engine.model.design_start()]
    }

    /// The part of the joint log density that does not depend on the field.
    pub fn log_constant(&self) -> f64 {
        let model = &self.engine.model;
        model.log_hyperprior(&self.theta)
            + model.log_normaliser(&self.theta)
            + model.observations.rows().map(|row| self.likelihood.constant(row)).sum::<f64>()
    }

    /// The Laplace approximation of `ln p(theta, y)`, after [`Gaussian::invert`]. The determinant is moved, to first
    /// order, from the factored curvature to the mode's.
    pub fn log_marginal(&self) -> f64 {
        let rows = self.state.curvature.iter().zip(&self.factored).zip(&self.variance);
        let log_determinant =
            self.factor.log_determinant() + rows.map(|((now, then), v)| v * (now - then)).sum::<f64>();
        self.log_constant()
            + self.state.log_density
            + 0.5 * (self.engine.system.freedom() as f64 * LN_2PI - log_determinant)
    }
}
