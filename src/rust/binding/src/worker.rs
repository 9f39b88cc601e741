//! Runs a task on a thread pool while R's own thread watches for interrupts and prints progress.

use std::ffi::{c_int, c_void};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, Once};
use std::time::{Duration, Instant};

use extendr_api::prelude::{print_r_error, reprintln};
use lagom_inference::Monitor;
use lagom_model::{fail, Result, Value};
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::functions::{Functions, Message};

const POLL: Duration = Duration::from_millis(50);
/// After the first line, progress is printed no more often than this.
const PROGRESS_SECONDS: f64 = 5.0;
/// How long an interrupted task has to stop before R goes on without it.
const GRACE: Duration = Duration::from_millis(500);

/// The pool, and the process that made it.
static KEPT: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);

extern "C" {
    fn R_CheckUserInterrupt();
    fn R_ToplevelExec(function: extern "C" fn(*mut c_void), data: *mut c_void) -> c_int;
}

fn interrupted() -> bool {
    extern "C" fn check(_: *mut c_void) {
        // SAFETY: this is R's thread, and the frame that an interrupt jumps out of owns nothing.
        unsafe { R_CheckUserInterrupt() }
    }
    // SAFETY: this is R's thread, and R_ToplevelExec stops the jump before it reaches any other Rust frame.
    unsafe { R_ToplevelExec(check, std::ptr::null_mut()) == 0 }
}

/// The pool is kept between calls. A forked process inherits it without its threads, and so builds its own.
fn pool(threads: usize) -> Result<Arc<ThreadPool>> {
    let mut kept = KEPT.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    match kept.take() {
        Some((process, pool)) if process != std::process::id() => std::mem::forget(pool),
        Some((process, pool)) if pool.current_num_threads() == threads => {
            return Ok(kept.insert((process, pool)).1.clone())
        }
        _ => {}
    }
    match ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build() {
        Ok(pool) => Ok(kept.insert((std::process::id(), Arc::new(pool))).1.clone()),
        Err(error) => fail!(Limit, "{threads} threads cannot be started ({error}). Lower `num.threads`."),
    }
}

fn guarded(task: &str, spec: &Value, monitor: &Monitor) -> Result<Value> {
    static SILENCE: Once = Once::new();
    SILENCE.call_once(|| std::panic::set_hook(Box::new(|_| {})));
    catch_unwind(AssertUnwindSafe(|| lagom_methods::run(task, spec, monitor))).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        fail!(Internal, "lagom met an internal error ({}). Please report it with the model.", text.unwrap_or("unknown"))
    })
}

/// Some steps of a large model, such as its ordering, run for seconds without a check. A cancelled task that is inside
/// one is left to stop by itself, on a pool that no later task will wait for.
fn abandon(monitor: &Monitor) {
    monitor.cancel();
    KEPT.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take();
}

pub(crate) fn run(
    task: &str,
    spec: Value,
    (functions, receiver): (&Functions, Receiver<Message>),
    threads: usize,
    mut quiet: f64,
    timeout: f64,
) -> Result<Value> {
    let (monitor, started) = (Arc::new(Monitor::default()), Instant::now());
    let (pause, mut cancelled) = (quiet.clamp(1.0, PROGRESS_SECONDS), None);
    let (task, shared) = (task.to_string(), monitor.clone());
    let (sender, pool) = (functions.sender.clone(), pool(threads)?);
    if !functions.is_empty() {
        // A function may itself call the engine, and must not wait for the threads that are waiting for it.
        KEPT.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take();
    }
    pool.spawn(move || drop(sender.send(Message::Done(guarded(&task, &spec, &shared)))));
    loop {
        match receiver.recv_timeout(POLL) {
            Ok(Message::Call(request)) => functions.serve(request).inspect_err(|_| abandon(&monitor))?,
            Ok(Message::Abort(error)) => {
                abandon(&monitor);
                return Err(error);
            }
            Ok(Message::Done(outcome)) if cancelled.is_none() || monitor.keeps_work() => return outcome,
            Ok(_) => fail!(Interrupted, "The computation was interrupted."),
            Err(RecvTimeoutError::Disconnected) => fail!(Internal, "The engine stopped without a result."),
            Err(RecvTimeoutError::Timeout) if interrupted() => {
                monitor.cancel();
                cancelled.get_or_insert_with(Instant::now);
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
        if cancelled.is_some_and(|since| since.elapsed() > GRACE) && !monitor.keeps_work() {
            abandon(&monitor);
            fail!(Interrupted, "The computation was interrupted.");
        }
        let seconds = started.elapsed().as_secs_f64();
        if timeout > 0.0 && seconds > timeout {
            abandon(&monitor);
            fail!(Limit, "The fit took more than {timeout} seconds. Raise `inla.timeout` in inla.setOption().");
        }
        if let Some(line) = (seconds >= quiet).then(|| monitor.take_status()).flatten() {
            reprintln!("lagom [{seconds:.0} s] {line}");
            quiet = seconds + pause;
        }
    }
}
