//! The distribution of the new nodes given the fit's, at fixed hyperparameters.

use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Factor;
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::Extension;

pub(crate) struct Given<'a> {
    pub(super) extension: &'a Extension,
    pub(super) values: Vec<f64>,
    pub(super) between: Vec<f64>,
    pub(super) factor: Option<Factor<'a>>,
}

impl Given<'_> {
    /// A new node's row of `Q_no`.
    fn row(&self, new: usize) -> (&[u32], &[f64]) {
        let span = self.extension.starts[new]..self.extension.starts[new + 1];
        (&self.extension.neighbours[span.clone()], &self.between[span])
    }

    /// The part of the conditional mean that is linear in the fit's nodes `x`.
    pub fn slope(&self, x: &[f64]) -> Vec<f64> {
        let of = |new: usize| {
            let (nodes, values) = self.row(new);
            match nodes {
                // The row of a dense term runs through consecutive nodes.
                [first, ..] if self.extension.runs[new] => -dot(values, &x[*first as usize..]),
                _ => -nodes.iter().zip(values).map(|(&old, value)| value * x[old as usize]).sum::<f64>(),
            }
        };
        let mut pull: Vec<f64> = (0..self.extension.pattern.size).map(of).collect();
        self.factor.iter().for_each(|factor| factor.solve(&mut pull));
        pull
    }

    pub fn mean(&self, x: &[f64]) -> Vec<f64> {
        let mut mean = self.slope(x);
        if let (Some(system), Some(factor)) = (&self.extension.system, &self.factor) {
            if system.feasible().iter().any(|&value| value != 0.0) {
                let mut pull = vec![0.0; mean.len()];
                self.extension.pattern.multiply_add(&self.values, system.feasible(), &mut pull);
                factor.solve(&mut pull);
                axpy(&mut mean, 1.0, system.feasible());
                axpy(&mut mean, -1.0, &pull);
            }
        }
        mean
    }

    pub fn draw(&self, x: &[f64], rng: &mut ChaCha8Rng) -> Vec<f64> {
        let mut draw = self.mean(x);
        if let (Some(system), Some(factor)) = (&self.extension.system, &self.factor) {
            let mut noise: Vec<f64> = (0..system.noise_size()).map(|_| rng.sample(StandardNormal)).collect();
            let mut centred = vec![0.0; draw.len()];
            factor.draw(&mut noise, &mut centred);
            axpy(&mut draw, 1.0, &centred);
        }
        draw
    }

    /// The weights on the fit's nodes that give a row's conditional mean.
    pub fn weights(&self, row: usize) -> Vec<f64> {
        let extension = self.extension;
        let mut weights = vec![0.0; extension.old.width()];
        extension.old.add_row(row, 1.0, &mut weights);
        let mut pass_on = |new: u32, share: f64| {
            let (nodes, values) = self.row(new as usize);
            nodes.iter().zip(values).for_each(|(&old, value)| weights[old as usize] -= value * share);
        };
        if extension.separate {
            let precision = |new: u32| self.values[new as usize] + extension.ridges[new as usize];
            extension.new.row(row).for_each(|(new, weight)| pass_on(new, weight / precision(new)));
        } else {
            let mut added = vec![0.0; extension.pattern.size];
            extension.new.add_row(row, 1.0, &mut added);
            self.factor.iter().for_each(|factor| factor.solve(&mut added));
            (0u32..).zip(added).filter(|own| own.1 != 0.0).for_each(|(new, share)| pass_on(new, share));
        }
        weights
    }

    /// Each row's variance given the fit's nodes.
    pub fn variances(&mut self) -> Vec<f64> {
        let rows = &self.extension.new;
        let Some(factor) = &mut self.factor else { return vec![0.0; rows.height()] };
        factor.selected_inverse(&mut vec![0.0; self.values.len()]);
        (0..rows.height()).map(|row| factor.row_covariance(rows.row(row), rows.row(row)).unwrap_or(f64::NAN)).collect()
    }
}
