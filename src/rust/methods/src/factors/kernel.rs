//! Correlation kernels: weighted sums of products of simple shapes, with derivatives in their log parameters.

use std::f64::consts::PI;

use lagom_linalg::Matrix;
use lagom_model::{fail, Reader, Result};

/// Squared distances in time and in space.
pub type Gap = [f64; 2];

/// Beyond this many squared ranges, a squared exponential is below rounding error and counts as zero.
const FAR: f64 = 70.0;

/// Points in time, space or both: a column for each, whose first `timed` rows are time.
#[derive(Clone)]
pub struct Inputs {
    pub places: Matrix,
    pub timed: usize,
}

impl Inputs {
    pub fn read(side: &Reader) -> Result<Self> {
        let places = side.matrix("inputs", side.scalar("dimensions")? as usize)?;
        Ok(Self { places, timed: side.scalar("timed")? as usize })
    }

    /// Other points of the same kind.
    pub fn like(&self, values: &[f64]) -> Self {
        let rows = self.places.rows();
        Self { places: Matrix::new(rows, values.len() / rows, values.to_vec()), timed: self.timed }
    }

    pub fn count(&self) -> usize {
        self.places.columns()
    }

    #[inline]
    pub fn gap(&self, i: usize, other: &Self, j: usize) -> Gap {
        let mut gap = [0.0; 2];
        for (k, (a, b)) in self.places.column(i).iter().zip(other.places.column(j)).enumerate() {
            gap[usize::from(k >= self.timed)] += (a - b) * (a - b);
        }
        gap
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    SquaredExponential,
    Periodic,
    /// With the order that makes it positive definite in its dimension.
    Compact(i32),
    White,
}

#[derive(Clone)]
struct Leaf {
    shape: Shape,
    /// Which part of a [`Gap`] it reads.
    axis: usize,
    /// The position of its first parameter, which is a length.
    at: usize,
    /// One over the square of each parameter.
    rates: [f64; 2],
}

impl Leaf {
    /// The value, and the derivatives of its log.
    #[inline(always)]
    fn evaluate(&self, gap: Gap) -> (f64, [f64; 2]) {
        let square = gap[self.axis] * self.rates[0];
        match self.shape {
            Shape::SquaredExponential if square < FAR => ((-0.5 * square).exp(), [square, 0.0]),
            Shape::Periodic => {
                let angle = PI * square.sqrt();
                let ((sine, cosine), rate) = (angle.sin_cos(), 4.0 * self.rates[1]);
                ((-0.5 * rate * sine * sine).exp(), [rate * sine * cosine * angle, rate * sine * sine])
            }
            Shape::Compact(order) if square < 1.0 - 1e-12 => {
                let (h, j) = (square.sqrt(), f64::from(order));
                let (a, b) = ((j + 1.0) * (j + 3.0), 3.0 * j + 6.0);
                let polynomial = (a * h + b) * h + 3.0;
                let slope = h * ((j + 2.0) / (1.0 - h) - (2.0 * a * h + b) / polynomial);
                ((1.0 - h).powi(order + 2) * polynomial / 3.0, [slope, 0.0])
            }
            Shape::White if gap[self.axis] == 0.0 => (1.0, [0.0; 2]),
            _ => (0.0, [0.0; 2]),
        }
    }

    fn parameters(&self) -> usize {
        match self.shape {
            Shape::White => 0,
            Shape::Periodic => 2,
            _ => 1,
        }
    }

    fn reach(&self) -> f64 {
        match self.shape {
            Shape::SquaredExponential => FAR / self.rates[0],
            Shape::Periodic => f64::INFINITY,
            Shape::Compact(_) => 1.0 / self.rates[0],
            Shape::White => 0.0,
        }
    }
}

#[derive(Clone, Default)]
struct Term {
    share: f64,
    leaves: Vec<Leaf>,
}

/// Its log parameters are an amplitude, which the caller applies, a weight for each term, and then the shapes' own.
#[derive(Clone)]
pub struct Kernel(Vec<Term>);

impl Kernel {
    pub fn read(spec: &Reader, inputs: &Inputs) -> Result<Self> {
        let mut terms = vec![Term::default(); spec.scalar("terms")? as usize];
        let (owners, axes) = (spec.positions("term", terms.len())?, spec.positions("axis", 2)?);
        let mut at = 1 + terms.len();
        for ((name, owner), axis) in spec.texts("shape")?.iter().zip(owners).zip(axes) {
            let dimension = if axis == 0 { 1 } else { inputs.places.rows() - inputs.timed };
            let shape = match name.as_str() {
                "se" => Shape::SquaredExponential,
                "periodic" => Shape::Periodic,
                "compact" => Shape::Compact(dimension as i32 / 2 + 3),
                "white" => Shape::White,
                _ => fail!(Internal, "There is no kernel \"{name}\"."),
            };
            let leaf = Leaf { shape, axis: axis as usize, at, rates: [1.0; 2] };
            at += leaf.parameters();
            terms[owner as usize].leaves.push(leaf);
        }
        spec.sized("theta", at)?;
        Ok(Self(terms))
    }

    pub fn set(&mut self, theta: &[f64]) {
        let total: f64 = theta[1..=self.0.len()].iter().map(|weight| weight.exp()).sum();
        for (term, weight) in self.0.iter_mut().zip(&theta[1..]) {
            term.share = weight.exp() / total;
            for leaf in &mut term.leaves {
                (0..leaf.parameters()).for_each(|k| leaf.rates[k] = (-2.0 * theta[leaf.at + k]).exp());
            }
        }
    }

    pub fn is_white(&self) -> bool {
        self.0.iter().all(|term| term.leaves.iter().any(|leaf| leaf.shape == Shape::White))
    }

    /// The squared distances beyond which it is zero.
    pub fn reach(&self) -> Gap {
        [0, 1].map(|axis| {
            let own = |term: &Term| {
                term.leaves.iter().filter(|leaf| leaf.axis == axis).map(Leaf::reach).fold(f64::INFINITY, f64::min)
            };
            self.0.iter().map(own).fold(0.0, f64::max)
        })
    }

    #[inline]
    pub fn at(&self, gap: Gap) -> f64 {
        self.0.iter().map(|term| term.leaves.iter().fold(term.share, |value, leaf| value * leaf.evaluate(gap).0)).sum()
    }

    pub fn between(&self, rows: &Inputs, columns: &Inputs) -> Matrix {
        Matrix::from_fn(rows.count(), columns.count(), |i, j| self.at(rows.gap(i, columns, j)))
    }

    /// Adds `weight` times the gradient to `slopes`, and returns `weight` times the derivative in the log distance.
    #[inline]
    pub fn accumulate(&self, gap: Gap, weight: f64, slopes: &mut [f64]) -> f64 {
        let (mut total, mut radial) = (0.0, 0.0);
        for (t, term) in self.0.iter().enumerate() {
            let Some((first, others)) = term.leaves.split_first() else { continue };
            let (value, own) = first.evaluate(gap);
            let value = others.iter().fold(weight * term.share * value, |value, leaf| value * leaf.evaluate(gap).0);
            if value == 0.0 {
                continue;
            }
            slopes[1 + t] += value;
            total += value;
            for (k, leaf) in term.leaves.iter().enumerate() {
                let logs = if k == 0 { own } else { leaf.evaluate(gap).1 };
                (0..leaf.parameters()).for_each(|k| slopes[leaf.at + k] += value * logs[k]);
                radial -= value * logs[0];
            }
        }
        self.0.iter().zip(&mut slopes[1..]).for_each(|(term, slope)| *slope -= term.share * total);
        radial
    }
}
