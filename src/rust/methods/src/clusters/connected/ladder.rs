//! Parallel tempering. Where risks vary widely, partitions with quite different backgrounds fit about equally well,
//! and no local move leads from one to another.
//!
//! A power of the Poisson likelihood is that of scaled counts and expectations, so each rung is the same model.

use lagom_inference::chains::{Draw, Moves, Sampler, Stream, Sweep};
use lagom_linalg::dense::dot;
use lagom_model::Result;

use super::{Connected, State};
use crate::metropolis::accept;

/// Each rung's power over that of the one before.
const RATIO: f64 = 0.78;

pub(super) struct Ladder(Vec<Connected>);

impl Ladder {
    pub fn new(model: Connected, count: usize) -> Self {
        let hotter = |colder: &Connected| {
            let mut rung = colder.clone();
            rung.y.iter_mut().chain(&mut rung.rows.y).chain(&mut rung.rows.size).for_each(|value| *value *= RATIO);
            Some(rung)
        };
        Self(std::iter::successors(Some(model), hotter).take(count.max(1)).collect())
    }
}

impl Connected {
    /// The gain in a state's log marginal likelihood when this rung's power is multiplied by `factor`.
    fn reheating(&self, state: &State, factor: f64) -> f64 {
        let groups = state.groups.iter().enumerate().filter(|(_, group)| group.size > 0).map(|(label, group)| {
            let at = |factor: f64| self.prior(label).log_marginal(factor * group.y, factor * group.expected);
            at(factor) - at(1.0)
        });
        groups.sum::<f64>() + (factor - 1.0) * dot(&self.rows.y, &self.rows.x.apply(&state.beta))
    }
}

impl Sampler for Ladder {
    type State = Vec<State>;

    fn start(&self, rng: &mut Stream) -> Result<Self::State> {
        self.0.iter().map(|rung| rung.start(rng)).collect()
    }

    /// From the hottest rung down, so that a state can reach the coldest within one sweep.
    fn sweep(&self, states: &mut Self::State, sweep: &mut Sweep) -> Result<()> {
        for (k, hot) in self.0.iter().enumerate().skip(1).rev() {
            hot.sweep(&mut states[k], &mut Sweep { rng: sweep.rng, warming: None, moves: &mut Moves::default() })?;
            let cold = &self.0[k - 1];
            cold.refresh(&mut states[k - 1]);
            let gain = cold.reheating(&states[k - 1], RATIO) + hot.reheating(&states[k], 1.0 / RATIO);
            if sweep.moves.count("exchange", accept(sweep.rng, gain)) {
                states.swap(k - 1, k);
            }
        }
        self.0[0].sweep(&mut states[0], sweep)
    }

    fn record(&self, states: &mut Self::State, rng: &mut Stream, draw: &mut Draw) {
        self.0[0].record(&mut states[0], rng, draw);
    }
}
