//! One sweep over the patterns, the series, the local field, the trend and the noise, for either method.

use lagom_inference::chains::Stream;
use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};

use super::block::Mode;
use super::component::Parameter;
use super::noise::Noise;
use super::regression::{Moments, Pseudo};
use super::relevance;
use super::side::Side;
use super::trend::Trend;

pub const SPACE: usize = 0;
pub const TIME: usize = 1;

/// A pattern with a smaller amplitude, in units of the noise, is no longer updated.
const NEGLIGIBLE: f64 = 1e-3;

pub struct Data {
    /// Each observation's site and time.
    cells: [Vec<u32>; 2],
    x: Matrix,
    /// How many patterns have a gamma precision.
    principal: usize,
}

#[derive(Clone)]
pub struct State {
    pub sides: [Side; 2],
    /// A short-range field in space and time, with an input for each observation.
    pub local: Option<Side>,
    pub trend: Trend,
    pub noise: Noise,
    pub residuals: Vec<f64>,
}

fn stream<'a>(mode: &'a mut Mode) -> Option<&'a mut Stream> {
    match mode {
        Mode::Draw(sweep) => Some(&mut *sweep.rng),
        _ => None,
    }
}

fn chosen_rows(matrix: &Matrix, rows: &[usize]) -> Matrix {
    Matrix::from_fn(rows.len(), matrix.columns(), |k, n| matrix[(rows[k], n)])
}

impl State {
    pub fn read(spec: &Reader) -> Result<(Self, Data)> {
        let mut sides = [Side::read(&spec.list("space")?)?, Side::read(&spec.list("time")?)?];
        let local = spec.flag("has_local")?.unwrap_or(false).then(|| Side::read(&spec.list("local")?)).transpose()?;
        let cells = [
            spec.positions("site", sides[SPACE].inputs.count())?,
            spec.positions("period", sides[TIME].inputs.count())?,
        ];
        let mut residuals = spec.required("y")?.to_vec();
        let effects = spec.scalar("effects")? as usize;
        let x = if effects > 0 { spec.matrix("x", residuals.len())? } else { Matrix::default() };
        let start = spec.matrix("start", sides[TIME].field.mean.rows())?;
        start_series(&mut sides[TIME], &start)?;
        axpy(&mut residuals, -1.0, &sides[SPACE].field.products(&sides[TIME].field, &cells[SPACE], &cells[TIME]));
        let state =
            Self { sides, local, trend: Trend::new(effects), noise: Noise::read(&spec.list("noise")?)?, residuals };
        Ok((state, Data { cells, x, principal: spec.scalar("principal")? as usize }))
    }

    /// Returns the bound, unless it draws. Until it is `settled`, the noise and the patterns' precisions are held.
    pub fn sweep(&mut self, data: &Data, mode: &mut Mode, settled: bool, monitor: &Monitor) -> Result<f64> {
        let (drawing, mut bound) = (matches!(mode, Mode::Draw(_)), 0.0);
        if data.principal > 0 {
            let [space, time] = &mut self.sides;
            if settled && !drawing {
                relevance::rotate(space, time, data.principal);
            }
            bound += relevance::update(space, data.principal, settled, stream(mode));
        }
        let floor = NEGLIGIBLE / self.noise.levels.iter().copied().fold(0.0, f64::max).sqrt();
        let off: Vec<usize> = (self.sides[SPACE].blocks.iter())
            .filter(|block| settled && !drawing && block.members.len() == 1 && data.principal == 0)
            .filter(|block| block.components[0].parameters[0].scale > 0.0 && block.amplitudes()[0] < floor)
            .map(|block| block.members[0])
            .collect();
        for side in [SPACE, TIME] {
            for b in 0..self.sides[side].blocks.len() {
                monitor.check()?;
                if !self.sides[side].blocks[b].members.iter().all(|d| off.contains(d)) {
                    self.update_block(data, side, b, mode)?;
                }
            }
        }
        let mut errors = vec![0.0; self.residuals.len()];
        if !drawing {
            errors = self.sides[SPACE].field.product_variances(
                &self.sides[TIME].field,
                &data.cells[SPACE],
                &data.cells[TIME],
            );
        }
        self.update_local(mode, &mut errors)?;
        self.trend.update(&data.x, &self.noise.precisions, &mut self.residuals, &mut errors, stream(mode))?;
        errors.iter_mut().zip(&self.residuals).for_each(|(error, residual)| *error += residual * residual);
        if settled {
            self.noise.update(&errors, stream(mode));
        }
        if !drawing {
            bound += self.noise.bound(&errors) - self.trend.divergence;
        }
        Ok(bound + self.sides.iter().chain(&self.local).map(Side::bound).sum::<f64>())
    }

    fn update_block(&mut self, data: &Data, side: usize, b: usize, mode: &mut Mode) -> Result<()> {
        let members = self.sides[side].blocks[b].members.clone();
        let [mut own, other] = [side, 1 - side].map(|k| chosen_rows(&self.sides[k].field.mean, &members));
        let pseudo = self.pseudo_data(data, side, &members, &own, &other);
        // Only the product of two amplitudes matters. Letting the series move it too avoids a slow zigzag.
        let lenders: Vec<_> = members.iter().map(|&d| self.sides[SPACE].find(d).filter(|_| side == TIME)).collect();
        for (k, (block, at)) in lenders.iter().enumerate().filter_map(|(k, lender)| Some((k, (*lender)?))) {
            let amplitude = self.sides[SPACE].blocks[block].components[at].parameters[0];
            self.sides[TIME].blocks[b].components[k].parameters[0] = amplitude.centred();
        }
        let Side { inputs, blocks, field, .. } = &mut self.sides[side];
        let moments = blocks[b].update(inputs, pseudo, mode)?;
        field.put(&members, 0, &moments);
        own.add_scaled(-1.0, &moments.mean);
        let cells = self.residuals.iter_mut().zip(data.cells[side].iter().zip(&data.cells[1 - side]));
        if members.len() == 1 {
            cells.for_each(|(residual, (&n, &m))| *residual += own.values()[n as usize] * other.values()[m as usize]);
        } else {
            cells.for_each(|(residual, (&n, &m))| *residual += dot(own.column(n as usize), other.column(m as usize)));
        }
        for (k, (block, at)) in lenders.iter().enumerate().filter_map(|(k, lender)| Some((k, (*lender)?))) {
            let gain =
                std::mem::replace(&mut self.sides[TIME].blocks[b].components[k].parameters[0], Parameter::ZERO).value;
            if gain != 0.0 {
                self.sides[SPACE].blocks[block].components[at].parameters[0].value += gain;
                self.sides[SPACE].field.rescale(members[k], gain.exp());
                self.sides[TIME].field.rescale(members[k], (-gain).exp());
            }
        }
        Ok(())
    }

    /// What the observations say about a block, given its means `own` and the means `other` that multiply them.
    fn pseudo_data(&self, data: &Data, side: usize, members: &[usize], own: &Matrix, other: &Matrix) -> Pseudo {
        let (size, field) = (members.len(), &self.sides[1 - side].field);
        let mut pseudo = Pseudo::zeros(size, own.columns());
        let square = |k: usize, m| {
            let (d, e) = (k % size, k / size);
            field.covariance[(field.row(members[d], members[e]), m)] + other[(d, m)] * other[(e, m)]
        };
        let second = Matrix::from_fn(size * size, other.columns(), square);
        let cells = data.cells[side].iter().zip(&data.cells[1 - side]).map(|(&n, &m)| (n as usize, m as usize));
        let rows = cells.zip(self.noise.precisions.iter().zip(&self.residuals));
        if !field.is_joint() {
            let (z, u, own, other) = (pseudo.z.values_mut(), pseudo.u.values_mut(), own.values(), other.values());
            for ((n, m), (tau, residual)) in rows {
                z[n] += tau * other[m] * (residual + own[n] * other[m]);
                u[n] += tau * second.values()[m];
            }
            return pseudo;
        }
        // A component that is constant on this side still covaries with the block on the other.
        let covarying = |k: usize, m| {
            self.sides[side].constant.iter().map(|&e| field.covariance[(field.row(members[k], e), m)]).sum()
        };
        let crossed = Matrix::from_fn(size, other.columns(), covarying);
        for ((n, m), (tau, residual)) in rows {
            axpy(pseudo.z.column_mut(n), tau * (residual + dot(own.column(n), other.column(m))), other.column(m));
            axpy(pseudo.z.column_mut(n), -tau, crossed.column(m));
            axpy(pseudo.u.column_mut(n), *tau, second.column(m));
        }
        pseudo
    }

    fn update_local(&mut self, mode: &mut Mode, errors: &mut [f64]) -> Result<()> {
        let Some(Side { inputs, blocks, field, .. }) = &mut self.local else { return Ok(()) };
        axpy(&mut self.residuals, 1.0, field.mean.values());
        let u = Matrix::new(1, errors.len(), self.noise.precisions.clone());
        let z = Matrix::from_fn(1, errors.len(), |_, k| u[(0, k)] * self.residuals[k]);
        field.put(&[0], 0, &blocks[0].update(inputs, Pseudo { z, u }, mode)?);
        axpy(&mut self.residuals, -1.0, field.mean.values());
        axpy(errors, 1.0, field.covariance.values());
        Ok(())
    }
}

/// Smooths each row of `start` with its kernel, and scales it to a mean square of one.
fn start_series(time: &mut Side, start: &Matrix) -> Result<()> {
    for block in &time.blocks {
        let (size, count) = (block.members.len(), start.columns());
        let u = Matrix::new(size * size, count, Matrix::identity(size).values().repeat(count));
        let pseudo = Pseudo { z: chosen_rows(start, &block.members), u };
        let mean = block.regression(&time.inputs, &pseudo)?.moments(None).mean;
        let square = |d: usize| (0..count).map(|n| mean[(d, n)].powi(2)).sum::<f64>() / count as f64;
        let factors: Vec<f64> = (0..size).map(|d| square(d).max(1e-200).sqrt().recip()).collect();
        time.field.put(&block.members, 0, &Moments::certain(mean).scaled(&factors));
    }
    Ok(())
}
