//! Locking that ignores poison.

use std::sync::Mutex;

/// A panic stops the whole execution, so what a poisoned lock guards is only ever dropped.
pub fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
