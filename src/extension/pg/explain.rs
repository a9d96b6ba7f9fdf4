//! Output for EXPLAIN, in whichever format was asked for.

use std::ffi::CStr;

use pgrx::pg_sys;

use super::c_string;

pub struct Explain(*mut pg_sys::ExplainState);

impl Explain {
    /// # Safety
    /// `state` is that of the EXPLAIN in progress.
    pub(super) unsafe fn new(state: *mut pg_sys::ExplainState) -> Self {
        Self(state)
    }

    /// The command's options.
    pub fn options(&self) -> &pg_sys::ExplainState {
        // SAFETY: the type's invariant.
        unsafe { &*self.0 }
    }

    pub fn is_text(&self) -> bool {
        self.options().format == pg_sys::ExplainFormat::EXPLAIN_FORMAT_TEXT
    }

    pub fn text(&mut self, label: &CStr, value: &str) {
        // SAFETY: the strings are copied.
        unsafe { pg_sys::ExplainPropertyText(label.as_ptr(), c_string(value).as_ptr(), self.0) };
    }

    pub fn count(&mut self, label: &CStr, value: u64) {
        // SAFETY: the label is copied.
        unsafe { pg_sys::ExplainPropertyUInteger(label.as_ptr(), std::ptr::null(), value, self.0) };
    }

    pub fn milliseconds(&mut self, label: &CStr, value: f64) {
        // SAFETY: the strings are copied.
        unsafe { pg_sys::ExplainPropertyFloat(label.as_ptr(), c"ms".as_ptr(), value, 3, self.0) };
    }

    pub fn number(&mut self, label: &CStr, value: f64, decimals: i32) {
        // SAFETY: the label is copied.
        unsafe { pg_sys::ExplainPropertyFloat(label.as_ptr(), std::ptr::null(), value, decimals, self.0) };
    }

    pub fn flag(&mut self, label: &CStr, value: bool) {
        // SAFETY: the label is copied.
        unsafe { pg_sys::ExplainPropertyBool(label.as_ptr(), value, self.0) };
    }

    /// A labelled list of groups. The text format shows only what is inside.
    pub fn list(&mut self, label: &CStr, inside: impl FnOnce(&mut Self)) {
        self.group(label, label.as_ptr(), false, inside);
    }

    /// An item of a list. In the text format it is the line `heading`, with what is inside indented.
    pub fn item(&mut self, kind: &CStr, heading: &str, inside: impl FnOnce(&mut Self)) {
        self.headed(kind, std::ptr::null(), heading, inside);
    }

    /// Like `item`, for a group that has a label and is in no list.
    pub fn section(&mut self, label: &CStr, heading: &str, inside: impl FnOnce(&mut Self)) {
        self.headed(label, label.as_ptr(), heading, inside);
    }

    fn headed(
        &mut self,
        kind: &CStr,
        label: *const std::ffi::c_char,
        heading: &str,
        inside: impl FnOnce(&mut Self),
    ) {
        let step = if self.is_text() { 1 + i32::from(heading.starts_with("->")) * 2 } else { 0 };
        // SAFETY: the line is copied to the output, and the indentation restored.
        unsafe {
            if self.is_text() {
                let line = c_string(&format!("{:1$}{heading}\n", "", 2 * self.options().indent as usize));
                pg_sys::appendStringInfoString(self.options().str_, line.as_ptr());
            }
            (*self.0).indent += step;
            self.group(kind, label, true, inside);
            (*self.0).indent -= step;
        }
    }

    fn group(
        &mut self,
        kind: &CStr,
        label: *const std::ffi::c_char,
        labelled: bool,
        inside: impl FnOnce(&mut Self),
    ) {
        // SAFETY: the group is closed as it was opened.
        unsafe {
            pg_sys::ExplainOpenGroup(kind.as_ptr(), label, labelled, self.0);
            inside(self);
            pg_sys::ExplainCloseGroup(kind.as_ptr(), label, labelled, self.0);
        }
    }
}
