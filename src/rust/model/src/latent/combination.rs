//! Precisions that are sums of fixed matrices, with coefficients that depend on the hyperparameters.

use lagom_linalg::{Factor, Pattern, System};

use super::{Latent, Part};
use crate::dual::Dual;
use crate::Result;

type Coefficients = Box<dyn Fn(&[Dual]) -> Vec<Dual> + Send + Sync>;
type LogDeterminant = Box<dyn Fn(&[Dual], f64) -> Dual + Send + Sync>;

pub(super) struct Combination {
    pattern: Pattern,
    /// Each matrix owns the next stretch of the pattern's entries.
    matrices: Vec<Vec<f64>>,
    coefficients: Coefficients,
    log_determinant: LogDeterminant,
}

impl Combination {
    /// Starts a sum with no matrices. [`Latent::log_determinant`] says what the last argument returns.
    pub fn new(
        size: usize,
        coefficients: impl Fn(&[Dual]) -> Vec<Dual> + Send + Sync + 'static,
        log_determinant: impl Fn(&[Dual], f64) -> Dual + Send + Sync + 'static,
    ) -> Self {
        Self {
            pattern: Pattern { size, entries: Vec::new() },
            matrices: Vec::new(),
            coefficients: Box::new(coefficients),
            log_determinant: Box::new(log_determinant),
        }
    }

    /// `exp(theta)` times one matrix.
    pub fn multiple(pattern: Pattern, values: Vec<f64>) -> Self {
        let empty = Self::new(pattern.size, |theta| vec![theta[0].exp()], |theta, rank| rank * theta[0]);
        Self { pattern, matrices: vec![values], ..empty }
    }

    /// Adds the matrix for the next coefficient, from entries of either triangle.
    pub fn with(mut self, entries: impl IntoIterator<Item = ((u32, u32), f64)>) -> Self {
        let (positions, values): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
        self.pattern.entries.extend(positions);
        self.matrices.push(values);
        self
    }
}

/// Ones at `(row + k, column + k)` for `k` below `length`.
pub(super) fn band(row: usize, column: usize, length: usize) -> impl Iterator<Item = ((u32, u32), f64)> {
    (0..length).map(move |k| (((row + k) as u32, (column + k) as u32), 1.0))
}

impl Latent for Combination {
    fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    fn precision(&self, theta: &[Dual], part: Part, mut out: &mut [f64]) {
        for (matrix, coefficient) in self.matrices.iter().zip((self.coefficients)(theta)) {
            let scale = if part == Part::Value { coefficient.value } else { coefficient.slope };
            let (own, rest) = out.split_at_mut(matrix.len());
            own.iter_mut().zip(matrix).for_each(|(out, value)| *out = scale * value);
            out = rest;
        }
    }

    fn log_determinant(&self, theta: &[Dual], rank: f64) -> Dual {
        (self.log_determinant)(theta, rank)
    }
}

/// The determinant of a positive definite [`Combination`] that has no closed form, from a sparse factor.
pub(super) struct Determinant {
    matrix: Combination,
    system: System,
}

impl Determinant {
    pub fn new(matrix: Combination) -> Result<Self> {
        Ok(Self { system: System::unconstrained(&matrix.pattern)?, matrix })
    }

    /// Its log, or NaN.
    pub fn ln(&self, theta: &[Dual]) -> Dual {
        let (mut values, mut factor) = (vec![0.0; self.matrix.pattern.entries.len()], Factor::new(&self.system));
        self.matrix.precision(theta, Part::Value, &mut values);
        if factor.update(&values).is_err() {
            return f64::NAN.into();
        }
        let mut slopes = vec![0.0; values.len()];
        self.matrix.precision(theta, Part::Slope, &mut slopes);
        if slopes.iter().all(|&slope| slope == 0.0) {
            return factor.log_determinant().into();
        }
        factor.selected_inverse(&mut values);
        Dual { value: factor.log_determinant(), slope: self.matrix.pattern.trace_product(&slopes, &values) }
    }
}
