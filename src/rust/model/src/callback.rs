//! A function of the caller's, such as one written in R, that any thread may ask for numbers.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;

use crate::{Error, Result};

pub trait Host: Send + Sync {
    /// Blocks until the function has answered. An error means that the task is over.
    fn call(&self, command: &'static str, theta: &[f64]) -> Result<Vec<f64>>;

    /// Ends the whole task with this error, from code that has no way to return one.
    fn abort(&self, error: Error);
}

#[derive(Clone)]
pub struct Callback(pub Arc<dyn Host>);

impl Debug for Callback {
    fn fmt(&self, formatter: &mut Formatter) -> fmt::Result {
        formatter.write_str("<function>")
    }
}

impl PartialEq for Callback {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
