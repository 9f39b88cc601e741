//! A model with its analysed posterior precision: what every method starts from.

use std::sync::atomic::{AtomicUsize, Ordering};

use lagom_linalg::System;
use lagom_model::{fail, list, Model, Reader, Result, Value};
use rayon::prelude::*;

use crate::Monitor;

/// The memory of a fit: for each node or row, and for each non-zero of one worker's factor with its inverse.
const BYTES_PER_ELEMENT: f64 = 1500.0;
const BYTES_PER_NONZERO: f64 = 20.0;

pub(crate) struct Engine<'a> {
    pub model: Model,
    pub system: System,
    pub monitor: &'a Monitor,
    /// What the user should know about how the model was completed.
    pub warning: Option<String>,
    /// How many factors, each with its inverse, fit in memory at once.
    most_workers: usize,
}

/// Builds the model of `spec` and runs `task` on it.
pub(crate) fn with(spec: &Reader, monitor: &Monitor, task: impl FnOnce(&Engine) -> Result<Value>) -> Result<Value> {
    let (description, memory) = (spec.list("model")?, spec.number("memory")?.unwrap_or(f64::INFINITY));
    let mut elements = description.required("offset")?.len() as f64;
    for term in description.lists("terms")? {
        let count = |name: &str| Ok::<_, lagom_model::Error>(term.number(name)?.unwrap_or(1.0));
        elements += count("size")? * count("groups")? * count("copies")?;
    }
    let refuse = |bytes: f64| {
        fail!(
            Limit,
            "The fit would need at least {:.3} GB of memory, and the limit is {:.3} GB. Use fewer areas or periods, fit \
             the map in parts with lagom_partition(), or raise `memory.limit` in inla.setOption().",
            bytes * 1e-9,
            memory * 1e-9
        )
    };
    let tables = BYTES_PER_ELEMENT * elements;
    if tables > memory {
        return refuse(tables);
    }
    let mut model = Model::new(&description)?;
    model.hints.most_nonzeros = Some(((memory - tables) / (2.0 * BYTES_PER_NONZERO)) as usize);
    monitor.report(format!("analysing {} latent nodes", model.size()));
    let analyse = |model: &Model| System::analyse(&model.pattern, &model.probe(), &model.constraints, &model.hints);
    let (mut analysed, mut warning) = (analyse(&model), None);
    if let Err(lagom_linalg::Error::Singular(node)) = analysed {
        // R-INLA gives constrained terms a ridge whether they need one or not, and some scripts depend on it.
        warning = Some(format!(
            "Neither the data nor the prior fix {}, so the intrinsic terms were given `diagonal = 1e-4` and some \
             intervals are very wide. Add a constraint, or set `diagonal` yourself.",
            model.describe(node)
        ));
        model.add_vague_ridge();
        analysed = analyse(&model);
    }
    let system = match analysed {
        Err(lagom_linalg::Error::Singular(node)) if node < model.size() => fail!(
            Improper,
            "The posterior is improper: neither the data nor the prior fix {}. Drop a collinear covariate, give the \
             fixed effects a proper prior in `control.fixed`, or give the term `constr = TRUE` or a small `diagonal`.",
            model.describe(node)
        ),
        Err(lagom_linalg::Error::NotPositive) => {
            fail!(Argument, "A prior precision is not positive semi-definite. Check each `Cmatrix`.")
        }
        Err(lagom_linalg::Error::TooLarge(nonzeros))
            if model.hints.most_nonzeros.is_some_and(|most| nonzeros > most) =>
        {
            return refuse(tables + 2.0 * BYTES_PER_NONZERO * nonzeros as f64)
        }
        other => other?,
    };
    let most_workers = {
        // One more is held at the mode. Past two workers, only a modest share of the memory is worth their speed.
        let room = |bytes: f64| bytes / (BYTES_PER_NONZERO * system.cost().nonzeros as f64) - 1.0;
        room(memory - tables).min(room(4e9).max(2.0)).max(1.0) as usize
    };
    task(&Engine { model, system, monitor, warning, most_workers })
}

impl Engine<'_> {
    /// Runs `job` for `0..count` in parallel, and returns the results in order.
    ///
    /// Each thread keeps one of `workers`, made as needed. A plain parallel iterator would start more jobs than there
    /// are threads while it waits inside one, and each job holds a whole factor.
    pub fn map<W: Send, T: Send>(
        &self,
        workers: &mut Vec<W>,
        make: impl Fn() -> W,
        count: usize,
        job: impl Fn(&mut W, usize) -> T + Sync,
    ) -> Vec<T> {
        let active = rayon::current_num_threads().min(self.most_workers).min(count);
        workers.resize_with(workers.len().max(active), make);
        let next = AtomicUsize::new(0);
        let drain = |worker: &mut W| {
            let jobs = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&k| k < count);
            jobs.map(|k| (k, job(worker, k))).collect::<Vec<_>>()
        };
        let mut results: Vec<_> = workers[..active].par_iter_mut().flat_map_iter(drain).collect();
        results.sort_by_key(|&(k, _)| k);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// The size of the problem, for diagnostics.
    pub fn describe(&self) -> Value {
        let cost = self.system.cost();
        let name = |method: &lagom_linalg::Method| {
            let kind = if method.dissection { "nested dissection" } else { "minimum degree" };
            format!("{kind}{}", ["", " of blocks", " of crosswise blocks"][method.blocking.min(2)])
        };
        list!(
            "nodes" => self.model.size(),
            "constraints" => self.model.size() - self.system.freedom(),
            "nonzeros" => cost.nonzeros,
            "flops" => cost.flops,
            "orders" => Value::List(cost.candidates.iter().map(|(method, flops)| (name(method), (*flops).into())).collect()),
        )
    }
}
