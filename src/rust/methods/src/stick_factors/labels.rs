//! What one cell draws for itself: its labels and its variance.

use lagom_inference::chains::Stream;
use lagom_linalg::dense::axpy;

use super::columns::{Column, Slice};
use super::observations::Regression;
use crate::random::{categorical_from_logs, gamma};

/// The inverse gamma law of a cell's variance, before its sum of squares is added.
#[derive(Clone, Copy)]
pub(super) struct Noise {
    pub shape: f64,
    pub scale: f64,
}

impl Noise {
    /// Bounded, since a vague prior without data overflows.
    pub fn draw(self, rng: &mut Stream, squares: f64) -> f64 {
        (1.0 / gamma(rng, self.shape, self.scale + 0.5 * squares)).min(1e100)
    }
}

pub(super) struct Cell<'a> {
    pub index: usize,
    pub regression: &'a Regression,
    /// Absent where the variance is one.
    pub noise: Option<Noise>,
    /// The residuals' products with each regressor, and their sum of squares.
    pub residuals: (Vec<f64>, f64),
}

impl Cell<'_> {
    /// The sum of squares after two loadings move by these steps.
    fn squares(&self, (j, a): (usize, f64), (h, b): (usize, f64)) -> f64 {
        let (gram, (products, squares)) = (&self.regression.gram, &self.residuals);
        let first = a * (a * gram[(j, j)] + 2.0 * (b * gram[(j, h)] - products[j]));
        (squares + first + b * (b * gram[(h, h)] - 2.0 * products[h])).max(0.0)
    }

    /// Draws the labels of each column together with those of the column `shift` further on, since similar factors can
    /// only trade loadings. The variance is integrated out, and must be drawn next.
    pub fn relabel(&mut self, rng: &mut Stream, columns: &mut [Column], slices: &[Slice], shift: usize) {
        let (cell, mut logs) = (self.index, Vec::new());
        for j in 0..columns.len() {
            let h = (j + shift) % columns.len();
            let held = [columns[h].labels[cell]];
            let (first, second) = (&slices[j].allowed, if h == j { &held[..] } else { &slices[h].allowed[..] });
            if first.len() * second.len() == 1 {
                continue;
            }
            let step = |j: usize, label: usize| (j, columns[j].atoms[label] - columns[j].loading(cell));
            logs.clear();
            for (&a, &b) in first.iter().flat_map(|a| second.iter().map(move |b| (a, b))) {
                let half = 0.5 * self.squares(step(j, a), step(h, b));
                logs.push(self.noise.map_or(-half, |noise| -noise.shape * (noise.scale + half).ln()));
            }
            let chosen = categorical_from_logs(rng, &mut logs);
            let (a, b) = (first[chosen / second.len()], second[chosen % second.len()]);
            let steps = [step(j, a), step(h, b)];
            self.residuals.1 = self.squares(steps[0], steps[1]);
            steps.iter().for_each(|&(j, by)| axpy(&mut self.residuals.0, -by, self.regression.gram.column(j)));
            columns[h].labels[cell] = b;
            columns[j].labels[cell] = a;
        }
    }
}
