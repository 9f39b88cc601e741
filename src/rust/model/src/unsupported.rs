//! The names that R-INLA has, for a better message when a table lacks one.

use crate::error::fold;

/// The supported name that is nearest in meaning, and R-INLA's names that it stands in for.
type Substitutes = &'static [(&'static str, &'static str)];

const MODELS: Substitutes = &[
    ("rw2", "crw2 prw2 sigm revsigm log1exp logdist"),
    ("besag", "besag2"),
    ("besagproper", "slm"),
    ("ar", "fgn fgn2"),
    ("ar1", "ar1c"),
    ("iid2d", "intslope 2diid"),
    ("rgeneric", "cgeneric generic2 generic3"),
    ("gp", "dmatern"),
    ("rw2d", "rw2diid"),
    ("matern", "matern2d spde spde3"),
    ("copy", "scopy"),
    ("linear", "clinear"),
];

const FAMILIES: Substitutes = &[
    ("poisson", "npoisson rcpoisson tpoisson poisson.special1 nmix xpoisson cenpoisson cenpoisson2"),
    ("zeroinflatedpoisson0", "nzpoisson zeroinflatedcenpoisson0"),
    ("zeroinflatedpoisson1", "0poisson 0poissonS 1poisson 1poissonS zeroinflatedpoisson2 zeroinflatedcenpoisson1"),
    ("gpoisson", "gammacount gammacountmean"),
    ("nbinomial", "bell nbinomial2 cennbinomial2 nmixnb dgp"),
    ("zeroinflatednbinomial1", "0nbinomial 0nbinomialS zeroinflatednbinomial2"),
    ("zeroinflatednbinomial1", "zeroinflatednbinomial1strata2 zeroinflatednbinomial1strata3"),
    ("binomial", "xbinomial cbinomial binomialmix pom"),
    ("zeroinflatedbinomial1", "0binomial 0binomialS occupancy zeroinflatedbinomial2"),
    ("zeroinflatedbinomial1", "zeroninflatedbinomial2 zeroninflatedbinomial3"),
    ("betabinomial", "betabinomialna"),
    ("zeroinflatedbetabinomial1", "zeroinflatedbetabinomial2"),
    ("beta", "obeta simplex qkumar iidlogitbeta"),
    ("gamma", "mgamma gammasv gammajw iidgamma loggammafrailty logperiodogram fmri"),
    ("gev", "bgev gp egp"),
    ("weibull", "gompertz"),
    ("weibullsurv", "gammasurv mgammasurv gammajwsurv gompertzsurv dgompertzsurv fmrisurv"),
    ("loglogistic", "qloglogistic"),
    ("loglogisticsurv", "qloglogisticsurv"),
    ("t", "tstrata logistic exppower sn"),
    ("lognormal", "bcgaussian"),
    ("gaussian", "stdgaussian gaussianjw agaussian ggaussian ggaussianS sem fl cloglike"),
    ("gaussian", "circularnormal wrappedcauchy vm nvm lavm stochvol stochvolln stochvolsn stochvolt stochvolnig"),
];

const PRIORS: Substitutes = &[
    ("loggamma", "gamma"),
    ("logtnormal", "minuslogsqrtruncnormal"),
    ("normal", "laplace linksnintercept"),
    ("flat", "logflat logiflat"),
    ("pc.cor0", "pc.ar ref.ar"),
    ("pc.dof", "jeffreystdf"),
    ("expression:", "dirichlet pom pc.prw2.range pc.fgnh pc.sn pc.gammacount pc.gevtail pc.egptail"),
    ("pc.range", "pc.spde.GA pc.matern"),
];

const LINKS: Substitutes = &[
    ("cloglog", "ccloglog loglog gevit cgevit"),
    ("logit", "cauchit loga sslogit logitoffset powerlogit"),
    ("probit", "robit sn"),
    ("log", "inverse neglog logoffset quantile pquantile special1 special2"),
    ("identity", "tan tanpi test1"),
];

/// If `name` is one of R-INLA's: why it is missing, where that needs saying, and what is nearest in meaning.
pub(crate) fn substitute(what: &str, name: &str) -> Option<(&'static str, &'static str)> {
    let table = match what {
        "model" => MODELS,
        "family" => FAMILIES,
        "prior" => PRIORS,
        "link" => LINKS,
        _ => return None,
    };
    let among = |names: &str| names.split(' ').any(|known| fold(known) == fold(name));
    let on_mesh = among("spde spde3 pc.spde.GA pc.matern");
    let reason = if on_mesh { ", unlike the fields of inla.spde2.matern() and its relatives" } else { "" };
    table.iter().find(|(_, names)| among(names)).map(|&(nearest, _)| (reason, nearest))
}
