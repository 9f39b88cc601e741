//! Latent terms: Gaussian vectors whose precision depends on hyperparameters.

mod autoregressive;
mod autoregressive_order;
mod autoregressive_positive;
mod besag;
mod bym;
mod combination;
mod copy;
mod correlated;
mod dagar;
mod defined;
mod dense;
mod directional;
mod generic;
mod group;
mod independent;
mod interaction;
mod kronecker;
mod lattice;
pub(crate) mod listing;
mod measurement;
mod mixed;
mod ornstein_uhlenbeck;
mod proper_car;
mod seasonal;
mod simultaneous;
pub mod smooth_car;
mod spde;
mod structure;
mod walk;

use lagom_linalg::{Constraints, Pattern};

use crate::dual::Dual;
use crate::error::look_up;
use crate::hyper::{self, Declaration};
use crate::{fail, list, Hyper, Reader, Result, Value};

pub(crate) use copy::tied;
pub(crate) use group::{grouped, replicated};
pub(crate) use structure::{Shifted, Structure};

/// Which half of a [`Dual`] is wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Value,
    Slope,
}

impl Part {
    fn of(self, number: Dual) -> f64 {
        match self {
            Self::Value => number.value,
            Self::Slope => number.slope,
        }
    }
}

/// A precision matrix as a function of the term's hyperparameters, on their internal scale.
pub trait Latent: Send + Sync {
    fn pattern(&self) -> &Pattern;

    /// Writes the precision, or its derivative, at each entry of the pattern.
    fn precision(&self, theta: &[Dual], part: Part, out: &mut [f64]);

    /// The log determinant of the precision, up to a constant, when `rank` of its directions are penalised.
    fn log_determinant(&self, theta: &[Dual], rank: f64) -> Dual;

    /// `Q m` for a term whose mean `m` is not zero, and nothing otherwise. Such a term subtracts `m' Q m` from its
    /// [`Latent::log_determinant`].
    fn pull(&self, _theta: &[Dual]) -> Vec<Dual> {
        Vec::new()
    }

    /// Changes any hyperparameters at which the precision, though regular, could look singular in the data's units.
    fn probe(&self, _theta: &mut [f64]) {}
}

/// A latent vector with its constraints and hyperparameters.
pub(crate) struct Field {
    pub latent: Box<dyn Latent>,
    pub hypers: Vec<Hyper>,
    /// The number of penalised directions within the constraint set.
    pub rank: f64,
    pub constraints: Constraints,
    /// The constant that completes the log determinant; zero unless the input asks for it.
    pub log_structure: f64,
    /// See [`lagom_linalg::Hints::blockings`].
    pub blockings: Vec<Vec<Vec<u32>>>,
}

/// What a term is built from.
pub(crate) struct Input<'a> {
    pub name: &'a str,
    /// The number of levels of the index.
    pub size: usize,
    /// Where the levels lie on a line, if the index is numeric.
    pub locations: Option<&'a [f64]>,
    /// The options that the user gave; any that the model does not read is refused.
    pub options: &'a Reader<'a>,
    /// Whether `scale.model` is on when it is not given.
    pub scale_by_default: bool,
    /// Whether to compute [`Field::log_structure`].
    pub normalise: bool,
}

struct Row {
    names: &'static [&'static str],
    /// Where the levels of its index come from; see [`catalogue`].
    levels: &'static str,
    build: fn(&Input) -> Result<Field>,
}

const TABLE: &[Row] = &[
    Row { names: &["iid"], levels: "labels", build: independent::build },
    Row { names: &["iid1d"], levels: "labels", build: correlated::single },
    Row { names: &["iid2d"], levels: "nodes", build: |input| correlated::marginal(input, 2) },
    Row { names: &["iid3d"], levels: "nodes", build: |input| correlated::marginal(input, 3) },
    Row { names: &["iid4d"], levels: "nodes", build: |input| correlated::marginal(input, 4) },
    Row { names: &["iid5d"], levels: "nodes", build: |input| correlated::marginal(input, 5) },
    Row { names: &["iidkd"], levels: "nodes", build: correlated::factored },
    Row { names: &["rw1"], levels: "line", build: |input| walk::build(input, 1) },
    Row { names: &["rw2"], levels: "line", build: |input| walk::build(input, 2) },
    Row { names: &["ar1"], levels: "steps", build: autoregressive::build },
    Row { names: &["ar1pos"], levels: "steps", build: autoregressive_positive::build },
    Row { names: &["ar"], levels: "steps", build: autoregressive_order::build },
    Row { names: &["ou"], levels: "line", build: ornstein_uhlenbeck::build },
    Row { names: &["seasonal"], levels: "steps", build: seasonal::build },
    Row { names: &["rw2d"], levels: "nodes", build: lattice::build },
    Row { names: &["z"], levels: "nodes", build: mixed::build },
    Row { names: &["car", "besag"], levels: "graph", build: besag::build },
    Row { names: &["bym"], levels: "graph", build: bym::original },
    Row { names: &["bym2"], levels: "graph", build: bym::scaled },
    Row { names: &["besagproper"], levels: "graph", build: proper_car::with_diagonal },
    Row { names: &["besagproper2"], levels: "graph", build: |input| proper_car::mixture(input, false) },
    Row { names: &["leroux"], levels: "graph", build: |input| proper_car::mixture(input, true) },
    Row { names: &["dagar"], levels: "graph", build: dagar::build },
    Row { names: &["sar"], levels: "graph", build: simultaneous::build },
    Row { names: &["dcar"], levels: "graph", build: directional::build },
    Row { names: &["generic0", "generic"], levels: "matrix", build: generic::scaled },
    Row { names: &["rgeneric"], levels: "nodes", build: defined::build },
    Row { names: &["mec"], levels: "measured", build: |input| measurement::build(input, true) },
    Row { names: &["meb"], levels: "measured", build: |input| measurement::build(input, false) },
    Row { names: &["spde2"], levels: "nodes", build: spde::build },
    Row { names: &["matern"], levels: "mesh", build: spde::build },
    Row { names: &["gp", "exponential", "gaussian", "spherical", "stable"], levels: "points", build: dense::plain },
    Row { names: &["gneiting"], levels: "points", build: |input| dense::build(input, "gneiting") },
    Row { names: &["advective"], levels: "points", build: |input| dense::build(input, "advective") },
    Row { names: &["lmc"], levels: "points", build: |input| dense::build(input, "lmc") },
    Row { names: &["smoothcar"], levels: "nodes", build: smooth_car::build },
    Row { names: &["generic1"], levels: "matrix", build: generic::shrunk },
];

pub(crate) fn build(model: &str, input: &Input) -> Result<Field> {
    if model == "st" {
        return interaction::build(input);
    }
    (look_up("model", model, TABLE, |row| row.names)?.build)(input)
}

/// A model's first name, and where the levels of its index come from: any distinct `"labels"`, points on a
/// `"line"`, equal `"steps"` on one, the areas of a `"graph"`, the rows of a `"matrix"`, or numbered `"nodes"`.
pub fn catalogue(model: &str) -> Result<Value> {
    let row = look_up("model", model, TABLE, |row| row.names)?;
    Ok(list!("name" => row.names[0], "levels" => row.levels))
}

impl Input<'_> {
    fn hypers(&self, declared: &[Declaration]) -> Result<Vec<Hyper>> {
        hyper::resolve(declared, self.options, self.name, None)
    }

    fn scaled(&self) -> Result<bool> {
        Ok(self.options.flag("scale.model")?.unwrap_or(self.scale_by_default))
    }

    /// The rows of `sums` if `constr` is on, followed by those of `extraconstr`.
    fn constraints(&self, sums: Constraints, by_default: bool) -> Result<Constraints> {
        let size = sums.rows.width();
        let mut constraints =
            if self.options.flag("constr")?.unwrap_or(by_default) { sums } else { Constraints::none(size) };
        let extra = self.options.list("extraconstr")?;
        if let Some(target) = extra.numbers("e")? {
            let width = extra.count("columns")?.unwrap_or(0);
            if width != size {
                fail!(Argument, "`extraconstr$A` has {width} columns, but the term has {size} nodes.");
            }
            let rows = lagom_linalg::SparseRows::from_triplets(
                target.len(),
                size,
                extra.triplets(target.len(), size)?.into_iter(),
            );
            constraints.append(&Constraints { rows, target: target.to_vec() }, |node| node);
        }
        Ok(constraints)
    }

    /// Completes a field that is flat along the rows of `null`. Its rank is what `rankdef` says, or else what is
    /// left of the constraint set without the flat directions that lie in it.
    fn field(
        &self,
        latent: Box<dyn Latent>,
        hypers: Vec<Hyper>,
        constraints: Constraints,
        null: &Constraints,
    ) -> Result<Field> {
        let size = latent.pattern().size;
        let deficiency = match self.options.count("rankdef")? {
            Some(given) if given >= size => {
                fail!(Argument, "`rankdef` is {given}, but the term has only {size} nodes.")
            }
            Some(given) => given,
            None => constraints.rank()? + null.target.len() - structure::overlap(&constraints, null)?,
        };
        let blockings = constraints.disjoint_families();
        Ok(Field { latent, hypers, rank: (size - deficiency) as f64, constraints, log_structure: 0.0, blockings })
    }

    /// Completes a field of full rank, which `constr` makes sum to zero.
    fn proper(&self, latent: impl Latent + 'static, declared: &[Declaration], constrained: bool) -> Result<Field> {
        let constraints = self.constraints(sum_to_zero(self.size), constrained)?;
        self.field(Box::new(latent), self.hypers(declared)?, constraints, &Constraints::none(self.size))
    }

    /// Completes a field whose precision is a multiple of `structure`.
    fn intrinsic(&self, structure: Structure, constraints: Constraints) -> Result<Field> {
        let log_structure = if self.normalise { structure.log_determinant(&constraints)? } else { 0.0 };
        let latent = combination::Combination::multiple(structure.pattern, structure.values);
        let field =
            self.field(Box::new(latent), self.hypers(&[Declaration::PRECISION])?, constraints, &structure.null)?;
        Ok(Field { log_structure, ..field })
    }
}

fn sum_to_zero(size: usize) -> Constraints {
    let mut sum = Constraints::none(size);
    sum.push((0..size as u32).map(|node| (node, 1.0)), 0.0);
    sum
}
