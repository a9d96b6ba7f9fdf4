//! The settings with which tests make allocations and file operations fail.

use std::ffi::{c_int, c_void};

use offload_plan::faults::{self, Site};
use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting};

static ALLOCATIONS: GucSetting<i32> = GucSetting::<i32>::new(0);
static FILES: GucSetting<i32> = GucSetting::<i32>::new(0);
static SEED: GucSetting<i32> = GucSetting::<i32>::new(0);

unsafe extern "C-unwind" fn assign_allocations(odds: c_int, _: *mut c_void) {
    faults::set_odds(Site::Allocation, odds as u32);
}

unsafe extern "C-unwind" fn assign_files(odds: c_int, _: *mut c_void) {
    faults::set_odds(Site::File, odds as u32);
}

unsafe extern "C-unwind" fn assign_seed(seed: c_int, _: *mut c_void) {
    faults::set_seed(seed as u64);
}

pub fn define() {
    type Assign = unsafe extern "C-unwind" fn(c_int, *mut c_void);
    let all: [(_, _, _, Assign); 3] = [
        (
            c"offload.debug_failing_allocations",
            c"Fails one in this many of the engine's allocations, for tests.",
            &ALLOCATIONS,
            assign_allocations,
        ),
        (
            c"offload.debug_failing_files",
            c"Fails one in this many reads and writes of files, for tests.",
            &FILES,
            assign_files,
        ),
        (
            c"offload.debug_seed",
            c"Decides which allocations, reads and writes fail, for tests.",
            &SEED,
            assign_seed,
        ),
    ];
    for (name, purpose, setting, assign) in all {
        let context = GucContext::Suset;
        let flags = GucFlags::NO_SHOW_ALL;
        // SAFETY: the hooks take any value, and raise no error.
        unsafe {
            GucRegistry::define_int_guc_with_hooks(
                name,
                purpose,
                c"",
                setting,
                0,
                i32::MAX,
                context,
                flags,
                None,
                Some(assign),
                None,
            );
        }
    }
}
