//! Builds the nodes with which a grouping is done in two steps.

use pgrx::pg_sys::{self, AggSplit, Aggref, Oid, SortGroupClause, TargetEntry};

use super::node::{Node, Ptr, Query, list_of, make};
use super::rewrite::{aggregate_call, target};

/// A type's default `<`, `=` and `>`. Those that it lacks are invalid.
pub fn default_operators(ty: Oid) -> [Oid; 3] {
    let [mut less, mut equal, mut greater] = [Oid::INVALID; 3];
    // SAFETY: none of the operators is required.
    unsafe {
        pg_sys::get_sort_group_operators(
            ty,
            false,
            false,
            false,
            &mut less,
            &mut equal,
            &mut greater,
            &mut false,
        )
    };
    [less, equal, greater]
}

/// A call of an aggregate whose result is not polymorphic.
pub fn aggregate(function: u32, args: &[Ptr<Node>], filter: Option<Ptr<Node>>) -> Ptr<Aggref> {
    // SAFETY: the function exists.
    let result = unsafe { pg_sys::get_func_rettype(function.into()) };
    let call =
        aggregate_call(function.into(), result, Oid::INVALID, args, None).cast().expect("it is a call");
    Ptr::<Aggref>::with_input(call, args, filter)
}

pub fn bigint(value: i64) -> Ptr<Node> {
    super::rewrite::constant(&offload_plan::Value::Int(value), super::datum::SqlType::of(pg_sys::INT8OID))
}

/// Whether a value is not null itself, whatever fields it has.
pub fn is_not_null(value: Ptr<Node>) -> Ptr<Node> {
    let nulltesttype = pg_sys::NullTestType::IS_NOT_NULL;
    make(pg_sys::NullTest { arg: value.raw(), nulltesttype, location: -1, ..Default::default() }).node()
}

/// For a type without a collation.
pub fn coalesce(value: Ptr<Node>, otherwise: Ptr<Node>) -> Ptr<Node> {
    let args = list_of([value, otherwise]);
    make(pg_sys::CoalesceExpr { coalescetype: value.ty(), args, location: -1, ..Default::default() }).node()
}

impl Ptr<Aggref> {
    /// The same aggregate of other values, in any order.
    pub fn with_input(self, args: &[Ptr<Node>], filter: Option<Ptr<Node>>) -> Self {
        make(Aggref {
            args: list_of(args.iter().zip(1..).map(|(arg, number)| target(*arg, number, 0))),
            aggfilter: filter.map_or(std::ptr::null_mut(), Ptr::raw),
            aggstar: args.is_empty(),
            aggorder: std::ptr::null_mut(),
            aggdistinct: std::ptr::null_mut(),
            ..*self
        })
    }

    pub fn with_filter(self, filter: Option<Ptr<Node>>) -> Self {
        make(Aggref { aggfilter: filter.map_or(std::ptr::null_mut(), Ptr::raw), ..*self })
    }

    /// As in PostgreSQL's plans, a call whose arguments are the states of parts of a group. Only the translator reads it.
    pub fn merging(self) -> Self {
        make(Aggref { aggsplit: AggSplit::AGGSPLIT_FINAL_DESERIAL, ..*self })
    }

    pub fn is_merging(self) -> bool {
        self.aggsplit != AggSplit::AGGSPLIT_SIMPLE
    }
}

impl Ptr<TargetEntry> {
    pub fn hidden(self) -> Self {
        make(TargetEntry { resjunk: true, ..*self })
    }
}

impl Ptr<Query> {
    /// Grouped by those entries of its select list that have a reference.
    pub fn grouped(self) -> Self {
        let clause = |entry: Ptr<TargetEntry>| {
            let [sortop, eqop, _] = default_operators(entry.expr().ty());
            make(SortGroupClause {
                tleSortGroupRef: entry.ressortgroupref,
                eqop,
                sortop,
                ..Default::default()
            })
        };
        let keys = self.targetList().into_iter().filter(|entry| entry.ressortgroupref != 0);
        make(Query { hasAggs: true, groupClause: list_of(keys.map(clause)), ..*self })
    }

    pub fn with_having(self, condition: Option<Ptr<Node>>) -> Self {
        make(Query { havingQual: condition.map_or(std::ptr::null_mut(), Ptr::raw), ..*self })
    }
}
