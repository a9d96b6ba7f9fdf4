//! The transition functions of `offload.ewma` and `offload.linear_fold`. Both skip a row with a null.

use crate::pg::error::{Code, Report};
use crate::pg::function::Call;

/// Unlike SQL's operators, this lets a state that decays reach zero without an error.
fn step(a: f64, state: f64, b: f64) -> f64 {
    let next = a * state + b;
    if !next.is_finite() && [a, state, b].iter().all(|value| value.is_finite()) {
        Report::new(Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow").raise();
    }
    next
}

fn fold(call: &Call, next: fn(Option<f64>, f64, f64) -> f64) -> pgrx::pg_sys::Datum {
    let [state, x, y] = [0, 1, 2].map(|index| call.float(index));
    call.return_float(x.zip(y).map(|(x, y)| next(state, x, y)).or(state))
}

pub fn ewma(call: &Call) -> pgrx::pg_sys::Datum {
    fold(call, |state, value, alpha| {
        if !(0.0..=1.0).contains(&(1.0 - alpha)) {
            Report::new(
                Code::ERRCODE_INVALID_PARAMETER_VALUE,
                format!("alpha must be between 0 and 1, not {alpha}"),
            )
            .raise();
        }
        state.map_or(value, |state| step(1.0 - alpha, state, alpha * value))
    })
}

pub fn linear_fold(call: &Call) -> pgrx::pg_sys::Datum {
    fold(call, |state, a, b| state.map_or(b, |state| step(a, state, b)))
}
