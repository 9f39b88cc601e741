//! The operators, functions and constants of expression priors.

use std::f64::consts::{E, PI};

pub(super) type Unary = fn(f64) -> f64;
pub(super) type Binary = fn(f64, f64) -> f64;

#[derive(Clone, Copy)]
pub(super) enum Function {
    One(Unary),
    Two(Binary),
    /// Any number of arguments, combined from the left.
    Fold(Binary),
    Mean,
}

pub(super) const FUNCTIONS: &[(&str, Function)] = &[
    ("exp", Function::One(f64::exp)),
    ("log", Function::One(f64::ln)),
    ("ln", Function::One(f64::ln)),
    ("log2", Function::One(f64::log2)),
    ("log10", Function::One(f64::log10)),
    ("sqrt", Function::One(f64::sqrt)),
    ("pow", Function::Two(f64::powf)),
    ("abs", Function::One(f64::abs)),
    ("sign", Function::One(|x| if x == 0.0 { 0.0 } else { x.signum() })),
    ("rint", Function::One(|x| (x + 0.5).floor())),
    ("gamma", Function::One(libm::tgamma)),
    ("lgamma", Function::One(libm::lgamma)),
    ("digamma", Function::One(digamma)),
    ("trigamma", Function::One(trigamma)),
    ("sin", Function::One(f64::sin)),
    ("cos", Function::One(f64::cos)),
    ("tan", Function::One(f64::tan)),
    ("asin", Function::One(f64::asin)),
    ("acos", Function::One(f64::acos)),
    ("atan", Function::One(f64::atan)),
    ("atan2", Function::Two(f64::atan2)),
    ("sinh", Function::One(f64::sinh)),
    ("cosh", Function::One(f64::cosh)),
    ("tanh", Function::One(f64::tanh)),
    ("asinh", Function::One(f64::asinh)),
    ("acosh", Function::One(f64::acosh)),
    ("atanh", Function::One(f64::atanh)),
    // Unlike `f64::min` and `f64::max`, these do not hide a NaN.
    ("min", Function::Fold(|x, y| if x < y || x.is_nan() { x } else { y })),
    ("max", Function::Fold(|x, y| if x > y || x.is_nan() { x } else { y })),
    ("sum", Function::Fold(|x, y| x + y)),
    ("avg", Function::Mean),
];

pub(super) fn constant(name: &str) -> Option<f64> {
    match name {
        "pi" | "_pi" => Some(PI),
        "_e" => Some(E),
        _ => None,
    }
}

/// The precedence and meaning of a left-associative operator. Higher binds tighter.
pub(super) fn operator(symbol: &str) -> Option<(u8, Binary)> {
    Some(match symbol {
        "||" => (1, |x, y| f64::from(x != 0.0 || y != 0.0)),
        "&&" => (2, |x, y| f64::from(x != 0.0 && y != 0.0)),
        "<" => (3, |x, y| f64::from(x < y)),
        "<=" => (3, |x, y| f64::from(x <= y)),
        ">" => (3, |x, y| f64::from(x > y)),
        ">=" => (3, |x, y| f64::from(x >= y)),
        "==" => (3, |x, y| f64::from(x == y)),
        "!=" => (3, |x, y| f64::from(x != y)),
        "+" => (4, |x, y| x + y),
        "-" => (4, |x, y| x - y),
        "*" => (5, |x, y| x * y),
        "/" => (5, |x, y| x / y),
        _ => return None,
    })
}

/// From here on the asymptotic series below are accurate to rounding.
const ASYMPTOTIC: f64 = 15.0;
/// The Bernoulli numbers B2, B4, ..., B12.
const BERNOULLI: [f64; 6] = [1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0, -1.0 / 30.0, 5.0 / 66.0, -691.0 / 2730.0];

fn digamma(mut x: f64) -> f64 {
    if x <= 0.0 {
        return if x == x.floor() { f64::NAN } else { digamma(1.0 - x) - PI / (PI * x.fract()).tan() };
    }
    let mut shift = 0.0;
    while x < ASYMPTOTIC {
        shift += x.recip();
        x += 1.0;
    }
    let series: f64 = BERNOULLI.iter().zip(1..).map(|(b, k)| b / (f64::from(2 * k) * x.powi(2 * k))).sum();
    x.ln() - 0.5 / x - series - shift
}

fn trigamma(mut x: f64) -> f64 {
    if x <= 0.0 {
        return if x == x.floor() { f64::INFINITY } else { (PI / (PI * x.fract()).sin()).powi(2) - trigamma(1.0 - x) };
    }
    let mut shift = 0.0;
    while x < ASYMPTOTIC {
        shift += x.powi(-2);
        x += 1.0;
    }
    let series: f64 = BERNOULLI.iter().zip(1..).map(|(b, k)| b / x.powi(2 * k + 1)).sum();
    x.recip() + 0.5 / (x * x) + series + shift
}
