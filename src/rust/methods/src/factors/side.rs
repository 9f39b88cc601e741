//! All the patterns, or all the series: their blocks, and their moments at each input.

use lagom_linalg::dense::dot;
use lagom_linalg::Matrix;
use lagom_model::{list, Reader, Result, Value};

use super::block::Block;
use super::kernel::Inputs;
use super::regression::Moments;

/// Means and covariances, with a column for each input. Unless it is joint, a covariance is only its diagonal.
#[derive(Clone)]
pub struct Field {
    pub mean: Matrix,
    pub covariance: Matrix,
}

impl Field {
    /// A component that no block updates stays at one.
    pub fn ones(factors: usize, count: usize, joint: bool) -> Self {
        let covariance = Matrix::zeros(if joint { factors * factors } else { factors }, count);
        Self { mean: Matrix::from_fn(factors, count, |_, _| 1.0), covariance }
    }

    pub fn is_joint(&self) -> bool {
        self.covariance.rows() > self.mean.rows()
    }

    /// The row that holds the covariance of two components of one block.
    pub fn row(&self, d: usize, e: usize) -> usize {
        if self.is_joint() {
            d + self.mean.rows() * e
        } else {
            d
        }
    }

    /// Writes a block's moments, from the input `first` on.
    pub fn put(&mut self, members: &[usize], first: usize, moments: &Moments) {
        let rows: Vec<usize> =
            members.iter().flat_map(|&e| members.iter().map(move |&d| (d, e))).map(|(d, e)| self.row(d, e)).collect();
        for n in 0..moments.mean.columns() {
            members.iter().zip(moments.mean.column(n)).for_each(|(&d, &value)| self.mean[(d, first + n)] = value);
            let cells = rows.iter().zip(moments.covariance.column(n));
            cells.for_each(|(&row, &value)| self.covariance[(row, first + n)] = value);
        }
    }

    /// The expected products, laid out as the covariances are.
    pub fn second_moments(&self) -> Matrix {
        let (size, joint) = (self.mean.rows(), self.is_joint());
        let pairs: Vec<_> =
            (0..self.covariance.rows()).map(|k| if joint { (k % size, k / size) } else { (k, k) }).collect();
        let cell = |k: usize, n| self.covariance[(k, n)] + self.mean[(pairs[k].0, n)] * self.mean[(pairs[k].1, n)];
        Matrix::from_fn(pairs.len(), self.mean.columns(), cell)
    }

    pub fn rescale(&mut self, d: usize, factor: f64) {
        let others = if self.is_joint() { 0..self.mean.rows() } else { d..d + 1 };
        let rows: Vec<usize> = others.flat_map(|e| [self.row(d, e), self.row(e, d)]).collect();
        for n in 0..self.mean.columns() {
            self.mean[(d, n)] *= factor;
            rows.iter().for_each(|&row| self.covariance[(row, n)] *= factor);
        }
    }

    /// The variance of the sum of products of this field and another, at each pair of their inputs.
    pub fn product_variances(&self, other: &Self, own: &[u32], others: &[u32]) -> Vec<f64> {
        let (second, mut outer) = (other.second_moments(), self.second_moments());
        outer.add_scaled(-1.0, &self.covariance);
        let each = |(&i, &j): (&u32, &u32)| {
            let (i, j) = (i as usize, j as usize);
            dot(self.covariance.column(i), second.column(j)) + dot(outer.column(i), other.covariance.column(j))
        };
        own.iter().zip(others).map(each).collect()
    }

    pub fn products(&self, other: &Self, own: &[u32], others: &[u32]) -> Vec<f64> {
        own.iter()
            .zip(others)
            .map(|(&i, &j)| dot(self.mean.column(i as usize), other.mean.column(j as usize)))
            .collect()
    }
}

#[derive(Clone)]
pub struct Side {
    pub inputs: Inputs,
    pub blocks: Vec<Block>,
    pub field: Field,
    /// The components that are fixed at one.
    pub constant: Vec<usize>,
}

impl Side {
    pub fn read(spec: &Reader) -> Result<Self> {
        let (inputs, factors) = (Inputs::read(spec)?, spec.scalar("factors")? as usize);
        let blocks: Vec<Block> =
            spec.lists("blocks")?.iter().map(|own| Block::read(own, &inputs, factors)).collect::<Result<_>>()?;
        let mut field = Field::ones(factors, inputs.count(), spec.flag("joint")?.unwrap_or(false));
        blocks.iter().flat_map(|block| &block.members).for_each(|&d| field.rescale(d, 0.0));
        let constant = (0..factors).filter(|d| !blocks.iter().any(|block| block.members.contains(d))).collect();
        Ok(Self { inputs, blocks, field, constant })
    }

    /// A component's block, and its place there.
    pub fn find(&self, d: usize) -> Option<(usize, usize)> {
        self.blocks.iter().enumerate().find_map(|(b, block)| Some((b, block.members.iter().position(|&own| own == d)?)))
    }

    /// Its part of the bound.
    pub fn bound(&self) -> f64 {
        self.blocks.iter().map(|block| block.log_prior() - block.divergence).sum()
    }

    pub fn describe(&self) -> Value {
        list!(
            "mean" => self.field.mean.clone(), "covariance" => self.field.covariance.clone(),
            "blocks" => self.blocks.iter().map(Block::describe).collect::<Vec<_>>(),
        )
    }
}
