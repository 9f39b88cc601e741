//! The numeric factor of a [`System`], and everything that is computed from it.

use std::sync::atomic::{AtomicBool, Ordering};

use rayon::prelude::*;

use crate::{Error, System};

/// Large buffers are cleared and read in chunks of this many values, in parallel.
const CHUNK: usize = 1 << 18;

/// A factor with its buffers. Results refer to the last successful [`Factor::update`].
pub struct Factor<'a> {
    system: &'a System,
    values: Vec<f64>,
    inverse: Vec<f64>,
}

impl<'a> Factor<'a> {
    pub fn new(system: &'a System) -> Self {
        Self { system, values: Vec::new(), inverse: Vec::new() }
    }

    /// Factors the matrix with these values on the analysed pattern.
    pub fn update(&mut self, values: &[f64]) -> Result<(), Error> {
        self.scatter(values);
        let accept = |_, pivot: f64| (pivot > 0.0 && pivot.is_finite()).then_some(pivot);
        self.system.symbolic.factor(&mut self.values, &accept).ok_or(Error::NotPositive)
    }

    /// Like `update`, but a pivot below `share` of its diagonal entry is replaced by that entry. Returns those nodes.
    pub(crate) fn update_pinning(&mut self, values: &[f64], share: f64) -> Result<Vec<usize>, Error> {
        self.scatter(values);
        let symbolic = &self.system.symbolic;
        let mut diagonal = vec![0.0; symbolic.position.len()];
        for (v, &k) in (0u32..).zip(&symbolic.position) {
            diagonal[k as usize] = self.values[symbolic.locate(v, v) as usize];
        }
        let pinned: Vec<AtomicBool> = diagonal.iter().map(|_| AtomicBool::new(false)).collect();
        let accept = |k: usize, pivot: f64| {
            if pivot > share * diagonal[k].abs() {
                return Some(pivot);
            }
            pinned[k].store(true, Ordering::Relaxed);
            let only_rounding = symbolic.signs[k] > 0.0 && pivot >= -1e-5 * diagonal[k];
            only_rounding.then_some(pin_strength(diagonal[k]))
        };
        symbolic.factor(&mut self.values, &accept).ok_or(Error::NotPositive)?;
        Ok((0..diagonal.len()).filter(|&v| pinned[symbolic.position[v] as usize].load(Ordering::Relaxed)).collect())
    }

    fn scatter(&mut self, values: &[f64]) {
        let system = self.system;
        assert_eq!(values.len(), system.places.len(), "one value for each entry of the pattern");
        if self.values.len() > CHUNK {
            self.values.par_chunks_mut(CHUNK).for_each(|chunk| chunk.fill(0.0));
        } else if self.values.is_empty() {
            self.values = vec![0.0; system.symbolic.storage()];
        } else {
            self.values.fill(0.0);
        }
        for (&place, value) in system.places.iter().zip(values) {
            self.values[place as usize] += value;
        }
        for &(place, value) in &system.border {
            self.values[place as usize] += value;
        }
        for pin in &system.pins {
            let strength = pin_strength(self.values[pin.diagonal as usize]);
            self.values[pin.diagonal as usize] += strength;
            self.values[pin.coupling as usize] = strength.sqrt();
        }
    }

    /// The log determinant in an orthonormal basis of the constraint set.
    pub fn log_determinant(&self) -> f64 {
        self.system.symbolic.log_determinant(&self.values) - self.system.log_gram
    }

    /// Multiplies by the covariance on the constraint set. `x` holds one or more vectors, end to end.
    pub fn solve(&self, x: &mut [f64]) {
        let (symbolic, size, bordered) = (&self.system.symbolic, self.system.size, self.system.noise_size());
        if x.is_empty() {
            return;
        }
        let mut work = vec![0.0; x.len() / size * bordered];
        for (work, x) in work.chunks_exact_mut(bordered).zip(x.chunks_exact(size)) {
            x.iter().zip(&symbolic.position).for_each(|(&value, &k)| work[k as usize] = value);
        }
        symbolic.forward(&self.values, &mut work);
        for work in work.chunks_exact_mut(bordered) {
            work.iter_mut().zip(&symbolic.signs).for_each(|(value, sign)| *value *= sign);
        }
        symbolic.backward(&self.values, &mut work);
        for (work, x) in work.chunks_exact(bordered).zip(x.chunks_exact_mut(size)) {
            x.iter_mut().zip(&symbolic.position).for_each(|(value, &k)| *value = work[k as usize]);
        }
    }

    /// Writes the covariance on the constraint set at each entry of the pattern.
    pub fn selected_inverse(&mut self, out: &mut [f64]) {
        if self.inverse.is_empty() {
            self.inverse = vec![0.0; self.values.len()];
        }
        self.system.symbolic.selected_inverse(&self.values, &mut self.inverse);
        let gather = |(out, places): (&mut [f64], &[u32])| {
            out.iter_mut().zip(places).for_each(|(value, &place)| *value = self.inverse[place as usize]);
        };
        if out.len() > CHUNK {
            out.par_chunks_mut(CHUNK).zip(self.system.places.par_chunks(CHUNK)).for_each(gather);
        } else {
            gather((out, &self.system.places));
        }
    }

    /// The covariance of two nodes from the last [`Factor::selected_inverse`], if the factor's pattern holds it.
    pub fn covariance(&self, i: u32, j: u32) -> Option<f64> {
        let symbolic = &self.system.symbolic;
        symbolic.holds(i, j).then(|| self.inverse[symbolic.locate(i, j) as usize])
    }

    /// The covariance of two weighted sums of nodes, if [`Factor::covariance`] knows all their pairs.
    pub fn row_covariance<R: Iterator<Item = (u32, f64)> + Clone>(&self, first: R, second: R) -> Option<f64> {
        let used = |row: R| row.filter(|&(_, weight)| weight != 0.0);
        used(first)
            .flat_map(|(i, a)| used(second.clone()).map(move |(j, b)| Some(a * b * self.covariance(i, j)?)))
            .sum()
    }

    /// Turns [`System::noise_size`] standard normals into a centred draw that satisfies the constraints exactly.
    /// `noise` is used up.
    pub fn draw(&self, noise: &mut [f64], out: &mut [f64]) {
        let symbolic = &self.system.symbolic;
        // With v = L^-T z, the constraints are the multiplier rows of L S z = 0, which fix z at the multipliers.
        for row in self.system.multiplier_rows() {
            let term =
                |&(j, at): &(u32, u32)| self.values[at as usize] * symbolic.signs[j as usize] * noise[j as usize];
            noise[row.position] = row.entries.iter().map(term).sum::<f64>() / self.values[row.diagonal as usize];
        }
        symbolic.backward(&self.values, noise);
        out.iter_mut().zip(&symbolic.position).for_each(|(value, &k)| *value = noise[k as usize]);
    }

    /// The transpose of [`Factor::draw`]: takes a gradient in the field to the gradient in the noise.
    pub fn draw_adjoint(&self, gradient: &[f64], out: &mut [f64]) {
        let symbolic = &self.system.symbolic;
        out.fill(0.0);
        gradient.iter().zip(&symbolic.position).for_each(|(&value, &k)| out[k as usize] = value);
        symbolic.forward(&self.values, out);
        for row in self.system.multiplier_rows().iter().rev() {
            let share = std::mem::take(&mut out[row.position]) / self.values[row.diagonal as usize];
            for &(j, at) in &row.entries {
                out[j as usize] += share * self.values[at as usize] * symbolic.signs[j as usize];
            }
        }
    }
}

fn pin_strength(diagonal: f64) -> f64 {
    if diagonal > 0.0 {
        diagonal
    } else {
        1.0
    }
}
