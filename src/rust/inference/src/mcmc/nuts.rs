//! The multinomial No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017) on the whitened field.
//!
//! The integrator is split (Shahbaba et al. 2014): the standard normal part of the motion is an exact rotation, and
//! only the weight's force is discretised. The step is therefore limited by how far the likelihood is from Gaussian,
//! not by the number of nodes. Samplers from crates use the plain leapfrog, and keep a state that cannot be saved.

use lagom_linalg::dense::{axpy, dot};
use lagom_model::special::log_sum_exp;
use lagom_model::Result;
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::whitened::Whitened;

const DEEPEST: usize = 10;
/// A whitened field turns back after half a turn. A trajectory is not doubled once it is this long, since it would
/// only run on into the way back.
const LONGEST_ANGLE: f64 = 2.2;
/// An energy error beyond this is a divergence.
const DIVERGENT: f64 = 1000.0;

#[derive(Clone)]
struct Phase {
    z: Vec<f64>,
    momentum: Vec<f64>,
    force: Vec<f64>,
    log_weight: f64,
}

impl Phase {
    fn energy(&self) -> f64 {
        0.5 * (dot(&self.z, &self.z) + dot(&self.momentum, &self.momentum)) - self.log_weight
    }
}

/// A stretch of trajectory, in the order in which it was integrated.
struct Stretch {
    first_momentum: Vec<f64>,
    last_momentum: Vec<f64>,
    total_momentum: Vec<f64>,
    log_mass: f64,
    chosen: (Vec<f64>, f64),
}

impl Stretch {
    fn of(phase: &Phase, log_mass: f64) -> Self {
        let [first_momentum, last_momentum, total_momentum] = [(); 3].map(|()| phase.momentum.clone());
        Self { first_momentum, last_momentum, total_momentum, log_mass, chosen: (phase.z.clone(), phase.log_weight) }
    }

    /// Appends `next`, whose point is chosen if `take`. Returns whether the trajectory has not yet turned back.
    fn join(&mut self, next: Self, take: bool) -> bool {
        let onward = |total: &[f64], extra: &[f64], ends: [&[f64]; 2]| {
            ends.iter().all(|end| dot(total, end) + dot(extra, end) > 0.0)
        };
        // The two further checks catch a turn that falls between the halves.
        let open = onward(&self.total_momentum, &next.total_momentum, [&self.first_momentum, &next.last_momentum])
            && onward(&self.total_momentum, &next.first_momentum, [&self.first_momentum, &next.first_momentum])
            && onward(&next.total_momentum, &self.last_momentum, [&self.last_momentum, &next.last_momentum]);
        axpy(&mut self.total_momentum, 1.0, &next.total_momentum);
        (self.last_momentum, self.log_mass) = (next.last_momentum, log_sum_exp(&[self.log_mass, next.log_mass]));
        if take {
            self.chosen = next.chosen;
        }
        open
    }
}

#[derive(Default)]
pub(super) struct Statistics {
    pub steps: usize,
    /// The mean acceptance probability along the trajectory.
    pub acceptance: f64,
    pub divergent: bool,
}

struct Builder<'a, 'e> {
    target: &'a mut Whitened<'e>,
    rng: &'a mut ChaCha8Rng,
    energy: f64,
    statistics: Statistics,
}

/// Replaces `z`, and returns its log weight.
pub(super) fn transition(
    target: &mut Whitened,
    z: &mut Vec<f64>,
    step: f64,
    rng: &mut ChaCha8Rng,
) -> Result<(f64, Statistics)> {
    let (momentum, mut force) = (z.iter().map(|_| rng.sample(StandardNormal)).collect(), vec![0.0; z.len()]);
    let start = Phase { log_weight: target.force(z, &mut force), z: z.clone(), momentum, force };
    let mut builder = Builder { target, rng, energy: start.energy(), statistics: Statistics::default() };
    let (mut whole, mut ends, mut heading) = (Stretch::of(&start, 0.0), [start.clone(), start], 0);
    for depth in (0..DEEPEST).take_while(|&depth| f64::from((1 << depth) - 1) * step < LONGEST_ANGLE) {
        let side = usize::from(builder.rng.random::<bool>());
        if std::mem::replace(&mut heading, side) != side {
            std::mem::swap(&mut whole.first_momentum, &mut whole.last_momentum);
        }
        let Some(next) = builder.build(&mut ends[side], [step, -step][side], depth)? else { break };
        let take = builder.rng.random::<f64>().ln() < next.log_mass - whole.log_mass;
        if !whole.join(next, take) {
            break;
        }
    }
    builder.statistics.acceptance /= builder.statistics.steps as f64;
    *z = whole.chosen.0;
    Ok((whole.chosen.1, builder.statistics))
}

impl Builder<'_, '_> {
    /// Takes `2^depth` steps from `phase`. `None` if they diverge or turn back on themselves.
    fn build(&mut self, phase: &mut Phase, step: f64, depth: usize) -> Result<Option<Stretch>> {
        if depth == 0 {
            return self.leap(phase, step);
        }
        let Some(mut first) = self.build(phase, step, depth - 1)? else { return Ok(None) };
        let Some(second) = self.build(phase, step, depth - 1)? else { return Ok(None) };
        let take = self.rng.random::<f64>().ln() < second.log_mass - log_sum_exp(&[first.log_mass, second.log_mass]);
        Ok(first.join(second, take).then_some(first))
    }

    fn leap(&mut self, phase: &mut Phase, step: f64) -> Result<Option<Stretch>> {
        self.target.gaussian.engine.monitor.check()?;
        let (sine, cosine) = step.sin_cos();
        axpy(&mut phase.momentum, 0.5 * step, &phase.force);
        for (z, p) in phase.z.iter_mut().zip(&mut phase.momentum) {
            (*z, *p) = (cosine * *z + sine * *p, cosine * *p - sine * *z);
        }
        phase.log_weight = self.target.force(&phase.z, &mut phase.force);
        axpy(&mut phase.momentum, 0.5 * step, &phase.force);
        let error = phase.energy() - self.energy;
        self.statistics.steps += 1;
        if error.is_nan() || error > DIVERGENT {
            self.statistics.divergent = true;
            return Ok(None);
        }
        self.statistics.acceptance += (-error).exp().min(1.0);
        Ok(Some(Stretch::of(phase, -error)))
    }
}
