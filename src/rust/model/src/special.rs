//! Special functions, in forms that stay accurate in the tails and never panic.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2};

pub use statrs::function::gamma::digamma;

pub const LN_2PI: f64 = 1.837_877_066_409_345_5;

pub fn ln_gamma(x: f64) -> f64 {
    libm::lgamma(x)
}

/// `1 / (1 + exp(-x))` and its complement.
#[inline]
pub fn logistic_pair(x: f64) -> (f64, f64) {
    let small = (-x.abs()).exp();
    let large = 1.0 / (1.0 + small);
    if x >= 0.0 {
        (large, small * large)
    } else {
        (small * large, large)
    }
}

/// `ln(1 + exp(x))`.
#[inline]
pub fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

#[inline]
pub fn normal_density(z: f64) -> f64 {
    (-0.5 * (z * z + LN_2PI)).exp()
}

#[inline]
pub fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z * FRAC_1_SQRT_2)
}

pub fn ln_normal_cdf(z: f64) -> f64 {
    if z > 3.0 {
        return (-normal_cdf(-z)).ln_1p();
    }
    if z > -30.0 {
        return normal_cdf(z).ln();
    }
    let u = 1.0 / (z * z);
    -0.5 * (z * z + LN_2PI) - (-z).ln() + (-u * (1.0 - 3.0 * u * (1.0 - 5.0 * u))).ln_1p()
}

pub fn normal_quantile(p: f64) -> f64 {
    -SQRT_2 * statrs::function::erf::erfc_inv(2.0 * p)
}

/// `P(Y <= y)` for a Poisson count.
pub fn poisson_cdf(y: f64, mean: f64) -> f64 {
    statrs::function::gamma::checked_gamma_ur(y + 1.0, mean).unwrap_or(f64::from(mean < 1.0))
}

/// The gamma distribution function, with a scale of one.
pub fn gamma_cdf(x: f64, shape: f64) -> f64 {
    if shape > 1e6 {
        // Wilson and Hilferty's cube root, where the series would be slow.
        return normal_cdf(((x / shape).cbrt() - 1.0 + 1.0 / (9.0 * shape)) * 3.0 * shape.sqrt());
    }
    if x < 1e-12 {
        return (shape * x.ln() - ln_gamma(shape + 1.0)).exp();
    }
    statrs::function::gamma::checked_gamma_lr(shape, x).unwrap_or(f64::from(x > shape))
}

/// The regularised incomplete beta function.
pub fn beta_cdf(x: f64, a: f64, b: f64) -> f64 {
    statrs::function::beta::checked_beta_reg(a, b, x).unwrap_or(f64::NAN)
}

pub fn log_sum_exp(values: &[f64]) -> f64 {
    let top = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    if top.is_infinite() {
        return top;
    }
    top + values.iter().map(|value| (value - top).exp()).sum::<f64>().ln()
}

/// The root of an increasing function between `low` and `high`.
pub fn bisect(mut low: f64, mut high: f64, f: impl Fn(f64) -> f64) -> f64 {
    for _ in 0..60 {
        let middle = 0.5 * (low + high);
        *(if f(middle) < 0.0 { &mut low } else { &mut high }) = middle;
    }
    0.5 * (low + high)
}

/// A cubic spline whose end pieces are parabolas, continued along its end tangents.
#[derive(Debug, Clone)]
pub struct Spline {
    x: Vec<f64>,
    y: Vec<f64>,
    curvature: Vec<f64>,
}

impl Spline {
    /// `x` increases and has two or more elements.
    pub fn new(x: Vec<f64>, y: Vec<f64>) -> Self {
        let n = x.len();
        let (mut curvature, mut upper) = (vec![0.0; n], vec![-1.0; n]);
        for i in 1..n - 1 {
            let (left, right) = (x[i] - x[i - 1], x[i + 1] - x[i]);
            let pivot = 2.0 * (left + right) - left * upper[i - 1] + if i == n - 2 { right } else { 0.0 };
            let bend = 6.0 * ((y[i + 1] - y[i]) / right - (y[i] - y[i - 1]) / left);
            (curvature[i], upper[i]) = ((bend - left * curvature[i - 1]) / pivot, right / pivot);
        }
        for i in (0..n - 2).rev() {
            curvature[i] -= upper[i] * curvature[i + 1];
        }
        curvature[n - 1] = curvature[n - 2];
        Self { x, y, curvature }
    }

    /// The value and the derivative.
    pub fn at(&self, x: f64) -> (f64, f64) {
        let last = self.x.len() - 1;
        let inside = x.clamp(self.x[0], self.x[last]);
        let i = self.x.partition_point(|&knot| knot <= inside).clamp(1, last);
        let gap = self.x[i] - self.x[i - 1];
        let (a, b) = ((self.x[i] - inside) / gap, (inside - self.x[i - 1]) / gap);
        let (left, right) = (self.curvature[i - 1] * gap / 6.0, self.curvature[i] * gap / 6.0);
        let value = a * self.y[i - 1] + b * self.y[i] + gap * ((a * a * a - a) * left + (b * b * b - b) * right);
        let slope = (self.y[i] - self.y[i - 1]) / gap - (3.0 * a * a - 1.0) * left + (3.0 * b * b - 1.0) * right;
        (value + slope * (x - inside), slope)
    }
}
