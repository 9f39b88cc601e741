//! One variable in space: a partial sill times a correlation, and perhaps a nugget.

use super::parameters::{Parameters, NUGGET, RANGE, SIGMA};
use super::space::{variance, Space};
use super::{Covariance, Kernel};
use crate::dual::Dual;
use crate::latent::Input;
use crate::Result;

struct Stationary {
    space: Space,
    range: usize,
    sigma: usize,
    nugget: Option<usize>,
}

pub(super) fn read(input: &Input, parameters: &mut Parameters) -> Result<Box<dyn Kernel>> {
    let space = Space::read(input, parameters)?;
    Ok(Box::new(Stationary {
        range: parameters.range(RANGE, "range", space.dimension)?,
        sigma: parameters.deviation(SIGMA, "sigma", 0)?,
        nugget: parameters.nugget(NUGGET, 0)?,
        space: space.finish(parameters)?,
    }))
}

impl Kernel for Stationary {
    fn at(&self, theta: &[Dual]) -> Covariance<'_> {
        let (distance, decay) = (self.space.distances(theta), self.space.decay(theta[self.range]));
        let (sill, nugget) = (variance(theta, Some(self.sigma)), variance(theta, self.nugget));
        Box::new(move |i, j| if i == j { sill + nugget } else { sill * self.space.correlate(distance(i, j) * decay) })
    }
}
