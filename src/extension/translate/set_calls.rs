//! Set-returning functions, in a select list or beside the rows that they depend on in FROM.
//!
//! Each row is repeated once for each row of the function, whose columns are then computed from the position of the copy.
//! Several functions advance together, and one that has ended gives nulls.

use std::collections::BTreeSet;

use offload_functions::Properties;
use offload_functions::scalar::host_rows;
use offload_functions::scalar::series::SetBinding;
use offload_plan::logical::Plan;
use offload_plan::{Collation, ColumnId, Compare, Expr, Func, JoinKind, TableRef, Type};
use pgrx::pg_sys::{FuncExpr, RangeTblEntry, RangeTblFunction};

use super::expr::Operand;
use super::functions::Written;
use super::select::Selected;
use super::sublink::attach;
use super::{Pending, Translator, builtins};
use crate::pg::node::{Node, Ptr};
use crate::pg::{catalog, rewrite, set_function};

/// Those of one call, each as a function and its arguments.
type Columns = Vec<(Func, Vec<Expr>)>;

/// What makes the rows of some calls, once the rows that they depend on are known.
pub enum Expansion {
    Native {
        subqueries: Vec<Pending>,
        args: Vec<(ColumnId, Expr)>,
        count: Expr,
        position: ColumnId,
    },
    /// The rows of one call that depends on no other row, which PostgreSQL runs.
    Independent(Plan),
}

impl Expansion {
    pub fn apply(self, rows: Plan) -> Plan {
        match self {
            Self::Native { subqueries, args, count, position } => {
                Plan::Expand { input: Box::new(attach(rows, subqueries).map(args)), count, position }
            }
            Self::Independent(own) if matches!(rows, Plan::OneRow) => own,
            Self::Independent(own) => rows.join(JoinKind::Inner, own, Vec::new()),
        }
    }
}

/// Adds the outermost calls in an expression, other than those of its subqueries.
fn add_calls(node: Ptr<Node>, calls: &mut Vec<Ptr<Node>>) {
    if !node.is_set_call() {
        node.children()
            .into_iter()
            .filter(|child| child.returns_set())
            .for_each(|child| add_calls(child, calls));
    } else if !calls.iter().any(|known| known.equals(node)) {
        calls.push(node);
    }
}

/// The engine's form of a function, if it has one, and its arguments.
fn bind(function: Ptr<RangeTblFunction>, is_in_from: bool) -> Option<(SetBinding, Vec<Ptr<Node>>)> {
    let call = function.funcexpr().cast::<FuncExpr>()?;
    let args = call.args();
    let binding =
        (builtins::set_signature(call.funcid)?.bind)(&Written { args: &args, collation: call.inputcollid })?;
    // In FROM, the fields of a composite element are columns of their own.
    let is_taken_apart = binding.columns.len() == 1 && is_in_from && catalog::is_row_type(call.node().ty());
    (binding.columns.len() == function.funccolcount as usize && !is_taken_apart).then_some((binding, args))
}

impl Translator<'_> {
    /// Adds a column that is computed before the rows are repeated.
    fn once(&mut self, value: Expr, computed: &mut Vec<(ColumnId, Expr)>) -> Expr {
        let id = self.new_column(self.name_of(&value), value.ty);
        computed.push((id, value));
        self.column(id)
    }

    /// What gives the count of a function's rows and each of its columns, and their arguments.
    fn set_function(
        &mut self,
        function: Ptr<RangeTblFunction>,
        is_in_from: bool,
        computed: &mut Vec<(ColumnId, Expr)>,
    ) -> (Func, Vec<Func>, Vec<Expr>) {
        let Some((binding, nodes)) = bind(function, is_in_from) else {
            let columns = function.funccolcount as usize;
            let rows = self.hosted_rows(function);
            let cells = (0..columns).map(|column| host_rows::cell(column, columns)).collect();
            return (host_rows::COUNT.func(), cells, vec![self.once(rows, computed)]);
        };
        let mut values: Vec<Expr> = nodes[..binding.args].iter().map(|node| self.expr(*node)).collect();
        if let Some(collect) = binding.collect {
            values = vec![Expr::call(collect, values, Type::Text)];
        }
        (binding.count, binding.columns, values.into_iter().map(|value| self.once(value, computed)).collect())
    }

    /// With the columns of each function.
    fn expansion(
        &mut self,
        functions: &[Ptr<RangeTblFunction>],
        is_in_from: bool,
    ) -> (Expansion, Vec<Columns>) {
        let position = self.new_column("ordinality", Type::Int8);
        let mut computed = Vec::new();
        let mut counts = Vec::new();
        let mut columns_of = |this: &mut Self, function| {
            let (count, columns, mut args) = this.set_function(function, is_in_from, &mut computed);
            counts.push(Expr::call(count, args.clone(), Type::Int8));
            args.push(this.column(position));
            columns.into_iter().map(|func| (func, args.clone())).collect()
        };
        let (columns, subqueries) = self.with_own_subqueries(|this| {
            functions.iter().map(|function| columns_of(this, *function)).collect()
        });
        self.has_doubts |= computed.iter().map(|(_, value)| value).chain(&counts).any(Expr::can_fail);
        let count = if counts.len() == 1 {
            counts.remove(0)
        } else {
            Expr::call(Func::Extreme(Compare::Gt, Collation::BYTES), counts, Type::Int8)
        };
        (Expansion::Native { subqueries, args: computed, count, position }, columns)
    }

    fn independent(&mut self, call: Ptr<Node>) -> (Expansion, Expr) {
        let name = call.function().map(catalog::plain_function_name).unwrap_or_default();
        let source = self.statement(rewrite::select_set(call));
        let id = self.new_column(name.clone(), Operand::type_of(call));

        self.out.query.tables.push(TableRef { oid: 0, alias: name.clone(), name, source });
        let rows = Plan::Scan { table: self.out.query.tables.len() - 1, columns: vec![(id, 1.into())] };
        (Expansion::Independent(rows), self.column(id))
    }

    /// For the calls in some entries of the select list, if they have any. `set_value` then knows their values.
    pub(super) fn expand(&mut self, entries: impl IntoIterator<Item = Ptr<Node>>) -> Option<Expansion> {
        let mut calls = Vec::new();
        entries.into_iter().for_each(|entry| add_calls(entry, &mut calls));
        let (expansion, values) = match calls[..] {
            [] => return None,
            [call]
                if call.ty() != pgrx::pg_sys::RECORDOID
                    && call.children().into_iter().all(|arg| self.is_invariant(arg)) =>
            {
                let (expansion, value) = self.independent(call);
                (expansion, vec![value])
            }
            _ => {
                let functions: Vec<_> = calls.iter().copied().map(set_function::of_call).collect();
                let hosted = || functions.iter().filter(|function| bind(**function, false).is_none());
                // There PostgreSQL takes a row at a time, and a series or a user's set may be endless.
                let may_be_endless = |node: Ptr<Node>| {
                    node.cast::<pgrx::pg_sys::FuncExpr>().is_none_or(|call| {
                        call.funcid.to_u32() >= pgrx::pg_sys::FirstNormalObjectId
                            || catalog::plain_function_name(call.funcid) == "generate_series"
                    })
                };
                let statement = self.context.statement;
                let may_stop = || {
                    statement.may_skip_rows()
                        || statement.may_stop_early()
                        || self.context.request.is_for_cursor()
                };
                if (hosted().any(|it| may_be_endless(it.funcexpr())) && may_stop())
                    || hosted().any(|it| catalog::is_row_type(it.funcexpr().ty()))
                {
                    self.decline(
                        "its select list has a set-returning function that the engine does not know",
                    );
                    return None;
                }
                let (expansion, columns) = self.expansion(&functions, false);
                let value =
                    |(call, (func, args)): (&Ptr<Node>, _)| Expr::call(func, args, Operand::type_of(*call));
                (expansion, calls.iter().zip(columns.into_iter().flatten()).map(value).collect())
            }
        };
        self.level().sets = calls.into_iter().zip(values).collect();
        Some(expansion)
    }

    pub(super) fn set_value(&mut self, call: Ptr<Node>, ty: Type) -> Expr {
        let known =
            self.level().sets.iter().find(|(own, _)| own.equals(call)).map(|(_, value)| value.clone());
        if known.is_none() && self.reasons.is_empty() {
            self.decline("it has a set-returning function in a place that the engine does not know");
        }
        known.unwrap_or(Expr::null(ty))
    }

    /// Functions in FROM that depend on other rows.
    pub(super) fn lateral_functions(&mut self, entry: Ptr<RangeTblEntry>, used: &BTreeSet<i16>) -> Selected {
        let prepared = |function: Ptr<Node>| {
            let function = function.cast::<RangeTblFunction>().expect("the entry lists functions");
            function.with_call(self.prepare(function.funcexpr()))
        };
        let functions: Vec<_> = entry.functions().into_iter().map(prepared).collect();
        let (expansion, columns) = self.expansion(&functions, true);
        let Expansion::Native { position, .. } = expansion else {
            unreachable!("the calls are the engine's")
        };
        let mut computed = Vec::new();
        let mut output = Vec::new();
        for ((func, args), (column, attnum)) in
            columns.into_iter().flatten().zip(entry.columns(1).into_iter().zip(1..))
        {
            let ty = Operand::type_of(column);
            let id = used.contains(&attnum).then(|| self.new_column(super::from::name_of(entry, attnum), ty));
            computed.extend(id.map(|id| (id, Expr::call(func, args, ty))));
            output.push(id);
        }
        output.extend(entry.funcordinality.then_some(Some(position)));
        (expansion.apply(Plan::OneRow).map(computed), output)
    }
}
