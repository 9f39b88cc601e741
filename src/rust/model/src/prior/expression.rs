//! Priors written as `"expression: ..."`: a small arithmetic language, compiled once and never run as R code.

mod functions;
mod lexer;
mod parser;
#[cfg(test)]
mod tests;

/// The longest text accepted, in characters.
const MAX_LENGTH: usize = 20_000;
/// The deepest nesting of brackets, signs, powers and conditionals accepted. It bounds the parser's recursion.
const MAX_DEPTH: usize = 64;

/// A log density of one hyperparameter, on its internal scale.
///
/// The text is a list of assignments separated by `;` and ends in `return(...)`, as in
/// `sd = exp(-theta / 2); return(-sd - theta / 2)`. The one name that is read before it is assigned stands for the
/// hyperparameter. A text may have 20,000 characters and 64 levels of nesting.
#[derive(Debug, Clone)]
pub struct Expression {
    /// Postfix order: a step reads only the results of earlier steps.
    steps: Vec<Step>,
    result: Slot,
}

/// The position of a step in the program, and so of its result.
type Slot = usize;

#[derive(Debug, Clone, Copy)]
enum Step {
    Theta,
    Constant(f64),
    Unary(functions::Unary, Slot),
    Binary(functions::Binary, Slot, Slot),
    Select { condition: Slot, then: Slot, otherwise: Slot },
}

/// What is wrong and how to fix it, at a byte offset into the text.
struct SyntaxError {
    offset: usize,
    message: String,
}

impl SyntaxError {
    fn describe(&self, text: &str) -> String {
        let before = text.get(..self.offset).unwrap_or(text);
        let line = before.matches('\n').count() + 1;
        let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
        format!("line {line}, column {column}: {}", self.message)
    }
}

impl Expression {
    /// Compiles the text that follows `expression:`. An error gives the position and the fix.
    pub fn parse(text: &str) -> Result<Self, String> {
        let length = text.chars().count();
        if length > MAX_LENGTH {
            return Err(format!(
                "the expression has {length} characters and the limit is {MAX_LENGTH}; shorten it or use a table prior"
            ));
        }
        lexer::tokenize(text).and_then(|tokens| parser::compile(&tokens)).map_err(|error| error.describe(text))
    }

    /// The value at `theta`, which is NaN or infinite wherever the arithmetic is.
    pub fn eval(&self, theta: f64) -> f64 {
        let mut values: Vec<f64> = Vec::with_capacity(self.steps.len());
        for step in &self.steps {
            values.push(match *step {
                Step::Theta => theta,
                Step::Constant(value) => value,
                Step::Unary(function, x) => function(values[x]),
                Step::Binary(function, x, y) => function(values[x], values[y]),
                Step::Select { condition, then, otherwise } => {
                    values[if values[condition] != 0.0 { then } else { otherwise }]
                }
            });
        }
        values[self.result]
    }
}
