//! Small dense covariance matrices, in the two parameterisations of correlated effects.

use crate::dual::Dual;

pub(crate) type Square = Vec<Vec<Dual>>;

/// The pairs `i < j` below `order`, in the order of their hyperparameters.
pub(crate) fn pairs(order: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
    (0..order).flat_map(move |i| (i + 1..order).map(move |j| (i, j)))
}

/// The symmetric matrix with this diagonal and these values at its [`pairs`].
pub(crate) fn symmetric(diagonal: &[Dual], rest: impl IntoIterator<Item = Dual>) -> Square {
    let mut matrix = vec![vec![0.0.into(); diagonal.len()]; diagonal.len()];
    diagonal.iter().enumerate().for_each(|(i, &value)| matrix[i][i] = value);
    pairs(diagonal.len()).zip(rest).for_each(|((i, j), value)| (matrix[i][j], matrix[j][i]) = (value, value));
    matrix
}

pub(crate) fn sum(terms: impl IntoIterator<Item = Dual>) -> Dual {
    terms.into_iter().fold(0.0.into(), |total, term| total + term)
}

/// The lower Cholesky factor, which holds NaN unless the matrix is positive definite.
pub(crate) fn cholesky(matrix: &Square) -> Square {
    let mut factor: Square = vec![vec![0.0.into(); matrix.len()]; matrix.len()];
    for i in 0..matrix.len() {
        for j in 0..=i {
            let left = matrix[i][j] - sum((0..j).map(|m| factor[i][m] * factor[j][m]));
            factor[i][j] = if i == j { (0.5 * left.ln()).exp() } else { left / factor[j][j] };
        }
    }
    factor
}

/// The inverse of a positive definite matrix, and the log determinant of the matrix itself.
pub(crate) fn invert(matrix: &Square) -> (Square, Dual) {
    let (factor, order) = (cholesky(matrix), matrix.len());
    // Row `j` is column `j` of the inverse of the factor.
    let mut rows: Square = vec![vec![0.0.into(); order]; order];
    for (j, row) in rows.iter_mut().enumerate() {
        for i in j..order {
            row[i] = (f64::from(i == j) - sum((j..i).map(|m| factor[i][m] * row[m]))) / factor[i][i];
        }
    }
    (gram(&rows), 2.0 * sum((0..order).map(|i| factor[i][i].ln())))
}

fn gram(rows: &Square) -> Square {
    rows.iter().map(|a| rows.iter().map(|b| sum(a.iter().zip(b).map(|(&a, &b)| a * b))).collect()).collect()
}

/// The correlation with this internal value.
pub(crate) fn correlation(internal: Dual) -> Dual {
    2.0 * internal.logistic() - 1.0
}

/// `ln(1 - rho^2)` from the internal value, without cancellation.
pub(crate) fn log_complement(internal: Dual) -> Dual {
    4f64.ln() - internal.softplus() - (-internal).softplus()
}

/// What the hyperparameters of a precision matrix are: one for each component, then one for each of the [`pairs`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// Log marginal precisions, and correlations on their internal scale.
    Marginal,
    /// The log diagonal of the lower Cholesky factor, and the entries below it.
    Cholesky,
}

impl Form {
    /// The precision matrix and its log determinant. Both are NaN if no matrix has these correlations.
    pub fn precision(self, order: usize, theta: &[Dual]) -> (Square, Dual) {
        let (own, shared) = theta.split_at(order);
        if self == Self::Cholesky {
            let mut factor = symmetric(&own.iter().map(|t| t.exp()).collect::<Vec<_>>(), shared.iter().copied());
            pairs(order).for_each(|(i, j)| factor[i][j] = 0.0.into());
            return (gram(&factor), 2.0 * sum(own.iter().copied()));
        }
        let (mut matrix, log_determinant) = match *shared {
            [internal] => {
                let scale = (-log_complement(internal)).exp();
                (symmetric(&[scale; 2], [-scale * correlation(internal)]), log_complement(internal))
            }
            _ => invert(&symmetric(&vec![1.0.into(); order], shared.iter().map(|&t| correlation(t)))),
        };
        for (row, &first) in matrix.iter_mut().zip(own) {
            row.iter_mut().zip(own).for_each(|(value, &second)| *value = *value * (0.5 * (first + second)).exp());
        }
        (matrix, sum(own.iter().copied()) - log_determinant)
    }

    /// The log Jacobian from the hyperparameters to a triangle of the precision, which has this log determinant.
    pub fn log_jacobian(self, order: usize, theta: &[f64], log_determinant: f64) -> f64 {
        let (k, (own, shared)) = (order as f64, theta.split_at(order));
        match self {
            Self::Cholesky => own.iter().enumerate().map(|(i, t)| 2f64.ln() + (k + 1.0 - i as f64) * t).sum(),
            Self::Marginal => {
                let correlations: f64 = shared.iter().map(|&t| log_complement(t.into()).value - 2f64.ln()).sum();
                (k + 1.0) * (log_determinant - 0.5 * own.iter().sum::<f64>()) + correlations
            }
        }
    }
}
