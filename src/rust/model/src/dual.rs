//! Numbers that carry one derivative, so that a formula in the hyperparameters is written once and differentiated exactly.

use std::ops::{Add, Div, Mul, Neg, Sub};

use crate::special;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Dual {
    pub value: f64,
    pub slope: f64,
}

impl Dual {
    /// `values`, to be differentiated along the one at `along`.
    pub fn seed(values: &[f64], along: Option<usize>) -> Vec<Self> {
        values.iter().enumerate().map(|(j, &value)| Self { value, slope: f64::from(along == Some(j)) }).collect()
    }

    /// Applies a function with this value and derivative.
    pub fn chain(self, value: f64, derivative: f64) -> Self {
        Self { value, slope: derivative * self.slope }
    }

    pub fn exp(self) -> Self {
        let value = self.value.exp();
        self.chain(value, value)
    }

    pub fn ln(self) -> Self {
        self.chain(self.value.ln(), 1.0 / self.value)
    }

    pub fn ln_1p(self) -> Self {
        self.chain(self.value.ln_1p(), 1.0 / (1.0 + self.value))
    }

    /// `1 / (1 + exp(-x))`.
    pub fn logistic(self) -> Self {
        let (p, q) = special::logistic_pair(self.value);
        self.chain(p, p * q)
    }

    /// `ln(1 + exp(x))`.
    pub fn softplus(self) -> Self {
        self.chain(special::softplus(self.value), special::logistic_pair(self.value).0)
    }

    pub fn ln_gamma(self) -> Self {
        self.chain(special::ln_gamma(self.value), special::digamma(self.value))
    }
}

impl From<f64> for Dual {
    fn from(value: f64) -> Self {
        Self { value, slope: 0.0 }
    }
}

impl Neg for Dual {
    type Output = Self;
    fn neg(self) -> Self {
        Self { value: -self.value, slope: -self.slope }
    }
}

macro_rules! operator {
    ($name:ident, $method:ident, |$a:ident, $b:ident| $value:expr, $slope:expr) => {
        impl<T: Into<Dual>> $name<T> for Dual {
            type Output = Dual;
            #[inline]
            fn $method(self, other: T) -> Dual {
                let ($a, $b): (Dual, Dual) = (self, other.into());
                Dual { value: $value, slope: $slope }
            }
        }

        impl $name<Dual> for f64 {
            type Output = Dual;
            #[inline]
            fn $method(self, other: Dual) -> Dual {
                Dual::from(self).$method(other)
            }
        }
    };
}

operator!(Add, add, |a, b| a.value + b.value, a.slope + b.slope);
operator!(Sub, sub, |a, b| a.value - b.value, a.slope - b.slope);
operator!(Mul, mul, |a, b| a.value * b.value, a.slope * b.value + a.value * b.slope);
operator!(Div, div, |a, b| a.value / b.value, (a.slope - a.value / b.value * b.slope) / b.value);
