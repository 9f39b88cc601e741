//! Advances the chains side by side, and saves and restores them.
//!
//! Each iteration of each chain has a random stream of its own, and a chain's factor is a function of its position.
//! The draws therefore do not depend on the threads, or on where a run was paused, saved or extended.

use std::sync::Mutex;
use std::time::Instant;

use lagom_model::{fail, list, Kind, Link, Reader, Result, Value};

use super::kernel::{Kernel, Position, Sampler, Walker};
use super::proposal::Proposal;
use super::record::{Ledger, Record, Tally};
use super::reference::Reference;
use super::warmup::{self, Memory, LONGEST_STEP};
use crate::chains::{Pace, Schedule};
use crate::engine::Engine;
use crate::laplace::Approximation;
use crate::posterior::{row_links, Criteria};

pub(super) struct Plan<'a> {
    schedule: Schedule<'a>,
    /// `None` to choose during warm-up.
    sampler: Option<Sampler>,
    links: Vec<Link>,
}

impl<'a> Plan<'a> {
    pub fn new(engine: &Engine, control: &Reader<'a>) -> Result<Self> {
        Ok(Self {
            schedule: Schedule::new(control)?,
            sampler: control.text("sampler")?.and_then(Sampler::named),
            links: row_links(&engine.model, control)?,
        })
    }

    fn ledger(&self, engine: &Engine, reference: &Reference, criteria: &Criteria) -> Ledger {
        let capacity = (self.schedule.storage / self.schedule.chains / engine.model.size()).max(2);
        Ledger::new(engine, &reference.theta, &reference.anchor, *criteria, self.links.clone(), capacity)
    }
}

pub(super) struct Chain {
    /// Picks its random streams; a state may hold only some of the chains.
    number: usize,
    iteration: usize,
    position: Position,
    /// Over the current window of warm-up, or since warm-up ended.
    pub tally: Tally,
    /// The hyperparameters in the current window.
    window: Vec<f64>,
    pub record: Record,
}

pub(super) struct Run {
    pub kernel: Kernel,
    memory: Memory,
    /// The iteration of the last adaptation.
    adapted: usize,
    pub ledger: Ledger,
    pub chains: Vec<Chain>,
}

impl Run {
    pub fn start(engine: &Engine, plan: &Plan, criteria: &Criteria, approximation: &Approximation) -> Result<Self> {
        let usual = if engine.model.observations.is_gaussian() { Sampler::Collapsed } else { Sampler::Nuts };
        let kernel = Kernel {
            reference: Reference::new(engine, approximation)?,
            proposal: Proposal::from_laplace(approximation),
            sampler: plan.sampler.unwrap_or(usual),
            stride: 1.0,
            step: 0.5 * LONGEST_STEP,
        };
        let ledger = plan.ledger(engine, &kernel.reference, criteria);
        let begin = |walker: &mut Walker, k: usize| {
            let position = walker.disperse(&kernel, &mut plan.schedule.rng(k, 0))?;
            Ok(Chain {
                number: k,
                iteration: 0,
                position,
                tally: Tally::default(),
                window: Vec::new(),
                record: Record::new(&ledger),
            })
        };
        let chains = engine
            .map(&mut Vec::new(), || Walker::new(engine), plan.schedule.chains, begin)
            .into_iter()
            .collect::<Result<_>>()?;
        let rival = if plan.sampler.is_none() && usual == Sampler::Nuts { 0.0 } else { f64::NAN };
        Ok(Self { kernel, memory: Memory { draws: Vec::new(), moves: 0.0, rival }, adapted: 0, ledger, chains })
    }

    fn slowest(&self) -> usize {
        self.chains.iter().map(|chain| chain.iteration).min().unwrap_or(0)
    }

    pub fn is_complete(&self, plan: &Plan) -> bool {
        self.slowest() >= plan.schedule.length()
    }

    /// Runs to the end of the plan, or for about `seconds`. Returns whether it was interrupted.
    pub fn advance(&mut self, engine: &Engine, plan: &Plan, seconds: Option<f64>) -> Result<bool> {
        let (started, mut walkers, mut pace) = (Instant::now(), Vec::new(), Pace::default());
        while !self.is_complete(plan) {
            let (from, warming) = (self.slowest(), self.adapted < plan.schedule.warmup);
            let end =
                if warming { warmup::next_end(self.adapted, plan.schedule.warmup) } else { plan.schedule.length() };
            let until = pace.begin(from, end);
            engine.monitor.report(format!("{} ({})", plan.schedule.progress(from), self.kernel.sampler.name()));
            let chains: Vec<Mutex<&mut Chain>> = self.chains.iter_mut().map(Mutex::new).collect();
            let job = |walker: &mut Walker, k: usize| match chains[k].lock() {
                Ok(mut chain) => chain.advance(walker, &self.kernel, &self.ledger, plan, until),
                Err(_) => fail!(Internal, "A chain was lost."),
            };
            match engine
                .map(&mut walkers, || Walker::new(engine), chains.len(), job)
                .into_iter()
                .collect::<Result<()>>()
            {
                Err(error) if error.kind == Kind::Interrupted => return Ok(true),
                outcome => outcome?,
            }
            pace.end();
            if warming && until == end {
                self.adapt(engine, plan, end);
            }
            if seconds.is_some_and(|seconds| started.elapsed().as_secs_f64() >= seconds) {
                break;
            }
        }
        Ok(false)
    }

    fn adapt(&mut self, engine: &Engine, plan: &Plan, iteration: usize) {
        let tally =
            self.chains.iter_mut().fold(Tally::default(), |all, chain| all.plus(&std::mem::take(&mut chain.tally)));
        let draws: Vec<f64> = self.chains.iter_mut().flat_map(|chain| std::mem::take(&mut chain.window)).collect();
        let thetas: Vec<Vec<f64>> =
            self.chains.iter().map(|chain| self.kernel.proposal.apply(&chain.position.hyper).0).collect();
        warmup::adapt(engine, &mut self.kernel, &mut self.memory, &tally, &draws, (iteration, plan.schedule.warmup));
        self.chains
            .iter_mut()
            .zip(thetas)
            .for_each(|(chain, theta)| chain.position.hyper = self.kernel.proposal.invert(&theta));
        self.adapted = iteration;
    }

    /// The stored fields of all chains are one matrix, which R also reads as the fit's draws.
    pub fn save(self) -> Value {
        let (Self { kernel, memory, adapted, ledger, mut chains }, mut fields) = (self, Vec::new());
        fields.reserve_exact(chains.iter().map(|chain| chain.record.fields.len()).sum());
        chains.iter_mut().for_each(|chain| fields.extend(std::mem::take(&mut chain.record.fields)));
        let save = |Chain { number, iteration, position, tally, window, record }: Chain| {
            list!(
                "number" => number, "iteration" => iteration, "hyper" => position.hyper, "field" => position.field, "tally" => tally.to_vec(),
                "window" => window, "kept" => record.kept, "interval" => record.interval, "powers" => record.powers,
                "rows" => record.rows, "trace" => record.trace,
            )
        };
        list!(
            "reference" => kernel.reference.save(), "proposal" => kernel.proposal.save(), "sampler" => kernel.sampler.name(),
            "stride" => kernel.stride, "step" => kernel.step, "draws" => memory.draws, "moves" => memory.moves,
            "rival" => memory.rival, "adapted" => adapted, "chains" => chains.into_iter().map(save).collect::<Vec<_>>(),
            "fields" => Value::Matrix(ledger.order.len(), fields),
        )
    }

    pub fn load(engine: &Engine, plan: &Plan, criteria: &Criteria, state: &Reader) -> Result<Self> {
        let number =
            |name: &str| Ok::<_, lagom_model::Error>(state.required(name)?.first().copied().unwrap_or(f64::NAN));
        let (reference, proposal) =
            (Reference::load(&state.list("reference")?)?, Proposal::load(&state.list("proposal")?)?);
        let Some(sampler) =
            state.text("sampler")?.and_then(Sampler::named).filter(|_| reference.anchor.len() == engine.model.size())
        else {
            fail!(Argument, "The saved chains do not belong to this model.");
        };
        let (ledger, mut fields) = (plan.ledger(engine, &reference, criteria), state.required("fields")?);
        let mut load = |chain: &Reader| {
            let read = |name: &str| chain.required(name).map(<[f64]>::to_vec);
            // Only a change in how the engine orders the factor could change the noise's length or its meaning.
            let mut field = read("field")?;
            field.resize(engine.system.noise_size(), 0.0);
            Ok(Chain {
                number: chain.count("number")?.unwrap_or(0),
                iteration: chain.count("iteration")?.unwrap_or(0),
                position: Position { hyper: read("hyper")?, field },
                tally: Tally::from_slice(&read("tally")?),
                window: read("window")?,
                record: Record::load(chain, &mut fields, engine.model.size())?,
            })
        };
        Ok(Self {
            chains: state.lists("chains")?.iter().map(&mut load).collect::<Result<_>>()?,
            kernel: Kernel { reference, proposal, sampler, stride: number("stride")?, step: number("step")? },
            memory: Memory {
                draws: state.required("draws")?.to_vec(),
                moves: number("moves")?,
                rival: number("rival")?,
            },
            adapted: number("adapted")? as usize,
            ledger,
        })
    }
}

impl Chain {
    /// An interrupt leaves the chain at the end of its last whole iteration.
    fn advance(
        &mut self,
        walker: &mut Walker,
        kernel: &Kernel,
        ledger: &Ledger,
        plan: &Plan,
        until: usize,
    ) -> Result<()> {
        if self.iteration < until && !walker.visit(kernel, &self.position)? {
            fail!(
                Numerical,
                "Chain {} reached hyperparameters at which the posterior cannot be computed. Tighten their priors.",
                self.number + 1
            );
        }
        let (mut x, mut eta) = (Vec::new(), Vec::new());
        while self.iteration < until {
            let (position, outcome) =
                walker.step(kernel, &self.position, &mut plan.schedule.rng(self.number, self.iteration + 1))?;
            (self.position, self.iteration) = (position, self.iteration + 1);
            self.tally.count(&outcome);
            if self.iteration <= plan.schedule.warmup {
                self.window.extend_from_slice(&walker.theta);
            } else if plan.schedule.keeps(self.iteration) {
                walker.current.field(&self.position.field, &mut x, &mut eta);
                let gaussian = &walker.current.gaussian;
                self.record.add(gaussian.engine, ledger, &gaussian.likelihood, &walker.theta, &x, &eta);
            }
        }
        Ok(())
    }
}
