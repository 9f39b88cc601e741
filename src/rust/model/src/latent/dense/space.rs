//! Where the nodes of a dense field lie, how far apart they are, and how correlation falls with that distance.

use lagom_linalg::Matrix;

use super::parameters::Parameters;
use crate::correlation::{arc, on_sphere, Correlation, Table};
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::latent::Input;
use crate::{fail, Result, Transform};

/// With axes in the ratio `r`, the longer at an angle `a`, the two are `ln(r) cos(2 a)` and `ln(r) sin(2 a)`. Unlike
/// the angle and the ratio, they stay identified at isotropy.
const STRETCH: Declaration = Declaration {
    keys: &["stretch1"],
    labels: ("Stretch along x for {}", "Stretch along x for {}"),
    transform: Transform::Identity,
    prior: ("normal", &[0.0, 2.0]),
    ..Declaration::SHAPE
};
const SHEAR: Declaration = Declaration {
    keys: &["stretch2"],
    labels: ("Stretch along the diagonal for {}", "Stretch along the diagonal for {}"),
    ..STRETCH
};

pub(super) struct Space {
    /// A column for each node.
    pub places: Matrix,
    /// The number of coordinates that were given.
    pub dimension: usize,
    pub correlation: Correlation,
    table: Table,
    /// A Matern range is `sqrt(8 nu)` times the scale of its Bessel function, as on a mesh.
    steepness: f64,
    /// Whether chords of the Earth become arcs.
    arcs: bool,
    /// The place of the first parameter of anisotropy.
    stretch: Option<usize>,
}

impl Space {
    pub fn read(input: &Input, parameters: &Parameters) -> Result<Self> {
        let (given, correlation) = (parameters.spec.matrix("places", input.size)?, Correlation::read(input.options)?);
        let longlat = parameters.spec.flag("longlat")?.unwrap_or(false);
        if longlat && given.columns() != 2 {
            fail!(Argument, "degrees need two coordinates.");
        }
        // Along arcs, functions that are smooth at zero are not positive definite (Gneiting 2013).
        let (steepness, rough) = match correlation {
            Correlation::Matern(nu) => ((8.0 * nu).sqrt(), nu <= 0.5),
            Correlation::Stable(power) => (1.0, power <= 1.0),
            other => (1.0, other != Correlation::Gaussian),
        };
        Ok(Self {
            dimension: given.columns(),
            places: if longlat { on_sphere(&given) } else { given }.transposed(),
            correlation,
            // Prediction must read the same function as the fit, whatever the number of points.
            table: Table::new(correlation, usize::MAX),
            steepness,
            arcs: longlat && rough,
            stretch: None,
        })
    }

    /// Declares the anisotropy, if there is any. It comes last among a term's hyperparameters.
    pub fn finish(mut self, parameters: &mut Parameters) -> Result<Self> {
        let Some(given) = parameters.spec.sized("stretch", 2)? else { return Ok(self) };
        if self.places.rows() != 2 {
            fail!(Argument, "`anisotropy` needs two coordinates.");
        }
        let held = |declared, value: f64| {
            if value.is_nan() {
                declared
            } else {
                Declaration { initial: value, fixed: true, ..declared }
            }
        };
        self.stretch = Some(parameters.add(held(STRETCH, given[0])));
        parameters.add(held(SHEAR, given[1]));
        Ok(self)
    }

    /// The distance between two nodes. Anisotropy keeps areas as they are.
    pub fn distances(&self, theta: &[Dual]) -> impl Fn(usize, usize) -> Dual + '_ {
        let metric = self.stretch.map(|j| metric(theta[j], theta[j + 1]));
        move |i, j| {
            let (a, b) = (self.places.column(i), self.places.column(j));
            let Some([xx, xy, yy]) = metric else {
                let straight = a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum::<f64>().sqrt();
                return if self.arcs { arc(straight) } else { straight }.into();
            };
            let (x, y) = (a[0] - b[0], a[1] - b[1]);
            let square = xx * (x * x) + xy * (2.0 * x * y) + yy * (y * y);
            let root = square.value.max(0.0).sqrt();
            square.chain(root, if root > 0.0 { 0.5 / root } else { 0.0 })
        }
    }

    /// What a distance is multiplied by at this log range.
    pub fn decay(&self, log_range: Dual) -> Dual {
        (-log_range).exp() * self.steepness
    }

    #[inline]
    pub fn correlate(&self, scaled: Dual) -> Dual {
        let (value, slope) = self.table.at(scaled.value);
        scaled.chain(value, slope)
    }
}

/// The entries of `exp(-[a b; b -a])`.
fn metric(a: Dual, b: Dual) -> [Dual; 3] {
    let square = a * a + b * b;
    let (s, r) = (square.value, square.value.sqrt());
    let (sinc, slope) =
        if s < 1e-6 { (1.0 + s / 6.0, 1.0 / 6.0) } else { (r.sinh() / r, (r.cosh() - r.sinh() / r) / (2.0 * s)) };
    let (even, odd) = (square.chain(r.cosh(), 0.5 * sinc), square.chain(sinc, slope));
    [even - odd * a, -odd * b, even + odd * a]
}

/// The variance whose log standard deviation is at this place, or zero.
pub(super) fn variance(theta: &[Dual], place: Option<usize>) -> Dual {
    place.map_or(0.0.into(), |j| (theta[j] * 2.0).exp())
}
