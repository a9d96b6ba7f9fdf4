//! Turns a recursion that would overflow the stack into an error.
//!
//! No pass has to remember this. The check sits in the methods that every walk over a tree must call to get
//! from a node to its children, and in the containers that copy, compare and serialize them.

use std::cell::Cell;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Shortage, unwind};

/// Room for the frames between two checks, for unwinding, and for dropping a tree, which cannot be checked.
const MARGIN: usize = 384 << 10;

thread_local! {
    /// The lowest address that a checked frame may have. Stacks grow downwards.
    static FLOOR: Cell<usize> = const { Cell::new(0) };
}

/// Makes `check` effective on this thread, and in the processes that it forks.
pub fn guard_this_thread() {
    let mut lowest = std::ptr::null_mut();
    let mut size = 0;
    // SAFETY: the attributes are filled by the first call before the others use them.
    unsafe {
        let mut attributes = std::mem::zeroed();
        if libc::pthread_getattr_np(libc::pthread_self(), &mut attributes) == 0 {
            libc::pthread_attr_getstack(&attributes, &mut lowest, &mut size);
            libc::pthread_attr_destroy(&mut attributes);
        }
    }
    // Without /proc the bounds of the main thread are unknown, and PostgreSQL's default limit must do.
    let assumed = || (&raw const size).addr().saturating_sub(2 << 20);
    FLOOR.set(if lowest.is_null() { assumed() } else { lowest.addr() + MARGIN.min(size / 2) });
}

/// Unwinds if the stack is nearly used up.
#[inline(always)]
pub fn check() {
    let here = 0u8;
    if (&raw const here).addr() < FLOOR.get() {
        overflow();
    }
}

#[cold]
fn overflow() {
    if !std::thread::panicking() {
        unwind(Error::Short(Shortage::Stack, "the query is nested too deeply for the stack".into()));
    }
}

/// For `#[serde(with)]` on a field through which a type contains itself.
pub fn serialize<T: Serialize, S: Serializer>(value: &T, out: S) -> Result<S::Ok, S::Error> {
    check();
    value.serialize(out)
}

pub fn deserialize<'a, T: Deserialize<'a>, D: Deserializer<'a>>(input: D) -> Result<T, D::Error> {
    check();
    T::deserialize(input)
}

#[cfg(test)]
mod tests {
    use crate::{Expr, Func, catch};

    #[test]
    fn every_walk_over_a_deep_expression_fails_cleanly() {
        // A thread may be given a used stack of four times the size that it asks for.
        let deep = (0..300_000)
            .fold(Expr::boolean(true), |inner, _| Expr::test(Func::And, vec![inner, Expr::boolean(true)]));
        let walks: [fn(&Expr); 5] = [
            |expr| drop(expr.clone()),
            |expr| assert!(std::hint::black_box(expr) == expr),
            |expr| assert!(expr.size() > 0),
            |expr| drop(expr.columns()),
            |expr| assert!(!expr.contains(&mut |_| false)),
        ];
        for walk in walks {
            let run = || {
                super::guard_this_thread();
                catch(|| {
                    walk(&deep);
                    Ok(())
                })
            };
            let small = std::thread::Builder::new().stack_size(512 << 10);
            let outcome = std::thread::scope(|scope| small.spawn_scoped(scope, run).unwrap().join().unwrap());
            assert_eq!(outcome.unwrap_err().sqlstate(), "54001");
        }
        std::mem::forget(deep);
    }
}
