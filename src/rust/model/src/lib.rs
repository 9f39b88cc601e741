//! The model graph: likelihoods, latent terms and priors, assembled from a plain specification.
//!
//! A [`Model`] is `y_i ~ p(. | eta_i, theta)` with `eta = offset + A x` and `x ~ N(mean, Q(theta)^-1)` under linear
//! constraints. The engines see it only through [`Model`], [`Likelihood`] and [`Latent`]. A new family or term is one
//! file under `likelihood/` or `latent/`, and one row in that folder's table.

mod callback;
mod catalogue;
pub mod correlation;
mod covariance;
mod design;
pub mod dual;
mod error;
mod hyper;
pub mod jet;
pub mod latent;
pub mod likelihood;
mod model;
mod observations;
mod prior;
mod projection;
pub mod quadrature;
pub mod special;
mod term;
mod unsupported;
mod value;

pub use callback::{Callback, Host};
pub use catalogue::catalogue;
pub use design::Design;
pub use error::{Error, Kind, Result};
pub use hyper::{Hyper, Transform};
pub use latent::{Latent, Part};
pub use likelihood::{Likelihood, Link};
pub use model::Model;
pub use observations::{Conditional, Observations};
pub use term::Term;
pub use value::{Reader, Value};
