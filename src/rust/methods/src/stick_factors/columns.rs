//! A column of loadings: its atoms, labels and sticks.

use lagom_inference::chains::{Stream, Sweep};
use lagom_model::special::{ln_normal_cdf, normal_cdf};
use lagom_model::Result;

use super::dependence::Dependence;
use crate::metropolis::accept;
use crate::random::{normal, normal_above, uniform};

/// Only the components up to the last occupied one are held; the rest are integrated out. The closing component of a
/// finite mixture has no field. A Gaussian column has no atoms or labels, and is its one field.
#[derive(Default)]
pub(super) struct Column {
    pub atoms: Vec<f64>,
    pub labels: Vec<usize>,
    pub fields: Vec<Vec<f64>>,
}

/// One cell's view of a column.
#[derive(Clone, Default)]
pub(super) struct Slice {
    pub allowed: Vec<usize>,
    weights: Vec<f64>,
    /// The mean and variance of each stick here, given its values elsewhere.
    moments: Vec<(f64, f64)>,
}

/// The shares of a stick that are taken and left, each accurate when small.
fn shares(alpha: f64) -> (f64, f64) {
    let small = normal_cdf(-alpha.abs());
    if alpha < 0.0 {
        (small, 1.0 - small)
    } else {
        (1.0 - small, small)
    }
}

/// A standard normal whose sum with `mean` is positive at the label's own stick, and negative at those before it.
fn excess(rng: &mut Stream, label: usize, stick: usize, mean: f64) -> Option<f64> {
    label.checked_sub(stick).map(|ahead| if ahead == 0 { normal_above(rng, -mean) } else { -normal_above(rng, mean) })
}

impl Column {
    pub fn loading(&self, cell: usize) -> f64 {
        self.labels.get(cell).map_or_else(|| self.fields[0][cell], |&label| self.atoms[label])
    }

    /// Lists the labels that a new slice allows one cell, adding components from their prior until none that is left
    /// could pass it. The cell's own values of the sticks, which would all but fix its label, are integrated out, so
    /// [`Column::follow`] must come next.
    pub fn slice(&mut self, rng: &mut Stream, cell: usize, prior: (&Dependence, f64, usize), out: &mut Slice) {
        let ((dependence, tau, most), own) = (prior, self.labels[cell]);
        let (mut left, mut level) = (1.0, -1.0);
        out.weights.clear();
        out.moments.clear();
        while left > level {
            let l = out.weights.len();
            if l == self.atoms.len() {
                self.atoms.push(normal(rng) / tau.sqrt());
                self.fields.extend((l + 1 < most).then(|| dependence.root.draw(rng, &dependence.kappa)));
            }
            let moments = self.fields.get(l).map(|field| dependence.root.given_rest(&dependence.kappa, field, cell));
            let (taken, rest) = moments.map_or((1.0, 0.0), |(mean, variance)| shares(mean / (1.0 + variance).sqrt()));
            out.moments.extend(moments);
            out.weights.push(left * taken);
            left *= rest;
            if l == own {
                level = (uniform(rng) * out.weights[l]).max(1e-100);
            }
        }
        out.allowed.clear();
        out.allowed.extend((0..out.weights.len()).filter(|&l| l == own || out.weights[l] > level));
    }

    /// Draws one cell's values of the sticks that its slice reached, given its label.
    pub fn follow(&mut self, rng: &mut Stream, cell: usize, slice: &Slice) {
        for (l, (field, &(mean, variance))) in self.fields.iter_mut().zip(&slice.moments).enumerate() {
            let (spread, share) = ((1.0 + variance).sqrt(), variance / (1.0 + variance));
            field[cell] = match excess(rng, self.labels[cell], l, mean / spread) {
                Some(z) => mean + share * spread * z + share.sqrt() * normal(rng),
                None => mean + variance.sqrt() * normal(rng),
            };
        }
    }

    pub fn trim(&mut self) {
        let held = self.labels.iter().max().map_or(0, |last| last + 1);
        self.atoms.truncate(held);
        self.fields.truncate(held);
    }

    /// Offers to exchange each two neighbouring components, since single labels rarely change the sticks' order.
    pub fn reorder(&mut self, sweep: &mut Sweep) {
        for l in 1..self.fields.len() {
            if l + 1 == self.atoms.len() && !self.labels.contains(&(l - 1)) {
                continue; // That would change the number held, and the move could not be undone.
            }
            let change = |(cell, &label): (usize, &usize)| match l.checked_sub(label) {
                Some(1) => ln_normal_cdf(-self.fields[l][cell]),
                Some(0) => -ln_normal_cdf(-self.fields[l - 1][cell]),
                _ => 0.0,
            };
            let accepted = accept(sweep.rng, self.labels.iter().enumerate().map(change).sum());
            if sweep.moves.count("order", accepted) {
                self.atoms.swap(l - 1, l);
                self.fields.swap(l - 1, l);
                self.labels.iter_mut().filter(|at| (l - 1..=l).contains(at)).for_each(|at| *at = 2 * l - 1 - *at);
            }
        }
    }

    /// Draws the fields given the labels, through Albert and Chib's truncated normals.
    pub fn update_sticks(&mut self, rng: &mut Stream, dependence: &mut Dependence) -> Result<()> {
        for (l, field) in self.fields.iter_mut().enumerate() {
            let latent = |(&label, &alpha): (&usize, &f64)| {
                excess(rng, label, l, alpha).map_or((0.0, 0.0), |z| (1.0, alpha + z))
            };
            let (weights, linear): (Vec<f64>, Vec<f64>) = self.labels.iter().zip(&*field).map(latent).unzip();
            *field = dependence.root.condition(rng, &dependence.kappa, &weights, &linear)?;
        }
        Ok(())
    }

    /// Of the labels, if the sticks had these `fields`.
    pub fn log_probability(&self, fields: &[Vec<f64>]) -> f64 {
        let of_cell = |(cell, &label): (usize, &usize)| {
            let passed: f64 = fields[..label].iter().map(|field| normal_cdf(-field[cell])).product();
            (passed * fields.get(label).map_or(1.0, |field| normal_cdf(field[cell]))).ln()
        };
        self.labels.iter().enumerate().map(of_cell).sum()
    }
}
