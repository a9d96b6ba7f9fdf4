//! Constant folding, once parameters and scalar subqueries have their values.

use offload_plan::calendar::{self, DAY};
use offload_plan::{Compare, Expr, Func, Kind, Type, Value};
use offload_vector::Batch;

use super::node::Node;
use crate::environment::Environment;
use crate::scalar::Properties;

/// A call that fails is left as it is, to fail only if a row reaches it.
pub fn fold_constants(expr: Expr, env: &dyn Environment) -> Expr {
    offload_plan::stack::check();
    let Kind::Call(func, args) = expr.kind else { return expr };
    let expr = Expr::call(func, args.into_iter().map(|arg| fold_constants(arg, env)).collect(), expr.ty);
    if let Some((Func::Member, [value, list])) = expr.as_call() {
        return membership(value, list);
    }
    if expr.args().iter().all(|arg| arg.as_const().is_some())
        && !matches!(expr.kind, Kind::Call(Func::Host { .. } | Func::Partial { .. }, _))
        && let Ok(column) =
            Node::new(&expr, true).evaluate(env, &Batch { rows: 1, columns: Vec::new() }, None)
    {
        return Expr::constant(column.value(0), expr.ty);
    }
    compare_as_dates(&expr).unwrap_or(expr)
}

fn membership(value: &Expr, list: &Expr) -> Expr {
    // PostgreSQL evaluates the value even where the list alone decides.
    let Some(Value::List(members)) = list.as_const() else {
        return Expr::null(Type::Bool).after([value.clone()]);
    };
    let known: Vec<Value> = members.iter().filter(|member| **member != Value::Null).cloned().collect();
    let unknown = (known.len() < members.len()).then(|| Expr::null(Type::Bool));
    let test = (!known.is_empty()).then(|| Expr::test(Func::In(known), vec![value.clone()]));
    let unused = test.is_none().then(|| value.clone());
    Expr::any(test.into_iter().chain(unknown).collect()).after(unused)
}

/// Turns the comparison of a date with a constant timestamp into one of dates, which a scan can decide.
fn compare_as_dates(expr: &Expr) -> Option<Expr> {
    let (Func::Compare(op, _), [a, b]) = expr.as_call()? else { return None };
    let (date, op, instant) = if a.ty == Type::Date { (a, *op, b) } else { (b, op.flipped(), a) };
    let (Type::Date, Type::Timestamp, &Value::Int(micros)) = (date.ty, instant.ty, instant.as_const()?)
    else {
        return None;
    };
    let op = match op {
        _ if micros % DAY == 0 || calendar::infinity(micros, Type::Timestamp) != 0 => op,
        Compare::Lt | Compare::Le => Compare::Le,
        Compare::Gt | Compare::Ge => Compare::Gt,
        Compare::Eq | Compare::Ne => return None,
    };
    Some(
        date.clone().compare(op, Expr::constant(Value::Int(calendar::timestamp_to_date(micros)), Type::Date)),
    )
}
