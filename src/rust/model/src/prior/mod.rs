//! Priors of hyperparameters, as log densities on the internal scale.

mod degrees;
mod expression;
pub(crate) mod joint;
mod mixing;
mod penalised;
mod standard;
mod uniform;
mod weibull;

use crate::error::{fold, look_up};
use crate::latent::Structure;
use crate::{fail, list, Result, Transform, Value};

type Density = Box<dyn Fn(f64) -> f64 + Send + Sync>;

/// The scaled structure matrix whose mixing weight a prior is for, if there is one.
pub(crate) type Subject<'a> = Option<&'a Structure>;

/// What a prior is built from.
struct Input<'a> {
    param: &'a [f64],
    transform: Transform,
    subject: Subject<'a>,
}

struct Row {
    names: &'static [&'static str],
    /// The meaning of each element of `param`.
    param: &'static [&'static str],
    build: fn(&Input) -> Result<Prior>,
}

const TABLE: &[Row] = &[
    Row { names: &["loggamma"], param: &["shape", "rate"], build: standard::log_gamma },
    Row { names: &["normal", "gaussian"], param: &["mean", "precision"], build: standard::normal },
    Row { names: &["logitbeta", "betacorrelation"], param: &["a", "b"], build: standard::logit_beta },
    Row { names: &["logtnormal", "logtgaussian"], param: &["mean", "precision"], build: standard::truncated_normal_sd },
    Row { names: &["uniform.sd"], param: &["upper"], build: uniform::deviation },
    Row { names: &["psi.beta"], param: &["a", "b"], build: uniform::variance_ratio },
    Row { names: &["wishart1d"], param: &["r", "R"], build: standard::wishart },
    Row { names: &["flat"], param: &[], build: standard::flat },
    Row { names: &["pc.prec"], param: &["u", "alpha"], build: penalised::precision },
    Row { names: &["pc.range"], param: &["u", "alpha"], build: |input| penalised::range(input, 2.0) },
    Row { names: &["pc.range1d"], param: &["u", "alpha"], build: |input| penalised::range(input, 1.0) },
    Row { names: &["pc.cor0", "pc.rho0"], param: &["u", "alpha"], build: penalised::correlation_from_zero },
    Row { names: &["pc.cor1", "pc.rho1"], param: &["u", "alpha"], build: penalised::correlation_from_one },
    Row { names: &["pc.dof"], param: &["u", "alpha"], build: degrees::prior },
    Row { names: &["pc.mgamma"], param: &["lambda"], build: penalised::size },
    Row { names: &["pc.gamma"], param: &["lambda"], build: penalised::overdispersion },
    Row { names: &["pc.alphaw"], param: &["lambda"], build: weibull::shape },
    Row { names: &["pc"], param: &["u", "alpha"], build: mixing::prior },
];

/// The priors, for the catalogue.
pub(crate) fn entries() -> Vec<Value> {
    let describe = |names: &[&str], arity: Option<usize>| {
        crate::catalogue::entry(names, [], list!("nparameters" => arity.map_or(-1.0, |arity| arity as f64)))
    };
    let single = TABLE.iter().map(|row| describe(row.names, Some(row.param.len())));
    let shared = joint::TABLE.iter().map(|row| describe(&[row.name], row.arity));
    single.chain(shared).chain([describe(&["none", "expression:", "table:"], Some(0))]).collect()
}

pub(crate) struct Prior {
    pub log_density: Density,
    pub proper: bool,
    /// The log density has a cusp `-cusp |theta|`; zero for a smooth one.
    pub cusp: f64,
}

impl Prior {
    pub fn new(name: &str, param: Option<&[f64]>, transform: Transform, subject: Subject) -> Result<Self> {
        if let Some((kind, text)) = name.split_once(':') {
            if param.is_some_and(|param| !param.is_empty()) {
                fail!(Argument, "an `expression:` or `table:` prior takes no `param`. Remove it.");
            }
            match kind.trim().to_lowercase().as_str() {
                "expression" => return standard::expression(text),
                "table" => return standard::table(text),
                "rprior" => fail!(Unsupported, "R-INLA's \"rprior:\" is not supported. Use \"expression:\"."),
                _ => fail!(Unsupported, "the prior \"{kind}:\" is not supported. Use \"expression:\" or \"table:\"."),
            }
        }
        let row = look_up("prior", name, TABLE, |row| row.names)?;
        let param = param.unwrap_or(&[]);
        if param.len() != row.param.len() || param.iter().any(|x| !x.is_finite()) {
            fail!(Argument, "the prior \"{name}\" needs `param = c({})`, all finite.", row.param.join(", "));
        }
        (row.build)(&Input { param, transform, subject })
    }

    /// The number of parameters that a prior takes.
    pub fn arity(name: &str) -> Result<usize> {
        if let Some(row) = joint::find(name) {
            return Ok(row.arity.unwrap_or(usize::MAX));
        }
        Ok(if name.contains(':') || Self::same(name, "none") {
            0
        } else {
            look_up("prior", name, TABLE, |row| row.names)?.param.len()
        })
    }

    /// Whether two names mean one prior.
    pub fn same(a: &str, b: &str) -> bool {
        fold(a) == fold(b)
            || TABLE.iter().any(|row| [a, b].iter().all(|name| row.names.iter().any(|known| fold(known) == fold(name))))
    }

    fn proper(log_density: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Result<Self> {
        Ok(Self { log_density: Box::new(log_density), proper: true, cusp: 0.0 })
    }

    pub fn unchecked(log_density: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Result<Self> {
        Ok(Self { log_density: Box::new(log_density), proper: false, cusp: 0.0 })
    }
}
