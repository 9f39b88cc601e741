//! Tunes the kernel from what all chains did in each window of the warm-up.

use lagom_model::special::{normal_cdf, normal_quantile};

use super::kernel::{Kernel, Sampler};
use super::record::Tally;
use crate::engine::Engine;

/// Where each window ends, as a share of the warm-up.
const ENDS: [f64; 10] = [0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.45, 0.65, 0.9, 1.0];
/// The window in which `"auto"` tries block proposals.
const TRIAL: usize = 4;
const HAMILTONIAN_TARGET: f64 = 0.8;
/// At this angle three steps make most of a half turn, so a longer step gains nothing.
pub(super) const LONGEST_STEP: f64 = 0.9;

/// The first end of a window after `iteration`.
pub(super) fn next_end(iteration: usize, warmup: usize) -> usize {
    ENDS.iter().map(|share| (share * warmup as f64).ceil() as usize).find(|&end| end > iteration).unwrap_or(warmup)
}

/// What carries over from window to window.
pub(super) struct Memory {
    /// The hyperparameters since the chains settled, end to end.
    pub draws: Vec<f64>,
    /// The expected number of accepted moves among them.
    pub moves: f64,
    /// The efficiency of the Hamiltonian sampler before the trial; NaN if there is no trial to come or to judge.
    pub rival: f64,
}

/// Effective draws per operation, roughly. Counting operations rather than seconds keeps the choice reproducible.
fn efficiency(engine: &Engine, tally: &Tally) -> f64 {
    let (cost, model) = (engine.system.cost(), &engine.model);
    let gradient = 10.0 * cost.storage as f64 + 300.0 * model.offset.len() as f64 + 100.0 * model.size() as f64;
    let factorisation = if model.free.is_empty() { 0.0 } else { 0.5 * cost.flops + 2.0 * gradient };
    let acceptance = tally.acceptance / tally.iterations;
    acceptance / (2.0 - acceptance) / (factorisation + gradient * (1.0 + tally.steps / tally.iterations))
}

/// Adapts after the window that ends at `iteration`. `draws` are its hyperparameters.
pub(super) fn adapt(
    engine: &Engine,
    kernel: &mut Kernel,
    memory: &mut Memory,
    tally: &Tally,
    draws: &[f64],
    window: (usize, usize),
) {
    let (iteration, warmup) = window;
    let reached = |k: usize| iteration >= (ENDS[k] * warmup as f64).ceil() as usize;
    let acceptance = tally.acceptance / tally.iterations;
    if kernel.sampler == Sampler::Nuts {
        // The energy error is about normal, with a standard deviation that grows as the square of the step.
        let error = |acceptance: f64| -normal_quantile(0.5 * acceptance.clamp(0.01, 0.995));
        let ratio = (error(HAMILTONIAN_TARGET) / error(tally.hamiltonian / tally.iterations)).sqrt();
        let caution = if tally.divergences > 0.0 { 0.8 } else { 1.5 };
        kernel.step = (kernel.step * ratio.min(caution)).min(LONGEST_STEP);
    }
    if kernel.sampler != Sampler::Block && reached(2) {
        let wanted = if kernel.reference.theta.len() > 2 { 0.3 } else { 0.35 };
        kernel.stride = (kernel.stride * 2.0 * normal_cdf(3.0 * (acceptance - wanted)).max(0.25)).clamp(0.01, 1.0);
    }
    if reached(3) && iteration < warmup && !draws.is_empty() {
        memory.draws.extend_from_slice(draws);
        memory.moves += tally.acceptance * kernel.stride.powi(2);
        // The poorer the proposal has proved, the less it is worth against the draws.
        let worth = 4000.0 * acceptance.powi(4) + 30.0;
        kernel.proposal = kernel.proposal.learn(&memory.draws, memory.moves / (memory.moves + worth));
    }
    if memory.rival.is_nan() {
        return;
    }
    if kernel.sampler == Sampler::Block {
        // Few acceptances mean heavy-tailed weights, and long stays that a short trial would not show.
        if acceptance < 0.6 || efficiency(engine, tally) < memory.rival {
            kernel.sampler = Sampler::Nuts;
        }
        memory.rival = f64::NAN;
    } else if reached(TRIAL - 1) && warmup >= 100 {
        let promising = tally.hamiltonian / tally.iterations > 0.9 && kernel.stride == 1.0;
        (kernel.sampler, memory.rival) =
            if promising { (Sampler::Block, efficiency(engine, tally)) } else { (Sampler::Nuts, f64::NAN) };
    }
}
