//! The likelihood with the baseline's jumps as parameters: their logs, the coefficients, and the frailties' two.
//!
//! The frailties meet the first two kinds only in each site's cumulative hazard. A method gives the derivatives of its
//! integral by those hazards, and the chain rule here does the rest.

use lagom_inference::Monitor;
use lagom_linalg::dense::axpy;
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};

use super::Cox;
use crate::survival::{column, product};

/// The derivatives of a cluster's log integral, by its sites' cumulative hazards and then the frailties' parameters.
pub(super) struct Slopes {
    pub gradient: Vec<f64>,
    pub hessian: Matrix,
}

pub(super) struct Full<'a> {
    pub cox: Cox<'a>,
    pub jumps: Vec<f64>,
    pub ratios: Vec<f64>,
    /// Each row's cumulative hazard without its frailty.
    pub hazards: Vec<f64>,
}

impl<'a> Full<'a> {
    pub fn read(spec: &Reader<'a>) -> Result<Self> {
        let cox = Cox::read(spec)?;
        let (logs, beta) = column(spec, "parameters", cox.times + cox.x.columns())?.split_at(cox.times);
        let [jumps, ratios] = [logs, &cox.linear(beta)].map(|logs| logs.iter().map(|x| x.exp()).collect::<Vec<_>>());
        Ok(Self { hazards: product(&ratios, &cox.spell_sums(&jumps)), cox, jumps, ratios })
    }

    /// The gradient of the sum of the rows' cumulative hazards, under these weights.
    pub fn hazard_gradient(&self, weights: &[f64]) -> Vec<f64> {
        let by_jump = product(&self.jumps, &self.cox.risk_sums(&product(&self.ratios, weights)));
        [by_jump, self.cox.x.apply_transposed(&product(&self.hazards, weights))].concat()
    }

    /// From each site's and each cluster's own entries of `of`: the entries of the rows, and the sums of the last two.
    pub fn gather<'s>(&self, clusters: &'s [Slopes], of: impl Fn(&'s Slopes) -> &'s [f64]) -> (Vec<f64>, [f64; 2]) {
        let (mut sites, mut last) = (Vec::new(), [0.0; 2]);
        for own in clusters.iter().map(of) {
            sites.extend(&own[..own.len() - 2]);
            axpy(&mut last, 1.0, &own[own.len() - 2..]);
        }
        (self.cox.on_rows(&sites), last)
    }

    /// The score of all parameters. `events` carry the rows' weights, and `slopes` are the rows' part of the gradient.
    pub fn score(&self, events: &[f64], slopes: &[f64], last: [f64; 2]) -> Vec<f64> {
        let mut score = [self.cox.exit_sums(events), self.cox.x.apply_transposed(events)].concat();
        axpy(&mut score, 1.0, &self.hazard_gradient(slopes));
        score.extend(last);
        score
    }

    pub fn information(&self, clusters: &[Slopes], monitor: &Monitor) -> Result<Matrix> {
        let (cox, size) = (&self.cox, self.cox.times + self.cox.x.columns());
        let slopes = self.gather(clusters, |own| &own.gradient).0;
        let (direct, mut matrix) = (self.hazard_gradient(&slopes), Matrix::zeros(size + 2, size + 2));
        // Only the lower triangle is filled in full.
        for j in 0..size {
            monitor.check()?;
            let change: Vec<f64> = match j.checked_sub(cox.times) {
                Some(j) => product(&self.hazards, cox.x.column(j)),
                None => {
                    let at_risk = |k: usize| f64::from((cox.first[k]..cox.last[k]).contains(&j));
                    (0..slopes.len()).map(|k| at_risk(k) * self.ratios[k] * self.jumps[j]).collect()
                }
            };
            let (sites, mut passed, mut last) = (cox.site_sums(&change), Vec::new(), [0.0; 2]);
            for (cluster, own) in cox.clusters.iter().zip(clusters) {
                let moved = own.hessian.apply(&[&sites[cluster.sites.clone()], &[0.0; 2]].concat());
                passed.extend(&moved[..cluster.sites.len()]);
                axpy(&mut last, 1.0, &moved[cluster.sites.len()..]);
            }
            let mut own = self.hazard_gradient(&cox.on_rows(&passed));
            axpy(&mut own[cox.times..], 1.0, &cox.x.apply_transposed(&product(&change, &slopes)));
            own[j] += if j < cox.times { direct[j] } else { 0.0 };
            own.extend(last);
            axpy(matrix.column_mut(j), -1.0, &own);
        }
        for j in 0..2 {
            let last = self.gather(clusters, |own| own.hessian.column(own.gradient.len() - 2 + j)).1;
            axpy(&mut matrix.column_mut(size + j)[size..], -1.0, &last);
        }
        Ok(Matrix::symmetric(size + 2, |i, j| matrix[(i.max(j), i.min(j))]))
    }
}
