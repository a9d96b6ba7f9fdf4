//! Keeps a recovery conflict from ending the connection while the extension is inside a subtransaction of its own.
//!
//! PostgreSQL answers a conflict with an error, but with FATAL inside a subtransaction, since a savepoint could
//! swallow the error. Ours swallows no such error. So on a standby, the signal that announces a conflict is held
//! back, the work in the subtransaction is cancelled, and the signal is delivered once that has been left.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use pgrx::pg_sys;

use super::process;

static IS_HOLDING: AtomicBool = AtomicBool::new(false);
static HAS_HELD: AtomicBool = AtomicBool::new(false);
static OWN_HANDLER: OnceLock<libc::sigaction> = OnceLock::new();

extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`. This does what PostgreSQL's handler of a cancel does, or else calls
    // the handler that it has replaced, in the form that this was installed with.
    unsafe {
        let errno = *libc::__errno_location();
        // Conflicts come from the startup process. The reason stays in shared memory until the handler has run.
        if IS_HOLDING.load(SeqCst) && process::is_auxiliary((*info).si_pid()) {
            HAS_HELD.store(true, SeqCst);
            (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
            (&raw mut pg_sys::InterruptPending).write_volatile(1);
            set_latch(pg_sys::MyLatch);
        } else if let Some(own) = OWN_HANDLER.get() {
            type Detailed = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
            match own.sa_flags & libc::SA_SIGINFO {
                0 => std::mem::transmute::<usize, extern "C" fn(c_int)>(own.sa_sigaction)(signal),
                _ => std::mem::transmute::<usize, Detailed>(own.sa_sigaction)(signal, info, context),
            }
        }
        *libc::__errno_location() = errno;
    }
}

unsafe extern "C" {
    /// Without pgrx's guard, which is not meant for a signal handler.
    #[link_name = "SetLatch"]
    fn set_latch(latch: *mut pg_sys::Latch);
}

/// Returns whether the handler is in place.
fn install() -> bool {
    // SAFETY: the first call only reads. The new handler differs in taking the signal's details.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        if OWN_HANDLER.get().is_none() {
            libc::sigaction(libc::SIGUSR1, std::ptr::null(), &mut current);
            if [libc::SIG_DFL, libc::SIG_IGN].contains(&current.sa_sigaction) {
                return false;
            }
            OWN_HANDLER.get_or_init(|| current);
            current.sa_sigaction = on_signal as *const () as usize;
            current.sa_flags |= libc::SA_SIGINFO;
            libc::sigaction(libc::SIGUSR1, &current, std::ptr::null_mut());
        }
    }
    true
}

/// Conflicts are held back while this exists.
pub struct Holding(());

impl Holding {
    /// Nothing on a primary, or if an outer caller is holding them already.
    pub fn start() -> Option<Self> {
        (process::is_standby() && install() && !IS_HOLDING.swap(true, SeqCst)).then(|| Self(()))
    }

    /// Returns whether the work was cancelled for a signal, which has now been delivered.
    pub fn end(self) -> bool {
        IS_HOLDING.store(false, SeqCst);
        HAS_HELD.load(SeqCst)
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        IS_HOLDING.store(false, SeqCst);
        if HAS_HELD.swap(false, SeqCst) {
            // SAFETY: takes back the cancel if it is still unserved, and sends the signal to this thread.
            unsafe {
                (&raw mut pg_sys::QueryCancelPending).write_volatile(0);
                libc::raise(libc::SIGUSR1);
            }
        }
    }
}
