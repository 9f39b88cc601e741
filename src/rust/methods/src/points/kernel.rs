//! The density of a cluster about its centre: a spatial factor times a temporal one.

use std::f64::consts::{PI, TAU};

use lagom_inference::chains::Stream;
use lagom_model::special::{normal_cdf, normal_density};

use crate::random::{normal, uniform};

/// Two coordinates and a time.
pub type Place = [f64; 3];

/// A Gaussian is cut off at this many standard deviations, beyond which lies 1.5e-8 of its mass.
pub const CUTOFF: f64 = 6.0;

/// A factor without a scale is one everywhere.
#[derive(Clone, Copy)]
pub struct Kernel {
    /// The spatial factor is uniform on a disc, and not Gaussian.
    pub disc: bool,
    pub space: Option<f64>,
    pub time: Option<f64>,
}

impl Kernel {
    pub fn reach(&self) -> f64 {
        self.space.map_or(f64::INFINITY, |scale| if self.disc { scale } else { CUTOFF * scale })
    }

    /// The spatial factor, as a function of the squared distance.
    pub fn in_space(&self) -> impl Fn(f64) -> f64 {
        let limit = self.reach().powi(2);
        let (height, decay) = match self.space {
            None => (1.0, 0.0),
            Some(radius) if self.disc => (1.0 / (PI * radius * radius), 0.0),
            Some(sd) => (1.0 / (TAU * sd * sd), -0.5 / (sd * sd)),
        };
        move |square| match square <= limit {
            false => 0.0,
            true if decay == 0.0 => height,
            true => height * (decay * square).exp(),
        }
    }

    /// The mean of the temporal factor between two lags, which may be equal.
    pub fn in_time(&self, from: f64, to: f64) -> f64 {
        match self.time {
            None => 1.0,
            Some(sd) if from > CUTOFF * sd || to < -CUTOFF * sd => 0.0,
            Some(sd) if from == to => normal_density(from / sd) / sd,
            Some(sd) => (normal_cdf(to / sd) - normal_cdf(from / sd)) / (to - from),
        }
    }

    /// A draw about `place`.
    pub fn scatter(&self, rng: &mut Stream, place: Place) -> Place {
        let scale = self.space.unwrap_or(0.0);
        let (x, y) = if self.disc {
            let (radius, (sin, cos)) = (uniform(rng).sqrt(), (TAU * uniform(rng)).sin_cos());
            (radius * cos, radius * sin)
        } else {
            (normal(rng), normal(rng))
        };
        [place[0] + scale * x, place[1] + scale * y, place[2] + self.time.unwrap_or(0.0) * normal(rng)]
    }
}
