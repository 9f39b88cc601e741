//! Fixed structure matrices: their null spaces, variances and determinants.

use std::collections::BTreeMap;

use lagom_linalg::{Constraints, Factor, Hints, Pattern, System};

use super::combination::band;
use crate::dual::Dual;
use crate::Result;

/// A positive semi-definite matrix with a known null space.
#[derive(Clone)]
pub(crate) struct Structure {
    pub pattern: Pattern,
    pub values: Vec<f64>,
    /// A basis of the null space, as rows.
    pub null: Constraints,
}

impl Structure {
    /// Sums the entries that share a position.
    pub fn new(entries: impl IntoIterator<Item = ((u32, u32), f64)>, null: Constraints) -> Self {
        let mut entries: Vec<_> = entries.into_iter().map(|((i, j), value)| ((i.max(j), i.min(j)), value)).collect();
        entries.sort_by_key(|&((i, j), _)| (j, i));
        let sum = |same: &[((u32, u32), f64)]| (same[0].0, same.iter().map(|entry| entry.1).sum::<f64>());
        let (entries, values) = entries.chunk_by(|a, b| a.0 == b.0).map(sum).unzip();
        Self { pattern: Pattern { size: null.rows.width(), entries }, values, null }
    }

    pub fn identity(size: usize) -> Self {
        Self::new(band(0, 0, size), Constraints::none(size))
    }

    pub fn size(&self) -> usize {
        self.pattern.size
    }

    pub fn nullity(&self) -> usize {
        self.null.target.len()
    }

    /// The entries, moved `shift` places down the diagonal.
    pub fn entries(&self, shift: usize) -> impl Iterator<Item = ((u32, u32), f64)> + '_ {
        self.pattern
            .entries
            .iter()
            .map(move |&(i, j)| (i + shift as u32, j + shift as u32))
            .zip(self.values.iter().copied())
    }

    /// The log determinant and the variances under constraints that leave no flat direction.
    pub fn on_constraints(&self, constraints: &Constraints) -> Result<(f64, Vec<f64>)> {
        inspect(&self.pattern, &self.values, constraints)
    }

    /// The geometric mean of the diagonal of the generalised inverse.
    pub fn typical_variance(&self) -> Result<f64> {
        let variances = self.on_constraints(&self.null)?.1;
        Ok((variances.iter().map(|variance| variance.ln()).sum::<f64>() / self.size() as f64).exp())
    }

    /// The log of the product of the non-zero eigenvalues within the constraint set.
    pub fn log_determinant(&self, constraints: &Constraints) -> Result<f64> {
        let inside_null = constraints.rank()? == overlap(constraints, &self.null)?;
        if inside_null && (constraints.target.is_empty() || joined(constraints, &self.null).rank()? == self.nullity()) {
            return Ok(self.on_constraints(&self.null)?.0);
        }
        pseudo_log_determinant(&self.pattern, &self.values, constraints)
    }
}

fn joined(a: &Constraints, b: &Constraints) -> Constraints {
    let mut both = Constraints::homogeneous(a.rows.clone());
    both.append(b, |node| node);
    both
}

fn inspect(pattern: &Pattern, values: &[f64], constraints: &Constraints) -> Result<(f64, Vec<f64>)> {
    let hints = Hints { blockings: constraints.disjoint_families(), ..Hints::default() };
    let system = System::analyse(pattern, values, constraints, &hints)?;
    let mut factor = Factor::new(&system);
    factor.update(values)?;
    let mut covariance = vec![0.0; values.len()];
    factor.selected_inverse(&mut covariance);
    let mut variances = vec![0.0; pattern.size];
    for (&(i, _), value) in pattern.entries.iter().zip(covariance).filter(|(&(i, j), _)| i == j) {
        variances[i as usize] = value;
    }
    Ok((factor.log_determinant(), variances))
}

/// [`Structure::log_determinant`] for an unknown null space. A tiny ridge stands in for each zero eigenvalue, and
/// the trace of the inverse counts them.
pub(super) fn pseudo_log_determinant(pattern: &Pattern, values: &[f64], constraints: &Constraints) -> Result<f64> {
    let ridge = 1e-10 * pattern.diagonal_of(values).into_iter().fold(0.0, f64::max);
    let (pattern, values) = with_diagonal(pattern.clone(), values.to_vec(), ridge);
    let (log_determinant, variances) = inspect(&pattern, &values, constraints)?;
    Ok(log_determinant - (ridge * variances.iter().sum::<f64>()).round() * ridge.ln())
}

fn with_diagonal(mut pattern: Pattern, mut values: Vec<f64>, value: f64) -> (Pattern, Vec<f64>) {
    pattern.entries.extend(Pattern::diagonal(pattern.size).entries);
    values.resize(pattern.entries.len(), value);
    (pattern, values)
}

/// How many of the flat directions `null` the constraints remove: the rank of `C N`.
pub(super) fn overlap(constraints: &Constraints, null: &Constraints) -> Result<usize> {
    let by_node = null.rows.transposed();
    let mut product = Constraints::none(null.target.len());
    for k in 0..constraints.target.len() {
        // Each sum comes with the size of its terms, to tell a true zero from rounding.
        let mut sums: BTreeMap<u32, (f64, f64)> = BTreeMap::new();
        for (node, a) in constraints.rows.row(k) {
            for (direction, b) in by_node.row(node as usize) {
                let sum = sums.entry(direction).or_default();
                *sum = (sum.0 + a * b, sum.1 + (a * b).abs());
            }
        }
        product.push(
            sums.into_iter().filter(|(_, (sum, size))| sum.abs() > 1e-9 * size).map(|(j, (sum, _))| (j, sum)),
            0.0,
        );
    }
    Ok(product.rank()?)
}

/// The determinant of a fixed sparse matrix plus a varying multiple of the identity.
pub(crate) struct Shifted {
    system: System,
    /// The last `size` values are the shift.
    values: Vec<f64>,
}

impl Shifted {
    pub fn new(pattern: Pattern, values: Vec<f64>) -> Result<Self> {
        let (pattern, values) = with_diagonal(pattern, values, 0.0);
        Ok(Self { system: System::unconstrained(&pattern)?, values })
    }

    /// Factors `M + shift I`, if that is positive definite.
    pub fn factor(&self, shift: f64) -> Option<Factor<'_>> {
        let (mut values, mut factor) = (self.values.clone(), Factor::new(&self.system));
        values[self.values.len() - self.system.size()..].fill(shift);
        factor.update(&values).ok().map(|()| factor)
    }

    /// `ln det(M + exp(log_shift) I)`, or NaN.
    pub fn log_determinant(&self, log_shift: Dual) -> Dual {
        let shift = log_shift.exp();
        let Some(mut factor) = self.factor(shift.value) else { return f64::NAN.into() };
        let mut inverse = vec![0.0; self.values.len()];
        if shift.slope != 0.0 {
            factor.selected_inverse(&mut inverse);
        }
        shift.chain(factor.log_determinant(), inverse[inverse.len() - self.system.size()..].iter().sum())
    }
}
