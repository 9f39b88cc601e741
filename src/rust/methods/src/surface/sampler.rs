//! Exact draws of the surface, in coordinates that the Gaussian approximation whitens.
//!
//! The counts' quadratic stand-in is held at the mode, so each value of the hyperparameters gives a Gaussian for one
//! factorisation. The field is that Gaussian's image of standard normal noise. Hyperparameters move with the noise held,
//! which carries the whole field along; the noise then moves by Hamiltonian steps that are exact for its Gaussian part.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_linalg::dense::{axpy, dot};
use lagom_linalg::Factor;
use lagom_model::Result;

use super::explore::Grid;
use super::gaussian::Linearised;
use super::Theta;
use crate::metropolis::{accept, Step};
use crate::random::{gamma, normal, uniform};

/// Of the Student proposal for the hyperparameters.
const DEGREES: f64 = 5.0;
/// A quarter turn forgets a Gaussian.
const QUARTER: f64 = std::f64::consts::FRAC_PI_2;
const MOST_LEAPS: f64 = 64.0;

pub(super) struct Whitened<'a> {
    model: &'a Linearised<'a>,
    curvature: &'a [f64],
    /// The linear term of the stand-in.
    pull: Vec<f64>,
    centre: Theta,
    root: [f64; 3],
    mode: Theta,
}

/// The Gaussian at one value of the hyperparameters.
struct Frame<'a> {
    theta: Theta,
    factor: Factor<'a>,
    mean: Vec<f64>,
    /// The log posterior of `theta` under the stand-in.
    height: f64,
}

struct Field {
    nodes: Vec<f64>,
    /// The log likelihood less its stand-in, and the gradient of that in the nodes.
    excess: f64,
    gradient: Vec<f64>,
}

pub(super) struct State<'a> {
    frame: Frame<'a>,
    spare: Frame<'a>,
    noise: Vec<f64>,
    field: Field,
    walk: Step,
    leap: Step,
}

impl<'a> Whitened<'a> {
    pub fn new(model: &'a Linearised<'a>, grid: &'a Grid) -> Self {
        let ((centre, root), mode) = (grid.moments(), &grid.mode);
        let pull = model.times(&model.precision(mode.theta, &mode.curvature), &mode.mean);
        Self { model, curvature: &mode.curvature, pull, centre, root, mode: mode.theta }
    }

    fn place(&self, frame: &mut Frame, theta: Theta) -> Result<()> {
        frame.factor.update(&self.model.precision(theta, self.curvature))?;
        frame.mean.clone_from(&self.pull);
        frame.factor.solve(&mut frame.mean);
        frame.height = self.model.log_volume(theta, &frame.factor) + 0.5 * dot(&self.pull, &frame.mean);
        frame.theta = theta;
        Ok(())
    }

    fn field(&self, frame: &Frame, noise: &[f64]) -> Field {
        let (counts, mut nodes) = (&self.model.surface.counts, vec![0.0; self.pull.len()]);
        frame.factor.draw(&mut noise.to_vec(), &mut nodes);
        axpy(&mut nodes, 1.0, &frame.mean);
        let risks = counts.risks(&nodes);
        let means = counts.means(&risks, |_| 0.0);
        let mut excess = counts.kernel(&risks, &means) - dot(&self.pull, &nodes);
        let mut gradient: Vec<f64> = self.pull.iter().map(|pull| -pull).collect();
        counts.add_gradient(&risks, &means, &mut gradient);
        for (area, weight) in self.curvature.iter().enumerate() {
            let linear = nodes[counts.area_node(area)] + counts.trend(area, &nodes);
            excess += 0.5 * weight * linear * linear;
            gradient[counts.area_node(area)] += weight * linear;
            axpy(&mut gradient[counts.first_effect()..], weight * linear, counts.covariates(area));
        }
        Field { nodes, excess, gradient }
    }

    /// `origin` moved by `scale` times a normal with the posterior's covariance.
    fn scatter(&self, origin: Theta, scale: f64, rng: &mut Stream) -> Theta {
        let ([a, b, c], z) = (self.root, [normal(rng), normal(rng)]);
        let moved = [origin[0] + scale * a * z[0], origin[1] + scale * (b * z[0] + c * z[1])];
        [0, 1].map(|j| if self.model.surface.free[j] { moved[j] } else { self.mode[j] })
    }

    fn log_proposal(&self, theta: Theta) -> f64 {
        let ([a, b, c], free) = (self.root, self.model.surface.free.map(f64::from));
        let first = free[0] * (theta[0] - self.centre[0]) / a;
        let second = free[1] * (theta[1] - self.centre[1] - b * first) / c;
        -0.5 * (DEGREES + free[0] + free[1]) * ((first * first + second * second) / DEGREES).ln_1p()
    }

    /// Mostly an independent proposal. The random walk serves where the approximation has missed a tail.
    fn move_hyperparameters(&self, state: &mut State<'a>, sweep: &mut Sweep) {
        let (current, independent) = (state.frame.theta, uniform(sweep.rng) < 0.8);
        let theta = if independent {
            let scale = gamma(sweep.rng, 0.5 * DEGREES, 0.5 * DEGREES).sqrt().recip();
            self.scatter(self.centre, scale, sweep.rng)
        } else {
            self.scatter(current, state.walk.size, sweep.rng)
        };
        let field = self.place(&mut state.spare, theta).ok().map(|()| self.field(&state.spare, &state.noise));
        let change = state.spare.height - state.frame.height - state.field.excess;
        let ratio = field.as_ref().map_or(f64::NAN, |field| change + field.excess);
        let accepted = if independent {
            let accepted = accept(sweep.rng, ratio + self.log_proposal(current) - self.log_proposal(theta));
            sweep.moves.count("hyperparameters, independent", accepted)
        } else {
            state.walk.decide(sweep, "hyperparameters, random walk", ratio)
        };
        if let Some(field) = field.filter(|_| accepted) {
            std::mem::swap(&mut state.frame, &mut state.spare);
            state.field = field;
        }
    }

    fn move_field(&self, state: &mut State, sweep: &mut Sweep) {
        state.leap.size = state.leap.size.min(QUARTER);
        let leaps = (QUARTER / state.leap.size).ceil().min(MOST_LEAPS);
        let angle = state.leap.size.min(QUARTER / leaps) * (0.8 + 0.4 * uniform(sweep.rng));
        let (mut noise, mut force) = (state.noise.clone(), vec![0.0; state.noise.len()]);
        let mut momentum: Vec<f64> = noise.iter().map(|_| normal(sweep.rng)).collect();
        let energy = |noise: &[f64], momentum: &[f64]| 0.5 * (dot(noise, noise) + dot(momentum, momentum));
        let (before, (sin, cos)) = (energy(&noise, &momentum) - state.field.excess, angle.sin_cos());
        state.frame.factor.draw_adjoint(&state.field.gradient, &mut force);
        let mut end = None;
        for _ in 0..leaps as usize {
            axpy(&mut momentum, 0.5 * angle, &force);
            noise
                .iter_mut()
                .zip(&mut momentum)
                .for_each(|(z, p)| (*z, *p) = (cos * *z + sin * *p, cos * *p - sin * *z));
            let field = self.field(&state.frame, &noise);
            state.frame.factor.draw_adjoint(&field.gradient, &mut force);
            axpy(&mut momentum, 0.5 * angle, &force);
            end = Some(field);
        }
        let Some(field) = end else { return };
        if state.leap.decide(sweep, "field", before - energy(&noise, &momentum) + field.excess) {
            (state.noise, state.field) = (noise, field);
        }
    }
}

impl<'a> Sampler for Whitened<'a> {
    type State = State<'a>;

    fn start(&self, rng: &mut Stream) -> Result<State<'a>> {
        let blank =
            || Frame { theta: self.mode, factor: Factor::new(&self.model.system), mean: Vec::new(), height: 0.0 };
        let mut frame = blank();
        if self.place(&mut frame, self.scatter(self.centre, 1.5, rng)).is_err() {
            self.place(&mut frame, self.mode)?;
        }
        let noise: Vec<f64> = (0..self.model.system.noise_size()).map(|_| normal(rng)).collect();
        let field = self.field(&frame, &noise);
        Ok(State { frame, spare: blank(), noise, field, walk: Step::new(1.5, 0.35), leap: Step::new(0.6, 0.85) })
    }

    fn sweep(&self, state: &mut State<'a>, sweep: &mut Sweep) -> Result<()> {
        if self.model.surface.free.contains(&true) {
            self.move_hyperparameters(state, sweep);
        }
        self.move_field(state, sweep);
        Ok(())
    }

    fn record(&self, state: &mut State<'a>, _: &mut Stream, draw: &mut Draw) {
        let (surface, nodes) = (self.model.surface, &state.field.nodes);
        let risks = surface.counts.risks(nodes);
        draw.trace("parameters", state.frame.theta.into_iter().chain(surface.counts.fixed(nodes).iter().copied()));
        draw.log_likelihood(surface.counts.log_likelihoods(&risks));
        draw.store("areas", risks.logs);
        draw.store("pixels", surface.pixel_log_risks(nodes));
    }
}
