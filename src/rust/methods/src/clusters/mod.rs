//! Cluster models for areal counts: stick-breaking mixtures, Voronoi partitions, connected clusters on a background,
//! and the nonparametric mixture.
//!
//! Every sampler stores each row's `risk` and `label`. Labels count from one in order of level within a draw; zero is
//! the background of the connected model.

mod connected;
mod mixture;
mod neighbours;
mod rows;
mod stick;
mod voronoi;

use lagom_inference::Monitor;
use lagom_model::{fail, Model, Reader, Result, Value};

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        // Building a latent Gaussian model refuses what `lagom()` would.
        "check" => Model::new(&spec.list("model")?).map(|_| Value::Null),
        "stick" => stick::run(spec, monitor),
        "voronoi" => voronoi::run(spec, monitor),
        "connected" => connected::run(spec, monitor),
        "mixture" => mixture::run(spec, monitor),
        _ => fail!(Internal, "There is no task \"clusters/{task}\"."),
    }
}

/// A parameter that is held at one number, or has a prior with two.
#[derive(Clone, Copy)]
enum Setting {
    Fixed(f64),
    Free(f64, f64),
}

impl Setting {
    fn read(spec: &Reader, name: &str) -> Result<Self> {
        match *spec.required(name)? {
            [value] => Ok(Self::Fixed(value)),
            [first, second] => Ok(Self::Free(first, second)),
            _ => fail!(Argument, "`{name}` must be one number or two."),
        }
    }

    /// Its value if it is fixed, and otherwise `start` of its prior.
    fn start(self, start: impl FnOnce(f64, f64) -> f64) -> f64 {
        match self {
            Self::Fixed(value) => value,
            Self::Free(first, second) => start(first, second),
        }
    }
}

fn pair(spec: &Reader, name: &str) -> Result<(f64, f64)> {
    match *spec.required(name)? {
        [first, second] => Ok((first, second)),
        _ => fail!(Argument, "`{name}` must be two numbers."),
    }
}

/// Numbers the groups that occur in `groups` from one, in order of their `levels`, and returns how many there are.
fn ranks(groups: impl Iterator<Item = usize>, levels: &[f64]) -> (Vec<f64>, usize) {
    let mut ranks = vec![0.0; levels.len()];
    groups.for_each(|group| ranks[group] = 1.0);
    let mut order: Vec<usize> = (0..levels.len()).filter(|&group| ranks[group] > 0.0).collect();
    order.sort_by(|&a, &b| levels[a].total_cmp(&levels[b]));
    order.iter().enumerate().for_each(|(rank, &group)| ranks[group] = rank as f64 + 1.0);
    (ranks, order.len())
}
