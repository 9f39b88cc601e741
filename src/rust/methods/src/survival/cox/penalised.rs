//! The penalised partial likelihood, with Breslow's rule for ties. Its unknowns are the frailties, then the coefficients.

use lagom_inference::Monitor;
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Matrix;
use lagom_model::{fail, list, Reader, Result, Value};

use super::{read_theta, Cox};
use crate::survival::{column, indices, product, totals};

const MOST_STEPS: usize = 60;

/// The partial likelihood at one point.
struct Partial {
    value: f64,
    ratios: Vec<f64>,
    risk: Vec<f64>,
    jumps: Vec<f64>,
    /// Each row's expected number of events.
    expected: Vec<f64>,
}

impl Cox<'_> {
    fn partial(&self, unknowns: &[f64]) -> Partial {
        let mut linear = self.linear(&unknowns[self.sites..]);
        linear.iter_mut().zip(&self.site).for_each(|(sum, &site)| *sum += unknowns[site]);
        let ratios: Vec<f64> = linear.iter().map(|linear| linear.exp()).collect();
        let (risk, events) = (self.risk_sums(&ratios), self.exit_sums(self.event));
        let jumps: Vec<f64> = events.iter().zip(&risk).map(|(events, risk)| events / risk).collect();
        let value = dot(self.event, &linear) - events.iter().zip(&risk).map(|(d, risk)| d * risk.ln()).sum::<f64>();
        Partial { value, expected: product(&ratios, &self.spell_sums(&jumps)), ratios, risk, jumps }
    }

    fn design_column(&self, j: usize) -> Vec<f64> {
        match j.checked_sub(self.sites) {
            Some(j) => self.x.column(j).to_vec(),
            None => self.site.iter().map(|&site| f64::from(site == j)).collect(),
        }
    }

    fn transposed(&self, values: &[f64]) -> Vec<f64> {
        [self.site_sums(values), self.x.apply_transposed(values)].concat()
    }

    /// Minus the derivative of the baseline's jumps along a column of the design.
    fn jump_slopes(&self, at: &Partial, column: &[f64]) -> Vec<f64> {
        let sums = self.risk_sums(&product(&at.ratios, column));
        (0..self.times).map(|k| at.jumps[k] * sums[k] / at.risk[k]).collect()
    }

    fn information(&self, at: &Partial, monitor: &Monitor) -> Result<Matrix> {
        let size = self.sites + self.x.columns();
        let mut matrix = Matrix::zeros(size, size);
        for j in 0..size {
            monitor.check()?;
            let own = self.design_column(j);
            let mut rows = product(&at.expected, &own);
            axpy(&mut rows, -1.0, &product(&at.ratios, &self.spell_sums(&self.jump_slopes(at, &own))));
            matrix.column_mut(j).copy_from_slice(&self.transposed(&rows));
        }
        Ok(matrix)
    }

    /// The product of a square matrix with a block-diagonal one.
    fn times_blocks(&self, matrix: &Matrix, blocks: &[Matrix]) -> Matrix {
        let mut values = Vec::with_capacity(matrix.values().len());
        for (cluster, block) in self.clusters.iter().zip(blocks) {
            let own = &matrix.values()[self.sites * cluster.sites.start..self.sites * cluster.sites.end];
            values.extend(Matrix::new(self.sites, block.rows(), own.to_vec()).times(block).into_values());
        }
        Matrix::new(self.sites, self.sites, values)
    }

    fn apply_blocks(&self, blocks: &[Matrix], x: &[f64]) -> Vec<f64> {
        self.clusters.iter().zip(blocks).flat_map(|(cluster, block)| block.apply(&x[cluster.sites.clone()])).collect()
    }

    fn with_blocks(&self, mut matrix: Matrix, blocks: &[Matrix]) -> Matrix {
        for (cluster, block) in self.clusters.iter().zip(blocks) {
            for (j, site) in cluster.sites.clone().enumerate() {
                axpy(&mut matrix.column_mut(site)[cluster.sites.clone()], 1.0, block.column(j));
            }
        }
        matrix
    }

    /// Newton's method. Returns the penalised likelihood at its mode, and the partial likelihood's information.
    fn climb(
        &self,
        unknowns: &mut Vec<f64>,
        penalties: &[Matrix],
        monitor: &Monitor,
    ) -> Result<(f64, Partial, Matrix)> {
        let penalised =
            |at: &Partial, x: &[f64]| at.value - 0.5 * dot(&x[..self.sites], &self.apply_blocks(penalties, x));
        let mut at = self.partial(unknowns);
        for iteration in 0.. {
            let (value, information) = (penalised(&at, unknowns), self.information(&at, monitor)?);
            let mut score =
                self.transposed(&self.event.iter().zip(&at.expected).map(|(d, e)| d - e).collect::<Vec<_>>());
            axpy(&mut score[..self.sites], -1.0, &self.apply_blocks(penalties, unknowns));
            let (Ok(factor), true) =
                (self.with_blocks(information.clone(), penalties).cholesky(), iteration < MOST_STEPS)
            else {
                break;
            };
            let mut step = score.clone();
            factor.solve(&mut step);
            let gain = dot(&step, &score);
            if gain < 1e-11 {
                return Ok((value, at, information));
            }
            let from = unknowns.clone();
            for halvings in 0..30 {
                unknowns.clone_from(&from);
                axpy(unknowns, 0.5f64.powi(halvings), &step);
                at = self.partial(unknowns);
                // Near the mode, rounding hides the gain.
                if at.value.is_finite() && (gain < 1e-4 || penalised(&at, unknowns) >= value) {
                    break;
                }
            }
        }
        fail!(Improper, "the partial likelihood has no maximum. Remove any covariate that is constant within risk sets, or that separates the events from the other times.")
    }

    /// The score and the expected information of the frailties' parameters, with the data's information held fixed.
    fn scoring(&self, theta: [f64; 2], pull: &[f64], weights: &Matrix) -> (Vec<f64>, Matrix) {
        let (mut score, mut products) = (Vec::new(), Vec::new());
        for (order, factor) in [2.0, 1.0].into_iter().enumerate() {
            let blocks: Vec<_> = self.clusters.iter().map(|own| own.covariance(self.power, theta, order)).collect();
            let weighted = self.times_blocks(weights, &blocks);
            let trace: f64 = (0..self.sites).map(|k| weighted[(k, k)]).sum();
            score.push(0.5 * factor * (dot(pull, &self.apply_blocks(&blocks, pull)) - trace));
            products.push((factor, weighted));
        }
        let entry = |i: usize, j: usize| {
            0.5 * products[i].0 * products[j].0 * dot(products[i].1.values(), products[j].1.transposed().values())
        };
        (score, Matrix::symmetric(2, entry))
    }

    /// The covariance of the baseline's log increments between knots, without their Poisson part, and the coefficients.
    fn joint_covariance(&self, at: &Partial, covariance: &Matrix, knot: &[usize]) -> Matrix {
        let (knots, size) = (knot.last().map_or(0, |last| last + 1), covariance.rows());
        let increments = totals(knot, knots, at.jumps.iter().copied());
        let mut slopes = Matrix::zeros(knots + self.x.columns(), size);
        for j in 0..size {
            let own = totals(knot, knots, self.jump_slopes(at, &self.design_column(j)));
            (0..knots).for_each(|k| slopes[(k, j)] = -own[k] / increments[k]);
        }
        (0..self.x.columns()).for_each(|j| slopes[(knots + j, self.sites + j)] = 1.0);
        slopes.times(covariance).times_transposed(&slopes)
    }
}

/// Maximises over the unknowns, from `start`. Given each event time's `knot`, it also returns their uncertainty.
pub(in crate::survival) fn penalised(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let (cox, theta) = (Cox::read(spec)?, read_theta(spec)?);
    let mut unknowns = column(spec, "start", cox.sites + cox.x.columns())?.to_vec();
    let (mut penalties, mut log_determinant) = (Vec::new(), 0.0);
    for cluster in &cox.clusters {
        let factor = cluster.covariance(cox.power, theta, 0).cholesky()?;
        log_determinant += factor.log_determinant();
        penalties.push(factor.inverse());
    }
    let (value, at, information) = cox.climb(&mut unknowns, &penalties, monitor)?;
    let mut weights = Matrix::symmetric(cox.sites, |i, j| information[(i, j)]);
    let factor = cox.with_blocks(weights.clone(), &penalties).cholesky()?;
    let half = factor.forward_rows(weights.clone());
    weights.add_scaled(-1.0, &half.times_transposed(&half));
    let (score, expected) = cox.scoring(theta, &cox.apply_blocks(&penalties, &unknowns), &weights);
    let knot = indices(spec, "knot", cox.times)?;
    let covariance = (!knot.is_empty()).then(|| cox.with_blocks(information, &penalties).cholesky()).transpose()?;
    let covariance = covariance.map(|factor| factor.inverse());
    Ok(list!(
        "laplace" => value - 0.5 * (log_determinant + factor.log_determinant()), "mode" => unknowns, "score" => score,
        "information" => expected,
        "variances" => covariance.as_ref().map(|own| (0..cox.sites).map(|k| own[(k, k)]).collect::<Vec<_>>()),
        "covariance" => covariance.as_ref().map(|own| cox.joint_covariance(&at, own, &knot)), "jumps" => at.jumps,
    ))
}
