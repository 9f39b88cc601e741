//! The matrices of a finite element precision, and its values.

use std::f64::consts::PI;

use lagom_linalg::{Matrix, Pattern};

use crate::dual::Dual;
use crate::latent::Part;
use crate::{fail, Reader, Result};

/// What the three matrices hold at one position `(i, j)` of the lower triangle.
#[derive(Clone, Copy, Default)]
pub(super) struct Entry {
    pub m0: f64,
    /// At `(i, j)` and at `(j, i)`.
    pub m1: [f64; 2],
    pub m2: f64,
}

/// A matrix `B`, with a row for each node or one for all.
pub(super) struct Coefficients(Matrix);

impl Coefficients {
    fn read(spec: &Reader, name: &str, size: usize, hypers: usize) -> Result<Self> {
        let values = spec.required(name)?;
        if ![hypers + 1, size * (hypers + 1)].contains(&values.len()) || values.iter().any(|x| !x.is_finite()) {
            fail!(Argument, "`{name}` must hold finite numbers in {} columns, and 1 or {size} rows.", hypers + 1);
        }
        Ok(Self(Matrix::new(values.len() / (hypers + 1), hypers + 1, values.to_vec())))
    }

    pub fn is_constant(&self) -> bool {
        (1..self.0.columns()).all(|k| self.0.column(k).iter().all(|&x| x == 0.0))
    }

    /// `link(B (1, theta))` at each of `size` nodes.
    pub fn at(&self, theta: &[Dual], size: usize, link: impl Fn(Dual) -> Dual) -> Vec<Dual> {
        let mut sums: Vec<Dual> = self.0.column(0).iter().map(|&x| x.into()).collect();
        for (k, &theta) in theta.iter().enumerate() {
            sums.iter_mut().zip(self.0.column(k + 1)).for_each(|(sum, &b)| *sum = *sum + theta * b);
        }
        sums.iter_mut().for_each(|sum| *sum = link(*sum));
        sums.resize(size, sums[0]);
        sums
    }
}

pub(super) struct Operator {
    pub pattern: Pattern,
    pub entries: Vec<Entry>,
    /// `B0`, `B1` and `B2`.
    pub coefficients: [Coefficients; 3],
    /// From `B2 (1, theta)` to `D2`.
    link: fn(Dual) -> Dual,
}

impl Operator {
    /// `M0` and `M2` are symmetric, and only their lower triangles are read.
    pub fn read(spec: &Reader, size: usize, hypers: usize) -> Result<Self> {
        let mut parts = Vec::new();
        for (k, name) in ["M0", "M1", "M2"].into_iter().enumerate() {
            for (i, j, x) in spec.list(name)?.triplets(size, size)? {
                if x != 0.0 && (k == 1 || i >= j) {
                    parts.push(((i.min(j), i.max(j)), k, [i >= j, i <= j], x));
                }
            }
        }
        parts.sort_by_key(|part| part.0);
        let (mut pattern, mut entries) = (Pattern { size, entries: Vec::new() }, Vec::new());
        for same in parts.chunk_by(|a, b| a.0 == b.0) {
            let mut entry = Entry::default();
            for &(_, k, sides, x) in same {
                match k {
                    0 => entry.m0 += x,
                    1 => entry.m1.iter_mut().zip(sides).for_each(|(m1, side)| *m1 += x * f64::from(side)),
                    _ => entry.m2 += x,
                }
            }
            pattern.entries.push((same[0].0 .1, same[0].0 .0));
            entries.push(entry);
        }
        if size == 0 || entries.is_empty() {
            fail!(Argument, "the matrices of the model hold only zeros.");
        }
        let link: fn(Dual) -> Dual = match spec.text("transform")?.unwrap_or("identity") {
            "identity" => |x| x,
            "log" => |x| 2.0 * x.exp() - 1.0,
            "logit" => |x| {
                let angle = PI * x.logistic();
                angle.chain(angle.value.cos(), -angle.value.sin())
            },
            other => fail!(Argument, "`transform` must be \"logit\", \"log\" or \"identity\", not \"{other}\"."),
        };
        let read = |name| Coefficients::read(spec, name, size, hypers);
        Ok(Self { pattern, entries, coefficients: [read("B0")?, read("B1")?, read("B2")?], link })
    }

    /// The diagonal of `D0` or `D1`.
    pub fn diagonal(&self, k: usize, theta: &[Dual]) -> Vec<Dual> {
        self.coefficients[k].at(theta, self.pattern.size, Dual::exp)
    }

    /// `ln det(D0)^2`.
    pub fn log_scale(&self, theta: &[Dual]) -> Dual {
        self.coefficients[0].at(theta, self.pattern.size, |x| x).into_iter().fold(Dual::from(0.0), |sum, x| sum + x)
            * 2.0
    }

    pub fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]) {
        let (d0, d1) = (self.diagonal(0, theta), self.diagonal(1, theta));
        let d2 = self.coefficients[2].at(theta, self.pattern.size, self.link);
        let nodes: Vec<[Dual; 3]> = (0..d0.len()).map(|i| [d0[i], d0[i] * d1[i], d0[i] * d1[i] * d2[i]]).collect();
        for ((out, &(i, j)), entry) in out.iter_mut().zip(&self.pattern.entries).zip(&self.entries) {
            let (a, b) = (nodes[i as usize], nodes[j as usize]);
            let times = |x: Dual, y: Dual| part.of(x * y);
            *out = entry.m2 * times(a[0], b[0])
                + entry.m0 * times(a[1], b[1])
                + entry.m1[0] * times(a[2], b[0])
                + entry.m1[1] * times(a[0], b[2]);
        }
    }
}
