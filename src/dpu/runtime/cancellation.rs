//! The check that every loop makes: for a cancel, another thread's error, and the limit on memory.

use std::sync::Arc;

use offload_plan::{Result, stack, unwind};

use super::host::{Host, HostCalls};
use super::memory::Memory;
use super::stop::Stop;

pub struct Cancellation {
    pub(super) stop: Arc<Stop>,
    pub(super) host: Arc<HostCalls>,
    pub(super) memory: Arc<Memory>,
    pub(super) notes_peak: bool,
}

impl Cancellation {
    /// Fails if the query must stop. No loop runs for more than a few milliseconds without it. On the backend's thread
    /// it also does what helpers have asked of PostgreSQL.
    #[inline]
    pub fn check(&self) -> Result<()> {
        stack::check();
        let poll = |host: &dyn Host| {
            host.poll()?;
            self.memory.limit_allowance(host.allowance());
            self.host.serve(host);
            Result::<()>::Ok(())
        };
        self.host.on_backend(poll).transpose()?;
        self.stop.check()?;
        if self.notes_peak {
            self.memory.note_peak();
        }
        self.memory.budget.check()
    }

    /// What `interrupt::check` does. It serves no helper, since it may be called from within PostgreSQL.
    pub(super) fn interrupt(&self) {
        let polled = self.host.on_backend(|host| host.poll()).unwrap_or(Ok(()));
        polled
            .and_then(|()| self.stop.check())
            .and_then(|()| self.memory.budget.check())
            .unwrap_or_else(|error| unwind(error));
    }
}
