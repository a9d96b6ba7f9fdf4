//! The settings. Defaults are derived from the machine when the server starts.

mod faults;
pub mod machine;
mod simulated;

use std::ffi::{c_int, c_void};

use offload_vector::simd::Level;
use pgrx::guc::{GucContext, GucEnum, GucFlags, GucRegistry, GucSetting};
use pgrx::{PostgresGucEnum, pg_sys};

use crate::pg::error::boundary;
use crate::pg::process::max_worker_processes;
use machine::{disk, memory, private_cache};
pub use simulated::{rack, switch, switch_mode};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
pub enum Mode {
    #[name = c"off"]
    Off,
    #[name = c"auto"]
    Auto,
    #[name = c"force"]
    Force,
    #[name = c"require"]
    Require,
}

#[derive(Debug, Clone, Copy, PostgresGucEnum)]
enum Simd {
    #[name = c"auto"]
    Auto,
    #[name = c"avx512"]
    Avx512,
    #[name = c"avx2"]
    Avx2,
    #[name = c"portable"]
    Portable,
}

/// The bounds of the default: two segments of WAL, and the default of `max_wal_size`.
const MIN_DISK_RESERVE: u64 = 32 << 20;
const MAX_DISK_RESERVE: u64 = 1 << 30;

pub static MODE: GucSetting<Mode> = GucSetting::<Mode>::new(Mode::Auto);
pub static THREADS: GucSetting<i32> = GucSetting::<i32>::new(1);
pub static MAX_THREADS: GucSetting<i32> = GucSetting::<i32>::new(1);
pub static MAX_WORKERS: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static WORK_MEM: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static MAX_WORK_MEM: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static SCRATCHPAD: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static STORE_LIMIT: GucSetting<i32> = GucSetting::<i32>::new(-1);
static DISK_RESERVE: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static TRACK_WORKLOAD: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ADAPTIVE: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static AUTO_LOAD: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static DEBUG_PANIC: GucSetting<bool> = GucSetting::<bool>::new(false);
static SIMD: GucSetting<Simd> = GucSetting::<Simd>::new(Simd::Auto);

/// A size setting in bytes. A negative one means no limit.
pub fn bytes(setting: &GucSetting<i32>) -> u64 {
    u64::try_from(setting.get()).map_or(u64::MAX, |kilobytes| kilobytes << 10)
}

/// Before anything is written to disk.
pub fn publish_disk_reserve() {
    offload_store::disk::set_reserve(bytes(&DISK_RESERVE));
}

fn replan_if(has_changed: bool) {
    if has_changed {
        // SAFETY: only marks the session's cached plans, which were chosen under the old value.
        boundary(|| unsafe { pg_sys::ResetPlanCache() });
    }
}

unsafe extern "C-unwind" fn assign_mode(mode: c_int, _: *mut c_void) {
    replan_if(mode != MODE.get().to_ordinal());
}

unsafe extern "C-unwind" fn assign_simd(simd: c_int, _: *mut c_void) {
    Level::limit(match Simd::from_ordinal(simd) {
        Simd::Auto | Simd::Avx512 => Level::Avx512,
        Simd::Avx2 => Level::Avx2,
        Simd::Portable => Level::Portable,
    });
}

pub fn define() {
    use GucContext::{Sighup, Suset, Userset};
    let plain = GucFlags::default();
    let size = GucFlags::UNIT_KB;
    let cores = machine::cores();
    let kilobytes = |bytes: u64| (bytes >> 10).min(i32::MAX as u64) as i32;
    let memory = memory();
    let most = i32::MAX;
    let numbers = [
        (c"offload.threads", c"Threads for one query or load.", &THREADS, cores, 1..=1024, Userset, plain),
        (
            c"offload.max_threads",
            c"Threads for all queries together.",
            &MAX_THREADS,
            cores,
            1..=65536,
            Suset,
            plain,
        ),
        (
            c"offload.work_mem",
            c"Memory for one query.",
            &WORK_MEM,
            kilobytes(memory / 4),
            64..=most,
            Userset,
            size,
        ),
        (
            c"offload.max_work_mem",
            c"Memory for all queries together.",
            &MAX_WORK_MEM,
            kilobytes(memory / 2),
            64..=most,
            Suset,
            size,
        ),
        (
            c"offload.scratchpad",
            c"The cache that the work of one thread is sized for.",
            &SCRATCHPAD,
            kilobytes(private_cache()),
            16..=64 << 10,
            Userset,
            size,
        ),
        (
            c"offload.store_limit",
            c"Disk space for all columnar copies, or -1 for no limit.",
            &STORE_LIMIT,
            disk().map_or(-1, |disk| kilobytes(disk / 4)),
            -1..=most,
            Suset,
            size,
        ),
        (
            c"offload.disk_reserve",
            c"Free disk space that copies and temporary files leave to PostgreSQL.",
            &DISK_RESERVE,
            kilobytes((disk().unwrap_or(0) / 10).clamp(MIN_DISK_RESERVE, MAX_DISK_RESERVE)),
            0..=most,
            Suset,
            size,
        ),
        (
            c"offload.max_workers",
            c"Background workers that keep copies current, one for each database.",
            &MAX_WORKERS,
            (max_worker_processes() / 4).clamp(1, 1024),
            0..=1024,
            Sighup,
            plain,
        ),
    ];
    for (name, purpose, setting, default, range, context, flags) in numbers {
        // SAFETY: no other thread exists yet. pgrx takes the variable's value as the default.
        unsafe { setting.as_ptr().write(default) };
        GucRegistry::define_int_guc(
            name,
            purpose,
            c"",
            setting,
            *range.start(),
            *range.end(),
            context,
            flags,
        );
    }
    let flags = [
        (
            c"offload.adaptive",
            c"Under auto, lets measured times overrule the estimates.",
            &ADAPTIVE,
            Userset,
            plain,
        ),
        (
            c"offload.track_workload",
            c"Records what queries would gain, for offload.advise.",
            &TRACK_WORKLOAD,
            Suset,
            plain,
        ),
        (
            c"offload.auto_load",
            c"Loads and evicts tables and columns as the workload suggests.",
            &AUTO_LOAD,
            Sighup,
            plain,
        ),
        (
            c"offload.debug_panic",
            c"Makes the engine panic, for tests.",
            &DEBUG_PANIC,
            Suset,
            GucFlags::NO_SHOW_ALL,
        ),
    ];
    for (name, purpose, setting, context, flags) in flags {
        GucRegistry::define_bool_guc(name, purpose, c"", setting, context, flags);
    }
    // SAFETY: the hooks take any of the settings' values, and raise no error.
    unsafe {
        let mode = c"Which queries run in the engine.";
        let simd = c"The widest vector instructions to use.";
        GucRegistry::define_enum_guc_with_hooks(
            c"offload.mode",
            mode,
            c"",
            &MODE,
            Userset,
            plain,
            None,
            Some(assign_mode),
            None,
        );
        GucRegistry::define_enum_guc_with_hooks(
            c"offload.simd",
            simd,
            c"",
            &SIMD,
            Userset,
            plain,
            None,
            Some(assign_simd),
            None,
        );
        simulated::define();
        faults::define();
        pg_sys::MarkGUCPrefixReserved(c"offload".as_ptr());
    }
}
