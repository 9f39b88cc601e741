//! Survival models with frailties: Polya-[`tree`] baselines, [`nested`] frailties, and the [`cox`] model.

mod cox;
mod nested;
mod priors;
mod tree;

use lagom_inference::chains::sample;
use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result, Value};

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "law" => tree::evaluate(spec),
        "tree" => sample(&tree::Model::read(spec)?, spec, monitor),
        "gibbs" => sample(&nested::Gibbs::read(spec)?, spec, monitor),
        "marginal" => nested::marginal(spec, monitor),
        "penalised" => cox::penalised(spec, monitor),
        "monte_carlo" => cox::monte_carlo(spec, monitor),
        "pairwise" => cox::pairwise(spec, monitor),
        "pair_moments" => cox::pair_moments(spec, monitor),
        "bootstrap" => cox::bootstrap(spec, monitor),
        _ => fail!(Internal, "There is no task \"survival/{task}\"."),
    }
}

/// A vector that must be there, with this length.
fn column<'a>(spec: &Reader<'a>, name: &str, length: usize) -> Result<&'a [f64]> {
    spec.sized(name, length)?;
    spec.required(name)
}

/// One-based positions up to `size`, made zero-based.
fn indices(spec: &Reader, name: &str, size: usize) -> Result<Vec<usize>> {
    Ok(spec.positions(name, size)?.into_iter().map(|k| k as usize).collect())
}

/// The items of each of `size` groups.
fn members(groups: &[usize], size: usize) -> Vec<Vec<usize>> {
    let mut members = vec![Vec::new(); size];
    groups.iter().enumerate().for_each(|(item, &group)| members[group].push(item));
    members
}

/// The sum of `values` in each of `size` groups.
fn totals(groups: &[usize], size: usize, values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut totals = vec![0.0; size];
    groups.iter().zip(values).for_each(|(&group, value)| totals[group] += value);
    totals
}

/// Zero, and then the running sums.
fn cumulative(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut sums = vec![0.0];
    values.into_iter().for_each(|value| sums.push(sums[sums.len() - 1] + value));
    sums
}

fn product(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a * b).collect()
}
