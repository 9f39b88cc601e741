//! A Markov field with a 5 by 5 neighbourhood, on a rectangle whose edges reflect.
//!
//! With `S` and `T` the second differences along the two sides, the precision is `sum a_ij S^i (x) T^j` for `i` and `j`
//! up to two. Cosines are the eigenvectors of both, so the determinant needs no factor.

use std::f64::consts::PI;

use lagom_linalg::Matrix;
use lagom_model::special::logistic_pair;
use lagom_model::{fail, list, Reader, Result, Value};

use super::Theta;

/// Which of a stencil's six coefficients each `a_ij` is.
const COEFFICIENT: [[usize; 3]; 3] = [[0, 1, 2], [1, 3, 4], [2, 4, 5]];

/// An element of `I`, `S` and `S^2`.
type Powers = [f64; 3];

struct Side {
    length: usize,
    /// Both triangles of the band.
    band: Vec<(u32, u32, Powers)>,
    eigenvalues: Vec<Powers>,
}

impl Side {
    fn new(length: usize) -> Self {
        let near = |i: usize, reach: usize| i.saturating_sub(reach)..(i + reach + 1).min(length);
        let second = |i: usize, j: usize| match i.abs_diff(j) {
            0 => (near(i, 1).len() - 1) as f64,
            1 => -1.0,
            _ => 0.0,
        };
        let element = |i: usize, j: usize| {
            let squared = near(i, 1).map(|k| second(i, k) * second(k, j)).sum();
            (i as u32, j as u32, [f64::from(i == j), second(i, j), squared])
        };
        let eigenvalue = |k: usize| (2.0 * (0.5 * PI * k as f64 / length as f64).sin()).powi(2);
        Self {
            length,
            band: (0..length).flat_map(|i| near(i, 2).map(move |j| element(i, j))).collect(),
            eigenvalues: (0..length).map(eigenvalue).map(|s| [1.0, s, s * s]).collect(),
        }
    }
}

/// Pixels are numbered along the first side, and then along the second.
pub(super) struct Lattice {
    sides: [Side; 2],
    /// A column of coefficients for each of some evenly spaced log ranges, for a variance of one.
    stencils: Matrix,
}

impl Lattice {
    pub fn read(spec: &Reader) -> Result<Self> {
        let (columns, rows) = (spec.count("columns")?.unwrap_or(0), spec.count("rows")?.unwrap_or(0));
        let stencils = spec.matrix("stencils", 6)?;
        if stencils.columns() < 2 || !(1.0..=1e7).contains(&(columns as f64 * rows as f64)) {
            fail!(Argument, "a lattice needs up to ten million pixels, and at least two stencils.");
        }
        Ok(Self { sides: [Side::new(columns), Side::new(rows)], stencils })
    }

    pub fn size(&self) -> usize {
        self.sides[0].length * self.sides[1].length
    }

    /// A mixture of two neighbouring stencils, which is positive definite since they are.
    fn stencil(&self, [sd, range]: Theta) -> [Powers; 3] {
        let place = logistic_pair(range).0 * (self.stencils.columns() - 1) as f64;
        let below = (place as usize).min(self.stencils.columns() - 2);
        let (low, high, share) = (self.stencils.column(below), self.stencils.column(below + 1), place - below as f64);
        COEFFICIENT.map(|row| row.map(|k| (low[k] + share * (high[k] - low[k])) * (-2.0 * sd).exp()))
    }

    /// Visits the lower triangle.
    pub fn for_each_entry(&self, theta: Theta, mut visit: impl FnMut((u32, u32), f64)) {
        let (stencil, stride) = (self.stencil(theta), self.sides[0].length as u32);
        for &(row, other_row, powers) in self.sides[1].band.iter().filter(|entry| entry.0 >= entry.1) {
            let along = stencil.map(|row| inner(row, powers));
            for &(i, j, powers) in self.sides[0].band.iter().filter(|entry| row > other_row || entry.0 >= entry.1) {
                visit((row * stride + i, other_row * stride + j), inner(along, powers));
            }
        }
    }

    /// NaN unless the precision is positive definite.
    pub fn log_determinant(&self, theta: Theta) -> f64 {
        let stencil = self.stencil(theta);
        let line = |&second: &Powers| {
            let along = stencil.map(|row| inner(row, second));
            self.sides[0].eigenvalues.iter().map(|&first| inner(along, first).ln()).sum::<f64>()
        };
        self.sides[1].eigenvalues.iter().map(line).sum()
    }

    pub fn describe(&self, theta: Theta) -> Value {
        let (mut i, mut j, mut x) = (Vec::new(), Vec::new(), Vec::new());
        self.for_each_entry(theta, |(row, column), value| {
            i.push(f64::from(row + 1));
            j.push(f64::from(column + 1));
            x.push(value);
        });
        list!("i" => i, "j" => j, "x" => x, "log.determinant" => self.log_determinant(theta))
    }
}

fn inner(a: Powers, b: Powers) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}
