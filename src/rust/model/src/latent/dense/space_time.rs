//! Non-separable covariances in space and time: Gneiting's (2002), and its mixture with a field that drifts (Gneiting,
//! Genton and Guttorp 2007).
//!
//! With `p = 1 + |u / duration|^(2 alpha)` at a lag `u` in time, the first is `R(h / (range p^(beta / 2))) / p`.

use super::parameters::{share, Parameters, NUGGET, RANGE, SIGMA};
use super::space::{variance, Space};
use super::{Covariance, Kernel};
use crate::correlation::Correlation;
use crate::dual::Dual;
use crate::hyper::Declaration;
use crate::latent::Input;
use crate::{fail, Result, Transform};

const DURATION: Declaration = Declaration {
    keys: &["time.range"],
    labels: ("Time range for {}", "log(Time range) for {}"),
    prior: ("pc.range1d", &[]),
    ..RANGE
};
const ALPHA: Declaration = share(&["alpha"], ("Time smoothness for {}", "logit(Time smoothness) for {}"), &[2.0, 2.0]);
const BETA: Declaration = share(&["beta"], ("Interaction for {}", "logit(Interaction) for {}"), &[1.0, 1.0]);
const LAMBDA: Declaration = Declaration {
    initial: -1.5,
    ..share(&["lambda"], ("Advected share for {}", "logit(Advected share) for {}"), &[1.0, 2.0])
};
const SPEED: Declaration =
    Declaration { keys: &["speed"], labels: ("Speed for {}", "log(Speed) for {}"), prior: ("normal", &[]), ..RANGE };
/// Uniform on a circle that is cut opposite the starting direction.
const DIRECTION: Declaration = share(&["direction"], ("Direction for {}", "logit(Direction) for {}"), &[1.0, 1.0]);

pub(super) static LISTED: [Declaration; 8] = [RANGE, SIGMA, DURATION, ALPHA, BETA, LAMBDA, SPEED, DIRECTION];

struct SpaceTime {
    space: Space,
    times: Vec<f64>,
    range: usize,
    sigma: usize,
    duration: usize,
    alpha: usize,
    /// `None` if the covariance is separable.
    beta: Option<usize>,
    drift: Option<Drift>,
    nugget: Option<usize>,
}

struct Drift {
    share: usize,
    speed: usize,
    direction: usize,
    /// The middle of the interval of directions, in degrees clockwise from north.
    centre: f64,
    /// The drifting field forgets within this time.
    memory: f64,
}

pub(super) fn read(input: &Input, parameters: &mut Parameters, advective: bool) -> Result<Box<dyn Kernel>> {
    let (space, separable) = (Space::read(input, parameters)?, input.options.flag("separable")?.unwrap_or(false));
    let Some(times) = parameters.spec.sized("times", input.size)? else { fail!(Argument, "`time` is missing.") };
    if space.places.rows() > 2 {
        fail!(Unsupported, "a space-time covariance takes one or two coordinates in space.");
    }
    if space.correlation == Correlation::Spherical && !separable {
        fail!(Unsupported, "\"spherical\" is valid in space and time only with `separable = TRUE`. Choose another.");
    }
    Ok(Box::new(SpaceTime {
        times: times.to_vec(),
        range: parameters.range(RANGE, "range", space.dimension)?,
        sigma: parameters.deviation(SIGMA, "sigma", 0)?,
        duration: parameters.range(DURATION, "duration", 1)?,
        alpha: parameters.add(ALPHA),
        beta: (!separable).then(|| parameters.add(BETA)),
        drift: (advective && !separable).then(|| Drift::read(parameters)).transpose()?,
        nugget: parameters.nugget(NUGGET, 0)?,
        space: space.finish(parameters)?,
    }))
}

impl Drift {
    fn read(parameters: &mut Parameters) -> Result<Self> {
        let spec = parameters.spec;
        let (centre, &[typical, start]) = (spec.scalar("direction")?, spec.required("speed")?) else {
            fail!(Internal, "The speed needs a prior median and a start.");
        };
        let transform = Transform::Interval { lower: centre - 180.0, upper: centre + 180.0 };
        let fixed = spec.flag("aimed")? == Some(true);
        Ok(Self {
            share: parameters.add(LAMBDA),
            speed: parameters
                .add_with(Declaration { initial: start.ln(), kinked: true, ..SPEED }, vec![typical.ln(), 1.0]),
            direction: parameters.add(Declaration { transform, fixed, kinked: true, ..DIRECTION }),
            centre,
            memory: 2.0 * spec.scalar("step")?,
        })
    }

    /// The time that the drift takes for each unit of each coordinate.
    fn slowness(&self, theta: &[Dual]) -> [Dual; 2] {
        let angle = (self.centre - 180.0 + 360.0 * theta[self.direction].logistic()) * 1f64.to_radians();
        let ((sin, cos), pace) = (angle.value.sin_cos(), (-theta[self.speed]).exp());
        [angle.chain(sin, cos) * pace, angle.chain(cos, -sin) * pace]
    }

    /// The correlation of values that lie `late` in time from where the drift would carry one to the other.
    fn correlation(&self, late: Dual) -> Dual {
        let left = 1.0 - late * (late.value.signum() / self.memory);
        if left.value > 0.0 {
            left
        } else {
            0.0.into()
        }
    }
}

impl Kernel for SpaceTime {
    fn at(&self, theta: &[Dual]) -> Covariance<'_> {
        let (distance, decay) = (self.space.distances(theta), self.space.decay(theta[self.range]));
        let (sill, nugget) = (variance(theta, Some(self.sigma)), variance(theta, self.nugget));
        let share = |place: Option<usize>| place.map_or(0.0.into(), |j| theta[j].logistic());
        let (power, beta, duration) = (2.0 * theta[self.alpha].logistic(), share(self.beta), theta[self.duration]);
        let drifting = sill * share(self.drift.as_ref().map(|drift| drift.share));
        let drift = self.drift.as_ref().map(|drift| (drift, drift.slowness(theta)));
        let in_time = move |lag: f64| {
            let log_p = if lag == 0.0 { 0.0.into() } else { (power * (lag.abs().ln() - duration)).softplus() };
            (lag, (-log_p).exp(), decay * (log_p * beta * -0.5).exp())
        };
        // Nodes are in order of time, so one lag serves many pairs in a row.
        let mut latest = in_time(0.0);
        Box::new(move |i, j| {
            let (lag, apart) = (self.times[i] - self.times[j], distance(i, j));
            if lag != latest.0 {
                latest = in_time(lag);
            }
            let shared = (sill - drifting) * self.space.correlate(apart * latest.2);
            let symmetric = latest.1 * (shared + nugget * f64::from(apart.value == 0.0));
            let Some((drift, slowness)) = drift else { return symmetric };
            let steps = self.space.places.column(i).iter().zip(self.space.places.column(j));
            let late = steps.zip(slowness).fold(Dual::from(lag), |late, ((a, b), pace)| late - pace * (a - b));
            symmetric + drifting * drift.correlation(late)
        })
    }
}
