//! Independent effects: `iid`.

use lagom_linalg::Pattern;

use super::combination::Combination;
use super::{Field, Input};
use crate::hyper::Declaration;
use crate::Result;

pub(super) fn build(input: &Input) -> Result<Field> {
    let latent = Combination::multiple(Pattern::diagonal(input.size), vec![1.0; input.size]);
    input.proper(latent, &[Declaration::PRECISION], false)
}
