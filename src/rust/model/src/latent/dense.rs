//! Gaussian processes that are given by their covariance, whose inverse is dense: `gp`, `gneiting`, `advective`, `lmc`.

mod coregional;
mod parameters;
mod space;
mod space_time;
mod stationary;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, ThreadId};

use lagom_linalg::dense::dot;
use lagom_linalg::{Cholesky, Constraints, Matrix, Pattern};

use super::{Field, Input, Latent, Part};
use crate::dual::Dual;
use crate::{fail, Result};
pub(super) use parameters::listed;
use parameters::Parameters;

/// This share of each variance is added to it, which keeps smooth fields and near-duplicate sites invertible.
const JITTER: f64 = 1e-8;
/// This share of the first variance is added to every covariance, which keeps slow subnormal numbers out of the factor.
const FLOOR: f64 = 1e-25;
/// A log range at which distinct sites are independent.
const NO_RANGE: f64 = -40.0;

/// The covariance of two nodes, with its derivative.
type Covariance<'a> = Box<dyn FnMut(usize, usize) -> Dual + 'a>;

trait Kernel: Send + Sync {
    fn at(&self, theta: &[Dual]) -> Covariance<'_>;
}

struct Inverted {
    factor: Cholesky,
    precision: Matrix,
}

/// Hyperparameters, and the inverse there if it exists.
type Latest = (Vec<f64>, Option<Arc<Inverted>>);

struct Dense {
    kernel: Box<dyn Kernel>,
    pattern: Pattern,
    /// Nodes beyond this many are independent given the others. That keeps their marginals, and so serves to predict
    /// many points at a linear cost. Such a term has no derivatives and no determinant.
    joint: usize,
    /// The places of the log ranges among the hyperparameters.
    ranges: Vec<usize>,
    /// That of the log standard deviation, if it scales the whole covariance.
    scale: Option<usize>,
    /// A thread asks for the precision, its determinant and their slopes at one point after another.
    latest: Mutex<HashMap<ThreadId, Latest>>,
}

pub(super) fn plain(input: &Input) -> Result<Field> {
    build(input, "gp")
}

pub(super) fn build(input: &Input, model: &str) -> Result<Field> {
    let spec = input.options.list("dense")?;
    let constrained = input.options.flag("constr")? == Some(true);
    if constrained || ["extraconstr", "rankdef"].iter().any(|name| input.options.get(name).is_some()) {
        fail!(Unsupported, "a dense field is proper and takes no `constr`, `extraconstr` or `rankdef`. Remove it.");
    }
    let mut parameters = Parameters::new(&spec, input.name);
    let kernel = match model {
        "lmc" => coregional::read(input, &mut parameters)?,
        "gneiting" | "advective" => space_time::read(input, &mut parameters, model == "advective")?,
        _ => stationary::read(input, &mut parameters)?,
    };
    let (size, joint) = (input.size, spec.count("joint")?.unwrap_or(input.size).min(input.size));
    if size as f64 * joint as f64 > 1e9 {
        fail!(Limit, "{size} points are too many for a dense field. Use the sparse `model = \"matern\"`.");
    }
    let (all, first) = (size as u32, joint as u32);
    let within = (0..first).flat_map(|j| (j..first).map(move |i| (i, j)));
    let beyond = (first..all).flat_map(|i| (0..first).chain([i]).map(move |j| (i, j)));
    let pattern = Pattern { size, entries: within.chain(beyond).collect() };
    let (hypers, scale) = (parameters.resolve(input.options)?, parameters.only_scale());
    let latent = Dense { kernel, pattern, joint, ranges: parameters.ranges, scale, latest: Mutex::default() };
    input.field(Box::new(latent), hypers, Constraints::none(size), &Constraints::none(size))
}

impl Dense {
    fn covariance(&self, theta: &[Dual], part: Part) -> Matrix {
        let mut covariance = self.kernel.at(theta);
        let floor = FLOOR * covariance(0, 0).value;
        Matrix::symmetric(self.joint, |i, j| part.of(covariance(i, j)) * jittered(i == j) + floor)
    }

    fn inverted(&self, theta: &[Dual]) -> Option<Arc<Inverted>> {
        let (values, thread): (Vec<f64>, _) = (theta.iter().map(|theta| theta.value).collect(), thread::current().id());
        let latest = || self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, found)) = latest().get(&thread).filter(|known| known.0 == values) {
            return found.clone();
        }
        let factor = self.covariance(theta, Part::Value).cholesky().ok();
        let found = factor.map(|factor| Arc::new(Inverted { precision: factor.inverse(), factor }));
        latest().insert(thread, (values, found.clone()));
        found
    }

    /// The slope of the log standard deviation, if no other hyperparameter moves.
    fn rescaling(&self, theta: &[Dual]) -> Option<f64> {
        let still = theta.iter().enumerate().all(|(j, theta)| theta.slope == 0.0 || Some(j) == self.scale);
        still.then(|| self.scale.map_or(0.0, |j| theta[j].slope))
    }

    /// Writes `scale` times the symmetric part of `matrix` at the entries among the joint nodes.
    fn write(&self, matrix: &Matrix, scale: f64, out: &mut [f64]) {
        let within = self.joint * (self.joint + 1) / 2;
        for (out, &(i, j)) in out.iter_mut().zip(&self.pattern.entries[..within]) {
            *out = 0.5 * scale * (matrix[(i as usize, j as usize)] + matrix[(j as usize, i as usize)]);
        }
    }

    /// Each further node is its kriging prediction plus independent noise.
    fn write_with_kriging(&self, theta: &[Dual], inverted: &Inverted, out: &mut [f64]) {
        let (n, m, mut covariance) = (self.joint, self.pattern.size - self.joint, self.kernel.at(theta));
        let floor = FLOOR * covariance(0, 0).value;
        let across = Matrix::from_fn(m, n, |a, j| covariance(n + a, j).value + floor);
        let mut weights = inverted.precision.times_transposed(&across);
        let white = inverted.factor.forward_rows(across).transposed();
        for (a, out) in out[n * (n + 1) / 2..].chunks_exact_mut(n + 1).enumerate() {
            let variance = covariance(n + a, n + a).value;
            let left = (variance - dot(white.column(a), white.column(a))).max(0.0) + JITTER * variance;
            out[n] = left.recip();
            for (out, weight) in out.iter_mut().zip(weights.column_mut(a)) {
                (*out, *weight) = (-*weight / left, *weight / left.sqrt());
            }
        }
        let mut precision = weights.times_transposed(&weights);
        precision.add_scaled(1.0, &inverted.precision);
        self.write(&precision, 1.0, out);
    }
}

fn jittered(diagonal: bool) -> f64 {
    1.0 + JITTER * f64::from(diagonal)
}

impl Latent for Dense {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        let Some(inverted) = self.inverted(theta) else { return out.fill(f64::NAN) };
        let precision = &inverted.precision;
        match (part, self.rescaling(theta)) {
            (Part::Value, _) if self.joint < self.pattern.size => self.write_with_kriging(theta, &inverted, out),
            (Part::Value, _) => self.write(precision, 1.0, out),
            (Part::Slope, Some(slope)) => self.write(precision, -2.0 * slope, out),
            (Part::Slope, None) => {
                self.write(&precision.times(&self.covariance(theta, Part::Slope)).times(precision), -1.0, out);
            }
        }
    }

    fn log_determinant(&self, theta: &[Dual], _: f64) -> Dual {
        let Some(inverted) = self.inverted(theta) else { return f64::NAN.into() };
        let slope = match self.rescaling(theta) {
            Some(slope) => 2.0 * slope * self.joint as f64,
            None => dot(inverted.precision.values(), self.covariance(theta, Part::Slope).values()),
        };
        -Dual { value: inverted.factor.log_determinant(), slope }
    }

    fn probe(&self, theta: &mut [f64]) {
        self.ranges.iter().for_each(|&j| theta[j] = NO_RANGE);
    }
}
