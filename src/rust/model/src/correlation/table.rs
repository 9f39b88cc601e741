//! A correlation function made ready for many evaluations.

use super::Correlation;

/// Each doubling of `u` is cut into `2^BITS` cells, so that the leading bits of `u` number its cell.
const BITS: u32 = 5;
const SHIFT: u32 = 52 - BITS;
/// The table spans these arguments. The few outside are evaluated directly.
const LOW: f64 = 1.0 / 4096.0;
const HIGH: f64 = 1024.0;
/// Fewer evaluations than this cost less than a table.
const WORTHWHILE: usize = 700;

/// A Matern correlation without a closed form is interpolated by quintics, to about 1e-11. Others are exact.
#[derive(Debug, Clone)]
pub struct Table {
    correlation: Correlation,
    /// The coefficients of each cell, in powers of the distance from its left end.
    cells: Vec<[f64; 6]>,
}

impl Table {
    /// `evaluations` is about how many are to come.
    pub fn new(correlation: Correlation, evaluations: usize) -> Self {
        let cells = match correlation {
            Correlation::Matern(nu) if evaluations >= WORTHWHILE && !correlation.is_closed() => cells(nu),
            _ => Vec::new(),
        };
        Self { correlation, cells }
    }

    #[inline]
    fn cell(&self, u: f64) -> Option<(&[f64; 6], f64)> {
        let key = u.to_bits() >> SHIFT;
        let cell = self.cells.get(usize::try_from(key.checked_sub(LOW.to_bits() >> SHIFT)?).ok()?)?;
        Some((cell, u - f64::from_bits(key << SHIFT)))
    }

    #[inline]
    pub fn value(&self, u: f64) -> f64 {
        match self.cell(u) {
            Some((c, t)) => c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * c[5])))),
            None => self.correlation.value(u),
        }
    }

    /// The value and its derivative in `u`.
    #[inline]
    pub fn at(&self, u: f64) -> (f64, f64) {
        match self.cell(u) {
            Some((c, t)) => c.iter().rev().fold((0.0, 0.0), |(value, slope), c| (value * t + c, slope * t + value)),
            None => self.correlation.at(u),
        }
    }
}

/// The derivative of a correlation in its smoothness, to about 1e-9, for many evaluations.
#[derive(Debug, Clone)]
pub struct SmoothnessTable {
    correlation: Correlation,
    /// The Matern tables on either side, and the gap between their smoothnesses.
    sides: Option<(Table, Table, f64)>,
}

impl SmoothnessTable {
    pub fn new(correlation: Correlation, evaluations: usize) -> Self {
        let side = |nu: f64| Table::new(Correlation::Matern(nu), evaluations);
        let sides = match correlation {
            Correlation::Matern(nu) => Some((side(nu * (1.0 - 2e-5)), side(nu * (1.0 + 2e-5)), nu * 4e-5)),
            _ => None,
        };
        Self { correlation, sides }
    }

    #[inline]
    pub fn slope(&self, u: f64) -> f64 {
        match (&self.sides, self.correlation) {
            (Some((below, above, gap)), _) => (above.value(u) - below.value(u)) / gap,
            (None, Correlation::Stable(power)) if u > 0.0 => -self.correlation.value(u) * u.powf(power) * u.ln(),
            _ => 0.0,
        }
    }
}

fn cells(nu: f64) -> Vec<[f64; 6]> {
    let knot = |key: u64| {
        let u = f64::from_bits(key << SHIFT);
        let (value, slope) = Correlation::Matern(nu).at(u);
        // Bessel's equation gives the second derivative.
        [u, value, slope, value + (2.0 * nu - 1.0) * slope / u]
    };
    let knots: Vec<[f64; 4]> = (LOW.to_bits() >> SHIFT..=HIGH.to_bits() >> SHIFT).map(knot).collect();
    let quintic = |([left, f0, d0, s0], [right, f1, d1, s1]): ([f64; 4], [f64; 4])| {
        let h = right - left;
        // What the left end's parabola misses at the right end.
        let (a, b, c) = (f1 - f0 - h * (d0 + 0.5 * h * s0), h * (d1 - d0 - h * s0), h * h * (s1 - s0));
        let high = [10.0 * a - 4.0 * b + 0.5 * c, 7.0 * b - 15.0 * a - c, 6.0 * a - 3.0 * b + 0.5 * c];
        [f0, d0, 0.5 * s0, high[0] / h.powi(3), high[1] / h.powi(4), high[2] / h.powi(5)]
    };
    knots.windows(2).map(|pair| quintic((pair[0], pair[1]))).collect()
}
