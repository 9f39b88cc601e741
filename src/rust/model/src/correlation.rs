//! Isotropic correlation functions of `u = distance / range`, and distances between points.

mod bessel;
mod table;

use lagom_linalg::Matrix;

use crate::error::look_up;
use crate::{fail, Reader, Result};

pub use bessel::bessel_k;
pub use table::{SmoothnessTable, Table};

pub const EARTH_RADIUS_KM: f64 = 6371.0;
/// Beyond this a Matern correlation is Gaussian for every purpose.
pub const MOST_SMOOTHNESS: f64 = 100.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Correlation {
    /// `exp(-u)`.
    Exponential,
    /// `u^nu K_nu(u) / (2^(nu - 1) Gamma(nu))`, which is exponential at `nu = 1/2`.
    Matern(f64),
    /// `exp(-u^2)`.
    Gaussian,
    /// `1 - 3 u / 2 + u^3 / 2` up to `u = 1`, and zero beyond.
    Spherical,
    /// `exp(-u^power)` for a power in `(0, 2]`.
    Stable(f64),
}

const NAMES: &[(&[&str], Correlation)] = &[
    (&["exponential"], Correlation::Exponential),
    (&["matern"], Correlation::Matern(1.0)),
    (&["gaussian"], Correlation::Gaussian),
    (&["spherical"], Correlation::Spherical),
    (&["stable"], Correlation::Stable(1.0)),
];

impl Correlation {
    /// The smoothness of `"matern"` and the power of `"stable"` default to one. The others have none.
    pub fn parse(name: &str, smoothness: Option<f64>) -> Result<Self> {
        let found = look_up("covariance", name, NAMES, |row| row.0)?.1;
        let Some(smoothness) = smoothness else { return Ok(found) };
        let most = match found {
            Self::Matern(_) => MOST_SMOOTHNESS,
            Self::Stable(_) => 2.0,
            _ => fail!(Argument, "the covariance \"{name}\" has no `smoothness`. Remove it, or choose \"matern\"."),
        };
        if !(smoothness > 0.0 && smoothness <= most) {
            fail!(Argument, "the `smoothness` of \"{name}\" must be above 0 and at most {most}, not {smoothness}.");
        }
        Ok(found.with_smoothness(smoothness))
    }

    /// From the options `covariance`, exponential unless given, and `smoothness`.
    pub fn read(options: &Reader) -> Result<Self> {
        Self::parse(options.text("covariance")?.unwrap_or("exponential"), options.number("smoothness")?)
    }

    pub fn smoothness(self) -> Option<f64> {
        match self {
            Self::Matern(smoothness) | Self::Stable(smoothness) => Some(smoothness),
            _ => None,
        }
    }

    /// The same kind at another smoothness, which is not checked.
    pub fn with_smoothness(self, smoothness: f64) -> Self {
        match self {
            Self::Matern(_) => Self::Matern(smoothness),
            Self::Stable(_) => Self::Stable(smoothness),
            other => other,
        }
    }

    fn is_closed(self) -> bool {
        !matches!(self, Self::Matern(nu) if ![0.5, 1.5, 2.5, 3.5].contains(&nu))
    }

    #[inline]
    pub fn value(self, u: f64) -> f64 {
        self.at(u).0
    }

    /// The value and its derivative in `u >= 0`. The derivative is given as zero at `u = 0`, where no range matters.
    #[inline]
    pub fn at(self, u: f64) -> (f64, f64) {
        if !(1e-150..=1e60).contains(&u) && !u.is_nan() {
            return (f64::from(u < 1.0), 0.0);
        }
        let decaying = |value: f64, slope: f64, exponent: f64| {
            let decay = (-exponent).exp();
            (value * decay, slope * decay)
        };
        match self {
            Self::Exponential | Self::Matern(0.5) => decaying(1.0, -1.0, u),
            Self::Matern(1.5) => decaying(1.0 + u, -u, u),
            Self::Matern(2.5) => decaying(1.0 + u * (1.0 + u / 3.0), -u * (1.0 + u) / 3.0, u),
            Self::Matern(3.5) => decaying(1.0 + u * (1.0 + u * (0.4 + u / 15.0)), -u * (3.0 + u * (3.0 + u)) / 15.0, u),
            Self::Matern(nu) => matern(nu, u),
            Self::Gaussian => decaying(1.0, -2.0 * u, u * u),
            Self::Spherical if u >= 1.0 => (0.0, 0.0),
            Self::Spherical => (1.0 - u * (1.5 - 0.5 * u * u), 1.5 * (u * u - 1.0)),
            Self::Stable(power) => {
                let raised = u.powf(power);
                decaying(1.0, -power * raised / u, raised)
            }
        }
    }

    /// The correlations at `distances / range`.
    pub fn matrix(self, distances: &Matrix, range: f64) -> Matrix {
        let table = Table::new(self, distances.values().len());
        let values = distances.values().iter().map(|distance| table.value(distance / range)).collect();
        Matrix::new(distances.rows(), distances.columns(), values)
    }

    /// [`Correlation::matrix`] at half the cost, for the distances within one set of points.
    pub fn symmetric(self, distances: &Matrix, range: f64) -> Matrix {
        let table = Table::new(self, distances.values().len() / 2);
        Matrix::symmetric(distances.rows(), |i, j| table.value(distances[(i, j)] / range))
    }
}

fn matern(nu: f64, u: f64) -> (f64, f64) {
    if !(nu > 0.0 && nu < 1.01 * MOST_SMOOTHNESS) {
        return (f64::NAN, f64::NAN);
    }
    let ((below, at), scale) = (bessel::weighted(nu, u), (1.0 - nu).exp2() / libm::tgamma(nu));
    (scale * at, -scale * u * below)
}

/// The distance from each row of `from` to each row of `to`. With `longlat` their two columns are degrees of longitude
/// and latitude, and distances are kilometres along a great circle.
pub fn distances(from: &Matrix, to: &Matrix, longlat: bool) -> Matrix {
    if longlat {
        let mut out = distances(&on_sphere(from), &on_sphere(to), false);
        out.values_mut().iter_mut().for_each(|chord| *chord = arc(*chord));
        return out;
    }
    let square = |i: usize, j: usize| (0..from.columns()).map(|k| (from[(i, k)] - to[(j, k)]).powi(2)).sum::<f64>();
    Matrix::from_fn(from.rows(), to.rows(), |i, j| square(i, j).sqrt())
}

/// Three coordinates, in kilometres, for each longitude and latitude. Straight lines between them are chords.
pub fn on_sphere(degrees: &Matrix) -> Matrix {
    Matrix::from_fn(degrees.rows(), 3, |i, k| {
        let ((east, front), (up, out)) =
            (degrees[(i, 0)].to_radians().sin_cos(), degrees[(i, 1)].to_radians().sin_cos());
        EARTH_RADIUS_KM * [out * front, out * east, up][k]
    })
}

/// The great-circle distance over a chord of this length.
#[inline]
pub fn arc(chord: f64) -> f64 {
    2.0 * EARTH_RADIUS_KM * (chord / (2.0 * EARTH_RADIUS_KM)).min(1.0).asin()
}
