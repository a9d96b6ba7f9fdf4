//! Times the statements that PostgreSQL runs by itself, and names a statement alike for the planner and the executor.

use std::ffi::{CStr, c_char};
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, CmdType, ParamListInfo, PlannedStmt, QueryDesc};

use super::error::{boundary, server_functions};
use super::node::Ptr;
use super::version;

/// A SELECT that has run to its end.
pub struct Run<'a> {
    pub statement: Ptr<PlannedStmt>,
    pub time: Duration,
    pub source: Source<'a>,
}

/// A statement as the client has sent it.
pub struct Source<'a> {
    pub text: &'a [u8],
    params: ParamListInfo,
}

/// An index scan that costs less reads one page of its table, and is too quick to be worth a look at the clock.
const LOOK_UP_COST: f64 = 10.0;

static WATCHER: OnceLock<(Duration, fn(Run))> = OnceLock::new();

/// Calls `slow` after each run that has taken longer than `least`.
pub fn install(least: Duration, slow: fn(Run)) {
    WATCHER.get_or_init(|| (least, slow));
    version::hook_executor(timed);
}

/// # Safety
/// `run` runs `query` for `count` rows, and may raise an error: this frame holds nothing with a destructor.
unsafe fn timed(query: *mut QueryDesc, count: u64, run: &dyn Fn()) {
    // SAFETY: the caller's contract. A query keeps its text and its parameters until it ends.
    unsafe {
        let QueryDesc { operation, instrument_options, plannedstmt, sourceText, params, .. } = *query;
        let is_timed = operation == CmdType::CMD_SELECT && count == 0 && instrument_options == 0;
        let top = &*(*plannedstmt).planTree;
        let is_look_up = top.type_ == pg_sys::NodeTag::T_IndexScan && top.total_cost < LOOK_UP_COST;
        let start = (is_timed && !is_look_up && pg_sys::ParallelWorkerNumber < 0).then(Instant::now);
        run();
        if let Some((time, (least, slow))) = start.map(|start| start.elapsed()).zip(WATCHER.get())
            && time > *least
        {
            let statement = Ptr::<PlannedStmt>::of(plannedstmt);
            let source = Source::new(sourceText, statement.stmt_location, statement.stmt_len, params);
            boundary(|| slow(Run { statement, time, source }));
        }
    }
}

fn without_word<'t>(text: &'t [u8], word: &str) -> Option<&'t [u8]> {
    let (first, rest) = text.split_at_checked(word.len())?;
    first.eq_ignore_ascii_case(word.as_bytes()).then(|| rest.trim_ascii_start())
}

/// The statement that an EXPLAIN is about, so that it shows the plan that the statement would get.
fn explained(text: &[u8]) -> Option<&[u8]> {
    let rest = without_word(text, "EXPLAIN")?;
    if rest.starts_with(b"(") {
        return Some(rest[memchr::memchr(b')', rest)? + 1..].trim_ascii_start());
    }
    Some(["ANALYZE", "VERBOSE"].iter().fold(rest, |rest, word| without_word(rest, word).unwrap_or(rest)))
}

impl Source<'_> {
    /// # Safety
    /// `all` is a C string or null, and it and `params` outlast the result.
    pub(super) unsafe fn new(all: *const c_char, location: i32, len: i32, params: ParamListInfo) -> Self {
        // SAFETY: the caller's contract.
        let all = if all.is_null() { b"" } else { unsafe { CStr::from_ptr(all) }.to_bytes() };
        let rest = all.get(location.max(0) as usize..).unwrap_or(all);
        let text = rest.get(..len as usize).filter(|_| len > 0).unwrap_or(rest).trim_ascii();
        let text = text.strip_suffix(b";").map_or(text, <[u8]>::trim_ascii_end);
        Self { text: explained(text).unwrap_or(text), params }
    }

    /// Of the text and the values of the parameters. There is none if those are a function's variables.
    pub fn digest(&self) -> Option<u64> {
        server_functions! { fn datum_image_hash(value: pg_sys::Datum, by_value: bool, len: i32) -> u32; }
        let mut hasher = foldhash::quality::FixedState::default().build_hasher();
        self.text.hash(&mut hasher);
        // SAFETY: a list without a hook has `numParams` values, each of its own type.
        unsafe {
            let Some(list) = self.params.as_ref() else { return Some(hasher.finish()) };
            list.paramFetch.is_none().then_some(())?;
            for param in list.params.as_slice(list.numParams as usize) {
                let is_given = !param.isnull && param.ptype != pg_sys::InvalidOid;
                let image = is_given.then(|| {
                    let (mut len, mut by_value) = (0, false);
                    pg_sys::get_typlenbyval(param.ptype, &mut len, &mut by_value);
                    datum_image_hash(param.value, by_value, len.into())
                });
                image.hash(&mut hasher);
            }
        }
        Some(hasher.finish())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_explain_names_its_statement() {
        for prefix in ["explain ", "EXPLAIN ANALYZE\n verbose ", "Explain(analyze, format json) "] {
            assert_eq!(super::explained(format!("{prefix}TABLE t").as_bytes()), Some(&b"TABLE t"[..]));
        }
        assert_eq!(super::explained(b"TABLE t"), None);
    }
}
