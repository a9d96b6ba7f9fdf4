//! Builds and alters query trees. Every node is made in the current memory context.

use std::ffi::c_void;

use offload_plan::{Compare, Value};
use offload_vector::Column;
use pgrx::pg_sys::{self, Aggref, FromExpr, Oid, ParamKind, RTEKind, RangeTblEntry, TargetEntry};

use super::datum::{DatumWriter, SqlType};
use super::entry::alias;
use super::error::{boundary, server_functions};
use super::node::{Node, Ptr, Query, cells, items, list_of, make};
use super::relation::{Attribute, Relation};
use super::version;

type Mutator<'a> = &'a mut dyn FnMut(Ptr<Node>) -> Ptr<Node>;

impl Ptr<Node> {
    /// A copy of this node with each of its children, lists among them, replaced by a node of the same kind.
    pub fn map_children(self, mut replace: Mutator) -> Self {
        unsafe extern "C-unwind" fn call(node: *mut Node, replace: *mut c_void) -> *mut Node {
            // SAFETY: `map_children` passes its closure, and the mutator passes nodes of the tree.
            boundary(|| unsafe {
                Ptr::new(node).map_or(node, |node| (*replace.cast::<Mutator>())(node).raw())
            })
        }
        // SAFETY: the closure gives nodes of the same kind.
        unsafe { version::map_children(self, call, (&raw mut replace).cast()) }
    }

    /// A copy with each outermost node replaced for which `replace` gives one. It is also told how many
    /// subqueries deep the node is.
    pub fn replace(self, depth: u32, replace: &mut dyn FnMut(Self, u32) -> Option<Self>) -> Self {
        replace(self, depth).unwrap_or_else(|| {
            let depth = depth + u32::from(self.cast::<Query>().is_some());
            self.map_children(&mut |child| child.replace(depth, replace))
        })
    }

    pub fn returns_set(self) -> bool {
        // SAFETY: takes any expression.
        unsafe { pg_sys::expression_returns_set(self.raw()) }
    }

    /// The terms of a condition, or the condition itself if it is not an AND.
    pub fn conjuncts(self) -> Vec<Self> {
        let all = self.cast::<pg_sys::BoolExpr>().filter(|all| all.boolop == pg_sys::BoolExprType::AND_EXPR);
        all.map_or(vec![self], |all| all.args().into_iter().flat_map(Self::conjuncts).collect())
    }

    /// A stand-in of this expression's type for the value numbered `id`.
    pub fn placeholder(self, kind: ParamKind::Type, id: usize) -> Self {
        placeholder(kind, id, self.ty(), self.typmod(), self.collation())
    }

    /// Column `attnum` of range table entry `source`, which is `depth` queries out, with this expression's type.
    pub fn column_like(self, source: usize, attnum: usize, depth: u32) -> Self {
        // SAFETY: only allocates.
        unsafe {
            Self::of(pg_sys::makeVar(
                source as i32,
                attnum as i16,
                self.ty(),
                self.typmod(),
                self.collation(),
                depth,
            ))
        }
    }

    /// A copy of an expression for a subquery that is `depth` levels further in.
    pub fn deepened(self, depth: u32) -> Self {
        let copy = self.copy();
        // SAFETY: the tree is a fresh copy.
        unsafe { pg_sys::IncrementVarSublevelsUp(copy.raw(), depth as i32, 0) };
        copy
    }

    pub fn null_like(self) -> Self {
        // SAFETY: takes any type.
        unsafe { Self::of(pg_sys::makeNullConst(self.ty(), self.typmod(), self.collation())) }
    }

    /// With the implicit cast that a set operation applies.
    pub fn coerced(self, ty: Oid) -> Self {
        // SAFETY: the parser has made sure that there is such a cast.
        unsafe {
            Self::of(pg_sys::coerce_to_common_type(std::ptr::null_mut(), self.raw(), ty, c"UNION".as_ptr()))
        }
    }
}

pub fn placeholder(kind: ParamKind::Type, id: usize, ty: Oid, typmod: i32, collation: Oid) -> Ptr<Node> {
    let paramid = id as i32;
    let location = -1;
    make(pg_sys::Param {
        paramkind: kind,
        paramid,
        paramtype: ty,
        paramtypmod: typmod,
        paramcollid: collation,
        location,
        ..Default::default()
    })
    .node()
}

/// The location of a call that is not in the statement. Any negative one means "unknown" to PostgreSQL.
const INVENTED: i32 = -2;

pub fn call(function: u32, args: &[Ptr<Node>], result: Oid, collation: Oid) -> Ptr<Node> {
    // SAFETY: takes any type.
    let collates = unsafe { pg_sys::type_is_collatable(result) };
    make(pg_sys::FuncExpr {
        funcid: function.into(),
        funcresulttype: result,
        funccollid: if collates { collation } else { Oid::INVALID },
        inputcollid: collation,
        funcformat: pg_sys::CoercionForm::COERCE_EXPLICIT_CALL,
        args: list_of(args.iter().copied()),
        location: INVENTED,
        ..Default::default()
    })
    .node()
}

/// Whether `call` made the node.
pub fn is_invented(node: Ptr<Node>) -> bool {
    node.cast::<pg_sys::FuncExpr>().is_some_and(|call| call.location == INVENTED)
}

/// Nothing for no terms.
pub fn connect(op: pg_sys::BoolExprType::Type, terms: Vec<Ptr<Node>>) -> Option<Ptr<Node>> {
    match terms[..] {
        [] | [_] => terms.first().copied(),
        _ => Some(
            make(pg_sys::BoolExpr { boolop: op, args: list_of(terms), location: -1, ..Default::default() })
                .node(),
        ),
    }
}

pub fn constant(value: &Value, sql: SqlType) -> Ptr<Node> {
    let mut writer = DatumWriter::new(sql);
    let datum = writer.write(&Column::single(value, sql.ty), 0);
    let oid = sql.oid.into();
    let len = sql.len.into();
    // SAFETY: the constant points into the writer only until it is copied.
    unsafe {
        let collation = pg_sys::get_typcollation(oid);
        Ptr::<Node>::of(pg_sys::makeConst(
            oid,
            -1,
            collation,
            len,
            datum.unwrap_or(0.into()),
            datum.is_none(),
            sql.by_value,
        ))
        .copy()
    }
}

pub fn empty_array(array_type: Oid) -> Ptr<Node> {
    // SAFETY: the type is an array's.
    unsafe {
        let empty = pg_sys::construct_empty_array(pg_sys::get_element_type(array_type));
        Ptr::of(pg_sys::makeConst(array_type, -1, Oid::INVALID, -1, empty.into(), false, false))
    }
}

/// `column op value` by the default order of a column of the first range table entry, if that has the operator.
pub fn column_test(table: Relation, column: &Attribute, op: Compare, value: Ptr<Node>) -> Option<Ptr<Node>> {
    let strategy = match op {
        Compare::Lt => pg_sys::BTLessStrategyNumber,
        Compare::Le => pg_sys::BTLessEqualStrategyNumber,
        Compare::Eq => pg_sys::BTEqualStrategyNumber,
        Compare::Ge => pg_sys::BTGreaterEqualStrategyNumber,
        Compare::Gt => pg_sys::BTGreaterStrategyNumber,
        Compare::Ne => return None,
    };
    let declared = table.descriptors()[column.attnum as usize - 1];
    // SAFETY: the operator is looked up for exactly the operands' types, or the ones they are relabelled to.
    unsafe {
        let order =
            &*pg_sys::lookup_type_cache(column.sql.oid.into(), pg_sys::TYPECACHE_BTREE_OPFAMILY as i32);
        let right = if value.ty().to_u32() == column.sql.oid { order.btree_opintype } else { value.ty() };
        let operator =
            pg_sys::get_opfamily_member(order.btree_opf, order.btree_opintype, right, strategy as i16);
        (operator != Oid::INVALID).then_some(())?;
        let collation = declared.attcollation;
        let implicit = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        let var = pg_sys::makeVar(1, column.attnum, declared.atttypid, declared.atttypmod, collation, 0);
        let var = pg_sys::makeRelabelType(var.cast(), order.btree_opintype, -1, collation, implicit);
        Ptr::new(pg_sys::make_opclause(
            operator,
            pg_sys::BOOLOID,
            false,
            var.cast(),
            value.raw(),
            Oid::INVALID,
            collation,
        ))
    }
}

/// The row of all columns that a whole-row reference to entry `index` stands for.
pub fn whole_row(entry: Ptr<RangeTblEntry>, index: i32) -> Ptr<Node> {
    // SAFETY: this is how the planner expands such a reference. A named row type includes dropped columns.
    unsafe {
        let ty = (*pg_sys::makeWholeRowVar(entry.raw(), index, 0, false)).vartype;
        let is_named = ty != pg_sys::RECORDOID;
        let (names, columns) = version::expand(entry, index, is_named);
        let colnames = if is_named { std::ptr::null_mut() } else { names };
        let row_format = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        make(pg_sys::RowExpr {
            args: columns,
            row_typeid: ty,
            row_format,
            colnames,
            location: -1,
            ..Default::default()
        })
        .node()
    }
}

/// A call of an aggregate on `args`, which only show their types. A `written` call lends the rest of itself.
pub fn aggregate_call(
    function: Oid,
    result: Oid,
    collation: Oid,
    args: &[Ptr<Node>],
    written: Option<Ptr<Aggref>>,
) -> Ptr<Node> {
    let refs = written.map(|call| call.args()).unwrap_or_default();
    let entry = |(at, arg): (usize, &Ptr<Node>)| {
        target(arg.null_like(), at + 1, refs.get(at).map_or(0, |it| it.ressortgroupref))
    };
    // SAFETY: the list starts empty and holds only OIDs.
    let types =
        args.iter().fold(std::ptr::null_mut(), |list, arg| unsafe { pg_sys::lappend_oid(list, arg.ty()) });
    let plain = Aggref {
        aggfnoid: function,
        aggtype: result,
        inputcollid: collation,
        aggargtypes: types,
        aggkind: b'n' as _,
        location: -1,
        ..Default::default()
    };
    let args = list_of(args.iter().enumerate().map(entry));
    make(Aggref { args, aggfilter: std::ptr::null_mut(), ..written.map_or(plain, |call| *call) }).node()
}

/// The grouping sets of a query written out, each as the references of its keys.
pub fn grouping_sets(query: Ptr<Query>) -> Vec<Vec<u32>> {
    server_functions! { fn expand_grouping_sets(sets: *mut pg_sys::List, distinct: bool, limit: i32) -> *mut pg_sys::List; }
    // SAFETY: the result is a list of lists of integers.
    unsafe {
        let sets = cells(expand_grouping_sets(query.groupingSets, query.groupDistinct, -1));
        sets.iter()
            .map(|set| cells(set.ptr_value.cast()).iter().map(|key| key.int_value as u32).collect())
            .collect()
    }
}

pub fn target(value: Ptr<Node>, number: usize, reference: u32) -> Ptr<TargetEntry> {
    make(TargetEntry {
        expr: value.raw(),
        resno: number as i16,
        ressortgroupref: reference,
        ..Default::default()
    })
}

pub fn reference(index: usize) -> Ptr<Node> {
    make(pg_sys::RangeTblRef { rtindex: index as i32, ..Default::default() }).node()
}

pub fn from(items: Vec<Ptr<Node>>, conditions: Vec<Ptr<Node>>) -> Ptr<FromExpr> {
    let quals = connect(pg_sys::BoolExprType::AND_EXPR, conditions).map_or(std::ptr::null_mut(), Ptr::raw);
    make(FromExpr { fromlist: list_of(items), quals, ..Default::default() })
}

/// A join like `join` with another side that is preserved.
pub fn with_preserved_side(join: Ptr<pg_sys::JoinExpr>, side: Ptr<Node>) -> Ptr<Node> {
    match join.jointype {
        pg_sys::JoinType::JOIN_RIGHT => make(pg_sys::JoinExpr { rarg: side.raw(), ..*join }),
        _ => make(pg_sys::JoinExpr { larg: side.raw(), ..*join }),
    }
    .node()
}

/// A join that has no entry of its own.
pub fn join(kind: pg_sys::JoinType::Type, sides: [Ptr<FromExpr>; 2], on: Vec<Ptr<Node>>) -> Ptr<Node> {
    let [larg, rarg] = sides.map(Ptr::raw);
    make(pg_sys::JoinExpr {
        jointype: kind,
        larg,
        rarg,
        quals: from(Vec::new(), on).quals,
        ..Default::default()
    })
    .node()
}

/// `SELECT FROM table WHERE conditions`, for the planner alone.
pub fn rows_of(table: Relation, conditions: Vec<Ptr<Node>>) -> Ptr<Query> {
    let entry = make(RangeTblEntry {
        rtekind: RTEKind::RTE_RELATION,
        relid: table.oid(),
        relkind: table.kind() as _,
        rellockmode: pg_sys::AccessShareLock as _,
        inh: true,
        eref: alias(&table.name(), []),
        ..Default::default()
    });
    select(Vec::new(), vec![entry], from(vec![reference(1)], conditions)).with_no_privileges()
}

/// That of `fenced_entry`, or else some other number.
pub fn marker_of(entry: Ptr<RangeTblEntry>) -> u64 {
    entry.subquery().queryId as _
}

/// An entry for a subquery that the planner neither merges into its parent nor pushes conditions into.
/// The planner's hooks know it by `marker`.
pub fn fenced_entry(subquery: Ptr<Query>, marker: u64) -> Ptr<RangeTblEntry> {
    let mut fenced = Query { queryId: marker as _, ..*subquery };
    if fenced.limitCount.is_null() && fenced.limitOffset.is_null() {
        fenced.limitOffset = constant(&Value::Int(0), SqlType::of(pg_sys::INT8OID)).raw();
        fenced.limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
    }
    let name = |entry: Ptr<TargetEntry>| {
        if entry.resname().is_empty() { c"column".into() } else { entry.resname().into() }
    };
    let eref = alias("offload", subquery.outputs().into_iter().map(name));
    make(RangeTblEntry {
        rtekind: RTEKind::RTE_SUBQUERY,
        subquery: make(fenced).raw(),
        eref,
        inFromCl: true,
        ..Default::default()
    })
}

/// `SELECT targets FROM ...`, with no other clause.
pub fn select(
    targets: Vec<Ptr<TargetEntry>>,
    rtable: Vec<Ptr<RangeTblEntry>>,
    from: Ptr<FromExpr>,
) -> Ptr<Query> {
    let query = make(Query {
        commandType: pg_sys::CmdType::CMD_SELECT,
        canSetTag: true,
        hasSubLinks: true,
        ..Default::default()
    });
    query.with_targets(targets).with_rows(rtable, from)
}

/// Each of these gives a new query that shares its other parts with this one.
impl Ptr<Query> {
    pub fn with_targets(self, targets: Vec<Ptr<TargetEntry>>) -> Self {
        let has_sets = targets.iter().any(|entry| entry.expr().returns_set());
        make(Query { targetList: list_of(targets), hasTargetSRFs: has_sets, ..*self })
    }

    pub fn with_rows(self, rtable: Vec<Ptr<RangeTblEntry>>, from: Ptr<FromExpr>) -> Self {
        make(Query { rtable: list_of(rtable), jointree: from.raw(), ..*self })
    }

    pub fn with_ctes(self, ctes: Vec<Ptr<pg_sys::CommonTableExpr>>) -> Self {
        make(Query { hasRecursive: ctes.iter().any(|cte| cte.cterecursive), cteList: list_of(ctes), ..*self })
    }

    /// With the GROUP BY of `other`, or with no grouping at all, and without HAVING.
    pub fn with_grouping_of(self, other: Option<Self>) -> Self {
        let Query { hasAggs, groupClause, groupDistinct, groupingSets, constraintDeps, .. } =
            other.map(|it| *it).unwrap_or_default();
        make(Query {
            hasAggs,
            groupClause,
            groupDistinct,
            groupingSets,
            constraintDeps,
            havingQual: std::ptr::null_mut(),
            ..*self
        })
    }

    /// A copy of a subquery as a part of its parent, whose range table has `entries` before those of this one.
    pub fn lifted(self, entries: usize) -> Self {
        let lifted = self.copy();
        // SAFETY: this is how the planner pulls up a subquery, and the tree is a fresh copy.
        unsafe {
            pg_sys::OffsetVarNodes(lifted.raw(), entries as i32, 0);
            pg_sys::IncrementVarSublevelsUp(lifted.raw(), -1, 1);
        }
        lifted
    }

    /// A copy of a WITH query, as a subquery of a query that is `levels` further in than the one that defines it.
    pub fn moved_in(self, levels: u32) -> Self {
        let moved = self.copy();
        // SAFETY: this is how the planner inlines it, and the tree is a fresh copy.
        unsafe { pg_sys::IncrementVarSublevelsUp(moved.raw(), levels as i32, 1) };
        moved
    }

    pub fn locking_like(self, other: Self) -> Self {
        make(Query { rowMarks: other.rowMarks, ..*self })
    }

    /// One that statistics extensions do not count.
    pub fn anonymous(self) -> Self {
        make(Query { queryId: 0, ..*self })
    }
}

impl Ptr<TargetEntry> {
    pub fn named(self, name: &std::ffi::CStr) -> Self {
        // SAFETY: copies a C string.
        make(TargetEntry { resname: unsafe { pg_sys::pstrdup(name.as_ptr()) }, ..*self })
    }

    pub fn with_value(self, value: Ptr<Node>) -> Self {
        make(TargetEntry { expr: value.raw(), ..*self })
    }
}

impl Ptr<RangeTblEntry> {
    pub fn with_subquery(self, subquery: Ptr<Query>) -> Self {
        make(RangeTblEntry { subquery: subquery.raw(), ..*self })
    }

    /// The columns of entry `index`.
    pub fn columns(self, index: i32) -> Vec<Ptr<Node>> {
        // SAFETY: the list holds expressions.
        unsafe { items(version::expand(self, index, true).1) }
    }
}

impl Ptr<pg_sys::Var> {
    /// The same column, as its own query sees it. Outer joins make it null as before.
    pub fn in_own_query(self) -> Ptr<Node> {
        make(pg_sys::Var { varlevelsup: 0, location: -1, ..*self }).node()
    }
}

impl Ptr<Node> {
    /// Whether the node itself is a call of a set-returning function.
    pub fn is_set_call(self) -> bool {
        self.cast::<pg_sys::FuncExpr>().is_some_and(|call| call.funcretset)
            || self.cast::<pg_sys::OpExpr>().is_some_and(|call| call.opretset)
    }
}

/// `SELECT call`, for a set-returning function.
pub fn select_set(call: Ptr<Node>) -> Ptr<Query> {
    make(Query {
        hasTargetSRFs: true,
        ..*select(vec![target(call, 1, 0)], Vec::new(), from(Vec::new(), Vec::new()))
    })
}
