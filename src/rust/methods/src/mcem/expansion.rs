//! The Laplace approximation of the effects at one point of the parameters, and what it leaves out.

use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Cholesky, Matrix, SparseRows};
use lagom_model::{fail, list, Conditional, Model, Result, Value};

const MOST_STEPS: usize = 100;
/// Draws are turned into effects in blocks of this many.
const BLOCK: usize = 256;

/// The likelihood and the prior of the effects, at fixed parameters.
struct Joint<'a> {
    model: &'a Model,
    likelihood: Conditional<'a>,
    /// The rows' loadings on the effects, and their predictors without them.
    loadings: SparseRows,
    trend: Vec<f64>,
    precision: Matrix,
    /// The log normalising constants of the likelihood and of the prior.
    constants: [f64; 2],
}

/// The likelihood's kernel at some effects, with its first derivative and minus its second in each predictor.
struct Local {
    eta: Vec<f64>,
    kernel: f64,
    first: Vec<f64>,
    curvature: Vec<f64>,
}

pub(super) struct Expansion<'a> {
    joint: Joint<'a>,
    local: Local,
    /// Of the precision of the effects given the data.
    factor: Cholesky,
    pub mode: Vec<f64>,
    pub log_likelihood: f64,
}

impl<'a> Joint<'a> {
    fn new(model: &'a Model, point: &[f64]) -> Self {
        let ((effects, free), size) = (point.split_at(model.fixed.len()), model.size() - model.fixed.len());
        let (theta, mut x, mut trend) = (model.expand(free), vec![0.0; model.size()], model.offset.clone());
        model.fixed.iter().zip(effects).for_each(|(effect, &value)| x[effect.1] = value);
        model.predictor(&x, &mut trend);
        let mut loadings = SparseRows::new(size);
        (0..trend.len()).for_each(|row| loadings.push(model.design.row(row).filter(|own| (own.0 as usize) < size)));
        let (mut values, mut precision) = (vec![0.0; model.design_start()], Matrix::zeros(size, size));
        model.prior_precision(&theta, &mut values);
        for (&(i, j), value) in model.pattern.entries.iter().zip(&values[..model.diagonal_start()]) {
            precision[(i as usize, j as usize)] += value;
            precision[(j as usize, i as usize)] = precision[(i as usize, j as usize)];
        }
        let likelihood = model.observations.given(&theta);
        let constant = model.observations.rows().map(|row| likelihood.constant(row)).sum();
        Self { model, likelihood, loadings, trend, precision, constants: [constant, model.log_normaliser(&theta)] }
    }

    fn local(&self, effects: &[f64]) -> Local {
        let eta: Vec<f64> = self.trend.iter().enumerate().map(|(row, t)| t + self.loadings.dot(row, effects)).collect();
        let (mut kernel, mut first, mut curvature) = (0.0, vec![0.0; eta.len()], vec![0.0; eta.len()]);
        for row in self.model.observations.rows() {
            let [own, slope, bend, ..] = self.likelihood.slopes(row, eta[row]);
            (kernel, first[row], curvature[row]) = (kernel + own, slope, -bend);
        }
        Local { eta, kernel, first, curvature }
    }

    fn penalty(&self, effects: &[f64]) -> f64 {
        0.5 * dot(effects, &self.precision.apply(effects))
    }

    fn factor(&self, local: &Local) -> Result<Cholesky> {
        let mut precision = self.precision.clone();
        for row in self.model.observations.rows() {
            for ((i, a), (j, b)) in self.loadings.row(row).flat_map(|a| self.loadings.row(row).map(move |b| (a, b))) {
                precision[(i as usize, j as usize)] += a * b * local.curvature[row];
            }
        }
        Ok(precision.cholesky()?)
    }
}

impl<'a> Expansion<'a> {
    /// Newton's method from `start`, run on until differences between nearby points can be trusted.
    pub fn new(model: &'a Model, point: &[f64], start: Option<&[f64]>, monitor: &Monitor) -> Result<Self> {
        let joint = Joint::new(model, point);
        let mut mode = start.map_or_else(|| vec![0.0; joint.loadings.width()], <[f64]>::to_vec);
        let (mut local, mut before) = (joint.local(&mode), f64::INFINITY);
        for _ in 0..MOST_STEPS {
            monitor.check()?;
            let (factor, height) = (joint.factor(&local)?, local.kernel - joint.penalty(&mode));
            let mut step: Vec<f64> = joint.precision.apply(&mode).iter().map(|pull| -pull).collect();
            joint.loadings.add_transposed(&local.first, &mut step);
            factor.forward(&mut step);
            let gain = dot(&step, &step);
            // A gain that has stopped falling is rounding error.
            if gain < 1e-17 || (gain < 1e-7 && gain > 0.25 * before) {
                let volume = 0.5 * (mode.len() as f64 * std::f64::consts::TAU.ln() - factor.log_determinant());
                let log_likelihood = height + joint.constants[0] + joint.constants[1] + volume;
                return Ok(Self { joint, local, factor, mode, log_likelihood });
            }
            factor.backward(&mut step);
            let advance = |halvings: i32| {
                let mut next = mode.clone();
                axpy(&mut next, 0.5f64.powi(halvings), &step);
                let there = joint.local(&next);
                (gain < 1e-3 || there.kernel - joint.penalty(&next) > height).then_some((next, there))
            };
            let Some(next) = (0..60).find_map(advance) else { break };
            ((mode, local), before) = (next, gain);
        }
        fail!(Numerical, "The effects have no mode at the parameters {point:.3?}. Try other `initial` values.")
    }

    /// What the log likelihood has beyond its quadratic expansion when the effects are `shift` from their mode, and
    /// the derivative of that in each row's predictor.
    fn remainder(&self, shift: &[f64]) -> (f64, Vec<f64>) {
        let (local, rows) = (&self.local, self.local.eta.len());
        let (mut moved, mut first) = (vec![0.0; rows], vec![0.0; rows]);
        self.joint.loadings.multiply(shift, &mut moved);
        let eta: Vec<f64> = local.eta.iter().zip(&moved).map(|(eta, moved)| eta + moved).collect();
        let mut remainder = self.joint.likelihood.sweep(&eta, &mut first) - local.kernel;
        for (row, moved) in moved.into_iter().enumerate() {
            remainder -= moved * (local.first[row] - 0.5 * local.curvature[row] * moved);
            first[row] -= local.first[row] - local.curvature[row] * moved;
        }
        (remainder, first)
    }

    /// The remainder at the scores `z`, and its gradient in them.
    pub fn force(&self, z: &[f64]) -> (f64, Vec<f64>) {
        let (mut shift, mut gradient) = (z.to_vec(), vec![0.0; z.len()]);
        self.factor.backward(&mut shift);
        let (remainder, first) = self.remainder(&shift);
        self.joint.loadings.add_transposed(&first, &mut gradient);
        self.factor.forward(&mut gradient);
        (remainder, gradient)
    }

    /// `L^-T`, which turns scores into shifts.
    fn colouring(&self) -> Matrix {
        self.factor.forward_rows(Matrix::identity(self.mode.len()))
    }

    /// The remainder at each column of `scores`.
    pub fn remainders(&self, scores: &Matrix, monitor: &Monitor) -> Result<Vec<f64>> {
        let (size, mut colouring, mut all) = (self.mode.len(), None, Vec::with_capacity(scores.columns()));
        for block in scores.values().chunks(BLOCK * size) {
            monitor.check()?;
            let block = Matrix::new(size, block.len() / size, block.to_vec());
            let shifts = colouring.get_or_insert_with(|| self.colouring()).times(&block);
            all.extend(shifts.values().chunks_exact(size).map(|shift| self.remainder(shift).0));
        }
        Ok(all)
    }

    /// The effects `b` at each column of `scores`, with `log f(y | b)` and `log f(b)`.
    pub fn effects(&self, scores: &Matrix) -> Value {
        let (joint, mut draws) = (&self.joint, self.colouring().times(scores));
        (0..draws.columns()).for_each(|k| axpy(draws.column_mut(k), 1.0, &self.mode));
        let (pulls, each) = (joint.precision.times(&draws), 0..draws.columns());
        let of_data = |k: usize| joint.constants[0] + joint.local(draws.column(k)).kernel;
        let of_effects = |k: usize| joint.constants[1] - 0.5 * dot(draws.column(k), pulls.column(k));
        let (data, prior): (Vec<_>, Vec<_>) = each.map(|k| (of_data(k), of_effects(k))).unzip();
        list!("draws" => draws, "data" => data, "prior" => prior)
    }
}
