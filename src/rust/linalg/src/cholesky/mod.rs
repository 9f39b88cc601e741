//! Supernodal `L S L'` factorisation, where `S` holds signs that are known in advance.

mod inverse;
mod numeric;
mod solve;
mod supernodes;
mod symbolic;

use std::cell::Cell;

pub(crate) use symbolic::Symbolic;

/// Buffers that one task reuses from panel to panel.
#[derive(Default)]
struct Workspace {
    product: Vec<f64>,
    signed: Vec<f64>,
    runs: Vec<Run>,
}

impl Workspace {
    /// Lends this thread's spare workspace to a short parallel task.
    fn with<R>(task: impl FnOnce(&mut Self) -> R) -> R {
        thread_local!(static SPARE: Cell<Workspace> = Cell::default());
        let mut work = SPARE.take();
        let result = task(&mut work);
        SPARE.set(work);
        result
    }
}

/// A stretch of consecutive rows in a list, and where it starts in the panel that the list points into.
#[derive(Clone, Copy)]
struct Run {
    from: usize,
    to: usize,
    length: usize,
}

/// Splits increasing `rows` into runs, and says whether they are long enough to beat an indexed loop.
fn find_runs(rows: &[u32], runs: &mut Vec<Run>) -> bool {
    runs.clear();
    let mut from = 0;
    for run in rows.chunk_by(|a, b| a + 1 == *b) {
        runs.push(Run { from, to: run[0] as usize, length: run.len() });
        from += run.len();
    }
    runs.len() * 6 <= rows.len()
}

/// Cuts `values` into the stretches owned by each subtree, and the rest.
fn split_at_ends(mut values: &mut [f64], ends: impl Iterator<Item = usize>) -> (Vec<&mut [f64]>, &mut [f64]) {
    let (mut parts, mut taken) = (Vec::new(), 0);
    for end in ends {
        let (part, rest) = values.split_at_mut(end - taken);
        parts.push(part);
        (values, taken) = (rest, end);
    }
    (parts, values)
}
