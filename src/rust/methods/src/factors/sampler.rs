//! The Gibbs sampler. Every chain starts at the variational fit, so that the components keep their labels.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_inference::Monitor;
use lagom_linalg::dense::axpy;
use lagom_linalg::Matrix;
use lagom_model::{Reader, Result};

use super::block::Mode;
use super::component::Correlations;
use super::state::{Data, State, SPACE, TIME};
use super::trend::PRIOR_PRECISION;
use crate::random::canonical_normal;

/// The effects that are constant within sites, which the data cannot tell from the site means.
struct Confounded {
    /// A column for each: its values at the sites, and the coefficients that make it from the design.
    values: Matrix,
    coefficients: Matrix,
}

impl Confounded {
    /// Trades those effects against the site means, which are the last component. Only the priors change.
    fn shift(&self, state: &mut State, rng: &mut Stream) -> Result<()> {
        let space = &mut state.sides[SPACE];
        let last = space.field.mean.rows() - 1;
        let Some((block, at)) = space.find(last) else { return Ok(()) };
        let component = &space.blocks[block].components[at];
        let whiten = |rows: Matrix| {
            let mut white = Matrix::zeros(rows.rows(), rows.columns());
            let rows = match &*component.correlations {
                Correlations::Basis(basis) => basis.root.forward_rows(rows),
                _ => rows,
            };
            white.add_scaled(1.0 / component.amplitude(), &rows);
            white
        };
        let effects = whiten(self.values.transposed());
        let means = whiten(Matrix::from_fn(1, self.values.rows(), |_, m| space.field.mean[(last, m)]));
        let (mut precision, mut linear) = (effects.times_transposed(&effects), effects.apply(means.values()));
        precision.add_scaled(PRIOR_PRECISION, &self.coefficients.transposed_times(&self.coefficients));
        axpy(&mut linear, -PRIOR_PRECISION, &self.coefficients.apply_transposed(&state.trend.mean));
        let shift = canonical_normal(rng, &precision.cholesky()?, linear);
        axpy(&mut state.trend.mean, 1.0, &self.coefficients.apply(&shift));
        self.values.apply(&shift).iter().enumerate().for_each(|(m, value)| space.field.mean[(last, m)] -= value);
        Ok(())
    }
}

pub struct Gibbs<'a> {
    data: Data,
    start: State,
    confounded: Option<Confounded>,
    monitor: &'a Monitor,
}

impl<'a> Gibbs<'a> {
    pub fn new(spec: &Reader, data: Data, mut start: State, monitor: &'a Monitor) -> Result<Self> {
        for side in start.sides.iter_mut().chain(&mut start.local) {
            side.field.covariance.values_mut().fill(0.0);
            side.blocks.iter_mut().try_for_each(|block| block.prepare_draws(&side.inputs))?;
        }
        let read = |_| -> Result<Confounded> {
            let values = spec.matrix("site_effects", start.sides[SPACE].inputs.count())?;
            Ok(Confounded { values, coefficients: spec.matrix("site_coefficients", start.trend.mean.len())? })
        };
        let confounded = spec.numbers("site_effects")?.map(read).transpose()?;
        Ok(Self { data, start, confounded, monitor })
    }
}

impl Sampler for Gibbs<'_> {
    type State = State;

    fn start(&self, _: &mut Stream) -> Result<State> {
        Ok(self.start.clone())
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        state.sweep(&self.data, &mut Mode::Draw(sweep), true, self.monitor)?;
        self.confounded.as_ref().map_or(Ok(()), |own| own.shift(state, sweep.rng))
    }

    fn record(&self, state: &mut State, _: &mut Stream, draw: &mut Draw) {
        let blocks = state.sides.iter().chain(&state.local).flat_map(|side| &side.blocks);
        let theta = blocks.flat_map(|block| &block.components).flat_map(|own| own.values());
        let parameters: Vec<f64> = theta.chain(state.trend.mean.iter().chain(&state.noise.levels).copied()).collect();
        draw.trace("parameters", parameters.iter().copied());
        draw.store("parameters", parameters);
        draw.store("space", state.sides[SPACE].field.mean.values().iter().copied());
        draw.store("time", state.sides[TIME].field.mean.values().iter().copied());
        if let Some(local) = &state.local {
            draw.store("local", local.field.mean.values().iter().copied());
        }
        draw.log_likelihood(state.noise.log_densities(&state.residuals));
    }
}
