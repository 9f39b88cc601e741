//! The likelihood of the temporal-basis model, `y(s, t) = sum_j beta_j(s) f_j(t) + e(s, t)`, exact with gaps too.
//!
//! The coefficient fields are stacked by `j`. Nothing larger than their joint precision is factored, and times with the
//! same gaps share one precision of `e`.

use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::{Cholesky, Matrix};
use lagom_model::{Reader, Result, Value};
use rayon::prelude::*;

use super::{columns_at, gather, positions, Evidence};

pub(super) struct Panel {
    /// Stations by times, with NaN in the gaps.
    pub y: Matrix,
    /// Basis functions by times.
    pub basis: Matrix,
    pub distances: Matrix,
}

/// An exponential covariance at the stations, inverted.
pub(super) struct Field {
    pub precision: Matrix,
    log_determinant: f64,
}

/// What the observations say of the coefficient fields, in canonical form.
pub(super) struct Information {
    /// The lower blocks of the precision, by rows.
    blocks: Vec<Matrix>,
    /// Stations by basis functions.
    pub pull: Matrix,
    squares: f64,
    log_determinant: f64,
}

/// The part of a covariance that is continuous in distance. `theta` is nugget, sill and decay.
pub(super) fn shared_covariance(theta: &[f64], distance: f64) -> f64 {
    theta[1] * (-theta[2] * distance).exp()
}

impl Field {
    pub fn new(theta: &[f64], distances: &Matrix) -> Result<Self> {
        let cell = |i: usize, j: usize| shared_covariance(theta, distances[(i, j)]) + theta[0] * f64::from(i == j);
        let factor = Matrix::symmetric(distances.rows(), cell).cholesky()?;
        Ok(Self { precision: factor.inverse(), log_determinant: factor.log_determinant() })
    }

    /// The field at the stations outside `gaps`, whose own rows and columns become zero.
    pub fn without(&self, gaps: &[usize]) -> Result<Self> {
        let mut out = Self { precision: self.precision.clone(), ..*self };
        if !gaps.is_empty() {
            let inner = Matrix::symmetric(gaps.len(), |i, j| self.precision[(gaps[i], gaps[j])]).cholesky()?;
            let lost = inner.forward_rows(columns_at(&self.precision, gaps.iter().copied()));
            out.precision.add_scaled(-1.0, &lost.times_transposed(&lost));
            out.log_determinant += inner.log_determinant();
        }
        Ok(out)
    }
}

impl Panel {
    pub fn read(spec: &Reader) -> Result<Self> {
        let stations = spec.count("stations")?.unwrap_or(0);
        Ok(Self {
            y: spec.matrix("y", stations)?,
            basis: spec.matrix("basis", spec.count("functions")?.unwrap_or(0))?,
            distances: spec.matrix("distances", stations)?,
        })
    }

    pub fn gaps(&self, time: usize) -> Vec<usize> {
        (0..self.y.rows()).filter(|&i| self.y[(i, time)].is_nan()).collect()
    }

    /// The values at these times, with zeros in the gaps.
    pub fn filled(&self, times: impl IntoIterator<Item = usize>) -> Matrix {
        let mut y = columns_at(&self.y, times);
        y.values_mut().iter_mut().filter(|value| value.is_nan()).for_each(|value| *value = 0.0);
        y
    }

    pub fn information(&self, noise: &Field, monitor: &Monitor) -> Result<Information> {
        let (n, functions) = (self.y.rows(), self.basis.rows());
        let blocks = vec![Matrix::zeros(n, n); lower_pairs(functions).count()];
        let mut out = Information { blocks, pull: Matrix::zeros(n, functions), squares: 0.0, log_determinant: 0.0 };
        let mut patterns: Vec<_> = (0..self.y.columns()).map(|t| (self.gaps(t), t)).collect();
        patterns.retain(|(gaps, _)| gaps.len() < n);
        patterns.sort();
        for alike in patterns.chunk_by(|a, b| a.0 == b.0) {
            monitor.check()?;
            let (seen, times) = (noise.without(&alike[0].0)?, || alike.iter().map(|pattern| pattern.1));
            let (y, basis) = (self.filled(times()), columns_at(&self.basis, times()));
            let (weighted, weights) = (seen.precision.times(&y), basis.times_transposed(&basis));
            for (block, pair) in out.blocks.iter_mut().zip(lower_pairs(functions)) {
                block.add_scaled(weights[pair], &seen.precision);
            }
            out.pull.add_scaled(1.0, &weighted.times_transposed(&basis));
            out.squares += dot(y.values(), weighted.values());
            out.log_determinant += alike.len() as f64 * seen.log_determinant;
        }
        Ok(out)
    }

    /// The priors of the coefficient fields, from three parameters each.
    pub fn fields(&self, theta: &[f64]) -> Result<Vec<Field>> {
        theta.chunks(3).map(|own| Field::new(own, &self.distances)).collect()
    }
}

fn lower_pairs(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(|j| (0..=j).map(move |k| (j, k)))
}

impl Information {
    /// The factor of the coefficient fields' posterior precision.
    pub fn posterior(&self, fields: &[Field]) -> Result<Cholesky> {
        let n = self.pull.rows();
        let mut all = Matrix::zeros(n * fields.len(), n * fields.len());
        for (block, (j, k)) in self.blocks.iter().zip(lower_pairs(fields.len())) {
            for i in 0..n {
                let part = &mut all.column_mut(k * n + i)[j * n..][..n];
                part.copy_from_slice(block.column(i));
                if j == k {
                    axpy(part, 1.0, fields[j].precision.column(i));
                }
            }
        }
        Ok(all.cholesky()?)
    }

    /// Column `c` of `x` is a covariate of the field `owner[c]`.
    fn evidence(&self, fields: &[Field], x: &Matrix, owner: &[usize]) -> Result<Evidence> {
        let (n, p, factor) = (x.rows(), owner.len(), self.posterior(fields)?);
        let (mut products, mut pulls) = (Matrix::zeros(p + 1, p + 1), Matrix::zeros(n * fields.len(), p + 1));
        for (c, &j) in owner.iter().enumerate() {
            let weighted = fields[j].precision.apply(x.column(c));
            (0..p).filter(|&d| owner[d] == j).for_each(|d| products[(d, c)] = dot(x.column(d), &weighted));
            axpy(&mut pulls.column_mut(c)[j * n..][..n], -1.0, &weighted);
        }
        products[(p, p)] = self.squares;
        pulls.column_mut(p).copy_from_slice(self.pull.values());
        (0..=p).for_each(|c| factor.forward(pulls.column_mut(c)));
        products.add_scaled(-1.0, &pulls.transposed_times(&pulls));
        let priors: f64 = fields.iter().map(|field| field.log_determinant).sum();
        Ok(Evidence { log_determinant: self.log_determinant + priors + factor.log_determinant(), products })
    }
}

/// A point holds the parameters of `e`, then those of each field. Neighbours that agree on `e` share a pass over the data.
pub(super) fn likelihoods(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let panel = Panel::read(spec)?;
    let (x, owner) = (spec.matrix("x", panel.y.rows())?, positions(spec, "owner", panel.basis.rows())?);
    let points = spec.matrix("points", 3 * (panel.basis.rows() + 1))?;
    let points: Vec<&[f64]> = points.values().chunks(points.rows()).collect();
    let group = |alike: &[&[f64]]| -> Vec<Result<Evidence>> {
        let noise = Field::new(&alike[0][..3], &panel.distances);
        let information = noise.and_then(|noise| panel.information(&noise, monitor));
        let each = |point: &&[f64]| {
            monitor.check()?;
            information.as_ref().map_err(Clone::clone)?.evidence(&panel.fields(&point[3..])?, &x, &owner)
        };
        alike.par_iter().map(each).collect()
    };
    let groups: Vec<_> = points.chunk_by(|a, b| a[..3] == b[..3]).collect();
    let results: Vec<_> = groups.into_par_iter().map(group).collect();
    gather(results.into_iter().flatten().collect(), owner.len() + 1)
}

/// Turns each column of `normals` into a draw of the stacked coefficient fields, less their means, given the panel.
pub(super) fn coefficient_draws(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let panel = Panel::read(spec)?;
    let theta = spec.matrix("points", 3 * (panel.basis.rows() + 1))?.into_values();
    let information = panel.information(&Field::new(&theta, &panel.distances)?, monitor)?;
    let factor = information.posterior(&panel.fields(&theta[3..])?)?;
    let mut mean = information.pull.into_values();
    factor.solve(&mut mean);
    let mut draws = spec.matrix("normals", mean.len())?;
    for k in 0..draws.columns() {
        monitor.check()?;
        factor.backward(draws.column_mut(k));
        axpy(draws.column_mut(k), 1.0, &mean);
    }
    Ok(draws.into())
}
