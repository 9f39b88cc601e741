//! The R functions in a specification. Only R's own thread may call them, so workers send it requests.

use std::sync::mpsc::{channel, Sender};
use std::sync::Arc;

use extendr_api::prelude::*;
use lagom_model::{fail, Callback, Error, Host, Result, Value};

/// What workers tell R's thread.
pub(crate) enum Message {
    Done(Result<Value>),
    Call(Request),
    Abort(Error),
}

pub(crate) struct Request {
    function: usize,
    command: &'static str,
    theta: Vec<f64>,
    reply: Sender<Vec<f64>>,
}

/// The workers' end of one function.
struct Remote {
    function: usize,
    sender: Sender<Message>,
}

impl Host for Remote {
    fn call(&self, command: &'static str, theta: &[f64]) -> Result<Vec<f64>> {
        let (reply, answer) = channel();
        // A request that R's thread drops, or never receives, closes `answer`.
        drop(self.sender.send(Message::Call(Request {
            function: self.function,
            command,
            theta: theta.to_vec(),
            reply,
        })));
        answer.recv().or_else(|_| fail!(Interrupted, "The computation was interrupted."))
    }

    fn abort(&self, error: Error) {
        drop(self.sender.send(Message::Abort(error)));
    }
}

/// R's end of all of them.
pub(crate) struct Functions {
    /// Takes a function, a command and `theta`. It returns numbers, the text of an error, or `NULL` if interrupted.
    handler: Robj,
    known: Vec<Robj>,
    pub sender: Sender<Message>,
}

impl Functions {
    pub fn new(handler: Robj, sender: Sender<Message>) -> Self {
        Self { handler, known: Vec::new(), sender }
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub fn register(&mut self, function: &Robj) -> Value {
        let remote = Remote { function: self.known.len(), sender: self.sender.clone() };
        self.known.push(function.clone());
        Value::Function(Callback(Arc::new(remote)))
    }

    pub fn serve(&self, request: Request) -> Result<()> {
        drop(request.reply.send(self.call(request.function, request.command, &request.theta)?));
        Ok(())
    }

    /// Tells each function that the task is over.
    pub fn quit(&self) -> Result<()> {
        (0..self.known.len()).try_for_each(|function| self.call(function, "quit", &[]).map(drop))
    }

    fn call(&self, function: usize, command: &str, theta: &[f64]) -> Result<Vec<f64>> {
        // extendr evaluates under R_tryEval, so no jump in R crosses a Rust frame.
        let Ok(answer) = self.handler.call(pairlist!(self.known[function].clone(), command, theta.to_vec())) else {
            fail!(Argument, "The rgeneric function left \"{command}\" without returning.");
        };
        match (answer.as_real_slice(), answer.as_str()) {
            (Some(numbers), _) => Ok(numbers.to_vec()),
            (_, Some(text)) => fail!(Argument, "{}", String::from_utf8_lossy(text.as_bytes())),
            _ => fail!(Interrupted, "The computation was interrupted."),
        }
    }
}
