//! The subsets of sites whose covariance has the greatest determinant, by complete enumeration.

use lagom_inference::Monitor;
use lagom_linalg::Matrix;
use lagom_model::{list, Reader, Result, Value};

struct Search<'a> {
    covariance: Matrix,
    /// A column of the Cholesky factor for each of `chosen`, so that subsets with a common start share their work.
    factor: Matrix,
    chosen: Vec<usize>,
    /// Log determinants and their subsets, in falling order.
    best: Vec<(f64, Vec<usize>)>,
    keep: usize,
    monitor: &'a Monitor,
}

impl Search<'_> {
    /// `variances` are those given the chosen sites, whose log determinant is `so_far`.
    fn extend(&mut self, variances: &[f64], so_far: f64) -> Result<()> {
        self.monitor.check()?;
        let (n, depth) = (variances.len(), self.chosen.len());
        let (first, left) = (self.chosen.last().map_or(0, |i| i + 1), self.factor.columns() - depth - 1);
        for i in (first..n - left).filter(|&i| variances[i] > 0.0) {
            let value = so_far + variances[i].ln();
            self.chosen.push(i);
            if left == 0 {
                self.offer(value);
            } else {
                let mut rest = variances.to_vec();
                for (j, variance) in rest.iter_mut().enumerate().skip(i + 1) {
                    let known: f64 = (0..depth).map(|k| self.factor[(i, k)] * self.factor[(j, k)]).sum();
                    self.factor[(j, depth)] = (self.covariance[(j, i)] - known) / variances[i].sqrt();
                    *variance -= self.factor[(j, depth)].powi(2);
                }
                self.extend(&rest, value)?;
            }
            self.chosen.pop();
        }
        Ok(())
    }

    fn offer(&mut self, value: f64) {
        let rank = self.best.partition_point(|other| other.0 >= value);
        if rank < self.keep {
            self.best.insert(rank, (value, self.chosen.clone()));
            self.best.truncate(self.keep);
        }
    }
}

/// The `keep` best subsets of `add` sites, as columns of `sites`, with their `entropy`: half the log determinant.
pub(super) fn enumerate(spec: &Reader, monitor: &Monitor) -> Result<Value> {
    let n = spec.count("size")?.unwrap_or(0);
    let (covariance, add) = (spec.matrix("covariance", n)?, spec.count("add")?.unwrap_or(1).min(n).max(1));
    let variances: Vec<f64> = (0..n).map(|i| covariance[(i, i)]).collect();
    let (factor, keep) = (Matrix::zeros(n, add), spec.count("keep")?.unwrap_or(1));
    let mut search = Search { covariance, factor, chosen: Vec::new(), best: Vec::new(), keep, monitor };
    search.extend(&variances, 0.0)?;
    let sites = search.best.iter().flat_map(|found| &found.1).map(|&i| (i + 1) as f64).collect();
    let entropy: Vec<f64> = search.best.iter().map(|found| 0.5 * found.0).collect();
    Ok(list!("sites" => Value::Matrix(add, sites), "entropy" => entropy))
}
