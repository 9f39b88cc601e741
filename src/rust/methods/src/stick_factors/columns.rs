//! The columns of loadings: their atoms, labels and sticks, and the covariance that the sticks share.

use lagom_inference::chains::{Stream, Sweep};
use lagom_linalg::Matrix;
use lagom_model::special::{ln_normal_cdf, normal_cdf};
use lagom_model::{Reader, Result};

use super::priors::{one_or_two, Interval, InverseWishart};
use super::space::{Kappa, Root, Space};
use crate::metropolis::{accept, Step};
use crate::random::{normal, normal_above, uniform};

/// Only the components up to the last occupied one are held; the rest are integrated out. The closing component of a
/// finite mixture has no field. A Gaussian column has no atoms or labels, and is its one field.
#[derive(Default)]
pub(super) struct Column {
    pub atoms: Vec<f64>,
    pub labels: Vec<usize>,
    pub fields: Vec<Vec<f64>>,
}

/// The labels that each cell's slice allows, end to end.
pub(super) struct Allowed {
    labels: Vec<usize>,
    starts: Vec<usize>,
}

pub(super) struct FieldPrior<'a> {
    space: &'a Space,
    rho: Interval,
    /// Without it, kappa is `initial` times the identity.
    kappa: Option<InverseWishart>,
    initial: f64,
}

/// The current covariance of the fields.
pub(super) struct Dependence<'a> {
    pub root: Root<'a>,
    pub kappa: Kappa,
    logit: f64,
    steps: [Step; 3],
}

impl Allowed {
    pub fn of(&self, cell: usize) -> &[usize] {
        &self.labels[self.starts[cell]..self.starts[cell + 1]]
    }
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

impl Column {
    pub fn loading(&self, cell: usize) -> f64 {
        self.labels.get(cell).map_or_else(|| self.fields[0][cell], |&label| self.atoms[label])
    }

    /// Draws each cell's slice, and adds components from their prior until none that is left could pass it.
    pub fn slice(&mut self, rng: &mut Stream, dependence: &Dependence, tau: f64, most: usize) -> Allowed {
        let (mut allowed, mut weights) = (Allowed { labels: Vec::new(), starts: vec![0] }, Vec::new());
        for (cell, &own) in self.labels.iter().enumerate() {
            let (mut left, mut level) = (1.0, -1.0);
            weights.clear();
            while left > level {
                let l = weights.len();
                if l == self.atoms.len() {
                    self.atoms.push(normal(rng) / tau.sqrt());
                    self.fields.extend((l + 1 < most).then(|| dependence.root.draw(rng, &dependence.kappa)));
                }
                let (taken, rest) = self.fields.get(l).map_or((1.0, 0.0), |field| shares(field[cell]));
                weights.push(left * taken);
                left *= rest;
                if l == own {
                    level = (uniform(rng) * weights[l]).max(1e-100);
                }
            }
            allowed.labels.extend((0..weights.len()).filter(|&l| l == own || weights[l] > level));
            allowed.starts.push(allowed.labels.len());
        }
        allowed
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
            let latent = |(&label, &alpha): (&usize, &f64)| match label.checked_sub(l) {
                None => (0.0, 0.0),
                Some(0) => (1.0, alpha + normal_above(rng, -alpha)),
                Some(_) => (1.0, alpha - normal_above(rng, alpha)),
            };
            let (weights, linear): (Vec<f64>, Vec<f64>) = self.labels.iter().zip(&*field).map(latent).unzip();
            *field = dependence.root.condition(rng, &dependence.kappa, &weights, &linear)?;
        }
        Ok(())
    }

    /// Of the labels, if the sticks had these `fields`.
    fn log_probability(&self, fields: &[Vec<f64>]) -> f64 {
        let of_cell = |(cell, &label): (usize, &usize)| {
            let passed: f64 = fields[..label].iter().map(|field| normal_cdf(-field[cell])).product();
            (passed * fields.get(label).map_or(1.0, |field| normal_cdf(field[cell]))).ln()
        };
        self.labels.iter().enumerate().map(of_cell).sum()
    }
}

fn all_fields(columns: &[Column]) -> impl Iterator<Item = &Vec<f64>> {
    columns.iter().flat_map(|column| &column.fields)
}

/// Moves every field by `map`, if `decide` accepts the change in the labels' log probability.
fn carry(columns: &mut [Column], map: impl Fn(&Vec<f64>) -> Vec<f64>, decide: impl FnOnce(f64) -> bool) -> bool {
    let moved: Vec<Vec<Vec<f64>>> = columns.iter().map(|column| column.fields.iter().map(&map).collect()).collect();
    let change = |(own, fields): (&Column, &Vec<_>)| own.log_probability(fields) - own.log_probability(&own.fields);
    let accepted = decide(columns.iter().zip(&moved).map(change).sum());
    if accepted {
        columns.iter_mut().zip(moved).for_each(|(column, fields)| column.fields = fields);
    }
    accepted
}

fn scaled_matrix(matrix: &Matrix, scale: f64) -> Matrix {
    Matrix::from_fn(matrix.rows(), matrix.columns(), |i, j| scale * matrix[(i, j)])
}

impl<'a> FieldPrior<'a> {
    pub fn read(priors: &Reader, space: &'a Space) -> Result<Self> {
        let (law, free) = (InverseWishart::read(priors, "kappa")?, priors.required("kappa")?.len() == 2);
        let rho = Interval { ends: one_or_two(priors, "rho")?, shapes: [1.0; 2] };
        Ok(Self { space, rho, kappa: free.then_some(law), initial: if free { 1.0 } else { law.scale } })
    }

    pub fn start(&self, rng: &mut Stream, outcomes: usize) -> Result<Dependence<'a>> {
        let logit = self.rho.start(rng);
        let kappa = Kappa::from_precision(scaled_matrix(&Matrix::identity(outcomes), 1.0 / self.initial))?;
        Ok(Dependence { root: self.space.root(self.rho.at(logit))?, kappa, logit, steps: [Step::new(0.2, 0.44); 3] })
    }

    pub fn rho(&self, dependence: &Dependence) -> f64 {
        self.rho.at(dependence.logit)
    }

    /// Updates rho and kappa given the fields.
    pub fn update(&self, sweep: &mut Sweep, own: &mut Dependence<'a>, columns: &[Column]) -> Result<()> {
        let (outcomes, count) = (own.kappa.precision.rows(), all_fields(columns).count());
        let vectors = all_fields(columns).map(Vec::len).sum::<usize>() / outcomes;
        let mut squares = own.root.squares(all_fields(columns), outcomes);
        if self.rho.is_free() {
            let logit = own.logit + own.steps[0].propose(sweep.rng);
            // The data fix little but a product of rho and kappa, so a free kappa is integrated out.
            let target = |logit: f64, root: &Root, squares: &Matrix| {
                let energy = match self.kappa {
                    Some(law) => {
                        (law.freedom + vectors as f64) * law.updated(squares.clone()).cholesky()?.log_determinant()
                    }
                    None => own.kappa.energy(squares),
                };
                Result::Ok(
                    self.rho.log_density(logit) - 0.5 * ((count * outcomes) as f64 * root.log_determinant() + energy),
                )
            };
            if let Ok(root) = self.space.root(self.rho.at(logit)) {
                let proposed = root.squares(all_fields(columns), outcomes);
                let ratio = target(logit, &root, &proposed)? - target(own.logit, &own.root, &squares)?;
                if own.steps[0].decide(sweep, "rho", ratio) {
                    (own.logit, own.root, squares) = (logit, root, proposed);
                }
            }
        }
        if let Some(law) = self.kappa {
            own.kappa = Kappa::from_precision(law.precision(sweep.rng, squares, vectors)?)?;
        }
        Ok(())
    }

    /// Updates rho and the scale of kappa with the whitened sticks held still: the labels say much less about them
    /// than the sticks do.
    pub fn interweave(&self, sweep: &mut Sweep, own: &mut Dependence<'a>, columns: &mut [Column]) -> Result<()> {
        if let Some(law) = self.kappa {
            let (log, precision) = (own.steps[1].propose(sweep.rng), &own.kappa.precision);
            let (grow, shrink, outcomes) = (log.exp(), (-2.0 * log).exp(), precision.rows());
            let trace = own.kappa.energy(&Matrix::identity(outcomes));
            let prior = -(outcomes as f64) * law.freedom * log - 0.5 * law.scale * trace * (shrink - 1.0);
            let map = |field: &Vec<f64>| field.iter().map(|value| grow * value).collect();
            if carry(columns, map, |change| own.steps[1].decide(sweep, "kappa", prior + change)) {
                own.kappa = Kappa::from_precision(scaled_matrix(precision, shrink))?;
            }
        }
        if self.rho.is_free() {
            let logit = own.logit + own.steps[2].propose(sweep.rng);
            let Ok(root) = self.space.root(self.rho.at(logit)) else { return Ok(()) };
            let prior = self.rho.log_density(logit) - self.rho.log_density(own.logit);
            let map = |field: &Vec<f64>| root.colour(own.root.whiten(field));
            if carry(columns, map, |change| own.steps[2].decide(sweep, "rho and sticks", prior + change)) {
                (own.logit, own.root) = (logit, root);
            }
        }
        Ok(())
    }
}
