//! Moves work from each row of a grouping to each group: keys that are computed from other keys, and the constants in
//! several sums such as `sum(x + 1)` and `sum(x + 2)`.
//!
//! Precondition: the values are exact, and equal only if they are the same. What can fail is still evaluated, for every
//! group or for its extreme values.

use offload_functions::Properties;
use offload_plan::logical::{Plan, Query};
use offload_plan::{Aggregate, AggregateFunc, Arith, Collation, ColumnId, Compare, Expr, Func, Type, Value};

use crate::eager::{Aggregates, Keys, is_exact};
use crate::sharing::rewrite_plans;

/// With fewer sums of one value, its count and its extremes cost more than they save.
const MIN_SHIFTED_SUMS: usize = 4;

/// What is computed from the groups.
#[derive(Default)]
struct Later {
    columns: Vec<(ColumnId, Expr)>,
    evaluated: Vec<Expr>,
}

pub fn run(query: &mut Query) {
    rewrite_plans(query, rewrite);
}

fn rewrite(plan: Plan, query: &mut Query) -> Plan {
    let mut plan = plan.map_inputs(|input| rewrite(input, query));
    let Plan::Group { keys, aggregates, .. } = &mut plan else { return plan };
    let mut later = Later::default();
    take_computed_keys(keys, query, &mut later);
    take_shifted_sums(aggregates, query, &mut later);
    let plan = plan.map(later.columns);
    if later.evaluated.is_empty() {
        plan
    } else {
        Plan::Barrier { input: Box::new(plan), evaluated: later.evaluated }
    }
}

fn take_computed_keys(keys: &mut Keys, query: &Query, later: &mut Later) {
    let plain: Keys =
        keys.iter().filter(|(_, key)| key.as_column().is_some() && is_exact(key)).cloned().collect();
    let grouped = |column| plain.iter().find(|(_, key)| key.as_column() == Some(column)).map(|(id, _)| *id);
    let is_computed = |id: ColumnId, key: &Expr| {
        !plain.is_empty()
            && key.as_column().is_none()
            && query.columns[id.0 as usize].padded_to.is_none()
            && key.columns().into_iter().all(|column| grouped(column).is_some())
    };
    for (id, mut key) in keys.extract_if(.., |(id, key)| is_computed(*id, key)) {
        key.rename(&grouped);
        later.evaluated.extend(key.can_fail().then(|| query.column(id)));
        later.columns.push((id, key));
    }
}

/// The value, the constant and the type of their sum, if `call` sums that and they are no wider than `integer`.
fn as_shifted(call: &Aggregate) -> Option<(&Expr, i64, Type)> {
    let is_narrow = |expr: &Expr| matches!(expr.ty, Type::Int2 | Type::Int4);
    (call.func == AggregateFunc::Sum && !call.distinct && is_narrow(&call.arg)).then_some(())?;
    let (Func::Arith(op), [value, constant]) = call.arg.as_call()? else { return None };
    let shift = match (op, constant.as_const()?) {
        (Arith::Add, Value::Int(shift)) => *shift,
        (Arith::Subtract, Value::Int(shift)) => -shift,
        _ => return None,
    };
    (is_narrow(value) && is_narrow(constant)).then_some((value, shift, call.arg.ty))
}

fn take_shifted_sums(aggregates: &mut Aggregates, query: &mut Query, later: &mut Later) {
    let written = aggregates.clone();
    let shifted: Vec<_> = written.iter().filter_map(|(id, call)| Some((*id, as_shifted(call)?))).collect();
    for &(id, (value, shift, ty)) in &shifted {
        if shifted.iter().filter(|(_, (other, ..))| *other == value).count() < MIN_SHIFTED_SUMS {
            continue;
        }
        aggregates.retain(|(own, _)| *own != id);
        let mut part = |name, func, ty| {
            let call = Aggregate::new(func, value.clone(), ty);
            let known = aggregates.iter().find(|(_, known)| *known == call).map(|(id, _)| *id);
            let id = known.unwrap_or_else(|| query.new_column(name, ty));
            aggregates.extend(known.is_none().then_some((id, call)));
            Expr::column(id, ty)
        };
        let shifts =
            part("count", AggregateFunc::Count, Type::Int8).arith(Arith::Multiply, Expr::bigint(shift));
        later.columns.push((id, part("sum", AggregateFunc::Sum, Type::Int8).arith(Arith::Add, shifts)));
        let ((least, most), (min, max)) = (value.ty.limits(), ty.limits());
        if least + shift < min || most + shift > max {
            let (name, op) = if shift > 0 { ("max", Compare::Gt) } else { ("min", Compare::Lt) };
            let extreme = part(name, AggregateFunc::Extreme(op, Collation::BYTES), value.ty);
            later.evaluated.push(extreme.cast(Type::Int8).arith(Arith::Add, Expr::bigint(shift)).cast(ty));
        }
    }
}
