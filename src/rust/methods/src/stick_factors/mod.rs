//! Spatial factor analysis whose loadings are probit stick-breaking mixtures (Berchuck et al., Bayesian Analysis).
//!
//! A *cell* is one outcome at one site, with the site running fastest. Tables have a column for each cell, so that a
//! cell's series is contiguous.

mod columns;
mod dependence;
mod dynamics;
mod labels;
mod observations;
mod priors;
mod sampler;
mod space;

use lagom_inference::chains::sample;
use lagom_inference::Monitor;
use lagom_linalg::Matrix;
use lagom_model::{fail, Reader, Result, Value};

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "sample" => {
            let panel = observations::Panel::read(spec)?;
            let (space, clock) = (space::Space::read(spec)?, dynamics::Clock::read(spec, &panel)?);
            sample(&sampler::Model::read(spec, &panel, &space, &clock)?, spec, monitor)
        }
        "together" => together(spec, monitor),
        _ => fail!(Internal, "There is no task \"stick_factors/{task}\"."),
    }
}

/// The share of draws in which each two cells have one label. `labels` has a row for each draw.
fn together(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let draws = spec.count("draws")?.unwrap_or(0).max(1);
    let labels: Vec<u16> = spec.required("labels")?.iter().map(|&label| label as u16).collect();
    let cells = labels.len() / draws;
    let mut shares = Matrix::identity(cells);
    for (i, own) in labels.chunks_exact(draws).enumerate() {
        monitor.check()?;
        for (j, other) in labels.chunks_exact(draws).take(i).enumerate() {
            let same: u32 = own.iter().zip(other).map(|(a, b)| u32::from(a == b)).sum();
            shares[(i, j)] = f64::from(same) / draws as f64;
            shares[(j, i)] = shares[(i, j)];
        }
    }
    Ok(shares.into())
}
