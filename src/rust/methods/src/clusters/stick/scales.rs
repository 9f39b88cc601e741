//! Moves of the hyperparameters, of the fields' scales and of the order of the classes, with the labels summed out.
//!
//! A precision moves both given its field and together with it, since either way alone sticks: the first where the
//! data say little of the field, and the second where they say much.

use lagom_inference::chains::{Stream, Sweep};
use rand::Rng;

use super::weights::Weights;
use super::{Mixture, Point, Setting, State};
use crate::metropolis::{accept, slice, Step};

pub(super) struct Steps {
    terms: Vec<Step>,
    varying: Step,
    bandwidth: Step,
    together: Step,
}

impl Steps {
    pub fn new(terms: usize) -> Self {
        let step = Step::new(0.3, 0.4);
        Self { terms: vec![step; terms], varying: step, bandwidth: step, together: step }
    }
}

/// Given the kernels and densities.
fn log_likelihood(point: &Point, weights: &mut Weights) -> f64 {
    weights.mix(&point.sticks());
    weights.log_likelihoods().sum()
}

/// A field that the data hardly see can take far longer steps than the average one.
fn propose(step: &Step, rng: &mut Stream) -> f64 {
    step.propose(rng) * if rng.random_bool(0.25) { 5.0 } else { 1.0 }
}

fn stretch(x: &mut [f64], shift: f64) {
    let factor = shift.exp();
    x.iter_mut().for_each(|x| *x *= factor);
}

impl Mixture<'_> {
    /// How many classes a sweep rescales, and how many swaps it tries. Each costs a pass over all rows.
    fn tries(&self) -> usize {
        (2000 / self.rows.count()).clamp(2, self.classes)
    }

    pub(super) fn update_hypers(&self, point: &mut Point, rng: &mut Stream) {
        let (fields, model) = (self.fields, &self.fields.model);
        for (theta, x) in point.theta.iter_mut().zip(&point.x) {
            for term in fields.terms() {
                for k in term.hypers.clone().filter(|&k| !model.hypers[k].fixed) {
                    theta[k] = slice(rng, theta[k], 1.0, |value| {
                        theta[k] = value;
                        fields.term_density(term, theta, x) + model.log_hyperprior(theta)
                    });
                }
            }
        }
        if let Some(varying) = &fields.varying {
            varying.update(&mut point.shared, &varying.products(point.x.iter().map(Vec::as_slice)), rng);
        }
    }

    pub(super) fn move_scales(&self, state: &mut State, sweep: &mut Sweep) {
        let mut current = log_likelihood(&state.point, &mut state.weights);
        let first = sweep.rng.random_range(0..self.classes);
        for class in (first..first + self.tries()).map(|class| class % self.classes) {
            (0..self.fields.terms().len()).for_each(|term| self.scale_term(state, sweep, (class, term), &mut current));
        }
        let State { point, weights, scales, .. } = state;
        let mut attempt = |step: &mut Step, name: &'static str, change: &dyn Fn(&mut Point, f64) -> f64| {
            let mut moved = point.clone();
            let jacobian = change(&mut moved, propose(step, sweep.rng));
            (0..self.classes).for_each(|class| self.set_predictor(&moved, weights, class));
            weights.set_kernels(moved.bandwidth);
            let proposed = log_likelihood(&moved, weights);
            if step.decide(sweep, name, proposed - current + self.log_prior(&moved) - self.log_prior(point) + jacobian)
            {
                (*point, current) = (moved, proposed);
            }
        };
        if self.fields.varying.is_some() {
            attempt(&mut scales.varying, "scale", &|point, shift| self.scale_varying(point, shift));
        }
        if let Setting::Free(..) = self.bandwidth {
            for _ in 0..self.tries() / 2 {
                attempt(&mut scales.bandwidth, "bandwidth", &|point, shift| {
                    point.bandwidth *= shift.exp();
                    shift
                });
            }
            attempt(&mut scales.together, "bandwidth and scales", &|point, shift| self.scale_all(point, shift));
        }
        (0..self.classes).for_each(|class| self.set_predictor(point, weights, class));
        weights.set_kernels(point.bandwidth);
    }

    /// Leaves the kernels stale if it is rejected.
    fn scale_term(&self, state: &mut State, sweep: &mut Sweep, (class, at): (usize, usize), current: &mut f64) {
        let (State { point, weights, scales, .. }, term) = (state, &self.fields.terms()[at]);
        if self.fields.scales(term.hypers.clone()).next().is_none() {
            return;
        }
        let shift = propose(&scales.terms[at], sweep.rng);
        let before = (point.x[class].clone(), point.theta[class].clone());
        stretch(&mut point.x[class][term.nodes.clone()], shift);
        self.fields.scales(term.hypers.clone()).for_each(|k| point.theta[class][k] -= 2.0 * shift);
        self.set_predictor(point, weights, class);
        weights.set_kernels(point.bandwidth);
        let proposed = log_likelihood(point, weights);
        let prior = self.fields.log_density(&point.theta[class], &point.x[class])
            - self.fields.log_density(&before.1, &before.0);
        let jacobian = shift * self.projector.freedom(term.nodes.clone());
        if scales.terms[at].decide(sweep, "scale", proposed - *current + prior + jacobian) {
            *current = proposed;
        } else {
            (point.x[class], point.theta[class]) = before;
            self.set_predictor(point, weights, class);
        }
    }

    /// Returns the log Jacobian.
    fn scale_varying(&self, point: &mut Point, shift: f64) -> f64 {
        let Some(varying) = &self.fields.varying else { return 0.0 };
        let nodes = 0..varying.fields * varying.areas;
        point.x.iter_mut().for_each(|x| stretch(&mut x[nodes.clone()], shift));
        varying.rescale(&mut point.shared, shift);
        shift * self.classes as f64 * self.projector.freedom(nodes)
    }

    /// Moves along the ridge on which `h / phi` is constant, and returns the log Jacobian.
    fn scale_all(&self, point: &mut Point, shift: f64) -> f64 {
        point.bandwidth *= shift.exp();
        point.x.iter_mut().for_each(|x| stretch(x, shift));
        for theta in &mut point.theta {
            self.fields.scales(0..theta.len()).for_each(|k| theta[k] -= 2.0 * shift);
        }
        self.fields.varying.iter().for_each(|varying| varying.rescale(&mut point.shared, shift));
        shift * (1 + self.classes * self.fields.system.freedom()) as f64
    }

    /// Of the fields, their hyperparameters and the bandwidth.
    fn log_prior(&self, point: &Point) -> f64 {
        if matches!(self.bandwidth, Setting::Free(low, high) if point.bandwidth <= low || point.bandwidth >= high) {
            return f64::NEG_INFINITY;
        }
        let shared = self.fields.varying.as_ref().map_or(0.0, |varying| {
            varying.log_density(&point.shared, &varying.products(point.x.iter().map(Vec::as_slice)))
        });
        shared + point.theta.iter().zip(&point.x).map(|(theta, x)| self.fields.log_density(theta, x)).sum::<f64>()
    }

    /// The classes are exchangeable in their own priors, so only the likelihood judges a swap.
    pub(super) fn swap_classes(&self, State { point, weights, .. }: &mut State, sweep: &mut Sweep) {
        let mut current = log_likelihood(point, weights);
        let swap = |point: &mut Point, weights: &mut Weights, a: usize, b: usize| {
            for by_class in [&mut point.x, &mut point.theta, &mut weights.density] {
                by_class.swap(a, b);
            }
            point.levels.swap(a, b);
            if a.max(b) < point.logits.len() {
                point.logits.swap(a, b);
            }
            if self.offset.columns() == 0 {
                weights.predictor.swap(a, b);
                weights.kernel.swap(a, b);
            } else {
                [a, b].into_iter().for_each(|class| self.set_predictor(point, weights, class));
                weights.set_kernels(point.bandwidth);
            }
        };
        for _ in 0..2 * self.tries() {
            let a = sweep.rng.random_range(0..self.classes);
            let b = (a + sweep.rng.random_range(1..self.classes)) % self.classes;
            swap(point, weights, a, b);
            let proposed = log_likelihood(point, weights);
            if sweep.moves.count("swap", accept(sweep.rng, proposed - current)) {
                current = proposed;
            } else {
                swap(point, weights, a, b);
            }
        }
    }
}
