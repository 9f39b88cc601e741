//! The Gaussian approximation of the field at given hyperparameters.
//!
//! Each count adds its expected information, `m p p'`, with `p` the pixels' shares of the risk. That block is dense, so
//! the area gets a node with the precision `m`, and a constraint that ties it to `p' x`. The mean and the `m` maximise
//! the variational bound. Unlike the mode, that allows for the mean risk of an area growing with its pixels' variance.

use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Constraints, Factor, Hints, Pattern, SparseRows, System};
use lagom_model::{fail, Result};

use super::counts::Risks;
use super::{Surface, Theta};

/// The precision of the node of an area without a count.
const LEAST_CURVATURE: f64 = 1e-6;
/// Gains in the log density that are not worth another factor, and another solve.
const NEGLIGIBLE: [f64; 2] = [5e-3, 1e-5];
const MOST_STEPS: usize = 60;
/// For a factor and its inverse on several threads.
const BYTES_PER_NONZERO: f64 = 160.0;

pub(super) struct Linearised<'a> {
    pub surface: &'a Surface,
    pub shares: SparseRows,
    /// The prior's entries, then the counts'.
    pattern: Pattern,
    prior_entries: usize,
    pub system: System,
}

#[derive(Clone, Default)]
pub(super) struct Gaussian {
    pub theta: Theta,
    /// The log posterior of `theta`, up to a constant.
    pub height: f64,
    pub mean: Vec<f64>,
    pub curvature: Vec<f64>,
    /// The means and variances of the log risks of the areas, the fixed effects, and the log risks of the shown pixels.
    pub moments: [Vec<f64>; 2],
}

/// The entries of the precision, given each area's curvature.
fn for_each_entry(surface: &Surface, theta: Theta, curvature: &[f64], mut visit: impl FnMut((u32, u32), f64)) {
    let (counts, first) = (&surface.counts, surface.counts.first_effect() as u32);
    surface.lattice.for_each_entry(theta, &mut visit);
    (first..).zip(&surface.ridges).for_each(|(node, &ridge)| visit((node, node), ridge));
    for (area, &weight) in curvature.iter().enumerate() {
        let loadings = || (first..).zip(counts.covariates(area).iter().copied());
        let node = counts.area_node(area) as u32;
        visit((node, node), weight);
        for (i, a) in loadings() {
            visit((i, node), weight * a);
            loadings().take_while(|&(j, _)| j <= i).for_each(|(j, b)| visit((i, j), weight * a * b));
        }
    }
}

/// From the last selected inverse.
fn between(factor: &Factor, i: u32, j: u32) -> f64 {
    factor.covariance(i, j).unwrap_or(f64::NAN)
}

/// The expected Poisson means and risks, given the mean of the nodes.
type Expectation<'a> = &'a dyn Fn(&[f64]) -> (Vec<f64>, Risks);

impl<'a> Linearised<'a> {
    /// Takes the shares at `nodes`, whose areas it then makes meet the constraints.
    pub fn new(surface: &'a Surface, nodes: &mut [f64]) -> Result<Self> {
        let counts = &surface.counts;
        let (shares, mut ties) = (counts.risks(nodes).shares, Constraints::none(counts.nodes()));
        for area in 0..counts.areas() {
            nodes[counts.area_node(area)] = shares.dot(area, nodes);
            ties.push(shares.row(area).chain([(counts.area_node(area) as u32, -1.0)]), 0.0);
        }
        let (mut pattern, mut probe) = (Pattern { size: counts.nodes(), entries: Vec::new() }, Vec::new());
        for_each_entry(surface, [0.0, -30.0], &vec![1.0; counts.areas()], |entry, value| {
            pattern.entries.push(entry);
            probe.push(value);
        });
        let (effects, most_nonzeros) = (counts.effects(), Some((surface.memory / BYTES_PER_NONZERO) as usize));
        let hints = Hints { trailing: effects, most_nonzeros, ..Hints::default() };
        let system = System::analyse(&pattern, &probe, &ties, &hints)?;
        let prior_entries = probe.len() - counts.areas() * (effects + 1) * (effects + 2) / 2;
        Ok(Self { surface, shares, pattern, prior_entries, system })
    }

    pub fn entries(&self) -> usize {
        self.prior_entries
    }

    pub fn precision(&self, theta: Theta, curvature: &[f64]) -> Vec<f64> {
        let mut values = Vec::with_capacity(self.pattern.entries.len());
        for_each_entry(self.surface, theta, curvature, |_, value| values.push(value));
        values
    }

    /// The product with as much of the precision as `values` holds.
    pub fn times(&self, values: &[f64], nodes: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; nodes.len()];
        self.pattern.multiply_add(values, nodes, &mut product);
        product
    }

    /// The part of the log posterior of `theta` that no mean enters.
    pub fn log_volume(&self, theta: Theta, factor: &Factor) -> f64 {
        self.surface.log_prior(theta) + 0.5 * (self.surface.lattice.log_determinant(theta) - factor.log_determinant())
    }

    /// The approximation at `theta`, starting from one nearby. Its height is minus infinity where it fails.
    pub fn approximate(&self, theta: Theta, near: &Gaussian) -> Gaussian {
        let fitted = self.refine(theta, near.mean.clone(), near.curvature.clone());
        let failed = || Gaussian { theta, height: f64::NEG_INFINITY, ..Gaussian::default() };
        fitted.ok().filter(|fitted| fitted.height.is_finite()).unwrap_or_else(failed)
    }

    fn refine(&self, theta: Theta, mut mean: Vec<f64>, mut curvature: Vec<f64>) -> Result<Gaussian> {
        let (counts, mut factor) = (&self.surface.counts, Factor::new(&self.system));
        let mut covariance = vec![0.0; self.pattern.entries.len()];
        for step in 0..MOST_STEPS {
            let values = self.precision(theta, &curvature);
            factor.update(&values)?;
            factor.selected_inverse(&mut covariance);
            let (lift, variance): (Vec<f64>, Vec<f64>) = (0..counts.areas()).map(|i| self.spread(&factor, i)).unzip();
            let halves: Vec<f64> = (0..counts.area_node(0) as u32).map(|j| 0.5 * between(&factor, j, j)).collect();
            let expect = |nodes: &[f64]| {
                let mut raised = nodes.to_vec();
                axpy(&mut raised[..halves.len()], 1.0, &halves);
                let risks = counts.risks(&raised);
                (counts.means(&risks, |area| lift[area] + 0.5 * variance[area]), risks)
            };
            let peak = self.ascend(&factor, &values[..self.prior_entries], &expect, &mut mean);
            let (means, risks) = expect(&mean);
            let wanted: Vec<f64> = means.iter().map(|mean| mean.max(LEAST_CURVATURE)).collect();
            let gain = |area: usize| (0.5 * (wanted[area] - curvature[area]) * variance[area]).powi(2);
            if (0..counts.areas()).map(gain).sum::<f64>() < NEGLIGIBLE[0] {
                let rest = dot(&counts.observed, &lift) + 0.5 * dot(&curvature, &variance);
                let areas = risks.logs.iter().zip(&lift).map(|(log, lift)| log + lift).collect();
                let moments = self.with_other_moments([areas, variance], &mean, &factor);
                return Ok(Gaussian {
                    theta,
                    height: self.log_volume(theta, &factor) + peak + rest,
                    mean,
                    curvature,
                    moments,
                });
            }
            // A wide field and few counts make the full step overshoot.
            let pace = if step < 2 { 1.0 } else { 0.5 };
            curvature.iter_mut().zip(wanted).for_each(|(old, new)| *old *= (new / *old).powf(pace));
        }
        fail!(Numerical, "The approximation of the surface did not settle.")
    }

    /// The mean of an area's log risk less the log of its pixels' mean risks, and the variance of that log risk.
    fn spread(&self, factor: &Factor, area: usize) -> (f64, f64) {
        let counts = &self.surface.counts;
        let node = counts.area_node(area) as u32;
        let effects = (counts.first_effect() as u32..).zip(counts.covariates(area).iter().copied());
        let loadings = || effects.clone().chain([(node, 1.0)]);
        let variance = loadings().flat_map(|(i, a)| loadings().map(move |(j, b)| a * b * between(factor, i, j))).sum();
        (-0.5 * between(factor, node, node), variance)
    }

    fn with_other_moments(
        &self,
        [mut means, mut variances]: [Vec<f64>; 2],
        mean: &[f64],
        factor: &Factor,
    ) -> [Vec<f64>; 2] {
        let (surface, first) = (self.surface, self.surface.counts.first_effect());
        let variance = |node: u32| between(factor, node, node);
        means.extend(surface.counts.fixed(mean).iter().copied().chain(surface.pixel_log_risks(mean)));
        variances.extend((first as u32..mean.len() as u32).map(variance));
        let mut with_level = vec![0.0; mean.len() + 1];
        if surface.intercept {
            with_level[first] = 1.0;
            factor.solve(&mut with_level[..mean.len()]);
        }
        variances.extend(surface.shown.iter().map(|&j| variance(j) + 2.0 * with_level[j as usize] + with_level[first]));
        [means, variances]
    }

    /// Climbs the log posterior of the nodes by conjugate gradients, with `factor` as the metric. Returns its peak.
    fn ascend(&self, factor: &Factor, prior: &[f64], expect: Expectation, nodes: &mut Vec<f64>) -> f64 {
        let counts = &self.surface.counts;
        let evaluate = |nodes: &[f64]| {
            let ((means, risks), mut gradient) = (expect(nodes), self.times(prior, nodes));
            let height = counts.kernel(&risks, &means) - 0.5 * dot(nodes, &gradient);
            gradient.iter_mut().for_each(|value| *value = -*value);
            counts.add_gradient(&risks, &means, &mut gradient);
            (height, gradient)
        };
        let (mut height, mut gradient) = evaluate(nodes);
        let (mut direction, mut last, mut last_size) = (vec![0.0; nodes.len()], vec![0.0; nodes.len()], f64::INFINITY);
        for _ in 0..MOST_STEPS {
            let mut natural = gradient.clone();
            factor.solve(&mut natural);
            let size = dot(&natural, &gradient);
            if size.is_nan() || size < NEGLIGIBLE[1] {
                break;
            }
            let memory = ((size - dot(&natural, &last)) / last_size).max(0.0);
            direction.iter_mut().zip(&natural).for_each(|(old, new)| *old = new + memory * *old);
            if dot(&direction, &gradient) < 0.5 * size {
                direction = natural;
            }
            let promise = 0.25 * dot(&direction, &gradient);
            let attempt = |halvings: i32| {
                let (mut moved, length) = (nodes.clone(), 0.5f64.powi(halvings));
                axpy(&mut moved, length, &direction);
                let (reached, slope) = evaluate(&moved);
                (reached >= height + length * promise).then_some((moved, reached, slope))
            };
            let Some((moved, reached, slope)) = (0..30).find_map(attempt) else { break };
            (*nodes, height, last_size) = (moved, reached, size);
            last = std::mem::replace(&mut gradient, slope);
        }
        height
    }
}
