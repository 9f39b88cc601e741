//! Samplers for point patterns: clusters about hidden [`centres`], and [`voronoi`] partitions.
//!
//! Neither has stable labels, so each keeps its centres and turns them into surfaces afterwards.

mod centres;
mod grid;
mod kernel;
mod moves;
mod parameter;
mod set;
mod support;
mod surface;
mod tiles;
mod voronoi;

use lagom_inference::chains::{sample, Stream};
use lagom_inference::Monitor;
use lagom_model::{fail, Reader, Result, Value};
use rand::Rng;

pub(crate) fn run(task: &str, spec: &Reader, monitor: &Monitor) -> Result<Value> {
    match task {
        "centres" => sample(&centres::Centres::read(spec)?, spec, monitor),
        "surface" => surface::sums(spec, monitor),
        "parents" => surface::parents(spec, monitor),
        "voronoi" => sample(&voronoi::Voronoi::read(spec)?, spec, monitor),
        "nearest" => tiles::nearest_by_draw(spec, monitor),
        _ => fail!(Internal, "There is no task \"points/{task}\"."),
    }
}

/// The columns of a matrix with `N` rows, which may be absent.
fn columns<const N: usize>(spec: &Reader, name: &str) -> Result<Vec<[f64; N]>> {
    let values = spec.numbers(name)?.unwrap_or(&[]);
    if values.len() % N != 0 || values.iter().any(|value| !value.is_finite()) {
        fail!(Argument, "`{name}` must hold finite numbers in {N} rows.");
    }
    Ok(values.chunks_exact(N).map(|column| std::array::from_fn(|k| column[k])).collect())
}

fn array<const N: usize>(spec: &Reader, name: &str) -> Result<[f64; N]> {
    match columns(spec, name)?[..] {
        [only] => Ok(only),
        _ => fail!(Argument, "`{name}` must hold {N} numbers."),
    }
}

/// One of `count` positions, if there are any.
fn pick(rng: &mut Stream, count: usize) -> Option<usize> {
    (count > 0).then(|| rng.random_range(0..count as u64) as usize)
}

#[inline]
fn squared_gap(a: &[f64], b: &[f64]) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)
}
