//! The posterior of the point model's hyperparameters, with the field and the fixed effects integrated out.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{Reader, Result, Value};
use rayon::prelude::*;

use super::censoring::Conditioned;
use super::kernel::{Data, Kernel};
use super::priors::{Bounded, Variance};
use crate::metropolis::{accept, Step};
use crate::random::{gamma, normal};

/// The degrees of freedom of the independence proposal.
const FREEDOM: f64 = 5.0;
/// Gibbs sweeps of the censored responses for each factorisation, which costs far more.
const SWEEPS: usize = 5;

/// Its parameters are the logs of `sigma2` and `tau2`, and the logits of the decay rates.
struct Posterior<'a> {
    data: Data<'a>,
    variances: [Variance; 2],
    rates: Vec<Bounded>,
}

impl<'a> Posterior<'a> {
    fn read(spec: &Reader<'a>) -> Result<Self> {
        let priors = spec.list("priors")?;
        let rates = ["phi.s", "phi.t"].into_iter().filter(|name| priors.get(name).is_some());
        Ok(Self {
            data: Data::read(spec)?,
            variances: [Variance::read(&priors, "sigma2")?, Variance::read(&priors, "tau2")?],
            rates: rates.map(|name| Bounded::uniform(&priors, name)).collect::<Result<_>>()?,
        })
    }

    fn size(&self) -> usize {
        2 + self.rates.len()
    }

    fn natural(&self, theta: &[f64]) -> Vec<f64> {
        let rates = self.rates.iter().zip(&theta[2..]).map(|(prior, &logit)| prior.value(logit));
        theta[..2].iter().map(|log| log.exp()).chain(rates).collect()
    }

    /// The log posterior given only the observed responses, and the law of the rest.
    fn at(&self, theta: &[f64]) -> Result<(f64, Conditioned<'a>)> {
        let law = Conditioned::new(&self.data, &Kernel::new(&self.natural(theta)))?;
        let rates: f64 = self.rates.iter().zip(&theta[2..]).map(|(prior, &logit)| prior.ln(logit)).sum();
        Ok((law.log_likelihood + self.variances[0].ln(&theta[..1]) + self.variances[1].ln(&theta[1..2]) + rates, law))
    }
}

/// The log posterior at each column of `theta`, up to a constant. It is exact unless responses are censored.
pub(super) fn log_densities(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let posterior = Posterior::read(spec)?;
    let density = |theta: &[f64]| {
        monitor.check()?;
        Ok(posterior.at(theta).map_or(f64::NEG_INFINITY, |(density, law)| density + law.log_probability()))
    };
    let theta = spec.matrix("theta", posterior.size())?;
    Ok(theta.values().par_chunks(posterior.size()).map(density).collect::<Result<Vec<f64>>>()?.into())
}

/// Alternates independence proposals from a normal approximation with a random walk of its shape. The censored
/// responses keep their ranks in those moves, so that they do not hold the hyperparameters back.
pub(super) struct Chain<'a> {
    posterior: Posterior<'a>,
    centre: &'a [f64],
    shape: Cholesky,
}

pub(super) struct State<'a> {
    theta: Vec<f64>,
    density: f64,
    law: Conditioned<'a>,
    hidden: Vec<f64>,
    effects: Vec<f64>,
    step: Step,
}

impl<'a> Chain<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let posterior = Posterior::read(spec)?;
        let shape: Matrix = spec.matrix("covariance", posterior.size())?;
        Ok(Self { posterior, centre: spec.required("centre")?, shape: shape.cholesky()? })
    }

    fn around(&self, from: &[f64], scale: f64, rng: &mut Stream) -> Vec<f64> {
        let mut theta = self.shape.lower().apply(&from.iter().map(|_| scale * normal(rng)).collect::<Vec<_>>());
        axpy(&mut theta, 1.0, from);
        theta
    }

    fn log_proposal(&self, theta: &[f64]) -> f64 {
        let mut z: Vec<f64> = theta.iter().zip(self.centre).map(|(theta, centre)| theta - centre).collect();
        self.shape.forward(&mut z);
        -0.5 * (FREEDOM + z.len() as f64) * (dot(&z, &z) / FREEDOM).ln_1p()
    }

    fn try_move(&self, state: &mut State<'a>, independent: bool, sweep: &mut Sweep) {
        let (theta, correction) = if independent {
            let scale = gamma(sweep.rng, 0.5 * FREEDOM, 0.5 * FREEDOM).powf(-0.5);
            let theta = self.around(self.centre, scale, sweep.rng);
            let correction = self.log_proposal(&state.theta) - self.log_proposal(&theta);
            (theta, correction)
        } else {
            (self.around(&state.theta, state.step.size, sweep.rng), 0.0)
        };
        let (weight, ranks) = state.law.ranks(&state.hidden);
        let proposed = self.posterior.at(&theta).ok().map(|(density, law)| (density, law.at_ranks(&ranks), law));
        let log_ratio =
            proposed.as_ref().map_or(f64::NAN, |new| new.0 + new.1 .0 - state.density - weight + correction);
        let accepted = if independent {
            sweep.moves.count("independence", accept(sweep.rng, log_ratio))
        } else {
            state.step.decide(sweep, "random walk", log_ratio)
        };
        if let (true, Some((density, (_, hidden), law))) = (accepted, proposed) {
            (state.theta, state.density, state.hidden, state.law) = (theta, density, hidden, law);
        }
    }
}

impl<'a> Sampler for Chain<'a> {
    type State = State<'a>;

    fn start(&self, rng: &mut Stream) -> Result<State<'a>> {
        let theta = self.around(self.centre, 1.5, rng);
        let (density, law) = self.posterior.at(&theta)?;
        Ok(State { hidden: law.start(rng), theta, density, law, effects: Vec::new(), step: Step::new(1.0, 0.3) })
    }

    fn sweep(&self, state: &mut State<'a>, sweep: &mut Sweep) -> Result<()> {
        for independent in [true, false] {
            self.try_move(state, independent, sweep);
        }
        state.law.refresh(&mut state.hidden, SWEEPS, sweep.rng)?;
        state.effects = state.law.effects(&self.posterior.data, &state.hidden, sweep.rng)?;
        Ok(())
    }

    fn record(&self, state: &mut State<'a>, _: &mut Stream, draw: &mut Draw) {
        let natural = self.posterior.natural(&state.theta);
        draw.trace("beta", state.effects.iter().copied());
        draw.trace("hyper", natural.iter().copied());
        draw.store("states", natural.into_iter().chain(state.hidden.iter().copied()));
    }
}
