//! This process's place in the server: its shared memory, and the life of a background worker.

use std::cell::UnsafeCell;
use std::ffi::{CStr, c_char, c_int};
use std::sync::atomic::{AtomicPtr, Ordering};
use std::time::Duration;

use offload_dpu::runtime::SpillSpace;
use pgrx::pg_sys::{self, Datum};

use super::error::{boundary, check_interrupts};
use super::version;

const NAME: &CStr = c"pg_offload";

pub fn database() -> u32 {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyDatabaseId }.to_u32()
}

pub fn pid() -> i32 {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyProcPid }
}

pub fn is_standby() -> bool {
    // SAFETY: reads shared memory.
    unsafe { pg_sys::RecoveryInProgress() }
}

pub fn is_worker() -> bool {
    // SAFETY: reads a global.
    unsafe { !pg_sys::MyBgworkerEntry.is_null() }
}

pub fn is_preloading() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

pub fn max_worker_processes() -> i32 {
    // SAFETY: reads a setting.
    unsafe { pg_sys::max_worker_processes }
}

/// Runs `cleanup` when the process exits, before its transaction is aborted.
pub fn before_exit(cleanup: fn()) {
    unsafe extern "C-unwind" fn run(_: c_int, cleanup: Datum) {
        // SAFETY: the datum is the function that `before_exit` was given.
        boundary(unsafe { std::mem::transmute::<usize, fn()>(cleanup.value()) });
    }
    // SAFETY: the callback matches its argument.
    unsafe { pg_sys::before_shmem_exit(Some(run), Datum::from(cleanup as usize)) };
}

/// A type that can live in shared memory.
///
/// # Safety
/// All zeros are a valid value, and it holds no pointer into one process's memory.
pub unsafe trait Plain: Sync {}

/// Data in shared memory, behind the extension's one lightweight lock.
pub struct Guarded<T>(UnsafeCell<T>);

// SAFETY: the data is reached only under the lock.
unsafe impl<T: Send> Sync for Guarded<T> {}

static LOCK: AtomicPtr<pg_sys::LWLock> = AtomicPtr::new(std::ptr::null_mut());

impl<T> Guarded<T> {
    /// `work` must be short, and must not call PostgreSQL.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let lock = LOCK.load(Ordering::Relaxed);
        // SAFETY: the lock was made together with the memory that `self` is in, and is held for the access.
        unsafe {
            pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
            let result = offload_dpu::runtime::memory::unlimited(|| work(&mut *self.0.get()));
            pg_sys::LWLockRelease(lock);
            result
        }
    }
}

/// The extension's piece of shared memory.
pub struct Segment<T>(AtomicPtr<T>);

impl<T: Plain> Segment<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    /// For the hook in which space is asked for.
    pub fn request(&self) {
        // SAFETY: both raise an error at any other time.
        unsafe {
            pg_sys::RequestAddinShmemSpace(size_of::<T>());
            pg_sys::RequestNamedLWLockTranche(NAME.as_ptr(), 1);
        }
    }

    /// For the hook in which the postmaster has made shared memory anew.
    pub fn create(&self) {
        // SAFETY: the space was requested, is aligned to a cache line, and no other process runs yet.
        unsafe {
            let memory = pg_sys::ShmemInitStruct(NAME.as_ptr(), size_of::<T>(), &mut false).cast::<T>();
            memory.write_bytes(0, 1);
            self.0.store(memory, Ordering::Relaxed);
            LOCK.store(pg_sys::GetNamedLWLockTranche(NAME.as_ptr()).cast(), Ordering::Relaxed);
        }
    }

    /// Nothing unless the library was preloaded.
    #[inline]
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: the memory is mapped for the life of the process.
        unsafe { self.0.load(Ordering::Relaxed).as_ref() }
    }
}

fn describe(function: &str, kind: &str, name: &str, argument: u32) -> pg_sys::BackgroundWorker {
    fn fill(field: &mut [c_char], text: &str) {
        field.iter_mut().zip(text.bytes()).for_each(|(to, byte)| *to = byte as c_char);
    }
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as c_int,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_ConsistentState,
        bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
        bgw_main_arg: Datum::from(argument),
        ..Default::default()
    };
    fill(&mut worker.bgw_library_name, "pg_offload");
    fill(&mut worker.bgw_function_name, function);
    fill(&mut worker.bgw_type, kind);
    fill(&mut worker.bgw_name, name);
    worker
}

/// Has the postmaster keep a worker running, which starts at the exported `function`.
pub fn register_permanent_worker(function: &str, kind: &str) {
    let mut worker = pg_sys::BackgroundWorker { bgw_restart_time: 1, ..describe(function, kind, kind, 0) };
    // SAFETY: the description is copied.
    unsafe { pg_sys::RegisterBackgroundWorker(&mut worker) };
}

/// A worker that this process has started.
pub struct Worker(*mut pg_sys::BackgroundWorkerHandle);

impl Worker {
    /// Nothing if every worker slot is taken. The handle lives in the current memory context.
    pub fn start(function: &str, kind: &str, database: u32) -> Option<Self> {
        let described = describe(function, kind, &format!("{kind} for database {database}"), database);
        let mut worker = pg_sys::BackgroundWorker { bgw_notify_pid: pid(), ..described };
        let mut handle = std::ptr::null_mut();
        // SAFETY: the description is copied, and the handle filled.
        unsafe { pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle) }.then(|| Self(handle))
    }

    pub fn has_stopped(&self) -> bool {
        // SAFETY: the handle is valid until it is dropped.
        unsafe { pg_sys::GetBackgroundWorkerPid(self.0, &mut 0) == pg_sys::BgwHandleStatus::BGWH_STOPPED }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the handle was allocated for this value alone.
            unsafe { pg_sys::pfree(self.0.cast()) };
        }
    }
}

/// Makes this background worker a superuser's connection to a database, or to the shared catalogs for 0.
pub fn connect(database: u32) {
    unsafe extern "C-unwind" {
        fn die(signal: c_int);
        fn SignalHandlerForConfigReload(signal: c_int);
    }
    // SAFETY: this is the start of every background worker.
    unsafe {
        version::handle_signal(libc::SIGTERM, die);
        version::handle_signal(libc::SIGHUP, SignalHandlerForConfigReload);
        pg_sys::BackgroundWorkerUnblockSignals();
        let flags = pg_sys::BGWORKER_BYPASS_ALLOWCONN;
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database.into(), pg_sys::Oid::INVALID, flags);
        let context = pg_sys::GucContext::PGC_SUSET;
        let source = pg_sys::GucSource::PGC_S_OVERRIDE;
        pg_sys::SetConfigOption(
            c"default_transaction_isolation".as_ptr(),
            c"read committed".as_ptr(),
            context,
            source,
        );
    }
}

/// Not so low that this process is slow to release a lock.
const NICENESS: i32 = 10;

/// Linux may share the processor equally among Unix sessions first, and each of the server's processes leads its own.
/// Then only the session's priority counts. Returns false if the kernel, which takes ten such changes a second,
/// wants to be asked again.
pub fn lower_session_priority() -> bool {
    // SAFETY: only reads.
    let is_own = unsafe { libc::getsid(0) == libc::getpid() };
    let is_refused = |error: std::io::Error| error.kind() == std::io::ErrorKind::WouldBlock;
    !(is_own && std::fs::write("/proc/self/autogroup", NICENESS.to_string()).is_err_and(is_refused))
}

/// Lets backends have the processor first.
///
/// Since Linux 6.12, a process that wakes takes the processor at once from one with a longer time slice.
pub fn lower_priority() {
    const SLICE_NANOSECONDS: u64 = 10_000_000;
    // SAFETY: the calls read only the structure, which states its size. Failure leaves the priority as it is.
    unsafe {
        let sched_nice = libc::nice(NICENESS);
        #[cfg(target_os = "linux")]
        {
            let size = size_of::<libc::sched_attr>() as u32;
            let wanted =
                libc::sched_attr { size, sched_nice, sched_runtime: SLICE_NANOSECONDS, ..std::mem::zeroed() };
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const wanted, 0);
        }
    }
}

/// The processor time that this process has used.
pub fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call fills the structure.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Sleeps in a background worker until it is woken or `duration` has passed, then serves its signals.
pub fn nap(duration: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: this is the main loop of every background worker.
    unsafe {
        pg_sys::WaitLatch(
            pg_sys::MyLatch,
            events as c_int,
            duration.as_millis() as _,
            version::wait_event(c"OffloadWorkerMain"),
        );
        pg_sys::ResetLatch(pg_sys::MyLatch);
        check_interrupts();
        if (&raw mut pg_sys::ConfigReloadPending).replace(0) != 0 {
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// Shows in `pg_stat_activity` that the backend waits for the engine's other threads.
pub fn waiting_for_threads(wait: &dyn Fn()) {
    thread_local! {
        static EVENT: u32 = version::wait_event(c"OffloadThreads");
    }
    // SAFETY: this is `pgstat_report_wait_start` and its end.
    let report = |event: u32| unsafe { pg_sys::my_wait_event_info.write_volatile(event) };
    report(EVENT.with(|event| *event));
    wait();
    report(0);
}

/// Whether pg_upgrade runs the server, when nobody else may connect or write.
pub fn is_upgrading() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::IsBinaryUpgrade }
}

/// Ends the nap of a process, if it still runs.
pub fn wake(pid: i32) {
    // SAFETY: the entries of processes are never freed, and a needless wake-up is harmless.
    unsafe {
        if let Some(process) = pg_sys::BackendPidGetProc(pid).as_mut() {
            pg_sys::SetLatch(&mut process.procLatch);
        }
    }
}

/// Takes in the changes to the catalogs that others have committed. For a worker between transactions.
pub fn accept_invalidations() {
    // SAFETY: outside a transaction this only marks cache entries.
    unsafe { pg_sys::AcceptInvalidationMessages() };
}

/// The directory for temporary files in one of `temp_tablespaces`, and `temp_file_limit`.
pub fn spill_space() -> SpillSpace {
    use std::os::unix::ffi::OsStrExt;
    let mut path = [0; pg_sys::MAXPGPATH as usize];
    // SAFETY: this follows `OpenTemporaryFile`, and the buffer has the size that the last call expects.
    unsafe {
        pg_sys::PrepareTempTablespaces();
        let chosen = Some(pg_sys::GetNextTempTableSpace()).filter(|space| *space != pg_sys::Oid::INVALID);
        pg_sys::TempTablespacePath(path.as_mut_ptr(), chosen.unwrap_or(pg_sys::MyDatabaseTableSpace));
        SpillSpace {
            directory: std::ffi::OsStr::from_bytes(CStr::from_ptr(path.as_ptr()).to_bytes()).into(),
            limit: u64::try_from(pg_sys::temp_file_limit).map_or(u64::MAX, |kilobytes| kilobytes << 10),
        }
    }
}

/// The permissions that the server withholds from its files.
pub fn umask() -> u32 {
    unsafe extern "C" {
        static pg_mode_mask: c_int;
    }
    // SAFETY: reads a global.
    unsafe { pg_mode_mask as u32 }
}

/// The ids in a range of the server's table of processes, with 0 for a free place. It takes no lock.
fn pids(places: std::ops::Range<usize>) -> impl Iterator<Item = i32> {
    // SAFETY: the callers' ranges are within the table, which is never freed.
    places
        .map(|place| unsafe { (&raw const (*(*pg_sys::ProcGlobal).allProcs.add(place)).pid).read_volatile() })
}

/// Whether a process is one of the server's own, such as the startup process. A signal handler may ask.
pub(super) fn is_auxiliary(pid: i32) -> bool {
    // SAFETY: reads two numbers that are fixed at the server's start.
    let places = unsafe { pg_sys::MaxBackends as usize..(*pg_sys::ProcGlobal).allProcCount as usize };
    pid != 0 && pids(places).any(|own| own == pid)
}

/// The slots for background workers that no running process has.
pub fn free_worker_slots() -> usize {
    // SAFETY: reads a setting, and the look-up takes any id.
    let workers = unsafe {
        pids(0..pg_sys::MaxBackends as usize)
            .filter(|pid| *pid != 0 && !pg_sys::GetBackgroundWorkerTypeByPid(*pid).is_null())
            .count()
    };
    (max_worker_processes() as usize).saturating_sub(workers)
}

/// Waits until a worker of ours that has cause to leave is gone. One that is slow about it is terminated.
pub fn await_exit(pid: i32) {
    const PATIENCE_MILLISECONDS: u32 = 1000;
    wake(pid);
    for waited in 0..5 * PATIENCE_MILLISECONDS {
        // SAFETY: the look-up takes any id. The signal is the one of `pg_terminate_backend`.
        unsafe {
            if pg_sys::GetBackgroundWorkerTypeByPid(pid).is_null() {
                return;
            }
            if waited == PATIENCE_MILLISECONDS {
                libc::kill(pid, libc::SIGTERM);
            }
        }
        check_interrupts();
        std::thread::sleep(Duration::from_millis(1));
    }
}
