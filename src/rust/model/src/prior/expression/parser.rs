//! A recursive-descent parser that turns the tokens of an expression prior into a flat program.

use std::collections::HashMap;

use super::functions::{self, Binary, Function, FUNCTIONS};
use super::lexer::{Kind, Token};
use super::{Expression, Slot, Step, SyntaxError, MAX_DEPTH};

type Parsed<T> = Result<T, SyntaxError>;

/// Compiles tokens that end in [`Kind::End`].
pub(super) fn compile(tokens: &[Token]) -> Parsed<Expression> {
    let mut parser = Parser { tokens, steps: Vec::new(), variables: HashMap::new(), theta: None, depth: 0 };
    let result = parser.program()?;
    Ok(Expression { steps: parser.steps, result })
}

struct Parser<'a> {
    /// The unread tokens; never empty, because the end marker is not consumed.
    tokens: &'a [Token<'a>],
    steps: Vec<Step>,
    variables: HashMap<&'a str, Slot>,
    theta: Option<&'a str>,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Token<'a> {
        self.tokens[0]
    }

    fn advance(&mut self) -> Token<'a> {
        let token = self.peek();
        if token.kind != Kind::End {
            self.tokens = &self.tokens[1..];
        }
        token
    }

    fn accept(&mut self, text: &str) -> bool {
        let found = self.peek().text == text;
        if found {
            self.advance();
        }
        found
    }

    fn expect(&mut self, text: &str, wanted: &str) -> Parsed<()> {
        if self.accept(text) {
            Ok(())
        } else {
            Err(self.peek().unexpected(wanted))
        }
    }

    fn emit(&mut self, step: Step) -> Slot {
        self.steps.push(step);
        self.steps.len() - 1
    }

    fn nested(&mut self, parse: fn(&mut Self) -> Parsed<Slot>) -> Parsed<Slot> {
        if self.depth == MAX_DEPTH {
            return Err(self.peek().error(format!("more than {MAX_DEPTH} levels of nesting; assign parts to names")));
        }
        self.depth += 1;
        let slot = parse(self);
        self.depth -= 1;
        slot
    }

    fn program(&mut self) -> Parsed<Slot> {
        while !self.accept("return") {
            if !self.accept(";") {
                self.assignment()?;
            }
        }
        self.expect("(", "`(` after `return`")?;
        let result = self.conditional()?;
        self.expect(")", "an operator or the `)` that closes `return(`")?;
        while self.accept(";") {}
        match self.peek().kind {
            Kind::End => Ok(result),
            _ => Err(self.peek().unexpected("nothing after `return(...)`")),
        }
    }

    fn assignment(&mut self) -> Parsed<()> {
        let name = self.advance();
        if name.kind != Kind::Name {
            return Err(name.unexpected("`name = value;` or a final `return(...)`"));
        }
        self.expect("=", &format!("`{} = value;` or a final `return(...)`", name.text))?;
        if functions::constant(name.text).is_some() {
            return Err(name.error(format!("`{}` is a constant; assign to another name", name.text)));
        }
        let value = self.conditional()?;
        self.variables.insert(name.text, value);
        self.expect(";", "an operator, or `;` before the next assignment or the final `return(...)`")
    }

    fn conditional(&mut self) -> Parsed<Slot> {
        let condition = self.binary(0)?;
        if !self.accept("?") {
            return Ok(condition);
        }
        let then = self.nested(Self::conditional)?;
        self.expect(":", "the `:` of `condition ? a : b`")?;
        let otherwise = self.nested(Self::conditional)?;
        Ok(self.emit(Step::Select { condition, then, otherwise }))
    }

    /// A chain of operators that bind tighter than `floor`.
    fn binary(&mut self, floor: u8) -> Parsed<Slot> {
        let mut left = self.signed()?;
        while let Some((precedence, function)) = functions::operator(self.peek().text).filter(|op| op.0 > floor) {
            self.advance();
            let right = self.binary(precedence)?;
            left = self.emit(Step::Binary(function, left, right));
        }
        Ok(left)
    }

    /// Signs and powers: `-a^-b^c` is `-(a^(-(b^c)))`.
    fn signed(&mut self) -> Parsed<Slot> {
        if self.accept("+") {
            return self.nested(Self::signed);
        }
        if self.accept("-") {
            let operand = self.nested(Self::signed)?;
            return Ok(self.emit(Step::Unary(|x| -x, operand)));
        }
        let base = self.operand()?;
        if !self.accept("^") {
            return Ok(base);
        }
        let exponent = self.nested(Self::signed)?;
        Ok(self.emit(Step::Binary(f64::powf, base, exponent)))
    }

    fn operand(&mut self) -> Parsed<Slot> {
        let token = self.advance();
        match token.kind {
            Kind::Number(value) => Ok(self.emit(Step::Constant(value))),
            Kind::Name if token.text == "return" => Err(token.error("`return(...)` must be the whole last statement")),
            // Only the bracket marks a call, because published priors use `gamma` as a variable.
            Kind::Name if self.accept("(") => self.call(token),
            Kind::Name => self.variable(token),
            Kind::Symbol if token.text == "(" => {
                let inner = self.nested(Self::conditional)?;
                self.expect(")", "an operator or `)`")?;
                Ok(inner)
            }
            Kind::Symbol | Kind::End => Err(token.unexpected("a number, a name or `(`")),
        }
    }

    fn variable(&mut self, name: Token<'a>) -> Parsed<Slot> {
        if let Some(value) = functions::constant(name.text) {
            return Ok(self.emit(Step::Constant(value)));
        }
        if let Some(&slot) = self.variables.get(name.text) {
            return Ok(slot);
        }
        if let Some(theta) = self.theta {
            return Err(name.error(format!(
                "`{theta}` and `{}` are both used without a value, but only one name can stand for the \
                 hyperparameter; assign the other first, or correct its spelling",
                name.text
            )));
        }
        let slot = self.emit(Step::Theta);
        self.theta = Some(name.text);
        self.variables.insert(name.text, slot);
        Ok(slot)
    }

    fn call(&mut self, name: Token<'a>) -> Parsed<Slot> {
        let Some(&(_, function)) = FUNCTIONS.iter().find(|entry| entry.0 == name.text) else {
            let known: Vec<&str> = FUNCTIONS.iter().map(|entry| entry.0).collect();
            return Err(name.error(format!("unknown function `{}`; use one of {}", name.text, known.join(", "))));
        };
        let first = self.nested(Self::conditional)?;
        let mut rest = Vec::new();
        // R-INLA separates arguments with `;`, as it does statements.
        while self.accept(",") || self.accept(";") {
            rest.push(self.nested(Self::conditional)?);
        }
        self.expect(")", &format!("an operator or the `)` that closes `{}(`", name.text))?;
        let count = rest.len() + 1;
        match (function, rest.as_slice()) {
            (Function::One(function), []) => Ok(self.emit(Step::Unary(function, first))),
            (Function::Two(function), [_]) | (Function::Fold(function), _) => Ok(self.fold(function, first, &rest)),
            (Function::Mean, _) => {
                let sum = self.fold(|x, y| x + y, first, &rest);
                let count = self.emit(Step::Constant(count as f64));
                Ok(self.emit(Step::Binary(|x, y| x / y, sum, count)))
            }
            (Function::One(_), _) => Err(name.error(format!("`{}` takes one argument, not {count}", name.text))),
            (Function::Two(_), _) => Err(name.error(format!("`{}` takes two arguments, not {count}", name.text))),
        }
    }

    fn fold(&mut self, function: Binary, first: Slot, rest: &[Slot]) -> Slot {
        rest.iter().fold(first, |left, &right| self.emit(Step::Binary(function, left, right)))
    }
}
