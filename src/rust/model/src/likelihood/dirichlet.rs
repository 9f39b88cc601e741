//! Compositions that are Dirichlet with shapes `exp(eta)`.
//!
//! Each composition is a run of rows: one for each part, whose response is the log of its share, and then one for each
//! pair of parts in the order (1, 2), (1, 3), ..., (2, 3), ..., whose predictor is their difference. The terms of the
//! density nearly cancel, so all of them are in the [`Coupling`], and the scalar methods are empty.

use rand_chacha::ChaCha8Rng;

use super::{Coupling, Input, Likelihood, Parameters};
use crate::jet::polygammas;
use crate::special::ln_gamma;
use crate::{fail, Result};

struct Dirichlet {
    parts: usize,
    pairs: Vec<(usize, usize)>,
    /// Of the rows that have a response, which come first.
    log_y: Vec<f64>,
}

pub(super) fn build(input: &Input) -> Result<Box<dyn Likelihood>> {
    let rows = input.y.iter().take_while(|y| !y.is_nan()).count();
    let complete = input.y[rows..].iter().all(|y| y.is_nan());
    let fits = |&parts: &usize| complete && (2..=rows).contains(&parts) && rows % (parts * (parts + 1) / 2) == 0;
    let Some(parts) = input.options.count("parts")?.filter(fits) else {
        fail!(Unsupported, "a composition has a predictor for each part. Fit it with lagom_dirichlet().")
    };
    let pairs = (0..parts).flat_map(|c| (c + 1..parts).map(move |d| (c, d))).collect();
    Ok(Box::new(Dirichlet { parts, pairs, log_y: input.y[..rows].to_vec() }))
}

/// `a^k` times the `k`th derivative of `ln Gamma(a)` for `k` from 1 to 3, in a form that holds for tiny `a`.
fn scaled_polygammas(a: f64) -> [f64; 3] {
    let [first, second, third, _] = polygammas(a + 1.0);
    [a * first - 1.0, a * a * second + 1.0, a * a * a * third - 2.0]
}

/// One composition at its current predictors.
#[derive(Default)]
struct Block {
    first_row: usize,
    shapes: Vec<f64>,
    total: f64,
    /// [`scaled_polygammas`] of each shape, and of their total.
    own: Vec<[f64; 3]>,
    joint: [f64; 3],
}

impl Block {
    fn share(&self, c: usize) -> f64 {
        self.shapes[c] / self.total
    }
}

impl Dirichlet {
    fn width(&self) -> usize {
        self.parts + self.pairs.len()
    }

    fn for_each_block(&self, eta: &[f64], mut visit: impl FnMut(&Block)) {
        let mut block = Block { shapes: vec![0.0; self.parts], own: vec![[0.0; 3]; self.parts], ..Block::default() };
        for row in (0..self.log_y.len()).step_by(self.width()) {
            for c in 0..self.parts {
                block.shapes[c] = eta[row + c].exp();
                block.own[c] = scaled_polygammas(block.shapes[c]);
            }
            (block.first_row, block.total) = (row, block.shapes.iter().sum());
            block.joint = scaled_polygammas(block.total);
            visit(&block);
        }
    }

    fn slope(&self, block: &Block, c: usize) -> f64 {
        block.shapes[c] * self.log_y[block.first_row + c] + block.share(c) * block.joint[0] - block.own[c][0]
    }

    /// The expected information: its row sums for the parts, then minus its other entries for the pairs. None is
    /// negative, because `a trigamma(a)` falls with `a`.
    fn information<'b>(&'b self, block: &'b Block) -> impl Iterator<Item = f64> + 'b {
        let sums = (0..self.parts).map(|c| block.own[c][1] - block.share(c) * block.joint[1]);
        sums.chain(self.pairs.iter().map(|&(c, d)| block.share(c) * block.share(d) * block.joint[1]))
    }
}

impl Coupling for Dirichlet {
    fn add_slopes(&self, eta: &[f64], first: &mut [f64], mut curvature: Option<&mut [f64]>) -> f64 {
        let mut sum = 0.0;
        self.for_each_block(eta, |block| {
            let row = block.first_row;
            sum += ln_gamma(block.total + 1.0) - block.total.ln();
            for (c, &a) in block.shapes.iter().enumerate() {
                sum += a * self.log_y[row + c] - ln_gamma(a + 1.0) + eta[row + c];
                first[row + c] += self.slope(block, c);
            }
            if let Some(curvature) = curvature.as_deref_mut() {
                curvature[row..].iter_mut().zip(self.information(block)).for_each(|(out, value)| *out += value);
                (0..self.parts).for_each(|c| curvature[row + c] -= self.slope(block, c));
            }
        });
        if sum.is_finite() {
            sum
        } else {
            f64::NEG_INFINITY
        }
    }

    fn positive_curvature(&self, eta: &[f64], curvature: &mut [f64]) {
        self.for_each_block(eta, |block| {
            let rows = curvature[block.first_row..].iter_mut();
            rows.zip(self.information(block)).for_each(|(out, value)| *out = value.max(0.0));
        });
    }

    fn add_pull(&self, eta: &[f64], variance: &[f64], widest: f64, pull: &mut [f64]) {
        // Each predictor's covariance with their average by shares.
        let mut with_mean = vec![0.0; self.parts];
        self.for_each_block(eta, |block| {
            let (own, of_pairs) = variance[block.first_row..][..self.width()].split_at(self.parts);
            (0..self.parts).for_each(|c| with_mean[c] = own[c] * block.share(c));
            for (&(c, d), of_difference) in self.pairs.iter().zip(of_pairs) {
                let covariance = 0.5 * (own[c] + own[d] - of_difference);
                with_mean[c] += covariance * block.share(d);
                with_mean[d] += covariance * block.share(c);
            }
            let average = |of: &[f64]| of.iter().enumerate().map(|(c, value)| block.share(c) * value).sum::<f64>();
            let common = block.joint[2] * average(&with_mean) + block.joint[1] * average(own);
            let scale = 0.5 * (widest / own.iter().copied().fold(0.0, f64::max)).min(1.0);
            for c in 0..self.parts {
                let diagonal = self.slope(block, c) - 3.0 * block.own[c][1] - block.own[c][2];
                let crossed = block.share(c) * (common + 2.0 * block.joint[1] * with_mean[c]);
                pull[block.first_row + c] += scale * (diagonal * own[c] + crossed);
            }
        });
    }
}

impl Likelihood for Dirichlet {
    fn coupling(&self) -> Option<&dyn Coupling> {
        Some(self)
    }

    fn constant(&self, row: usize, _: &Parameters) -> f64 {
        self.log_y.get(row).filter(|_| row % self.width() < self.parts).map_or(0.0, |log_y| -log_y)
    }

    fn kernel(&self, _: usize, _: &Parameters, _: f64) -> f64 {
        0.0
    }

    fn slopes(&self, _: usize, _: &Parameters, _: f64) -> [f64; 5] {
        [0.0; 5]
    }

    fn mean_slope(&self, _: usize, _: &Parameters, _: f64, _: f64) -> f64 {
        0.0
    }

    // One row has no distribution of its own.
    fn cdf(&self, _: usize, _: &Parameters, _: f64) -> f64 {
        f64::NAN
    }

    fn draw(&self, _: usize, _: &Parameters, _: f64, _: &mut ChaCha8Rng) -> f64 {
        f64::NAN
    }

    fn saturating(&self, _: usize) -> f64 {
        f64::NAN
    }

    /// Shapes near one, in the proportions of the data.
    fn start(&self, row: usize) -> f64 {
        let (place, first) = (row % self.width(), row - row % self.width());
        let part = |c: usize| (self.parts as f64 * self.log_y[first + c].exp() + 0.1).ln();
        place.checked_sub(self.parts).map_or_else(|| part(place), |k| part(self.pairs[k].0) - part(self.pairs[k].1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ETA: [f64; 3] = [0.0, 0.5, 1.0];

    fn example() -> Dirichlet {
        let log_y = [0.2, 0.3, 0.5, 1.0, 1.0, 1.0].map(f64::ln).to_vec();
        Dirichlet { parts: 3, pairs: vec![(0, 1), (0, 2), (1, 2)], log_y }
    }

    /// The log density, gradient and row curvatures, with predictor `c` moved by `step`.
    fn at(eta: [f64; 3], c: usize, step: f64) -> (f64, [f64; 6], [f64; 6]) {
        let (mut moved, mut first, mut curvature) = (eta, [0.0; 6], [0.0; 6]);
        moved[c] += step;
        (example().add_slopes(&moved, &mut first, Some(&mut curvature)), first, curvature)
    }

    fn dense([a, b, c, ab, ac, bc]: [f64; 6]) -> [[f64; 3]; 3] {
        [[a + ab + ac, -ab, -ac], [-ab, b + ab + bc, -bc], [-ac, -bc, c + ac + bc]]
    }

    fn close(found: f64, wanted: f64) {
        assert!((found - wanted).abs() < 1e-5 * wanted.abs().max(1.0), "{found} against {wanted}");
    }

    #[test]
    fn one_row_matches_known_values() {
        let ((value, first, _), mut expected) = (at(ETA, 0, 0.0), [0.0; 6]);
        close(value + (0..6).map(|row| example().constant(row, &Parameters::default())).sum::<f64>(), 1.42924);
        first.into_iter().zip([0.552002, 0.351499, 0.234183, 0.0, 0.0, 0.0]).for_each(|(a, b)| close(a, b));
        example().positive_curvature(&ETA, &mut expected);
        (0..3).for_each(|c| close(dense(expected)[c][c], [1.440181, 1.687159, 1.765143][c]));
        (0..3).for_each(|k| close(expected[3 + k], [0.337580, 0.556576, 0.917638][k]));
    }

    #[test]
    fn derivatives_match_finite_differences() {
        let (variance, h) = ([0.3, 0.2, 0.5, 0.4, 0.5, 0.9], 1e-5);
        for (eta, c) in
            [ETA, [-400.0, -3.0, 2.0], [5.0, 6.0, 5.5]].into_iter().flat_map(|e| (0..3).map(move |c| (e, c)))
        {
            let (low, centre, high, mut pull) = (at(eta, c, -h), at(eta, c, 0.0), at(eta, c, h), [0.0; 6]);
            close(centre.1[c], (high.0 - low.0) / (2.0 * h));
            (0..3).for_each(|d| close(dense(centre.2)[c][d], (low.1[d] - high.1[d]) / (2.0 * h)));
            example().add_pull(&eta, &variance, f64::INFINITY, &mut pull);
            close(pull[c], (0..6).map(|row| variance[row] * (low.2[row] - high.2[row]) / (4.0 * h)).sum());
        }
    }
}
