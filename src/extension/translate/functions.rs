//! Calls of functions and operators. PostgreSQL evaluates for the engine any that has no descriptor.

use offload_functions::Properties;
use offload_functions::scalar::{
    Binding, Conversion, Invocation, array, array_builders, jsonb, parse, print,
};
use offload_plan::{Charset, Expr, Form, Func, LogicalType, Type, Value};
use offload_vector::values::array::Element;
use pgrx::pg_sys::{self as sys, Const, ParamKind};

use super::expr::Operand;
use super::{Translator, builtins};
use crate::pg::collation::{self, Purpose};
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::version::HAS_INFINITE_INTERVALS;
use crate::pg::{Oid, catalog, evaluate, rewrite};
use crate::scan::HostCall;

pub(super) struct Written<'a> {
    pub args: &'a [Ptr<Node>],
    pub collation: Oid,
}

impl Invocation for Written<'_> {
    fn constant(&self, position: usize) -> Option<Value> {
        self.args.get(position)?.cast::<Const>().map(Ptr::value)
    }

    fn count(&self) -> usize {
        self.args.len()
    }

    fn logical(&self, position: usize) -> Option<LogicalType> {
        Some(SqlType::of(self.args.get(position)?.ty()).logical)
    }

    fn type_oid(&self, position: usize) -> Option<u32> {
        Some(SqlType::of(self.args.get(position)?.ty()).oid)
    }

    fn element(&self, position: usize) -> Option<Element> {
        catalog::element(self.args.get(position)?.ty())
    }

    fn charset(&self) -> Option<Charset> {
        catalog::charset()
    }

    fn is_deterministic(&self) -> bool {
        collation::is_deterministic(self.collation)
    }

    fn cases_ascii_plainly(&self) -> bool {
        collation::cases_ascii_plainly(self.collation)
    }

    fn casing_locale(&self) -> Option<u8> {
        collation::own_locale(self.collation, Purpose::Case)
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

/// A literal that is passed as any type has none of its own, and prints as a text does.
pub(super) fn with_known_type(node: Ptr<Node>) -> Ptr<Node> {
    match node.cast::<Const>().filter(|literal| literal.consttype == sys::UNKNOWNOID).map(Ptr::value) {
        Some(Value::Text(bytes)) => {
            rewrite::constant(&Value::Text(bytes[..bytes.len() - 1].into()), SqlType::of(sys::TEXTOID))
        }
        _ => node,
    }
}

pub(super) fn converted(node: Ptr<Node>, conversion: Conversion) -> Ptr<Node> {
    let (function, result) = match conversion {
        Conversion::ToJson => (sys::F_TO_JSON, sys::JSONOID),
        Conversion::ToJsonb => (sys::F_TO_JSONB, sys::JSONBOID),
    };
    rewrite::call(function, &[with_known_type(node)], result, Oid::INVALID)
}

impl Translator<'_> {
    pub(super) fn function_call(&mut self, call: Ptr<sys::FuncExpr>) -> Option<Expr> {
        let converts =
            || bind(call.funcid, &call.args(), call.inputcollid).is_some_and(|it| !it.conversions.is_empty());
        (!(call.funcvariadic && converts())).then_some(())?;
        self.call(call.funcid, &call.args(), call.inputcollid, call.funcresulttype)
    }

    /// `ARRAY[...]`, of one dimension.
    pub(super) fn listed_array(&mut self, array: Ptr<sys::ArrayExpr>) -> Option<Expr> {
        let element = catalog::element(array.array_typeid)
            .filter(|_| !array.multidims && !self.is_invariant(array.node()))?;
        let elements = array.elements().into_iter().map(|node| self.expr(node)).collect();
        Some(Expr::call(array_builders::LIST.with(element), elements, Type::Text))
    }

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
        let nodes = &nodes.iter().copied().map(with_known_type).collect::<Vec<_>>()[..];
        let binding = bind(function, nodes, collation)?;
        if !binding.conversions.is_empty() {
            let convert =
                |(node, to): (&Ptr<Node>, &Option<Conversion>)| to.map_or(*node, |to| converted(*node, to));
            let args: Vec<Expr> =
                nodes.iter().zip(&binding.conversions).map(|it| self.expr(convert(it))).collect();
            return Some(binding.apply(&args, ty));
        }
        if binding.is_partial {
            return self.partial(
                nodes,
                |args| binding.apply(args, ty),
                |places| rewrite::call(function.to_u32(), places, result, collation),
            );
        }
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

    /// The call that `native` makes, with the one that `hosted` makes of placeholders for the rows that its kernel leaves.
    fn partial(
        &mut self,
        nodes: &[Ptr<Node>],
        native: impl FnOnce(&[Expr]) -> Expr,
        hosted: impl FnOnce(&[Ptr<Node>]) -> Ptr<Node>,
    ) -> Option<Expr> {
        // As a parameter it is computed once, and a scan can compare with it.
        nodes.iter().any(|node| !self.is_invariant(*node)).then_some(())?;
        let places: Vec<_> =
            nodes.iter().zip(0..).map(|(node, id)| node.placeholder(ParamKind::PARAM_EXEC, id)).collect();
        let args = nodes.iter().map(|node| SqlType::of(node.ty())).collect();
        let node = self.keep(hosted(&places));
        let call = self.add_call(HostCall::Expression { node, args });
        let whole = native(&nodes.iter().map(|node| self.expr(*node)).collect::<Vec<_>>());
        let (func, args) = whole.as_call().expect("a partial binding is one call");
        Some(Expr::call(Func::Partial { native: Box::new(func.clone()), call }, args.into(), whole.ty))
    }

    /// An element of an array, or a part of a jsonb value by constant subscripts.
    pub(super) fn subscript(&mut self, reference: Ptr<sys::SubscriptingRef>, ty: Type) -> Option<Expr> {
        (reference.reflowerindexpr.is_null() && reference.refassgnexpr().is_none()).then_some(())?;
        let subscripts = reference.refupperindexpr();
        if reference.refcontainertype == sys::JSONBOID {
            let step = |subscript: Ptr<Node>| match subscript.cast::<Const>()?.value() {
                Value::Text(key) => Some(key),
                Value::Int(index) => Some(index.to_string().into()),
                _ => None,
            };
            let path = subscripts.into_iter().map(step).collect::<Option<_>>()?;
            return Some(Expr::call(
                jsonb::at_path(Form::Document, path),
                vec![self.expr(reference.refexpr())],
                ty,
            ));
        }
        let element = catalog::element(reference.refcontainertype)?;
        let array = self.operand(reference.refexpr());
        let mut args = vec![array.expr.clone()];
        for subscript in subscripts {
            let index = self.expr(subscript);
            // PostgreSQL evaluates no subscript of a null array.
            let has_array = index.can_fail().then(|| self.duplicate(&array).expr.is_null().negated());
            args.push(has_array.into_iter().fold(index, Expr::only_if));
        }
        Some(array::subscripted(element, args, ty))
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
        let [from, to] = [cast.arg().ty(), cast.resulttype].map(SqlType::of);
        (to.oid == cast.resulttype.to_u32()).then_some(())?;
        if to.logical == LogicalType::Text {
            return print::printer(from.logical, from.oid).map(|print| print(self.expr(cast.arg())));
        }
        let func = parse::reader(to.logical).filter(|_| from.logical == LogicalType::Text)?;
        self.partial(
            &[cast.arg()],
            |args| Expr::call(func, args.into(), to.ty),
            |places| cast.node().map_children(&mut |_| places[0]),
        )
    }
}
