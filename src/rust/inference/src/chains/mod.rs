//! The chain runner that every sampler shares: its seeds, threads, progress, interrupts and draws.
//!
//! A [`Schedule`] gives each iteration of each chain a random stream of its own, so no draw depends on the threads.
//! The latent Gaussian engine drives its chains from one, pooling them in warm-up. Any other model implements
//! [`Sampler`] and calls [`sample`].

pub(crate) mod convergence;
mod log;
mod schedule;

use lagom_model::{fail, list, Kind, Reader, Result, Value};
use rayon::prelude::*;

use crate::Monitor;
pub use log::{Draw, Moves};
pub use rand_chacha::ChaCha8Rng as Stream;
pub(crate) use schedule::Pace;
pub use schedule::{stream, Schedule};

/// What one transition has at hand.
pub struct Sweep<'a> {
    pub rng: &'a mut Stream,
    /// The iteration, from one, while warm-up lasts. Only then may a proposal adapt.
    pub warming: Option<usize>,
    pub moves: &'a mut Moves,
}

/// A Markov chain on a model's own state.
pub trait Sampler: Sync {
    type State: Send;

    /// A dispersed starting point.
    fn start(&self, rng: &mut Stream) -> Result<Self::State>;

    /// One transition.
    fn sweep(&self, state: &mut Self::State, sweep: &mut Sweep) -> Result<()>;

    /// Reports a kept state: the same names, in the same order, at every call.
    fn record(&self, state: &mut Self::State, rng: &mut Stream, draw: &mut Draw);
}

struct Chain<S> {
    state: S,
    iteration: usize,
    moves: Moves,
    log: Draw,
}

/// Runs the chains that the spec's `mcmc` list plans, side by side. An interrupt returns the draws so far.
pub fn sample<S: Sampler>(sampler: &S, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let schedule = Schedule::new(&spec.list("mcmc")?)?;
    let start = |k: usize| {
        let state = sampler.start(&mut schedule.rng(k, 0))?;
        Ok(Chain { state, iteration: 0, moves: Moves::default(), log: Draw::new(&schedule) })
    };
    let mut chains: Vec<_> = (0..schedule.chains).into_par_iter().map(start).collect::<Result<_>>()?;
    monitor.keep_work();
    let (mut pace, mut done) = (Pace::default(), 0);
    while done < schedule.length() {
        let until = pace.begin(done, schedule.length());
        monitor.report(schedule.progress(done));
        let advance = |(k, chain): (usize, &mut Chain<S::State>)| chain.advance(sampler, &schedule, monitor, k, until);
        match chains.par_iter_mut().enumerate().map(advance).collect::<Vec<_>>().into_iter().collect::<Result<()>>() {
            Err(error) if error.kind == Kind::Interrupted => break,
            outcome => outcome?,
        }
        pace.end();
        done = until;
    }
    if chains.iter().map(|chain| chain.log.kept()).sum::<usize>() < 2 {
        fail!(Interrupted, "The run ended before it had two draws.");
    }
    let slowest = chains.iter().map(|chain| chain.iteration).min().unwrap_or(0);
    let (moves, logs): (Vec<_>, Vec<_>) = chains.into_iter().map(|chain| (chain.moves, chain.log)).unzip();
    Ok(list!(
        "iter" => slowest.saturating_sub(schedule.warmup),
        "acceptance" => Moves::rates(&moves),
        "log" => Draw::pool(logs),
    ))
}

impl<T> Chain<T> {
    fn advance<S: Sampler<State = T>>(
        &mut self,
        sampler: &S,
        schedule: &Schedule,
        monitor: &Monitor,
        number: usize,
        until: usize,
    ) -> Result<()> {
        while self.iteration < until {
            monitor.check()?;
            self.iteration += 1;
            if self.iteration == schedule.warmup + 1 {
                self.moves = Moves::default();
            }
            let rng = &mut schedule.rng(number, self.iteration);
            let warming = (self.iteration <= schedule.warmup).then_some(self.iteration);
            sampler.sweep(&mut self.state, &mut Sweep { rng, warming, moves: &mut self.moves })?;
            if schedule.keeps(self.iteration) {
                sampler.record(&mut self.state, rng, &mut self.log);
                self.log.close();
            }
        }
        Ok(())
    }
}
