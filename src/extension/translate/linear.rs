//! Aggregates that are linear in their state: the extension's own, and those whose transition function is SQL.

use offload_functions::Properties;
use offload_plan::{Aggregate, AggregateFunc, Arith, ColumnId, Compare, Expr, Fold, Type, Value};
use pgrx::pg_sys::{self as sys, ParamKind};

use super::Translator;
use super::aggregate::Call;
use super::expr::Operand;
use crate::pg::aggregate::Definition;
use crate::pg::datum::SqlType;
use crate::pg::{catalog, rewrite};

/// Each argument is written out wherever the transition function uses it.
const MAX_SIZE: usize = 100;

impl Translator<'_> {
    /// The value of `call`, if it is linear. `holistic` has its arguments, its filter and its order.
    pub(super) fn linear(
        &mut self,
        call: &Call,
        holistic: &Aggregate,
        into: &mut Vec<(ColumnId, Aggregate)>,
    ) -> Option<Expr> {
        let is_plain =
            call.written.is_some_and(|written| written.aggkind as u8 == b'n') && !holistic.distinct;
        (is_plain && call.function.to_u32() >= sys::FirstNormalObjectId).then_some(())?;
        (holistic.arguments.iter().all(|arg| arg.size() <= MAX_SIZE)).then_some(())?;
        let definition = Definition::of(call.function)?;
        let args = &holistic.arguments;
        let state = SqlType::of(definition.state);
        let is_number = state.logical.is_number();
        (is_number
            && state.oid == definition.state.to_u32()
            && !definition.finish.is_some_and(catalog::is_volatile))
        .then_some(())?;

        let one = Expr::constant(Value::Float(1.0), Type::Float8);
        let (fold, mut form, is_strict) = match (definition.own_symbol().as_deref(), &args[..]) {
            (Some("offload_ewma_step"), [value, alpha]) => {
                let a = one.arith(Arith::Subtract, alpha.clone());
                let b = alpha.clone().arith(Arith::Multiply, value.clone());
                (Fold::Average, vec![a, b, value.clone()], true)
            }
            (Some("offload_linear_fold_step"), [a, b]) => {
                (Fold::Plain, vec![a.clone(), b.clone(), b.clone()], true)
            }
            _ => {
                let (fold, form) = self.transition(call, &definition, args)?;
                (fold, form, definition.is_strict)
            }
        };
        let ty = form[0].ty;
        let initial = Expr::constant(definition.initial.clone(), state.ty);
        form.insert(3, initial.clone().cast(ty));
        let present = args.iter().filter(|_| is_strict).map(|arg| arg.clone().is_null().negated());
        // PostgreSQL evaluates every argument, even one that the step ignores.
        let evaluated = args.iter().filter(|arg| arg.can_fail()).cloned().map(Expr::evaluated);
        let arg = Expr::all([holistic.arg.clone()].into_iter().chain(evaluated).chain(present).collect());
        let form = form
            .into_iter()
            .map(|part| if part.can_fail() { part.only_if(arg.clone()) } else { part })
            .collect();

        let count =
            Aggregate::new(AggregateFunc::Count, Expr::boolean(true).only_if(arg.clone()), Type::Int8);
        let func = AggregateFunc::Linear { fold, restarts: !is_strict };
        let name = catalog::plain_function_name(call.function);
        let mut value = self
            .add_aggregate(into, &name, Aggregate { func, arg, ty, arguments: form, ..holistic.clone() })
            .cast(state.ty);
        if definition.initial != Value::Null {
            value = Expr::choice(
                self.add_aggregate(into, "count", count).compare(Compare::Eq, Expr::bigint(0)),
                initial,
                value,
            );
        }
        Some(match definition.finish {
            Some(finish) => self.host_function(finish.to_u32(), vec![(state, value)], call.result),
            None => value,
        })
    }

    /// A, B and the state after a null one, and then any bounds.
    fn transition(
        &mut self,
        call: &Call,
        definition: &Definition,
        args: &[Expr],
    ) -> Option<(Fold, Vec<Expr>)> {
        let state =
            rewrite::placeholder(ParamKind::PARAM_SUBLINK, 1, definition.state, -1, sys::Oid::INVALID);
        let others = call.args.iter().zip(2..).map(|(arg, id)| arg.placeholder(ParamKind::PARAM_SUBLINK, id));
        let places: Vec<_> = [state].into_iter().chain(others).collect();
        let written =
            rewrite::call(definition.transition.to_u32(), &places, definition.state, call.collation);
        let query = self.level().query;
        let context = self.context;
        let inlined = context.request.simplify_for(Some(context.statement), query, written);
        (!inlined.is_volatile() && !inlined.equals(written)).then_some(())?;

        let columns: Vec<ColumnId> =
            places.iter().map(|place| self.new_column("state", Operand::type_of(*place))).collect();
        let outer = std::mem::replace(&mut self.sublink_output, columns.iter().copied().map(Some).collect());
        let declined = self.reasons.len();
        let body = self.expr(inlined);
        self.sublink_output = outer;
        (self.reasons.drain(declined..).count() == 0 && body.size() <= MAX_SIZE).then_some(())?;

        let (fold, mut form) = offload_compiler::linear_form(&body, columns[0])?;
        // A strict function without an initial state starts from its first argument.
        let first = match columns.get(1).map(|id| self.column(*id)) {
            Some(first) if definition.is_strict && definition.initial == Value::Null => first,
            _ => body,
        };
        form.insert(2, first.cast(form[0].ty));
        for part in &mut form {
            part.replace(&mut |expr| match columns.iter().position(|id| Some(*id) == expr.as_column())? {
                0 => Some(Expr::null(expr.ty)),
                at => Some(args[at - 1].clone()),
            });
        }
        Some((fold, form))
    }
}
