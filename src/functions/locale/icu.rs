//! A locale of ICU's, in the very library that the server has loaded.
//!
//! The extension links no ICU, since another version would sort differently. Its functions have their version in their
//! names, and are looked up in the process. Those that take a constant handle may be called from any thread.

use std::cmp::Ordering;
use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::OnceLock;

use offload_plan::{Error, interrupt, unwind};

use super::{Case, LONG};

/// Above zero is a failure.
type Status = i32;
const BUFFER_OVERFLOW: Status = 15;

type Compare = unsafe extern "C" fn(usize, *const u8, i32, *const u8, i32, *mut Status) -> i32;
type OpenCaseMap = unsafe extern "C" fn(*const c_char, u32, *mut Status) -> usize;
type ChangeCase = unsafe extern "C" fn(usize, *mut u8, i32, *const u8, i32, *mut Status) -> i32;

struct Library {
    compare: Compare,
    open_case_map: OpenCaseMap,
    to_lower: ChangeCase,
    to_upper: ChangeCase,
}

fn symbol(name: &str, suffix: &str) -> Option<*mut c_void> {
    let name = CString::new(format!("{name}{suffix}")).ok()?;
    // SAFETY: the name is a C string.
    Some(unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }).filter(|found| !found.is_null())
}

/// Nothing if the process has several versions, of which any may be the server's.
fn library() -> Option<&'static Library> {
    static LIBRARY: OnceLock<Option<Library>> = OnceLock::new();
    let find = || {
        // Before version 53, PostgreSQL does not compare UTF-8 as it is.
        let suffixes = (53..200).map(|version| format!("_{version}")).chain([String::new()]);
        let suffixes: Vec<String> =
            suffixes.filter(|suffix| symbol("ucol_strcollUTF8", suffix).is_some()).collect();
        let [suffix] = &suffixes[..] else { return None };
        // SAFETY: the functions have these types in every version.
        unsafe {
            Some(Library {
                compare: std::mem::transmute::<*mut c_void, Compare>(symbol("ucol_strcollUTF8", suffix)?),
                open_case_map: std::mem::transmute::<*mut c_void, OpenCaseMap>(symbol(
                    "ucasemap_open",
                    suffix,
                )?),
                to_lower: std::mem::transmute::<*mut c_void, ChangeCase>(symbol(
                    "ucasemap_utf8ToLower",
                    suffix,
                )?),
                to_upper: std::mem::transmute::<*mut c_void, ChangeCase>(symbol(
                    "ucasemap_utf8ToUpper",
                    suffix,
                )?),
            })
        }
    };
    LIBRARY.get_or_init(find).as_ref()
}

/// The server's own, so that its attributes and rules apply.
#[derive(PartialEq)]
pub struct Collator {
    locale: CString,
    handle: usize,
}

impl Collator {
    /// # Safety
    /// `handle` is a `UCollator` that is never changed or closed.
    pub unsafe fn new(locale: &CStr, handle: *const c_void) -> Self {
        Self { locale: locale.into(), handle: handle as usize }
    }
}

pub struct Locale {
    library: &'static Library,
    collator: usize,
    case_map: usize,
}

impl Locale {
    pub fn open(collator: &Collator) -> Option<Self> {
        let library = library()?;
        let mut status = 0;
        // SAFETY: the name is a C string.
        let case_map = unsafe { (library.open_case_map)(collator.locale.as_ptr(), 0, &mut status) };
        (status <= 0).then_some(Self { library, collator: collator.handle, case_map })
    }

    pub fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        if a.len() + b.len() > LONG {
            interrupt::check();
        }
        let mut status = 0;
        // SAFETY: the collator is open, and no value has 2^31 bytes.
        let order = unsafe {
            (self.library.compare)(
                self.collator,
                a.as_ptr(),
                a.len() as i32,
                b.as_ptr(),
                b.len() as i32,
                &mut status,
            )
        };
        if status > 0 {
            unwind(Error::Doubt("ICU could not compare two strings"));
        }
        order.cmp(&0)
    }

    pub fn change_case(&self, case: Case, text: &str, out: &mut Vec<u8>) -> Option<()> {
        if text.len() > LONG {
            interrupt::check();
        }
        let change = if case == Case::Lower { self.library.to_lower } else { self.library.to_upper };
        out.resize(text.len(), 0);
        loop {
            let mut status = 0;
            // SAFETY: the map is open, and each buffer has the length that is given for it.
            let needed = unsafe {
                change(
                    self.case_map,
                    out.as_mut_ptr(),
                    out.len() as i32,
                    text.as_ptr(),
                    text.len() as i32,
                    &mut status,
                )
            };
            (status <= 0 || status == BUFFER_OVERFLOW).then_some(())?;
            out.resize(needed as usize, 0);
            if status <= 0 {
                return Some(());
            }
        }
    }
}
