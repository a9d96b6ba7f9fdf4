//! Calls of functions and operators. PostgreSQL evaluates for the engine any that has no descriptor.

use offload_functions::scalar::text::DIGITS;
use offload_functions::scalar::{Binding, Invocation};
use offload_plan::{Charset, Expr, LogicalType, Type, Value};
use pgrx::pg_sys::{self as sys, Const, ParamKind};

use super::expr::Operand;
use super::{Translator, builtins};
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::version::HAS_INFINITE_INTERVALS;
use crate::pg::{Oid, catalog, evaluate, rewrite};

struct Written<'a> {
    args: &'a [Ptr<Node>],
    collation: Oid,
}

impl Invocation for Written<'_> {
    fn constant(&self, position: usize) -> Option<Value> {
        self.args.get(position)?.cast::<Const>().map(Ptr::value)
    }

    fn charset(&self) -> Option<Charset> {
        catalog::charset()
    }

    fn is_deterministic(&self) -> bool {
        catalog::is_deterministic(self.collation)
    }

    fn cases_ascii_plainly(&self) -> bool {
        catalog::cases_ascii_plainly(self.collation)
    }

    fn knows_zone(&self, name: &[u8]) -> bool {
        evaluate::zone(Some(name)).is_some()
    }

    fn has_infinite_intervals(&self) -> bool {
        HAS_INFINITE_INTERVALS
    }
}

/// The engine's form of a function, if it has one for these arguments. Those that are missing are not constant.
pub(super) fn bind(function: Oid, args: &[Ptr<Node>], collation: Oid) -> Option<Binding> {
    (builtins::scalar_signature(function)?.bind)(&Written { args, collation })
}

impl Translator<'_> {
    pub(super) fn call(
        &mut self,
        function: Oid,
        nodes: &[Ptr<Node>],
        collation: Oid,
        result: Oid,
    ) -> Option<Expr> {
        let ty = SqlType::of(result).ty;
        if let Some(like) = self.ignoring_case(function.to_u32(), nodes, collation) {
            return Some(like);
        }
        let binding = bind(function, nodes, collation)?;
        self.has_doubts |= binding.is_speculative;
        let Some((at, domain)) = binding.domain else {
            return Some(binding.apply(&nodes.iter().map(|node| self.expr(*node)).collect::<Vec<_>>(), ty));
        };
        // As a parameter it is computed once, and a scan can compare with it.
        (!self.is_invariant(nodes[at])).then_some(())?;
        let args = nodes.iter().map(|node| self.expr(*node)).collect::<Vec<_>>();
        let mut nodes = nodes.to_vec();
        let value = self.duplicate(&Operand {
            expr: args[at].clone(),
            sql: SqlType::of(nodes[at].ty()),
            typmod: -1,
            collation,
        });
        nodes[at] = nodes[at].placeholder(ParamKind::PARAM_EXEC, 0);
        let body = rewrite::call(function.to_u32(), &nodes, result, collation);
        let elsewhere = self.host_call(body, vec![(value.sql, value.expr.clone())], domain.can_fail_outside);
        Some(Expr::choice((domain.includes)(value.expr), binding.apply(&args, ty), elsewhere))
    }

    /// ILIKE is LIKE of both sides in lower case.
    fn ignoring_case(&mut self, function: u32, nodes: &[Ptr<Node>], collation: Oid) -> Option<Expr> {
        let plain = match function {
            sys::F_TEXTICLIKE | sys::F_BPCHARICLIKE => sys::F_TEXTLIKE,
            sys::F_TEXTICNLIKE | sys::F_BPCHARICNLIKE => sys::F_TEXTNLIKE,
            _ => return None,
        };
        bind(plain.into(), &[], collation)?;
        let lower = |node: &Ptr<Node>| {
            let lowered = rewrite::call(sys::F_LOWER_TEXT, &[*node], sys::TEXTOID, collation);
            if node.cast::<Const>().is_some() { self.prepare(lowered) } else { lowered }
        };
        let lowered: Vec<_> = nodes.iter().map(lower).collect();
        self.call(plain.into(), &lowered, collation, sys::BOOLOID)
    }

    /// A cast through text.
    pub(super) fn textual_cast(&mut self, cast: Ptr<sys::CoerceViaIO>) -> Option<Expr> {
        let [from, to] = [cast.arg().ty(), cast.resulttype].map(|ty| SqlType::of(ty).logical);
        (from.is_integer() && to == LogicalType::Text)
            .then(|| Expr::call(DIGITS.func(), vec![self.expr(cast.arg())], Type::Text))
    }
}
