//! A continuous risk surface from area counts (Rue and Follestad 2003).
//!
//! The log risk is a Markov field on a [`lattice`], and a count sees the mean of the risks over its area's pixels
//! ([`counts`]). A [`gaussian`] approximation is explored over the two hyperparameters ([`explore`]). It is either the
//! result, or the coordinates in which the [`sampler`] moves.

mod counts;
mod explore;
mod gaussian;
mod lattice;
mod sampler;

use lagom_inference::chains::sample;
use lagom_inference::Monitor;
use lagom_model::special::softplus;
use lagom_model::{fail, list, Reader, Result, Value};

use counts::Counts;
use lattice::Lattice;

/// The log of the field's standard deviation, and the logit of the log range's place between its limits.
type Theta = [f64; 2];

struct Surface {
    lattice: Lattice,
    counts: Counts,
    /// The prior precision of each fixed effect.
    ridges: Vec<f64>,
    /// Whether the first fixed effect is an intercept, which then counts towards a pixel's risk.
    intercept: bool,
    /// The pixels to report.
    shown: Vec<u32>,
    /// Of the standard deviation's exponential prior.
    rate: f64,
    start: Theta,
    free: [bool; 2],
    /// In bytes.
    memory: f64,
}

impl Surface {
    fn read(spec: &Reader) -> Result<Self> {
        let lattice = Lattice::read(spec)?;
        let counts = Counts::read(spec, lattice.size())?;
        let (&[sd, range], &[free_sd, free_range]) = (spec.required("start")?, spec.required("free")?) else {
            fail!(Internal, "A surface has two hyperparameters.");
        };
        Ok(Self {
            ridges: vec![spec.scalar("ridge")?; counts.effects()],
            intercept: counts.effects() > 0 && spec.flag("intercept")?.unwrap_or(false),
            shown: spec.positions("shown", lattice.size())?,
            rate: spec.scalar("rate")?,
            start: [sd, range],
            free: [free_sd != 0.0, free_range != 0.0],
            memory: spec.number("memory")?.unwrap_or(f64::INFINITY),
            lattice,
            counts,
        })
    }

    /// Up to a constant.
    fn log_prior(&self, [sd, range]: Theta) -> f64 {
        sd - self.rate * sd.exp() - softplus(range) - softplus(-range)
    }

    fn pixel_log_risks<'a>(&'a self, nodes: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
        let level = if self.intercept { self.counts.fixed(nodes)[0] } else { 0.0 };
        self.shown.iter().map(move |&pixel| level + nodes[pixel as usize])
    }
}

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    if task == "precision" {
        return Ok(Lattice::read(spec)?.describe([0.0; 2]));
    }
    let surface = Surface::read(spec)?;
    let (model, grid) = explore::fit(&surface, monitor)?;
    let (cost, entries) = (model.system.cost(), model.entries());
    let facts = list!(
        "nonzeros" => cost.nonzeros, "fill" => cost.nonzeros as f64 / entries as f64, "converged" => grid.converged,
    );
    match task {
        "laplace" => Ok(list!("facts" => facts, "grid" => grid.describe(&model))),
        "mcmc" => {
            let Value::List(mut run) = sample(&sampler::Whitened::new(&model, &grid), spec, monitor)? else {
                fail!(Internal, "A run is a list.");
            };
            if let Some((_, Value::List(log))) = run.iter_mut().find(|item| item.0 == "log") {
                log.push(("facts".into(), facts));
            }
            Ok(Value::List(run))
        }
        _ => fail!(Internal, "There is no task \"surface/{task}\"."),
    }
}
