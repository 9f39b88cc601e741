//! Priors over several consecutive hyperparameters: the Wishart and the multivariate normal.

use std::f64::consts::PI;
use std::sync::Arc;

use super::Prior;
use crate::covariance::{cholesky, correlation, invert, log_complement, pairs, symmetric, Form, Square};
use crate::dual::Dual;
use crate::error::fold;
use crate::special::{ln_gamma, LN_2PI};
use crate::{fail, Result};

pub(crate) type JointDensity = Arc<dyn Fn(&[f64]) -> f64 + Send + Sync>;

pub(crate) struct Joint {
    pub log_density: JointDensity,
    /// The prior of each hyperparameter that it covers, with the others integrated out.
    pub marginals: Vec<Prior>,
}

pub(crate) struct Row {
    pub name: &'static str,
    /// The length of `param`, if the name settles it.
    pub arity: Option<usize>,
    /// Whether it suits only the term that has it by default.
    pub tied: bool,
    /// Takes `param`, and the number of hyperparameters from the one that names the prior to the last.
    pub build: fn(&[f64], usize) -> Result<Joint>,
}

const fn wishart_row(name: &'static str, order: usize) -> Row {
    let arity = Some(1 + order * (order + 1) / 2);
    Row { name, arity, tied: true, build: |param, count| wishart(param, count, Form::Marginal) }
}

pub(super) const TABLE: &[Row] = &[
    wishart_row("wishart2d", 2),
    wishart_row("wishart3d", 3),
    wishart_row("wishart4d", 4),
    wishart_row("wishart5d", 5),
    Row { name: "wishartkd", arity: None, tied: true, build: |param, count| wishart(param, count, Form::Cholesky) },
    Row { name: "mvnorm", arity: None, tied: false, build: normal },
];

pub(crate) fn find(name: &str) -> Option<&'static Row> {
    TABLE.iter().find(|row| fold(row.name) == fold(name))
}

fn values(matrix: &Square) -> Vec<Vec<f64>> {
    matrix.iter().map(|row| row.iter().map(|entry| entry.value).collect()).collect()
}

fn log_normal(x: f64, mean: f64, variance: f64) -> f64 {
    -0.5 * (LN_2PI + variance.ln() + (x - mean).powi(2) / variance)
}

/// The density of the log of a gamma variable.
fn log_gamma(theta: f64, shape: f64, rate: f64) -> f64 {
    shape * (rate.ln() + theta) - ln_gamma(shape) - rate * theta.exp()
}

/// `param` is the means, then the precision matrix.
fn normal(param: &[f64], available: usize) -> Result<Joint> {
    let Some(n) = (1..=available).find(|n| n + n * n == param.len()).filter(|_| param.iter().all(|x| x.is_finite()))
    else {
        fail!(
            Argument,
            "the prior \"mvnorm\" needs `param = c(mean, precision matrix)` for at most {available} values."
        );
    };
    let (mean, matrix) = (param[..n].to_vec(), param[n..].to_vec());
    let (covariance, log_determinant) = invert(&matrix.chunks(n).map(|row| Dual::seed(row, None)).collect());
    let skewed = |(i, j): (usize, usize)| {
        (matrix[i * n + j] - matrix[j * n + i]).abs() > 1e-8 * (matrix[i * n + i] * matrix[j * n + j]).sqrt()
    };
    if !log_determinant.value.is_finite() || pairs(n).any(skewed) {
        fail!(Argument, "the precision matrix of the prior \"mvnorm\" must be symmetric and positive definite.");
    }
    let marginal = |i: usize| {
        let (mean, variance) = (mean[i], covariance[i][i].value);
        Prior::proper(move |theta| log_normal(theta, mean, variance))
    };
    let marginals = (0..n).map(marginal).collect::<Result<_>>()?;
    let log_density = move |theta: &[f64]| {
        let gap = |i: usize| theta[i] - mean[i];
        let form: f64 = matrix.iter().enumerate().map(|(at, value)| value * gap(at / n) * gap(at % n)).sum();
        0.5 * (log_determinant.value - n as f64 * LN_2PI - form)
    };
    Ok(Joint { log_density: Arc::new(log_density), marginals })
}

/// The density of a precision `W` is proportional to `det(W)^((r - k - 1) / 2) exp(-tr(W R) / 2)`. `param` is `r`, the
/// diagonal of `R` and its upper triangle by rows; `r` alone means that `R` is the identity.
fn wishart(param: &[f64], count: usize, form: Form) -> Result<Joint> {
    let order = ((2 * count) as f64).sqrt() as usize;
    if ![1, 1 + count].contains(&param.len()) || param.iter().any(|x| !x.is_finite()) {
        fail!(
            Argument,
            "a Wishart prior of order {order} needs {} finite values in `param`: the degrees of freedom, the diagonal \
             of R, and its upper triangle by rows.",
            1 + count
        );
    }
    let (r, k) = (param[0], order as f64);
    let entries: Vec<Dual> = (0..count).map(|j| param.get(j + 1).map_or(f64::from(j < order), |&x| x).into()).collect();
    let matrix = symmetric(&entries[..order], entries[order..].iter().copied());
    let (inverse, log_scale) = invert(&matrix);
    if r <= k - 1.0 || !log_scale.value.is_finite() {
        fail!(Argument, "a Wishart prior needs more than {} degrees of freedom, and a positive definite R.", order - 1);
    }
    let scale = values(&matrix);
    let marginals = match form {
        Form::Marginal => moment_marginals(r, &scale)?,
        Form::Cholesky => factor_marginals(r, &values(&cholesky(&inverse)))?,
    };
    let gammas: f64 = (0..order).map(|i| ln_gamma(0.5 * (r - i as f64))).sum();
    let constant = 0.5 * r * (log_scale.value - k * 2f64.ln()) - 0.25 * k * (k - 1.0) * PI.ln() - gammas;
    let log_density = move |theta: &[f64]| {
        let (precision, log_determinant) = form.precision(order, &Dual::seed(theta, None));
        let trace: f64 = precision.iter().flatten().zip(scale.iter().flatten()).map(|(w, r)| w.value * r).sum();
        let jacobian = form.log_jacobian(order, theta, log_determinant.value);
        constant + 0.5 * ((r - k - 1.0) * log_determinant.value - trace) + jacobian
    };
    Ok(Joint { log_density: Arc::new(log_density), marginals })
}

/// The trapezoid rule, for an integrand that has died away at `to`, and at `from` has too or is even about it.
fn integral(from: f64, to: f64, integrand: impl Fn(f64) -> f64) -> f64 {
    const STEPS: u32 = 400;
    let step = (to - from) / f64::from(STEPS);
    step * (0.5 * integrand(from) + (1..STEPS).map(|k| integrand(from + step * f64::from(k))).sum::<f64>())
}

/// Marginal precisions are gamma, and correlations are distributed as sample correlations (Fisher 1915).
fn moment_marginals(r: f64, scale: &[Vec<f64>]) -> Result<Vec<Prior>> {
    let dof = r - scale.len() as f64 + 2.0;
    let precisions = scale.iter().enumerate().map(|(i, row)| {
        let rate = 0.5 * row[i];
        Prior::proper(move |theta| log_gamma(theta, 0.5 * (dof - 1.0), rate))
    });
    let correlations = pairs(scale.len()).map(|(i, j)| {
        let centre = scale[i][j] / (scale[i][i] * scale[j][j]).sqrt();
        Prior::proper(move |theta| {
            let gap = 1.0 - centre * correlation(theta.into()).value;
            let reach = (1.0 + gap * (30.0 / dof).exp_m1()).acosh();
            let mass = integral(0.0, reach, |w| (1.0 + (w.cosh() - 1.0) / gap).powf(-dof));
            ((dof - 1.0) * mass / (2.0 * PI)).ln()
                + dof * (0.5 * (-centre * centre).ln_1p() - gap.ln())
                + 0.5 * (dof - 1.0) * log_complement(theta.into()).value
        })
    });
    precisions.chain(correlations).collect()
}

/// By Bartlett's decomposition, the factor is `root` times a triangle of independent chi and normal variables.
fn factor_marginals(r: f64, root: &[Vec<f64>]) -> Result<Vec<Prior>> {
    let diagonal = root.iter().enumerate().map(|(i, row)| {
        let (shape, rate) = (0.5 * (r - i as f64), 0.5 / (row[i] * row[i]));
        Prior::proper(move |theta| 2f64.ln() + log_gamma(2.0 * theta, shape, rate))
    });
    let below = pairs(root.len()).map(|(j, i)| {
        let (shape, slope) = (0.5 * (r - j as f64), root[i][j]);
        let variance: f64 = root[i][j + 1..].iter().map(|x| x * x).sum();
        let (centre, spread) = ((2.0 * shape).ln(), 7.0 / shape.sqrt());
        Prior::proper(move |theta| {
            let given =
                |t: f64| (log_gamma(t, shape, 0.5) + log_normal(theta, slope * (0.5 * t).exp(), variance)).exp();
            integral(centre - spread - 15.0 / shape, centre + spread, given).ln()
        })
    });
    diagonal.chain(below).collect()
}
