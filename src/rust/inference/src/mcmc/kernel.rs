//! One transition of one chain.

use lagom_model::{fail, Result};
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::nuts;
use super::proposal::Proposal;
use super::reference::Reference;
use super::whitened::Whitened;
use crate::engine::Engine;

/// Proposals lean to the far side of the centre (Adler 1981). That halves the Monte Carlo variance of means,
/// leaves that of tail quantiles about as it is, and adds about two fifths to that of variances.
const OVERRELAXATION: f64 = -0.45;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sampler {
    /// Hyperparameters and a fresh field, accepted or rejected together (Knorr-Held and Rue 2002).
    Block,
    /// Hyperparameters with the whitened field held, then a Hamiltonian move of that field.
    Nuts,
    /// For a Gaussian likelihood: hyperparameters on their marginal posterior, then an exact draw of the field.
    Collapsed,
}

impl Sampler {
    pub const NAMES: [(Self, &'static str); 3] =
        [(Self::Block, "block"), (Self::Nuts, "nuts"), (Self::Collapsed, "collapsed")];

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|pair| pair.1 == name).map(|pair| pair.0)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }
}

/// What all chains share, and warm-up tunes.
pub(super) struct Kernel {
    pub reference: Reference,
    pub proposal: Proposal,
    pub sampler: Sampler,
    /// The share of fresh noise in a proposal of the hyperparameters; at one it is overrelaxed instead.
    pub stride: f64,
    /// The Hamiltonian step, as an angle.
    pub step: f64,
}

/// The noise behind the hyperparameters and behind the field.
#[derive(Clone)]
pub(super) struct Position {
    pub hyper: Vec<f64>,
    pub field: Vec<f64>,
}

#[derive(Default)]
pub(super) struct Outcome {
    /// The acceptance probability of the Metropolis move.
    pub acceptance: f64,
    pub hamiltonian: nuts::Statistics,
}

/// One thread's factors: the current one and the proposed one.
pub(super) struct Walker<'e> {
    pub current: Whitened<'e>,
    proposed: Whitened<'e>,
    pub theta: Vec<f64>,
}

pub(super) fn normals(count: usize, rng: &mut ChaCha8Rng) -> Vec<f64> {
    (0..count).map(|_| rng.sample(StandardNormal)).collect()
}

/// New standard normal noise with this correlation to `old`.
fn refreshed(old: &[f64], correlation: f64, rng: &mut ChaCha8Rng) -> Vec<f64> {
    let fresh = (1.0 - correlation * correlation).sqrt();
    old.iter().map(|old| correlation * old + fresh * rng.sample::<f64, _>(StandardNormal)).collect()
}

impl<'e> Walker<'e> {
    pub fn new(engine: &'e Engine<'e>) -> Self {
        Self { current: Whitened::new(engine), proposed: Whitened::new(engine), theta: Vec::new() }
    }

    /// Takes up a chain at `position`. Returns whether the posterior can be computed there.
    pub fn visit(&mut self, kernel: &Kernel, position: &Position) -> Result<bool> {
        self.theta = kernel.proposal.apply(&position.hyper).0;
        Ok(self.current.condition(&kernel.reference, &self.theta)?
            && self.current.log_weight(&position.field).is_finite())
    }

    /// A start that is wider than the posterior in the hyperparameters.
    pub fn disperse(&mut self, kernel: &Kernel, rng: &mut ChaCha8Rng) -> Result<Position> {
        let (d, size) = (kernel.reference.theta.len(), self.current.gaussian.engine.system.noise_size());
        for attempt in 0..40 {
            let mut noise = |count: usize, spread: f64| {
                normals(count, rng).iter().map(|z| z * spread * 0.8f64.powi(attempt)).collect()
            };
            let position = Position { hyper: noise(d, 1.5), field: noise(size, 1.0) };
            if self.visit(kernel, &position)? {
                return Ok(position);
            }
        }
        fail!(Numerical, "No starting point has a finite posterior density. Check the priors.")
    }

    /// The next position. The walker must be at `position`, and is then at the result.
    pub fn step(&mut self, kernel: &Kernel, position: &Position, rng: &mut ChaCha8Rng) -> Result<(Position, Outcome)> {
        self.current.gaussian.engine.monitor.check()?;
        let (mut next, mut outcome) = (position.clone(), Outcome { acceptance: 1.0, ..Outcome::default() });
        let mut log_weight = if kernel.sampler == Sampler::Nuts {
            let (log_weight, statistics) = nuts::transition(&mut self.current, &mut next.field, kernel.step, rng)?;
            outcome.hamiltonian = statistics;
            log_weight
        } else {
            if kernel.sampler == Sampler::Collapsed {
                next.field = normals(next.field.len(), rng);
            }
            self.current.log_weight(&next.field)
        };
        if kernel.sampler == Sampler::Block || !next.hyper.is_empty() {
            // After a long trajectory, a second try at the hyperparameters is cheap.
            let cost = self.current.gaussian.engine.system.cost();
            let tries = if kernel.sampler == Sampler::Nuts && cost.flops < 50.0 * cost.storage as f64 { 2 } else { 1 };
            for lean in [0.0, OVERRELAXATION].into_iter().skip(2 - tries) {
                outcome.acceptance = self.metropolis(kernel, &mut next, &mut log_weight, lean, rng)?;
            }
        }
        Ok((next, outcome))
    }

    /// Both proposals keep their standard normal invariant, so only the weights and the proposal's density remain.
    fn metropolis(
        &mut self,
        kernel: &Kernel,
        position: &mut Position,
        log_weight: &mut f64,
        lean: f64,
        rng: &mut ChaCha8Rng,
    ) -> Result<f64> {
        let kept = if kernel.stride < 1.0 { (1.0 - kernel.stride * kernel.stride).sqrt() } else { lean };
        let hyper = refreshed(&position.hyper, kept, rng);
        let fresh = (kernel.sampler == Sampler::Block).then(|| refreshed(&position.field, lean, rng));
        let ((theta, surprise), moves) = (kernel.proposal.apply(&hyper), !hyper.is_empty());
        if moves && !self.proposed.condition(&kernel.reference, &theta)? {
            return Ok(0.0);
        }
        let target = if moves { &mut self.proposed } else { &mut self.current };
        let gain = target.log_weight(fresh.as_ref().unwrap_or(&position.field)) - *log_weight;
        let acceptance = (gain + surprise - kernel.proposal.apply(&position.hyper).1).min(0.0).exp();
        if rng.random::<f64>() < acceptance {
            if moves {
                std::mem::swap(&mut self.current, &mut self.proposed);
            }
            (position.hyper, self.theta, *log_weight) = (hyper, theta, *log_weight + gain);
            if let Some(fresh) = fresh {
                position.field = fresh;
            }
        }
        Ok(acceptance)
    }
}
