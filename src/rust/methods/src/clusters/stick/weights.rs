//! The likelihood of the stick-breaking mixture with its labels summed out, and its gradient.
//!
//! Every array has one vector over the rows for each class, so that each loop runs on SIMD lanes.

use std::f64::consts::{LN_2, LOG2_E};

use lagom_linalg::dense::{dot, vectorised};

use crate::clusters::rows::Rows;

pub(super) struct Weights {
    /// `h`, before it is divided by the bandwidth.
    pub predictor: Vec<Vec<f64>>,
    /// `q`.
    pub kernel: Vec<Vec<f64>>,
    /// Each class's likelihood, over `exp(peak)`.
    pub density: Vec<Vec<f64>>,
    /// Weight times density; it sums to `total`.
    pub joint: Vec<Vec<f64>>,
    /// The derivative of `ln(total)` in `h / phi`.
    pub slope: Vec<Vec<f64>>,
    peak: Vec<f64>,
    total: Vec<f64>,
    scratch: [Vec<f64>; 3],
    softmax: bool,
}

/// `exp(x)` for `x <= 0`, to eleven digits and never below `exp(-300)`. Unlike the library's, it vectorises.
#[inline(always)]
fn exp_of_negative(x: f64) -> f64 {
    // Adding this leaves the nearest whole number in the low bits.
    const ROUNDER: f64 = 6_755_399_441_055_744.0;
    let x = larger(x, -300.0);
    let shifted = x * LOG2_E + ROUNDER;
    let r = x - (shifted - ROUNDER) * LN_2;
    let square = r * r;
    let low = (1.0 + r) + square * (0.5 + r * (1.0 / 6.0));
    let middle = (1.0 / 24.0 + r * (1.0 / 120.0)) + square * (1.0 / 720.0 + r * (1.0 / 5040.0));
    let fourth = square * square;
    let series = low + fourth * (middle + fourth * (1.0 / 40_320.0 + r * (1.0 / 362_880.0)));
    series * f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52)
}

/// One instruction, where `f64::max` takes three.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if a > b {
        a
    } else {
        b
    }
}

/// Replaces logs by their exponentials over the largest in each row, whose log is left in `peak`.
#[inline(always)]
fn exponentiate(logs: &mut [Vec<f64>], peak: &mut [f64]) {
    peak.fill(f64::NEG_INFINITY);
    for class in logs.iter() {
        for (peak, &value) in peak.iter_mut().zip(class) {
            *peak = larger(*peak, value);
        }
    }
    for class in logs {
        for (value, peak) in class.iter_mut().zip(&*peak) {
            *value = exp_of_negative(*value - peak);
        }
    }
}

/// Runs a block with the widest SIMD instructions.
macro_rules! wide {
    ($body:block) => {
        vectorised(
            #[inline(always)]
            || $body,
        )
    };
}

impl Weights {
    pub fn new(classes: usize, rows: usize, softmax: bool) -> Self {
        let [predictor, kernel, density, joint, slope] = std::array::from_fn(|_| vec![vec![0.0; rows]; classes]);
        let (peak, total, scratch) = (vec![0.0; rows], vec![0.0; rows], std::array::from_fn(|_| vec![0.0; rows]));
        Self { predictor, kernel, density, joint, slope, peak, total, scratch, softmax }
    }

    pub fn set_kernels(&mut self, bandwidth: f64) {
        let (scale, [sum, ..]) = (1.0 / bandwidth, &mut self.scratch);
        wide!({
            for (kernel, predictor) in self.kernel.iter_mut().zip(&self.predictor) {
                kernel.iter_mut().zip(predictor).for_each(|(q, h)| *q = h * scale);
            }
            if !self.softmax {
                for q in self.kernel.iter_mut().flatten() {
                    let small = exp_of_negative(-q.abs());
                    *q = if *q > 0.0 { 1.0 } else { small } / (1.0 + small);
                }
                return;
            }
            exponentiate(&mut self.kernel, sum);
            sum.fill(0.0);
            for kernel in &self.kernel {
                sum.iter_mut().zip(kernel).for_each(|(sum, q)| *sum += q);
            }
            sum.iter_mut().for_each(|sum| *sum = 1.0 / *sum);
            for kernel in &mut self.kernel {
                kernel.iter_mut().zip(&*sum).for_each(|(q, share)| *q *= share);
            }
        });
    }

    /// From the log of each class's risk.
    pub fn set_densities(&mut self, rows: &Rows, levels: &[f64]) {
        wide!({
            for (density, &level) in self.density.iter_mut().zip(levels) {
                let risk = level.exp();
                for ((density, y), expected) in density.iter_mut().zip(&rows.y).zip(&rows.size) {
                    *density = y * level - expected * risk;
                }
            }
            exponentiate(&mut self.density, &mut self.peak);
        });
    }

    /// Breaks the stick. `sticks` holds `p` for every class but the last, which takes what is left.
    pub fn mix(&mut self, sticks: &[f64]) {
        let (n, [left, ..]) = (self.total.len(), &mut self.scratch);
        let (left, total) = (&mut left[..n], &mut self.total[..n]);
        wide!({
            left.fill(1.0);
            total.fill(0.0);
            for (j, joint) in self.joint.iter_mut().enumerate() {
                let (joint, q, density) = (&mut joint[..n], &self.kernel[j][..n], &self.density[j][..n]);
                let (p, whole) = sticks.get(j).map_or((0.0, 1.0), |&p| (p, 0.0));
                for i in 0..n {
                    let broken = q[i] * p + whole;
                    joint[i] = left[i] * broken * density[i];
                    left[i] *= 1.0 - broken;
                    total[i] += joint[i];
                }
            }
        });
    }

    /// Each row's log likelihood, less its constant, after [`Weights::mix`].
    pub fn log_likelihoods(&self) -> impl Iterator<Item = f64> + '_ {
        self.total.iter().zip(&self.peak).map(|(total, peak)| total.ln() + peak)
    }

    /// After [`Weights::mix`]: turns `joint` into class probabilities, fills `slope`, and returns the derivative in
    /// the log of each stick.
    pub fn differentiate(&mut self, sticks: &[f64]) -> Vec<f64> {
        let (n, [share, later, sum]) = (self.total.len(), &mut self.scratch);
        let (share, later, sum, mut out) = (&mut share[..n], &mut later[..n], &mut sum[..n], vec![0.0; sticks.len()]);
        wide!({
            share.iter_mut().zip(&self.total).for_each(|(share, total)| *share = 1.0 / total);
            later.fill(0.0);
            sum.fill(0.0);
            for j in (0..self.joint.len()).rev() {
                let (chance, q, slope) = (&mut self.joint[j][..n], &self.kernel[j][..n], &mut self.slope[j][..n]);
                let (p, own) = sticks.get(j).map_or((0.0, 0.0), |&p| (p, 1.0));
                for i in 0..n {
                    chance[i] *= share[i];
                    slope[i] = own * chance[i] - later[i] * q[i] * p / (1.0 - q[i] * p);
                    later[i] += chance[i];
                    sum[i] += slope[i];
                }
            }
            // Each row's probabilities sum to one, so `later` is a vector of ones.
            for (out, slope) in out.iter_mut().zip(&self.slope) {
                *out = dot(slope, later);
            }
            for (slope, kernel) in self.slope.iter_mut().zip(&self.kernel) {
                for ((slope, q), &sum) in slope.iter_mut().zip(kernel).zip(&*sum) {
                    *slope -= q * if self.softmax { sum } else { *slope };
                }
            }
        });
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_exponential_is_accurate() {
        for x in (0..3000).map(|k| -0.0999 * f64::from(k)) {
            assert!((exp_of_negative(x) / x.exp() - 1.0).abs() < 2e-11);
        }
    }

    #[test]
    fn gradients_match_differences() {
        for softmax in [true, false] {
            let evaluate = |moved: usize, h: f64, log_stick: f64| {
                let (mut weights, mut sticks) = (Weights::new(3, 1, softmax), [0.7, 0.4]);
                weights.predictor = vec![vec![0.3], vec![-1.0], vec![0.8]];
                weights.density = vec![vec![0.2], vec![1.0], vec![0.05]];
                weights.predictor[moved][0] += h;
                sticks[moved % 2] *= log_stick.exp();
                weights.set_kernels(1.0);
                weights.mix(&sticks);
                let (value, in_sticks) = (weights.total[0].ln(), weights.differentiate(&sticks));
                [value, weights.slope[moved][0], in_sticks[moved % 2]]
            };
            for j in 0..3 {
                let difference = |h: f64, p: f64| (evaluate(j, h, p)[0] - evaluate(j, -h, -p)[0]) / 2e-4;
                assert!((difference(1e-4, 0.0) - evaluate(j, 0.0, 0.0)[1]).abs() < 1e-6);
                assert!((difference(0.0, 1e-4) - evaluate(j, 0.0, 0.0)[2]).abs() < 1e-6);
            }
        }
    }
}
