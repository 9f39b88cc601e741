//! Truncated Taylor series, so that a log density is written once and differentiated exactly.

use std::ops::{Add, Div, Mul, Neg, Sub};

use crate::dual::Dual;
use crate::special::{self, logistic_pair, LN_2PI};

/// A plain number, or one that carries derivatives. A plain operand goes on the right: `-x + 1.0`, not `1.0 - x`.
pub trait Real:
    Copy
    + From<f64>
    + Neg<Output = Self>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Div<f64, Output = Self>
{
    /// The highest derivative that [`Real::compose`] reads.
    const ORDER: usize;

    fn value(self) -> f64;

    /// Applies the function that has this value and these four derivatives at `self`.
    fn compose(self, f: [f64; 5]) -> Self;

    #[inline(always)]
    fn recip(self) -> Self {
        let r = 1.0 / self.value();
        let square = r * r;
        self.compose([r, -square, 2.0 * square * r, -6.0 * square * square, 24.0 * square * square * r])
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        let (s, r) = (self.value().sqrt(), 1.0 / self.value());
        self.compose([s, 0.5 * s * r, -0.25 * s * r * r, 0.375 * s * r * r * r, -0.9375 * s * r * r * r * r])
    }

    #[inline(always)]
    fn exp(self) -> Self {
        self.compose([self.value().exp(); 5])
    }

    #[inline(always)]
    fn exp_m1(self) -> Self {
        let e = self.value().exp();
        self.compose([self.value().exp_m1(), e, e, e, e])
    }

    #[inline(always)]
    fn ln(self) -> Self {
        self.compose(logarithm(self.value().ln(), 1.0 / self.value()))
    }

    #[inline(always)]
    fn ln_1p(self) -> Self {
        self.compose(logarithm(self.value().ln_1p(), 1.0 / (1.0 + self.value())))
    }

    /// `ln(1 - exp(x))` for negative `x`.
    #[inline(always)]
    fn ln_1m_exp(self) -> Self {
        let x = self.value();
        let value = if x > -std::f64::consts::LN_2 { (-x.exp_m1()).ln() } else { (-x.exp()).ln_1p() };
        if Self::ORDER == 0 {
            return value.into();
        }
        let odds = 1.0 / (-x).exp_m1();
        let second = -odds * (1.0 + odds);
        self.compose([value, -odds, second, second * (1.0 + 2.0 * odds), second * (1.0 - 6.0 * second)])
    }

    /// `1 / (1 + exp(-x))`.
    #[inline(always)]
    fn logistic(self) -> Self {
        let (p, q) = logistic_pair(self.value());
        let v = p * q;
        self.compose([p, v, v * (q - p), v * (1.0 - 6.0 * v), v * (q - p) * (1.0 - 12.0 * v)])
    }

    /// `ln(1 + exp(x))`.
    #[inline(always)]
    fn softplus(self) -> Self {
        let (p, q) = logistic_pair(self.value());
        let v = p * q;
        self.compose([special::softplus(self.value()), p, v, v * (q - p), v * (1.0 - 6.0 * v)])
    }

    /// `ln(exp(self) + exp(other))`.
    #[inline(always)]
    fn ln_add_exp(self, other: Self) -> Self {
        let (high, low) = if self.value() >= other.value() { (self, other) } else { (other, self) };
        // The smaller term has underflowed, and its derivatives may have overflowed.
        if low.value() < high.value() - 700.0 {
            return high;
        }
        high + (low - high).softplus()
    }

    /// For a positive argument.
    #[inline(always)]
    fn ln_gamma(self) -> Self {
        let [a, b, c, d] = if Self::ORDER == 0 { [0.0; 4] } else { polygammas(self.value()) };
        self.compose([special::ln_gamma(self.value()), a, b, c, d])
    }

    /// The log of the standard normal distribution function.
    #[inline(always)]
    fn ln_normal_cdf(self) -> Self {
        let z = self.value();
        let log_cdf = special::ln_normal_cdf(z);
        let first = (-0.5 * (z * z + LN_2PI) - log_cdf).exp();
        let second = -first * (z + first);
        let third = -second * (z + first) - first * (1.0 + second);
        self.compose([log_cdf, first, second, third, -third * (z + 2.0 * first) - 2.0 * second * (1.0 + second)])
    }
}

/// A logarithm with its derivatives, given the reciprocal of its argument.
#[inline(always)]
fn logarithm(value: f64, r: f64) -> [f64; 5] {
    [value, r, -r * r, 2.0 * r * r * r, -6.0 * r * r * r * r]
}

/// The first four derivatives of `ln Gamma` at a positive `x`, by recurrence up to where the asymptotic series holds.
pub(crate) fn polygammas(mut x: f64) -> [f64; 4] {
    if x.is_nan() || x <= 0.0 {
        return [f64::NAN; 4];
    }
    let [mut a, mut b, mut c, mut d] = [0.0; 4];
    while x < 12.0 {
        let r = 1.0 / x;
        (a, b, c, d, x) = (a - r, b + r * r, c - 2.0 * r * r * r, d + 6.0 * r * r * r * r, x + 1.0);
    }
    let r = 1.0 / x;
    let s = r * r;
    let series = |terms: [f64; 5]| terms.iter().rev().fold(0.0, |sum, term| (sum + term) * s);
    [
        a + x.ln() - 0.5 * r - series([1.0 / 12.0, -1.0 / 120.0, 1.0 / 252.0, -1.0 / 240.0, 1.0 / 132.0]),
        b + r * (1.0 + 0.5 * r + series([1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0, -1.0 / 30.0, 5.0 / 66.0])),
        c - s * (1.0 + r + series([0.5, -1.0 / 6.0, 1.0 / 6.0, -0.3, 5.0 / 6.0])),
        d + s * r * (2.0 + 3.0 * r + series([2.0, -1.0, 4.0 / 3.0, -3.0, 10.0])),
    ]
}

impl Real for f64 {
    const ORDER: usize = 0;

    #[inline(always)]
    fn value(self) -> f64 {
        self
    }

    #[inline(always)]
    fn compose(self, f: [f64; 5]) -> Self {
        f[0]
    }
}

impl Real for Dual {
    const ORDER: usize = 1;

    #[inline(always)]
    fn value(self) -> f64 {
        self.value
    }

    #[inline(always)]
    fn compose(self, f: [f64; 5]) -> Self {
        self.chain(f[0], f[1])
    }
}

/// The first `N` Taylor coefficients of a function of one variable. `N + T::ORDER` is at most five.
#[derive(Debug, Clone, Copy)]
pub struct Jet<T, const N: usize>([T; N]);

const FACTORIALS: [f64; 5] = [1.0, 1.0, 2.0, 6.0, 24.0];

impl<T: Real, const N: usize> Jet<T, N> {
    #[inline(always)]
    pub fn constant(value: T) -> Self {
        Self(std::array::from_fn(|k| if k == 0 { value } else { 0.0.into() }))
    }

    /// The variable itself, at `value`.
    #[inline(always)]
    pub fn variable(value: f64) -> Self {
        Self(std::array::from_fn(|k| [value, 1.0, 0.0, 0.0, 0.0][k].into()))
    }

    #[inline(always)]
    pub fn from_derivatives(derivatives: [T; N]) -> Self {
        Self(std::array::from_fn(|k| derivatives[k] * FACTORIALS[k].recip()))
    }

    /// The value and the derivatives.
    #[inline(always)]
    pub fn derivatives(self) -> [T; N] {
        std::array::from_fn(|k| self.0[k] * FACTORIALS[k])
    }
}

impl<T: Real, const N: usize> Real for Jet<T, N> {
    const ORDER: usize = N - 1 + T::ORDER;

    #[inline(always)]
    fn value(self) -> f64 {
        self.0[0].value()
    }

    #[inline(always)]
    fn compose(self, f: [f64; 5]) -> Self {
        const { assert!(Self::ORDER <= 4) };
        let x = |k: usize| if k < N { self.0[k] } else { T::from(0.0) };
        let g = |k: usize| x(0).compose(std::array::from_fn(|i| if k + i < 5 { f[k + i] } else { 0.0 }));
        let (g1, g2, g3, g4) = (g(1), g(2) * 0.5, g(3) * (1.0 / 6.0), g(4) * (1.0 / 24.0));
        let (a, b, c, d) = (x(1), x(2), x(3), x(4));
        let all = [
            g(0),
            g1 * a,
            g1 * b + g2 * a * a,
            g1 * c + (g2 * b * 2.0 + g3 * a * a) * a,
            g1 * d + g2 * b * b + (g2 * c * 2.0 + (g3 * b * 3.0 + g4 * a * a) * a) * a,
        ];
        Self(std::array::from_fn(|k| all[k]))
    }
}

impl<T: Real, const N: usize> From<f64> for Jet<T, N> {
    #[inline(always)]
    fn from(value: f64) -> Self {
        Self::constant(value.into())
    }
}

impl<T: Real, const N: usize> Neg for Jet<T, N> {
    type Output = Self;
    #[inline(always)]
    fn neg(self) -> Self {
        Self(std::array::from_fn(|k| -self.0[k]))
    }
}

macro_rules! operator {
    ($name:ident<$other:ty>, $method:ident, |$a:ident, $b:ident, $k:ident| $coefficient:expr) => {
        impl<T: Real, const N: usize> $name<$other> for Jet<T, N> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, $b: $other) -> Self {
                let $a = self.0;
                Self(std::array::from_fn(|$k| $coefficient))
            }
        }
    };
}

operator!(Add<Self>, add, |a, b, k| a[k] + b.0[k]);
operator!(Sub<Self>, sub, |a, b, k| a[k] - b.0[k]);
operator!(Add<f64>, add, |a, b, k| if k == 0 { a[0] + b } else { a[k] });
operator!(Sub<f64>, sub, |a, b, k| if k == 0 { a[0] - b } else { a[k] });
operator!(Mul<f64>, mul, |a, b, k| a[k] * b);
operator!(Div<f64>, div, |a, b, k| a[k] / b);

impl<T: Real, const N: usize> Mul for Jet<T, N> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let mut product = self.0;
        for (k, sum) in product.iter_mut().enumerate() {
            *sum = *sum * other.0[0];
            for i in 0..k {
                *sum = *sum + self.0[i] * other.0[k - i];
            }
        }
        Self(product)
    }
}

impl<T: Real, const N: usize> Div for Jet<T, N> {
    type Output = Self;
    #[inline(always)]
    fn div(self, other: Self) -> Self {
        let (mut quotient, scale) = (self.0, other.0[0].recip());
        for k in 0..N {
            for i in 0..k {
                quotient[k] = quotient[k] - quotient[i] * other.0[k - i];
            }
            quotient[k] = quotient[k] * scale;
        }
        Self(quotient)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn everything<T: Real>(x: T, a: T) -> T {
        let u = (x * a).exp() / (x * x + a).sqrt();
        let logs = u.ln() + u.ln_1p() * (-u).ln_1m_exp() + u.softplus().ln_add_exp(x) + (u * 9.0).ln_gamma();
        logs + (u - 2.0).ln_normal_cdf() * u.logistic() + u.recip().exp_m1() / 3.0
    }

    #[test]
    fn derivatives_match_finite_differences() {
        let at = |x: f64, a: f64| everything(Jet::<f64, 5>::variable(x), a.into()).derivatives();
        let close = |exact: f64, above: f64, below: f64| {
            assert!((exact - (above - below) / 2e-5).abs() < 1e-6 * (1.0 + exact.abs()), "{exact}");
        };
        for x in [-0.8, 0.1, 1.7] {
            assert!((at(x, 0.7)[0] - everything(x, 0.7)).abs() < 1e-12);
            (0..4).for_each(|k| close(at(x, 0.7)[k + 1], at(x + 1e-5, 0.7)[k], at(x - 1e-5, 0.7)[k]));
            let mixed = everything(Jet::<Dual, 3>::variable(x), Jet::constant(Dual { value: 0.7, slope: 1.0 }));
            (0..3).for_each(|k| close(mixed.derivatives()[k].slope, at(x, 0.7 + 1e-5)[k], at(x, 0.7 - 1e-5)[k]));
        }
    }
}
