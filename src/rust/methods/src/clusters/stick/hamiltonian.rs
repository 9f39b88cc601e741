//! One Hamiltonian move of every field, risk and stick, with the labels summed out.
//!
//! A class's mass matrix is its prior precision plus a fixed share of `A'A`. It depends only on what the move holds
//! still, so it follows the hyperparameters without tuning, and keeps the velocity on the constraint set.

use lagom_inference::chains::{Stream, Sweep};
use lagom_linalg::dense::{axpy, dot, vectorised};
use lagom_linalg::Factor;
use lagom_model::special::{logistic_pair, softplus};

use super::weights::Weights;
use super::{Mixture, Point, State};
use crate::random::{normal, uniform};

/// What one row typically says of one class's log odds; it can be at most a quarter.
const ROW_INFORMATION: f64 = 0.025;

struct Metric<'a> {
    /// The values of each class's prior precision, and of its mass matrix.
    priors: Vec<Vec<f64>>,
    masses: Vec<Vec<f64>>,
    factors: Vec<Factor<'a>>,
    level: f64,
    logit: f64,
}

struct Velocity {
    x: Vec<Vec<f64>>,
    levels: Vec<f64>,
    logits: Vec<f64>,
}

impl Mixture<'_> {
    pub(super) fn leap(&self, State { point, weights, leapfrog, .. }: &mut State, sweep: &mut Sweep) {
        self.refresh(point, weights);
        let Some(metric) = self.metric(point) else { return };
        let (mut moved, mut velocity) = (point.clone(), self.draw_velocity(&metric, sweep.rng));
        let before = self.total_energy(point, weights, &velocity, &metric);
        let size = leapfrog.size * (0.5 + 0.7 * uniform(sweep.rng));
        // More rows pin each parameter tighter given the others, so the path must be longer to leave its start.
        let steps = (0.75 * (self.rows.count() as f64).sqrt()).clamp(6.0, 32.0);
        for step in 0..(steps * (0.5 + uniform(sweep.rng))) as usize {
            self.accelerate(&moved, weights, &mut velocity, &metric, if step == 0 { 0.5 * size } else { size });
            moved.x.iter_mut().zip(&velocity.x).for_each(|(x, velocity)| axpy(x, size, velocity));
            axpy(&mut moved.levels, size, &velocity.levels);
            axpy(&mut moved.logits, size, &velocity.logits);
            self.refresh(&moved, weights);
        }
        self.accelerate(&moved, weights, &mut velocity, &metric, 0.5 * size);
        if leapfrog.decide(sweep, "hamiltonian", before - self.total_energy(&moved, weights, &velocity, &metric)) {
            *point = moved;
        } else {
            self.refresh(point, weights);
        }
    }

    /// None where hyperparameters are so extreme that a mass matrix cannot be factored.
    fn metric(&self, point: &Point) -> Option<Metric<'_>> {
        let (fields, share) = (self.fields, ROW_INFORMATION / point.bandwidth.powi(2));
        let priors: Vec<Vec<f64>> = point.theta.iter().map(|theta| fields.precision(theta, &point.shared)).collect();
        let with_data = |prior: &Vec<f64>| prior.iter().copied().chain(fields.gram.iter().map(|x| share * x)).collect();
        let masses: Vec<Vec<f64>> = priors.iter().map(with_data).collect();
        let factor = |mass: &Vec<f64>| {
            let mut factor = Factor::new(&fields.system);
            factor.update(mass).ok().map(|()| factor)
        };
        let level = 1.0 + point.shape + 2.0 * ROW_INFORMATION * self.rows.y.iter().sum::<f64>();
        let logit = 1.0 + 0.5 * ROW_INFORMATION * self.rows.count() as f64;
        Some(Metric { factors: masses.iter().map(factor).collect::<Option<_>>()?, priors, masses, level, logit })
    }

    fn draw_velocity(&self, metric: &Metric, rng: &mut Stream) -> Velocity {
        let mut normals = |count: usize, mass: f64| (0..count).map(|_| normal(rng) / mass.sqrt()).collect::<Vec<_>>();
        let mut x = vec![vec![0.0; self.fields.model.size()]; self.classes];
        for (factor, x) in metric.factors.iter().zip(&mut x) {
            factor.draw(&mut normals(self.fields.system.noise_size(), 1.0), x);
        }
        Velocity { x, levels: normals(self.classes, metric.level), logits: normals(self.classes - 1, metric.logit) }
    }

    fn total_energy(&self, point: &Point, weights: &Weights, velocity: &Velocity, metric: &Metric) -> f64 {
        let squares = |values: &[Vec<f64>], x: &[Vec<f64>]| {
            values.iter().zip(x).map(|(values, x)| self.fields.energy(values, x)).sum::<f64>()
        };
        let kinetic = squares(&metric.masses, &velocity.x)
            + 0.5 * metric.level * dot(&velocity.levels, &velocity.levels)
            + 0.5 * metric.logit * dot(&velocity.logits, &velocity.logits);
        let levels: f64 = point.levels.iter().map(|level| point.rate * level.exp() - point.shape * level).sum();
        let sticks: f64 = point.logits.iter().map(|&logit| softplus(-logit) + point.alpha * softplus(logit)).sum();
        kinetic + squares(&metric.priors, &point.x) + levels + sticks - weights.log_likelihoods().sum::<f64>()
    }

    fn accelerate(&self, point: &Point, weights: &mut Weights, velocity: &mut Velocity, metric: &Metric, time: f64) {
        let in_sticks = weights.differentiate(&point.sticks());
        for ((velocity, &logit), slope) in velocity.logits.iter_mut().zip(&point.logits).zip(in_sticks) {
            let (p, rest) = logistic_pair(logit);
            *velocity += time * ((slope + 1.0) * rest - point.alpha * p) / metric.logit;
        }
        let mut force = vec![0.0; self.fields.model.size()];
        for (class, chance) in weights.joint.iter().enumerate() {
            let (y, expected) = vectorised(|| (dot(chance, &self.rows.y), dot(chance, &self.rows.size)));
            let slope = point.shape + y - (point.rate + expected) * point.levels[class].exp();
            velocity.levels[class] += time * slope / metric.level;
            force.fill(0.0);
            self.fields.pattern.multiply_add(&metric.priors[class], &point.x[class], &mut force);
            force.iter_mut().for_each(|force| *force *= -point.bandwidth);
            self.fields.model.design.add_transposed(&weights.slope[class], &mut force);
            metric.factors[class].solve(&mut force);
            axpy(&mut velocity.x[class], time / point.bandwidth, &force);
        }
    }
}
