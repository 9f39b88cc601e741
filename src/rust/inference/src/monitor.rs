//! The link between a running task and the thread that waits for it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Mutex;

use lagom_model::{fail, Result};

#[derive(Default)]
pub struct Monitor {
    cancelled: AtomicBool,
    keeps_work: AtomicBool,
    status: Mutex<Option<String>>,
}

impl Monitor {
    /// Asks the task to stop at its next check.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    /// Whether the task, once cancelled, returns work that is worth waiting for.
    pub fn keeps_work(&self) -> bool {
        self.keeps_work.load(Ordering::Relaxed)
    }

    pub(crate) fn keep_work(&self) {
        self.keeps_work.store(true, Ordering::Relaxed);
    }

    /// The newest line of progress that has not been taken yet.
    pub fn take_status(&self) -> Option<String> {
        self.status.lock().ok()?.take()
    }

    /// Fails if the task was asked to stop. Long loops call this.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) {
            fail!(Interrupted, "The computation was interrupted.");
        }
        Ok(())
    }

    /// Offers a line of progress.
    pub fn report(&self, line: String) {
        if let Ok(mut status) = self.status.lock() {
            *status = Some(line);
        }
    }
}
