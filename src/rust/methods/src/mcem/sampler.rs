//! Hamiltonian Monte Carlo for the scores of the effects. The Gaussian part of the motion is an exact rotation, and
//! only the remainder pushes (Shahbaba et al. 2014), so a quarter turn gives an almost independent draw.

use lagom_inference::chains::Stream;
use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_model::Result;

use super::expansion::Expansion;
use crate::random::{normal, uniform};

/// The warm-up has at least this many rounds of this many moves. A round that accepts too little shortens the steps.
const ROUNDS: usize = 3;
const MOVES: usize = 20;
const LEAST_ACCEPTANCE: f64 = 0.75;
const MOST_STEPS: usize = 64;

pub(super) struct Chain {
    /// The draws, end to end.
    pub scores: Vec<f64>,
    pub acceptance: f64,
}

#[derive(Clone)]
struct State {
    z: Vec<f64>,
    remainder: f64,
    gradient: Vec<f64>,
}

pub(super) fn run(expansion: &Expansion, count: usize, rng: &mut Stream, monitor: &Monitor) -> Result<Chain> {
    let zeros = vec![0.0; expansion.mode.len()];
    let (mut state, mut steps, mut settled) = (State { z: zeros.clone(), remainder: 0.0, gradient: zeros }, 1, 0);
    while settled < ROUNDS {
        monitor.check()?;
        let rate = (0..MOVES).map(|_| advance(expansion, &mut state, steps, rng)).sum::<f64>() / MOVES as f64;
        if rate < LEAST_ACCEPTANCE && steps < MOST_STEPS {
            steps += steps.div_ceil(2);
        } else {
            settled += 1;
        }
    }
    let mut chain = Chain { scores: Vec::with_capacity(count * state.z.len()), acceptance: 0.0 };
    for _ in 0..count {
        monitor.check()?;
        chain.acceptance += advance(expansion, &mut state, steps, rng) / count as f64;
        chain.scores.extend(&state.z);
    }
    Ok(chain)
}

/// One move. Returns the probability with which it was accepted.
fn advance(expansion: &Expansion, state: &mut State, steps: usize, rng: &mut Stream) -> f64 {
    let energy = |state: &State, speed: &[f64]| 0.5 * (dot(&state.z, &state.z) + dot(speed, speed)) - state.remainder;
    let mut speed: Vec<f64> = state.z.iter().map(|_| normal(rng)).collect();
    let (before, mut next) = (energy(state, &speed), state.clone());
    // Steps of varied length cannot all be too long for a steep tail.
    let angle = std::f64::consts::FRAC_PI_2 * (0.7 + 0.5 * uniform(rng)) / steps as f64;
    let (sin, cos) = angle.sin_cos();
    for _ in 0..steps {
        axpy(&mut speed, 0.5 * angle, &next.gradient);
        for (z, speed) in next.z.iter_mut().zip(&mut speed) {
            (*z, *speed) = (cos * *z + sin * *speed, cos * *speed - sin * *z);
        }
        (next.remainder, next.gradient) = expansion.force(&next.z);
        axpy(&mut speed, 0.5 * angle, &next.gradient);
    }
    let fall = before - energy(&next, &speed);
    let probability = if fall.is_nan() { 0.0 } else { fall.exp().min(1.0) };
    if uniform(rng) < probability {
        *state = next;
    }
    probability
}
