//! Exact regression for one process, through `B = I + R K R` with `R^2 = U`, so that neither `K` nor `U` is inverted.
//!
//! Only the entries of `B^-1` where the kernel is not zero are needed. A kernel of short reach gets a sparse factor.

use std::sync::Arc;

use lagom_linalg::dense::dot;
use lagom_linalg::{Cholesky, Factor, Matrix, Pattern, System};
use lagom_model::{fail, Result};

use super::kernel::{Gap, Inputs, Kernel};
use super::regression::{Moments, Pseudo, Regression};

const MOST_PAIRS: usize = 20_000_000;

/// A pattern serves until the kernel's squared reach has grown by this factor, or shrunk by it.
const MARGIN: f64 = 1.6;

/// The pairs of inputs within `reach`, and their analysis if they are few.
struct Pairs {
    reach: Gap,
    pattern: Pattern,
    system: Option<System>,
}

impl Pairs {
    fn new(inputs: &Inputs, reach: Gap) -> Result<Self> {
        let (size, first) = (inputs.count(), |i: usize| inputs.places[(0, i)]);
        let window = reach[usize::from(inputs.timed == 0)].sqrt();
        let mut order: Vec<usize> = (0..size).collect();
        order.sort_by(|&i, &j| first(i).total_cmp(&first(j)));
        let mut entries = Vec::new();
        for (k, &i) in order.iter().enumerate() {
            for &j in order[k..].iter().take_while(|&&j| first(j) - first(i) <= window) {
                let gap = inputs.gap(i, inputs, j);
                if gap[0] <= reach[0] && gap[1] <= reach[1] {
                    entries.push((i.max(j) as u32, i.min(j) as u32));
                }
            }
            if entries.len() > MOST_PAIRS {
                fail!(Limit, "A kernel links over 20 million pairs of points. Shorten it, or use `inducing` points.");
            }
        }
        entries.sort_unstable_by_key(|&(i, j)| (j, i));
        let sparse = size > 4000 || (size > 100 && entries.len() < size * size / 8);
        let pattern = Pattern { size, entries };
        let system = sparse.then(|| System::unconstrained(&pattern)).transpose()?;
        Ok(Self { reach, pattern, system })
    }
}

/// The lower triangle of a correlation matrix.
pub struct Entries {
    pairs: Arc<Pairs>,
    values: Vec<f64>,
}

impl Entries {
    pub fn new(kernel: &Kernel, inputs: &Inputs) -> Result<Self> {
        Ok(Self::on(Arc::new(Pairs::new(inputs, kernel.reach().map(|reach| MARGIN * reach))?), kernel, inputs))
    }

    pub fn renew(&self, kernel: &Kernel, inputs: &Inputs) -> Result<Self> {
        let fits = |(&held, needed): (&f64, f64)| needed <= held && held <= MARGIN * MARGIN * needed;
        if self.pairs.reach.iter().zip(kernel.reach()).all(fits) {
            return Ok(Self::on(self.pairs.clone(), kernel, inputs));
        }
        Self::new(kernel, inputs)
    }

    fn on(pairs: Arc<Pairs>, kernel: &Kernel, inputs: &Inputs) -> Self {
        let value = |&(i, j): &(u32, u32)| kernel.at(inputs.gap(i as usize, inputs, j as usize));
        Self { values: pairs.pattern.entries.iter().map(value).collect(), pairs }
    }

    fn iter(&self) -> impl Iterator<Item = (usize, usize, f64)> + '_ {
        self.pairs.pattern.entries.iter().zip(&self.values).map(|(&(i, j), &value)| (i as usize, j as usize, value))
    }
}

enum Root<'a> {
    Dense(Cholesky),
    Sparse(Factor<'a>),
}

pub struct Exact<'a> {
    kernel: &'a Kernel,
    inputs: &'a Inputs,
    entries: &'a Entries,
    /// The diagonal of `R`.
    roots: Vec<f64>,
    factor: Root<'a>,
    /// The mean is `K` times these.
    weights: Vec<f64>,
    mean: Vec<f64>,
    value: f64,
}

impl<'a> Exact<'a> {
    pub fn new(kernel: &'a Kernel, inputs: &'a Inputs, entries: &'a Entries, pseudo: &Pseudo) -> Result<Self> {
        // An input without data gets a vanishing weight, so that its variance follows from the same formula.
        let roots: Vec<f64> = pseudo.u.values().iter().map(|u| u.max(1e-30).sqrt()).collect();
        let cell = |(i, j, k): (usize, usize, f64)| roots[i] * k * roots[j] + f64::from(i == j);
        let mut weights: Vec<f64> = pseudo.z.values().iter().zip(&roots).map(|(z, root)| z / root).collect();
        let (determinant, factor) = if let Some(system) = &entries.pairs.system {
            let mut factor = Factor::new(system);
            factor.update(&entries.iter().map(cell).collect::<Vec<_>>())?;
            factor.solve(&mut weights);
            (factor.log_determinant(), Root::Sparse(factor))
        } else {
            let mut matrix = Matrix::zeros(roots.len(), roots.len());
            entries.iter().for_each(|entry| matrix[(entry.0, entry.1)] = cell(entry));
            let factor = matrix.cholesky()?;
            factor.solve(&mut weights);
            (factor.log_determinant(), Root::Dense(factor))
        };
        weights.iter_mut().zip(&roots).for_each(|(weight, root)| *weight *= root);
        let mut mean = vec![0.0; roots.len()];
        for (i, j, k) in entries.iter() {
            mean[i] += k * weights[j];
            mean[j] += if i == j { 0.0 } else { k * weights[i] };
        }
        let value = 0.5 * (dot(pseudo.z.values(), &mean) - determinant);
        Ok(Self { kernel, inputs, entries, roots, factor, weights, mean, value })
    }

    fn selected_inverse(&mut self) -> Vec<f64> {
        match &mut self.factor {
            Root::Dense(factor) => {
                let inverse = factor.inverse();
                self.entries.iter().map(|(i, j, _)| inverse[(i, j)]).collect()
            }
            Root::Sparse(factor) => {
                let mut inverse = vec![0.0; self.entries.values.len()];
                factor.selected_inverse(&mut inverse);
                inverse
            }
        }
    }
}

fn single(mean: Vec<f64>, variance: Vec<f64>) -> Moments {
    Moments { mean: Matrix::new(1, mean.len(), mean), covariance: Matrix::new(1, variance.len(), variance) }
}

impl Regression for Exact<'_> {
    fn value(&self) -> f64 {
        self.value
    }

    fn moments(&mut self, mut slopes: Option<&mut [Vec<f64>]>) -> Moments {
        let inverse = self.selected_inverse();
        let (roots, weights) = (&self.roots, &self.weights);
        // V R = K R B^-1 gives the variances. Where the data dominate, R V R = I - B^-1 loses fewer digits.
        let (mut sums, mut diagonal) = (vec![0.0; roots.len()], vec![0.0; roots.len()]);
        for ((i, j, k), inverse) in self.entries.iter().zip(inverse) {
            sums[i] += k * roots[j] * inverse;
            if i == j {
                diagonal[i] = inverse;
                continue;
            }
            sums[j] += k * roots[i] * inverse;
            if let Some(slopes) = &mut slopes {
                let weight = weights[i] * weights[j] - roots[i] * inverse * roots[j];
                self.kernel.accumulate(self.inputs.gap(i, self.inputs, j), weight, &mut slopes[0]);
            }
        }
        let variance =
            |i: usize| if diagonal[i] < 0.9999 { (1.0 - diagonal[i]) / roots[i] } else { sums[i] } / roots[i];
        single(self.mean.clone(), (0..roots.len()).map(|i| variance(i).max(0.0)).collect())
    }

    fn extend(&self, targets: &Inputs) -> Moments {
        let mut across = self.kernel.between(self.inputs, targets);
        let mean = across.apply_transposed(&self.weights);
        across.values_mut().iter_mut().zip(self.roots.iter().cycle()).for_each(|(value, root)| *value *= root);
        let (left, right) = match &self.factor {
            Root::Dense(factor) => {
                let white = factor.forward_rows(across.transposed()).transposed();
                (white.clone(), white)
            }
            Root::Sparse(factor) => {
                let mut solved = across.clone();
                factor.solve(solved.values_mut());
                (across, solved)
            }
        };
        single(mean, (0..targets.count()).map(|j| (1.0 - dot(left.column(j), right.column(j))).max(0.0)).collect())
    }
}
