//! The flag that stops every thread of an execution, and the error that has raised it.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use offload_plan::{Error, Result};

/// Set for good once the process is exiting.
pub static EXITING: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
pub struct Stop {
    is_raised: AtomicBool,
    error: OnceLock<Error>,
}

impl Stop {
    pub fn raise(&self) {
        self.is_raised.store(true, SeqCst);
    }

    /// Raises the flag if a thread has ended in an error. The first error is kept.
    pub fn settle(&self, result: Result<()>) {
        if let Err(error) = result {
            self.error.get_or_init(|| error);
            self.raise();
        }
    }

    pub fn outcome(&self) -> Result<()> {
        self.error.get().cloned().map_or(Ok(()), Err)
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.is_raised.load(Relaxed) || EXITING.load(Relaxed) { Err(Error::Stopped) } else { Ok(()) }
    }
}
