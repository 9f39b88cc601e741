//! Gaussian-process factor analysis (Luttinen and Ilin 2009): a sum of spatial patterns, each times its own series.
//!
//! Given the series, the patterns are a Gaussian-process regression on pseudo-data, and the reverse. Variational Bayes
//! and the Gibbs sampler both alternate between the two. White kernels give Bayesian principal components.

mod block;
mod component;
mod exact;
mod kernel;
mod noise;
mod regression;
mod relevance;
mod sampler;
mod side;
mod state;
mod trend;
mod whitened;

use lagom_inference::chains::sample;
use lagom_inference::Monitor;
use lagom_model::{fail, list, Reader, Result, Value};

use block::Mode;
use regression::{Moments, Pseudo};
use side::{Field, Side};
use state::{State, SPACE, TIME};

/// Convergence is judged by the mean gain of this many sweeps.
const WINDOW: usize = 10;

/// After this many sweeps, the kernels are learnt in only one sweep of three.
const EAGER: usize = 30;

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "fit" => fit(spec, monitor),
        "extend" => extend(spec, monitor),
        "combine" => combine(spec),
        "objective" => objective(spec),
        _ => fail!(Internal, "There is no task \"factors/{task}\"."),
    }
}

fn fit(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (mut state, data) = State::read(spec)?;
    let (sweeps, hold) = (spec.scalar("sweeps")? as usize, spec.scalar("hold")? as usize);
    let least = spec.scalar("tolerance")? * (WINDOW * state.residuals.len()) as f64;
    let (mut bounds, mut converged) = (Vec::<f64>::new(), false);
    while bounds.len() < sweeps && !converged {
        let k = bounds.len();
        monitor.report(format!("Sweep {} of at most {sweeps}", k + 1));
        let mut mode = if k >= hold && (k < hold + EAGER || k % 3 == 0) { Mode::Learn } else { Mode::Hold };
        bounds.push(state.sweep(&data, &mut mode, k >= hold.max(1), monitor)?);
        if !bounds[k].is_finite() {
            fail!(Numerical, "The bound is not finite. Try fewer `factors`, or other starting values in the kernels.");
        }
        converged = k >= hold + WINDOW && (bounds[k] - bounds[k - WINDOW]).abs() < least;
    }
    if spec.flag("sample")?.unwrap_or(false) {
        return sample(&sampler::Gibbs::new(spec, data, state, monitor)?, spec, monitor);
    }
    let noise = &state.noise;
    let fitted = list!(
        "space" => state.sides[SPACE].describe(), "time" => state.sides[TIME].describe(),
        "local" => state.local.as_ref().map(Side::describe),
        "beta" => state.trend.mean.clone(), "beta_covariance" => state.trend.covariance.values().to_vec(),
        "levels" => noise.levels.clone(), "tails" => noise.tails.clone(),
        "prior" => vec![noise.prior.shape, noise.prior.rate],
    );
    Ok(list!("state" => fitted, "bounds" => bounds, "converged" => converged))
}

fn read_pseudo(block: &Reader, size: usize) -> Result<Pseudo> {
    Ok(Pseudo { z: block.matrix("z", size)?, u: block.matrix("u", size * size)? })
}

/// A side's moments at new `targets`, from its blocks' pseudo-data.
fn extend(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (side, targets) = (Side::read(spec)?, spec.required("targets")?);
    let dimensions = side.inputs.places.rows();
    let batch = (4_000_000 / side.inputs.count()).clamp(1, 4096);
    let mut field = Field::ones(side.field.mean.rows(), targets.len() / dimensions, side.field.is_joint());
    for (block, stored) in side.blocks.iter().zip(spec.lists("blocks")?) {
        let regression = block.regression(&side.inputs, &read_pseudo(&stored, block.members.len())?)?;
        for (k, some) in targets.chunks(batch * dimensions).enumerate() {
            monitor.check()?;
            field.put(
                &block.members,
                k * batch,
                &regression.extend(&side.inputs.like(some)).scaled(&block.amplitudes()),
            );
        }
    }
    Ok(list!("mean" => field.mean, "covariance" => field.covariance))
}

/// The mean and variance of the sum of the components, at pairs of a site and a time.
fn combine(spec: &Reader) -> Result<Value> {
    let (factors, width) = (spec.scalar("factors")? as usize, spec.scalar("width")? as usize);
    let read = |name: &str| -> Result<Field> {
        let own = spec.list(name)?;
        Ok(Field { mean: own.matrix("mean", factors)?, covariance: own.matrix("covariance", width)? })
    };
    let (space, time) = (read("space")?, read("time")?);
    let (sites, periods) =
        (spec.positions("site", space.mean.columns())?, spec.positions("period", time.mean.columns())?);
    Ok(list!(
        "mean" => space.products(&time, &sites, &periods),
        "variance" => space.product_variances(&time, &sites, &periods),
    ))
}

/// The regression of a side's first block: its value, gradient and posterior.
fn objective(spec: &Reader) -> Result<Value> {
    let side = Side::read(spec)?;
    let (block, stored) = (&side.blocks[0], &spec.lists("blocks")?[0]);
    let (value, moments, slopes) = block.differentiate(&side.inputs, &read_pseudo(stored, block.members.len())?)?;
    let Moments { mean, covariance } = moments.scaled(&block.amplitudes());
    Ok(
        list!("value" => value + block.log_prior(), "gradient" => slopes.concat(), "mean" => mean, "covariance" => covariance),
    )
}
