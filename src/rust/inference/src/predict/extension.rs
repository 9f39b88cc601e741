//! The nodes that a fit lacks, given those that it has.
//!
//! With `Q` the prior precision on the extended levels, the new nodes have precision `Q_nn` and mean
//! `-Q_nn^-1 Q_no x_o`, within the constraints that involve only them. The other constraints are dropped: they identify
//! the fitted nodes, and must not tie the future to the past.

mod given;

use lagom_linalg::dense::dot;
use lagom_linalg::{Constraints, Factor, Hints, Pattern, SparseRows, System};
use lagom_model::{fail, Model, Reader, Result, Term};

pub(super) use given::Given;

#[derive(Clone, Copy)]
enum Node {
    /// Its place in the fit.
    Old(u32),
    New(u32),
}

/// An entry of the extended prior precision: where its value is, and the term that it belongs to.
#[derive(Clone, Copy)]
struct Source {
    entry: usize,
    term: usize,
}

pub(super) struct Extension {
    extended: Model,
    /// The new rows' loadings on the fit's nodes.
    pub old: SparseRows,
    /// And on the new nodes.
    pub new: SparseRows,
    /// `Q_nn`: the entries of `within`, the ridges, and zeros that put each row's pairs in the selected inverse.
    pattern: Pattern,
    within: Vec<Source>,
    ridges: Vec<f64>,
    /// `Q_no` by rows: where each new node's entries start, their old nodes, and their sources.
    starts: Vec<usize>,
    neighbours: Vec<u32>,
    between: Vec<Source>,
    /// Whether each row's old nodes are consecutive.
    runs: Vec<bool>,
    /// For each term, the factor that undoes what more levels do to `scale.model`.
    scales: Vec<f64>,
    /// Whether the new nodes are independent given the old ones, and entry `k` of `within` is that of node `k`.
    separate: bool,
    /// `None` without new nodes.
    system: Option<System>,
}

impl Extension {
    /// `spec` has the `extended` model and, for each term, the places in it of the fit's nodes, as `kept`.
    pub fn new(fitted: &Model, spec: &Reader) -> Result<Self> {
        let extended = Model::new(&spec.list("extended")?)?;
        let (nodes, owners) = match_nodes(fitted, &extended, &spec.lists("kept")?)?;
        let (rows, size) = (extended.offset.len(), owners.len());
        let mut this = Self {
            old: SparseRows::new(fitted.size()),
            new: SparseRows::new(size),
            pattern: Pattern { size, entries: Vec::new() },
            within: Vec::new(),
            ridges: Vec::new(),
            starts: Vec::new(),
            neighbours: Vec::new(),
            between: Vec::new(),
            runs: Vec::new(),
            scales: vec![1.0; extended.terms.len()],
            separate: false,
            system: None,
            extended,
        };
        for row in 0..rows {
            let loadings = this.extended.design.row(row).map(|(node, weight)| (nodes[node as usize], weight));
            this.old.push(loadings.clone().filter_map(|(node, weight)| Some((node.old()?, weight))));
            this.new.push(loadings.filter_map(|(node, weight)| Some((node.added()?, weight))));
        }
        if size > 0 {
            // At its own size, a copy's tie would make the rest of the prior look singular.
            let values = probe(&this.extended);
            for (scale, term) in this.scales.iter_mut().zip(&this.extended.terms) {
                *scale = if term.source.is_empty() { 1.0 } else { values[term.entries.start].recip() };
            }
            this.split_precision(&nodes);
            this.analyse(&nodes, &owners)?;
            this.scales = this.fitted_scales(fitted, &nodes, &owners)?;
        }
        Ok(this)
    }

    fn split_precision(&mut self, nodes: &[Node]) {
        let mut between = Vec::new();
        for (term, placed) in self.extended.terms.iter().enumerate() {
            for entry in placed.entries.clone() {
                let ((i, j), source) = (self.extended.pattern.entries[entry], Source { entry, term });
                match (nodes[i as usize], nodes[j as usize]) {
                    (Node::New(a), Node::New(b)) => {
                        self.pattern.entries.push((a, b));
                        self.within.push(source);
                    }
                    (Node::New(a), Node::Old(b)) | (Node::Old(b), Node::New(a)) => between.push((a, b, source)),
                    (Node::Old(_), Node::Old(_)) => {}
                }
            }
        }
        between.sort_by_key(|entry| entry.0);
        self.starts = (0..=self.pattern.size as u32).map(|new| between.partition_point(|own| own.0 < new)).collect();
        (self.neighbours, self.between) = between.into_iter().map(|(_, old, source)| (old, source)).unzip();
        let runs = |ends: &[usize]| self.neighbours[ends[0]..ends[1]].windows(2).all(|pair| pair[1] == pair[0] + 1);
        self.runs = self.starts.windows(2).map(runs).collect();
        self.separate = self.pattern.entries == Pattern::diagonal(self.pattern.size).entries;
        let added = nodes.iter().zip(&self.extended.diagonal).filter(|(node, _)| node.added().is_some());
        self.ridges = added.map(|(_, &ridge)| ridge).collect();
        self.pattern.entries.extend(Pattern::diagonal(self.pattern.size).entries);
        for columns in (0..self.new.height()).map(|row| self.new.columns(row)) {
            (0..columns.len()).for_each(|a| self.pattern.entries.extend(columns[..a].iter().map(|&b| (columns[a], b))));
        }
    }

    fn analyse(&mut self, nodes: &[Node], owners: &[usize]) -> Result<()> {
        let (all, mut constraints) = (&self.extended.constraints, Constraints::none(owners.len()));
        for (k, &target) in all.target.iter().enumerate() {
            let row: Option<Vec<_>> = all.rows.row(k).map(|(j, c)| Some((nodes[j as usize].added()?, c))).collect();
            if let Some(row) = row {
                constraints.push(row, target);
            }
        }
        self.separate &= constraints.target.is_empty();
        let values = self.new_precision(&probe(&self.extended));
        self.system = match System::analyse(&self.pattern, &values, &constraints, &Hints::default()) {
            Err(lagom_linalg::Error::Singular(node)) if node < owners.len() => fail!(
                Improper,
                "The prior of `{}` leaves its new levels undetermined, so they cannot be predicted without data.",
                self.extended.terms[owners[node]].name
            ),
            other => Some(other?),
        };
        Ok(())
    }

    /// The ratio of the fit's precision to the extended one, read from a node with no new neighbour. If every node
    /// has one, it is read from a smooth vector's penalty, with the new nodes at their conditional mean.
    fn fitted_scales(&self, fitted: &Model, nodes: &[Node], owners: &[usize]) -> Result<Vec<f64>> {
        let (before, after) = (probe(fitted), probe(&self.extended));
        let (old_diagonal, new_diagonal) = (term_diagonal(fitted, &before), term_diagonal(&self.extended, &after));
        let mut touched = vec![false; fitted.size()];
        self.neighbours.iter().for_each(|&node| touched[node as usize] = true);
        let mut scales = vec![1.0; fitted.terms.len()];
        for (k, (old, new)) in fitted.terms.iter().zip(&self.extended.terms).enumerate() {
            if !owners.contains(&k) || !old.source.is_empty() {
                continue;
            }
            let shared = new.nodes.clone().find_map(|node| {
                let twin = nodes[node].old()? as usize;
                (!touched[twin] && new_diagonal[node] > 0.0).then(|| old_diagonal[twin] / new_diagonal[node])
            });
            scales[k] = match shared {
                Some(ratio) => ratio,
                None => {
                    let mut x = vec![0.0; fitted.size()];
                    old.nodes.clone().for_each(|node| x[node] = ((node - old.nodes.start) as f64).powi(2));
                    let added = self.condition(&after)?.mean(&x);
                    let whole: Vec<f64> = nodes.iter().map(|node| node.pick(&x, &added)).collect();
                    penalty(old, &before, &x) / penalty(new, &after, &whole)
                }
            };
        }
        Ok(scales)
    }

    fn value(&self, prior: &[f64], source: Source) -> f64 {
        self.scales[source.term] * prior[source.entry]
    }

    fn new_precision(&self, prior: &[f64]) -> Vec<f64> {
        let within = self.within.iter().map(|&source| self.value(prior, source));
        let mut values: Vec<f64> = within.chain(self.ridges.iter().copied()).collect();
        values.resize(self.pattern.entries.len(), 0.0);
        values
    }

    fn condition(&self, prior: &[f64]) -> Result<Given<'_>> {
        let values = self.new_precision(prior);
        let mut factor = self.system.as_ref().map(Factor::new);
        if let Some(factor) = &mut factor {
            factor.update(&values)?;
        }
        let between = self.between.iter().map(|&source| self.value(prior, source)).collect();
        Ok(Given { extension: self, values, between, factor })
    }

    /// The distribution of the new nodes at these free hyperparameters.
    pub fn given(&self, free: &[f64]) -> Result<Given<'_>> {
        if self.system.is_none() {
            return self.condition(&[]);
        }
        self.condition(&prior_values(&self.extended, &self.extended.expand(free)))
    }

    pub fn offset(&self) -> &[f64] {
        &self.extended.offset
    }

    /// The operations that [`Given::weights`] spends on a solve among the new nodes.
    pub fn solve_cost(&self) -> usize {
        let tied = self.system.as_ref().filter(|_| !self.separate);
        tied.map_or(0, |system| 4 * system.cost().storage + 20 * self.pattern.size)
    }

    /// Whether the new rows depend on each of the fit's nodes.
    pub fn needs(&self) -> Vec<bool> {
        let mut needed = vec![false; self.old.width()];
        let loaded = self.old.triplets().map(|(_, node, _)| node);
        loaded.chain(self.neighbours.iter().copied()).for_each(|node| needed[node as usize] = true);
        needed
    }

    /// Each row's predictor without its offset.
    pub fn predictors<'s>(&'s self, old: &'s [f64], new: &'s [f64]) -> impl Iterator<Item = f64> + 's {
        (0..self.old.height()).map(|row| self.old.dot(row, old) + self.new.dot(row, new))
    }
}

impl Node {
    fn old(self) -> Option<u32> {
        match self {
            Self::Old(node) => Some(node),
            Self::New(_) => None,
        }
    }

    fn added(self) -> Option<u32> {
        match self {
            Self::Old(_) => None,
            Self::New(node) => Some(node),
        }
    }

    fn pick(self, old: &[f64], new: &[f64]) -> f64 {
        match self {
            Self::Old(node) => old[node as usize],
            Self::New(node) => new[node as usize],
        }
    }
}

/// What each node of the extended model is, and the term of each new one.
fn match_nodes(fitted: &Model, extended: &Model, kept: &[Reader]) -> Result<(Vec<Node>, Vec<usize>)> {
    let mut twins = vec![None; extended.size()];
    for ((old, new), kept) in fitted.terms.iter().zip(&extended.terms).zip(kept) {
        let meaning = |model: &Model, term: &Term| {
            model.hypers[term.hypers.clone()].iter().map(|hyper| hyper.transform).collect::<Vec<_>>()
        };
        if meaning(fitted, old) != meaning(extended, new) {
            fail!(
                Unsupported,
                "The hyperparameters of `{}` depend on its number of levels, so new ones cannot be predicted. Add \
                 them to the data with a missing response, and refit.",
                old.name
            );
        }
        for (node, place) in old.nodes.clone().zip(kept.positions("places", new.nodes.len())?) {
            twins[new.nodes.start + place as usize] = Some(node as u32);
        }
    }
    fitted.fixed.iter().zip(&extended.fixed).for_each(|(old, new)| twins[new.1] = Some(old.1 as u32));
    let mut owners = Vec::new();
    let label = |(node, twin): (usize, Option<u32>)| {
        twin.map(Node::Old).unwrap_or_else(|| {
            owners.push(extended.terms.partition_point(|term| term.nodes.end <= node));
            Node::New(owners.len() as u32 - 1)
        })
    };
    let nodes = twins.into_iter().enumerate().map(label).collect();
    Ok((nodes, owners))
}

fn prior_values(model: &Model, theta: &[f64]) -> Vec<f64> {
    let mut values = vec![0.0; model.design_start()];
    model.prior_precision(theta, &mut values);
    values
}

fn probe(model: &Model) -> Vec<f64> {
    prior_values(model, &model.probe_hypers())
}

/// Without what copies add to their sources.
fn term_diagonal(model: &Model, values: &[f64]) -> Vec<f64> {
    let mut own = values[..model.diagonal_start()].to_vec();
    model.terms.iter().filter(|term| !term.source.is_empty()).for_each(|term| own[term.entries.clone()].fill(0.0));
    model.pattern.diagonal_of(&own)
}

/// `x' Q x` over one term, from the whole model's values and nodes.
fn penalty(term: &Term, values: &[f64], x: &[f64]) -> f64 {
    let (x, mut product) = (&x[term.nodes.clone()], vec![0.0; term.nodes.len()]);
    term.latent.pattern().multiply_add(&values[term.entries.clone()], x, &mut product);
    dot(x, &product)
}
