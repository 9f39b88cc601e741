//! How long the chains run, what they keep, and where their random numbers come from.

use std::time::Instant;

use lagom_model::{Error, Reader, Result};
use rand::SeedableRng;

use super::Stream;

/// Chains take turns on the threads about this often, so that an interrupt finds them level.
const TURN_SECONDS: f64 = 0.4;

/// One of many independent random streams from a seed that R drew.
pub fn stream(seed: &[f64], number: usize) -> Stream {
    let mut rng = Stream::seed_from_u64(seed.iter().fold(0, |all: u64, &part| all.rotate_left(32) ^ part as u64));
    rng.set_stream(number as u64);
    rng
}

pub struct Schedule<'a> {
    pub chains: usize,
    pub warmup: usize,
    /// After warm-up, for each chain.
    pub iterations: usize,
    pub thin: usize,
    /// The most values of whole fields to store, over all chains.
    pub storage: usize,
    seed: &'a [f64],
}

impl<'a> Schedule<'a> {
    pub fn new(control: &Reader<'a>) -> Result<Self> {
        let count = |name: &str| Ok::<_, Error>(control.count(name)?.unwrap_or(0));
        Ok(Self {
            chains: count("chains")?.max(1),
            warmup: count("warmup")?,
            iterations: count("iter")?,
            thin: count("thin")?.max(1),
            storage: count("storage")?,
            seed: control.required("seed")?,
        })
    }

    pub(crate) fn length(&self) -> usize {
        self.warmup + self.iterations
    }

    /// Iteration zero is the start.
    pub(crate) fn rng(&self, chain: usize, iteration: usize) -> Stream {
        let mut rng = stream(self.seed, chain);
        rng.set_word_pos((iteration as u128) << 34);
        rng
    }

    pub(crate) fn keeps(&self, iteration: usize) -> bool {
        iteration > self.warmup && (iteration - self.warmup) % self.thin == 0
    }

    pub(crate) fn progress(&self, done: usize) -> String {
        match done.checked_sub(self.warmup) {
            None => format!("warm-up: iteration {done} of {}", self.warmup),
            Some(done) => format!("sampling: iteration {done} of {}", self.iterations),
        }
    }
}

/// Chooses how many iterations make a turn, from the time that the last turn took.
pub(crate) struct Pace {
    turn: usize,
    started: Instant,
}

impl Default for Pace {
    fn default() -> Self {
        Self { turn: 2, started: Instant::now() }
    }
}

impl Pace {
    /// The iteration at which a turn that starts now ends.
    pub fn begin(&mut self, from: usize, end: usize) -> usize {
        (self.turn, self.started) = (self.turn.min(end.saturating_sub(from)), Instant::now());
        from + self.turn
    }

    pub fn end(&mut self) {
        let each = self.started.elapsed().as_secs_f64() / self.turn.max(1) as f64;
        self.turn = ((TURN_SECONDS / each) as usize).clamp(5, 100_000);
    }
}
