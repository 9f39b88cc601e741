//! The Gibbs sampler. Every chain starts at the variational fit, so that the components keep their labels.

use lagom_inference::chains::{Draw, Sampler, Stream, Sweep};
use lagom_inference::Monitor;
use lagom_model::Result;

use super::block::Mode;
use super::state::{Data, State, SPACE, TIME};

pub struct Gibbs<'a> {
    data: Data,
    start: State,
    monitor: &'a Monitor,
}

impl<'a> Gibbs<'a> {
    pub fn new(data: Data, mut start: State, monitor: &'a Monitor) -> Result<Self> {
        for side in start.sides.iter_mut().chain(&mut start.local) {
            side.field.covariance.values_mut().fill(0.0);
            side.blocks.iter_mut().try_for_each(|block| block.prepare_draws(&side.inputs))?;
        }
        Ok(Self { data, start, monitor })
    }
}

impl Sampler for Gibbs<'_> {
    type State = State;

    fn start(&self, _: &mut Stream) -> Result<State> {
        Ok(self.start.clone())
    }

    fn sweep(&self, state: &mut State, sweep: &mut Sweep) -> Result<()> {
        state.sweep(&self.data, &mut Mode::Draw(sweep), true, self.monitor).map(drop)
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
