//! The settings. Defaults are derived from the machine when the server starts.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::str::FromStr;

use offload_dpu::SwitchSettings;
use offload_plan::pruner::SwitchMode;
use offload_store::simd::Level;
use offload_switch::{Profile, Variants};
use pgrx::guc::{GucContext, GucEnum, GucFlags, GucRegistry, GucSetting};
use pgrx::{PostgresGucEnum, pg_sys};

use crate::pg::error::boundary;
use crate::pg::process::max_worker_processes;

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

#[derive(Debug, Clone, Copy, PostgresGucEnum)]
enum Switch {
    #[name = c"off"]
    Off,
    #[name = c"auto"]
    Auto,
    #[name = c"on"]
    On,
}

pub static MODE: GucSetting<Mode> = GucSetting::<Mode>::new(Mode::Auto);
pub static THREADS: GucSetting<i32> = GucSetting::<i32>::new(1);
pub static MAX_THREADS: GucSetting<i32> = GucSetting::<i32>::new(1);
pub static MAX_WORKERS: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static WORK_MEM: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static MAX_WORK_MEM: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static SCRATCHPAD: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static STORE_LIMIT: GucSetting<i32> = GucSetting::<i32>::new(-1);
pub static DEBUG_PANIC: GucSetting<bool> = GucSetting::<bool>::new(false);
static SIMD: GucSetting<Simd> = GucSetting::<Simd>::new(Simd::Auto);
static SWITCH: GucSetting<Switch> = GucSetting::<Switch>::new(Switch::Auto);
static SWITCH_PROFILE: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static SWITCH_ALGORITHMS: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static SWITCH_ERROR: GucSetting<f64> = GucSetting::<f64>::new(0.0);

pub fn switch_mode() -> SwitchMode {
    match SWITCH.get() {
        Switch::Off => SwitchMode::Off,
        Switch::Auto => SwitchMode::Auto,
        Switch::On => SwitchMode::On,
    }
}

pub fn switch() -> SwitchSettings {
    fn parsed<T: FromStr + Default>(setting: &GucSetting<Option<CString>>) -> T {
        setting.get().and_then(|text| text.to_string_lossy().parse().ok()).unwrap_or_default()
    }
    let (profile, variants) = (parsed(&SWITCH_PROFILE), parsed(&SWITCH_ALGORITHMS));
    SwitchSettings { profile, variants, error_probability: SWITCH_ERROR.get() }
}

/// A size setting in bytes. A negative one means no limit.
pub fn bytes(setting: &GucSetting<i32>) -> u64 {
    u64::try_from(setting.get()).map_or(u64::MAX, |kilobytes| kilobytes << 10)
}

/// The machine's memory, or the limit of the server's control group if that is less.
fn memory() -> u64 {
    // SAFETY: takes any name.
    let physical = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) * libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    let own = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = own.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let groups = std::path::Path::new(own).ancestors().map(|group| group.join("memory.max"));
    let files = groups.chain(["memory/memory.limit_in_bytes".into()]);
    let limit = |file| {
        std::fs::read_to_string(std::path::Path::new("/sys/fs/cgroup").join(file)).ok()?.trim().parse().ok()
    };
    files.filter_map(limit).fold(physical, u64::min)
}

/// The size of a core's second-level cache. One that is reported larger is shared.
fn private_cache() -> u64 {
    let size = std::fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index2/size").unwrap_or_default();
    size.trim().trim_end_matches('K').parse().unwrap_or(1024u64).clamp(256, 2048) << 10
}

/// The size of the file system that holds the data directory, which is the current one.
fn disk() -> Option<u64> {
    // SAFETY: all zeros are a valid `statvfs`, which the call fills.
    unsafe {
        let mut disk = std::mem::zeroed();
        (libc::statvfs(c".".as_ptr(), &mut disk) == 0)
            .then_some(disk.f_blocks * disk.f_frsize)
            .filter(|&size| size > 0)
    }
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

unsafe extern "C-unwind" fn assign_switch(mode: c_int, _: *mut c_void) {
    replan_if(mode != SWITCH.get().to_ordinal());
}

unsafe extern "C-unwind" fn check_list<T: FromStr<Err = String>>(
    text: *mut *mut c_char,
    _: *mut *mut c_void,
    _: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the new value is a C string, since the default is one. The detail is copied.
    boundary(|| unsafe {
        let Err(why) = CStr::from_ptr(*text).to_string_lossy().parse::<T>() else { return true };
        pg_sys::GUC_check_errdetail_string =
            pg_sys::pstrdup(CString::new(format!("{why}.")).unwrap_or_default().as_ptr());
        false
    })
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
    let (plain, size) = (GucFlags::default(), GucFlags::UNIT_KB);
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(1024) as i32);
    let kilobytes = |bytes: u64| (bytes >> 10).min(i32::MAX as u64) as i32;
    let (memory, most) = (memory(), i32::MAX);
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
            c"offload.max_workers",
            c"Background workers that keep copies current, one for each database.",
            &MAX_WORKERS,
            (max_worker_processes() / 2).clamp(1, 1024),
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
    let hidden = GucFlags::NO_SHOW_ALL;
    GucRegistry::define_bool_guc(
        c"offload.debug_panic",
        c"Makes the engine panic, for tests.",
        c"",
        &DEBUG_PANIC,
        Suset,
        hidden,
    );
    // SAFETY: the hooks take any of the settings' values, and raise no error.
    unsafe {
        let (mode, simd) = (c"Which queries run in the engine.", c"The widest vector instructions to use.");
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
        let purpose = c"Which pruners of the simulated switch are used.";
        GucRegistry::define_enum_guc_with_hooks(
            c"offload.switch",
            purpose,
            c"",
            &SWITCH,
            Userset,
            plain,
            None,
            Some(assign_switch),
            None,
        );
        let lists: [(_, _, _, pg_sys::GucStringCheckHook); 2] = [
            (
                c"offload.switch_profile",
                c"The resources of the switch.",
                &SWITCH_PROFILE,
                Some(check_list::<Profile>),
            ),
            (
                c"offload.switch_algorithms",
                c"The form of each pruner.",
                &SWITCH_ALGORITHMS,
                Some(check_list::<Variants>),
            ),
        ];
        for (name, purpose, setting, check) in lists {
            GucRegistry::define_string_guc_with_hooks(
                name, purpose, c"", setting, Userset, plain, check, None, None,
            );
        }
        let purpose = c"The probability with which a pruner may lose a row.";
        GucRegistry::define_float_guc(
            c"offload.switch_error_probability",
            purpose,
            c"",
            &SWITCH_ERROR,
            0.0,
            0.5,
            Userset,
            plain,
        );
        pg_sys::MarkGUCPrefixReserved(c"offload".as_ptr());
    }
}
