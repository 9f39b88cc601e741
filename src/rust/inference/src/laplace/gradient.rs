//! The exact gradient of the Laplace log marginal, from the selected inverse and one solve per hyperparameter.

use lagom_linalg::dense::{axpy, dot};
use lagom_model::dual::Dual;
use lagom_model::{fail, Part, Result, Term};

use super::gaussian::{Gaussian, Start};

/// The log posterior of the hyperparameters at one point, and how it and the field's mode change from there.
#[derive(Clone)]
pub(crate) struct Point {
    /// The free hyperparameters.
    pub theta: Vec<f64>,
    pub value: f64,
    pub gradient: Vec<f64>,
    /// An estimate of minus the Hessian among the hyperparameters that scale a precision; zero elsewhere.
    pub information: Vec<Vec<f64>>,
    /// The next-order term that `value` leaves out.
    pub remainder: f64,
    pub mode: Start,
    /// The mode's derivative in each hyperparameter, end to end.
    pub tangents: Vec<f64>,
}

impl Point {
    /// The mode at `theta`, predicted from the one at `from`.
    pub fn predict_from(&self, mode: &Start, from: &[f64], theta: &[f64]) -> Start {
        let mut start = mode.clone();
        for ((tangent, to), from) in self.tangents.chunks_exact(mode.x.len()).zip(theta).zip(from) {
            // Shrinkage levels off, so long steps are damped.
            axpy(&mut start.x, 2.5 * ((to - from) / 2.5).tanh(), tangent);
        }
        start
    }

    pub fn predict(&self, theta: &[f64]) -> Start {
        self.predict_from(&self.mode, &self.theta, theta)
    }
}

impl Gaussian<'_> {
    /// Finds the mode and the variances at `theta`, and returns the log marginal.
    pub fn evaluate(&mut self, theta: &[f64], start: &Start, slack: f64) -> Result<f64> {
        self.condition(theta);
        if let Some(sites) = &start.sites {
            self.propagate(&start.x, sites.clone(), (10.0 * slack * slack).clamp(1e-6, 0.01))?;
        } else {
            self.find_mode(&start.x, slack)?;
            self.invert();
        }
        match self.log_marginal() {
            value if value.is_finite() => Ok(value),
            _ => fail!(
                Numerical,
                "The log posterior is not finite at the hyperparameters {theta:.3?}. Check their priors and `initial`."
            ),
        }
    }

    /// [`Gaussian::evaluate`], with derivatives.
    pub fn point(&mut self, theta: &[f64], start: &Start, slack: f64) -> Result<Point> {
        let value = self.evaluate(theta, start, slack)?;
        let (model, d) = (&self.engine.model, theta.len());
        let n = model.size();
        let (mut forces, mut gradient, mut energy) = (vec![0.0; n * d], vec![0.0; d], vec![0.0; d]);
        for (k, force) in forces.chunks_exact_mut(n).enumerate() {
            (gradient[k], energy[k]) = self.partial(model.free[k], force);
        }
        // Moving the mode changes the curvature, and with it the determinant. Sites have no such first-order effect.
        let mut on_nodes = vec![0.0; n];
        if self.sites.is_none() {
            let mut pull: Vec<f64> =
                self.state.third.iter().zip(&self.variance).map(|(third, v)| 0.5 * third * v).collect();
            for coupling in model.observations.couplings() {
                coupling.add_pull(&self.state.eta, &self.variance, f64::INFINITY, &mut pull);
            }
            model.design.add_transposed(&pull, &mut on_nodes);
        }
        let mut tangents = [&forces[..], &on_nodes].concat();
        self.factor.solve(&mut tangents);
        let shift = tangents.split_off(n * d);
        let remainder =
            if self.sites.is_some() { self.propagation_remainder() } else { self.laplace_remainder(&on_nodes, &shift) };

        let scales: Vec<bool> = model.free_hypers().map(|hyper| hyper.scales).collect();
        let mut information = vec![vec![0.0; d]; d];
        for (j, tangent) in tangents.chunks_exact(n).enumerate() {
            for (k, force) in forces.chunks_exact(n).enumerate().filter(|&(k, _)| scales[j] && scales[k]) {
                information[j][k] = 0.5 * (if j == k { energy[j] } else { 0.0 } - dot(tangent, force));
            }
            let [slope, bend] = model.hyperprior_slopes(&self.theta, model.free[j]);
            gradient[j] += slope + dot(&on_nodes, tangent);
            information[j][j] += (-bend).max(0.0);
        }
        if gradient.iter().any(|slope| !slope.is_finite()) {
            fail!(
                Numerical,
                "The log posterior has no finite slope at the hyperparameters {theta:.3?}. Check their priors."
            );
        }
        Ok(Point { theta: theta.to_vec(), value, gradient, information, remainder, mode: self.here(), tangents })
    }

    /// The derivative in hyperparameter `j` with the field held still, and the quadratic form that it scales. Writes
    /// the derivative of the field's gradient to `force`.
    pub fn partial(&self, j: usize, force: &mut [f64]) -> (f64, f64) {
        let model = &self.engine.model;
        if j < model.observations.hyper_count() {
            let (mut slope, mut energy, mut first) = (0.0, 0.0, vec![0.0; self.variance.len()]);
            for row in model.observations.rows() {
                let [own, of_first, of_second] = self.likelihood.hyper_slopes(row, j, self.state.eta[row]);
                slope += if self.sites.is_some() {
                    self.tilted_hyper_slope(row, j)
                } else {
                    own + 0.5 * self.variance[row] * of_second
                };
                energy += of_first * of_first / self.state.curvature[row].max(f64::MIN_POSITIVE);
                first[row] = of_first;
            }
            model.design.add_transposed(&first, force);
            return (slope, energy);
        }
        let parts = model.terms.iter().filter(|term| term.hypers.contains(&j));
        parts.map(|term| self.term_partial(term, j, force)).fold((0.0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1))
    }

    /// One term's share of [`Gaussian::partial`], which it adds to `force`.
    fn term_partial(&self, term: &Term, j: usize, force: &mut [f64]) -> (f64, f64) {
        let theta = Dual::seed(&self.theta[term.hypers.clone()], Some(j - term.hypers.start));
        let (pattern, x): (_, Vec<f64>) = (term.latent.pattern(), term.support().map(|i| self.state.x[i]).collect());
        let (mut values, mut product) = (vec![0.0; term.entries.len()], vec![0.0; x.len()]);
        term.latent.precision(&theta, Part::Slope, &mut values);
        pattern.multiply_add(&values, &x, &mut product);
        let (energy, mut linear) = (dot(&x, &product), 0.0);
        term.support().zip(product).for_each(|(node, value)| force[node] -= value);
        for ((node, pull), x) in term.nodes.clone().zip(term.latent.pull(&theta)).zip(&x) {
            force[node] += pull.slope;
            linear += pull.slope * x;
        }
        let trace = pattern.trace_product(&values, &self.covariance[term.entries.clone()]);
        (linear + 0.5 * (term.latent.log_determinant(&theta, term.rank).slope - energy - trace), energy)
    }
}
