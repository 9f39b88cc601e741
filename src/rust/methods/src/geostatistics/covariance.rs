//! A nugget and a sum of structures, for one variable or several, in space or in space and time.

use lagom_linalg::Matrix;
use lagom_model::correlation::{arc, Correlation};
use lagom_model::{Reader, Result, Value};

use super::{read_places, squared_distance};

enum Shape {
    Bounded(Correlation),
    Tent,
    /// No covariance, but minus a semivariogram, which serves wherever weights add up to one.
    Power(f64),
    Logarithm,
}

struct Structure {
    shape: Shape,
    range: f64,
    /// By pair of variables.
    sill: Matrix,
}

/// Gneiting's form: a lag `u` in time divides the sills by `p = 1 + (u / range)^(2 power)`, and multiplies the ranges by
/// `p^(interaction / 2)`.
struct Decay {
    range: f64,
    power: f64,
    interaction: f64,
}

pub(super) struct Covariance {
    nugget: Matrix,
    structures: Vec<Structure>,
    decay: Option<Decay>,
    longlat: bool,
}

/// Where, when and of which variable each value is.
pub(super) struct Sites<'a> {
    pub places: Matrix,
    pub times: Option<&'a [f64]>,
    variables: Vec<u32>,
}

impl<'a> Sites<'a> {
    pub fn new(spec: &Reader<'a>, covariance: &Covariance) -> Result<Self> {
        let places = read_places(spec)?;
        let mut variables = spec.positions("variable", covariance.nugget.rows())?;
        variables.resize(places.columns(), 0);
        Ok(Self { times: spec.sized("times", places.columns())?, places, variables })
    }

    pub fn len(&self) -> usize {
        self.variables.len()
    }
}

impl Covariance {
    pub fn new(spec: &Reader) -> Result<Self> {
        let variables = spec.count("variables")?.unwrap_or(1);
        let structure = |spec: &Reader| {
            let shape = match spec.text("covariance")? {
                Some("tent") => Shape::Tent,
                Some("power") => Shape::Power(spec.scalar("smoothness")?),
                Some("log") => Shape::Logarithm,
                _ => Shape::Bounded(Correlation::read(spec)?),
            };
            Ok(Structure { shape, range: spec.scalar("range")?, sill: spec.matrix("sill", variables)? })
        };
        Ok(Self {
            nugget: spec.matrix("nugget", variables)?,
            structures: spec.lists("structures")?.iter().map(structure).collect::<Result<_>>()?,
            decay: spec.sized("decay", 3)?.map(|x| Decay { range: x[0], power: x[1], interaction: x[2] }),
            longlat: spec.flag("longlat")?.unwrap_or(false),
        })
    }

    pub fn has_sill(&self) -> bool {
        self.structures.iter().all(|structure| matches!(structure.shape, Shape::Bounded(_) | Shape::Tent))
    }

    #[inline]
    fn at(&self, distance: f64, lag: f64, variables: (usize, usize)) -> f64 {
        let (p, stretch) = match &self.decay {
            Some(decay) if lag != 0.0 => {
                let p = 1.0 + (lag.abs() / decay.range).powf(2.0 * decay.power);
                (p, p.powf(0.5 * decay.interaction))
            }
            _ => (1.0, 1.0),
        };
        let part = |structure: &Structure| {
            let u = distance / (structure.range * stretch);
            structure.sill[variables]
                * match structure.shape {
                    Shape::Bounded(correlation) => correlation.value(u),
                    Shape::Tent => (1.0 - u).max(0.0),
                    Shape::Power(power) => -u.powf(power),
                    Shape::Logarithm if u > 0.0 => -u.ln(),
                    Shape::Logarithm => 0.0,
                }
        };
        (self.structures.iter().map(part).sum::<f64>() + if distance == 0.0 { self.nugget[variables] } else { 0.0 }) / p
    }

    #[inline]
    pub fn between(&self, a: &Sites, i: usize, b: &Sites, j: usize) -> f64 {
        let straight = squared_distance(a.places.column(i), b.places.column(j)).sqrt();
        let lag = a.times.zip(b.times).map_or(0.0, |(a, b)| a[i] - b[j]);
        self.at(
            if self.longlat { arc(straight) } else { straight },
            lag,
            (a.variables[i] as usize, b.variables[j] as usize),
        )
    }
}

/// At each `distance` and `lag` in time, for one pair of variables.
pub(super) fn semivariance(spec: &Reader) -> Result<Value> {
    let (covariance, distances) = (Covariance::new(&spec.list("model")?)?, spec.required("distance")?);
    let (lags, pair) = (spec.sized("lag", distances.len())?, spec.positions("pair", covariance.nugget.rows())?);
    let pair = if let [a, b] = pair[..] { (a as usize, b as usize) } else { (0, 0) };
    let top = covariance.at(0.0, 0.0, pair);
    let one = |(k, &distance): (usize, &f64)| top - covariance.at(distance, lags.map_or(0.0, |lags| lags[k]), pair);
    Ok(distances.iter().enumerate().map(one).collect::<Vec<_>>().into())
}
