//! From draws of hidden centres to surfaces, and to the parents of events.

use lagom_inference::chains::stream;
use lagom_inference::Monitor;
use lagom_model::{Reader, Result, Value};
use rayon::prelude::*;

use super::columns;
use super::grid::Grid;
use super::kernel::{Kernel, Place};
use super::support::Support;
use crate::random::uniform;

struct Cluster {
    centre: Place,
    weight: f64,
    kernel: Kernel,
}

/// Makes a column from a draw's number and its clusters.
type Fill<'a> = dyn Fn(usize, &[Cluster], &mut [f64]) + Sync + 'a;

/// A matrix with a column for each draw.
fn by_draw(spec: &Reader, monitor: &Monitor, rows: usize, fill: &Fill) -> Result<Value> {
    let (count, disc) = (spec.count("draws")?.unwrap_or(0), spec.flag("disc")?.unwrap_or(false));
    let mut draws: Vec<Vec<Cluster>> = (0..count).map(|_| Vec::new()).collect();
    let scale = |value: f64| (value > 0.0).then_some(value);
    for (draw, [x, y, t, weight, space, time]) in
        spec.positions("draw", count)?.into_iter().zip(columns(spec, "centres")?)
    {
        let kernel = Kernel { disc, space: scale(space), time: scale(time) };
        draws[draw as usize].push(Cluster { centre: [x, y, t], weight, kernel });
    }
    let mut values = vec![0.0; rows * count];
    values.par_chunks_mut(rows.max(1)).enumerate().try_for_each(|(draw, column)| {
        fill(draw, &draws[draw], column);
        monitor.check()
    })?;
    Ok(Value::Matrix(rows, values))
}

/// The weighted sum of the kernels in each row of a support, or its mean in each cell of a grid.
pub fn sums(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    if spec.get("grid").is_some() {
        let grid = Grid::read(spec)?;
        return by_draw(spec, monitor, grid.layer() * grid.size[2], &|_, clusters, column| {
            clusters.iter().for_each(|cluster| add_to_cells(&grid, cluster, column));
        });
    }
    let support = Support::read(spec)?;
    by_draw(spec, monitor, support.rows(), &|_, clusters, column| {
        for Cluster { centre, weight, kernel } in clusters {
            support.visit(kernel, centre, |row, value| column[row] += weight * value);
        }
    })
}

fn add_to_cells(grid: &Grid, Cluster { centre, weight, kernel }: &Cluster, cells: &mut [f64]) {
    let (first, shares) = match kernel.time {
        Some(sd) => grid.shares(2, centre, sd),
        None => (0, vec![grid.step[2]; grid.size[2]]),
    };
    let heights: Vec<f64> = shares.iter().map(|share| weight * share / grid.step[2]).collect();
    let Some(scale) = kernel.space else {
        for (layer, height) in cells.chunks_exact_mut(grid.layer()).skip(first).zip(heights) {
            layer.iter_mut().for_each(|cell| *cell += height);
        }
        return;
    };
    grid.spread(kernel.disc, scale, centre, |cell, factor, across| {
        for (layer, height) in cells.chunks_exact_mut(grid.layer()).skip(first).zip(&heights) {
            let height = height * factor / (grid.step[0] * grid.step[1]);
            layer[cell..].iter_mut().zip(across).for_each(|(cell, share)| *cell += height * share);
        }
    });
}

/// A draw of each row's parent: its position among that draw's centres, or zero for the background.
pub fn parents(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (support, seed, background) = (Support::read(spec)?, spec.required("seed")?, spec.required("background")?);
    by_draw(spec, monitor, support.rows(), &|draw, clusters, column| {
        let (mut rng, mut totals) = (stream(seed, draw), vec![background.get(draw).map_or(0.0, |&b| b); column.len()]);
        for (k, Cluster { centre, weight, kernel }) in clusters.iter().enumerate() {
            support.visit(kernel, centre, |row, value| {
                totals[row] += weight * value;
                if uniform(&mut rng) * totals[row] < weight * value {
                    column[row] = k as f64 + 1.0;
                }
            });
        }
    })
}
