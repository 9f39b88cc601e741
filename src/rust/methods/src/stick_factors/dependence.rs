//! The covariance that the fields of all columns share, and its updates.

use lagom_inference::chains::{Stream, Sweep};
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};

use super::columns::Column;
use super::priors::{one_or_two, Interval, InverseWishart};
use super::space::{Kappa, Root, Space};
use crate::metropolis::Step;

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
