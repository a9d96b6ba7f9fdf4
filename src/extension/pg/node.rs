//! Read access to PostgreSQL's query trees.
//!
//! A `Ptr` is made only from a node of a well-formed tree, and is kept no longer than the call from
//! PostgreSQL, or the executor state, that the tree belongs to. Scalar fields are read through `Deref`,
//! and pointer fields through the methods that `links!` declares. Each of those checks the stack.

use std::ffi::{CStr, c_void};
use std::ops::Deref;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, List, NodeTag, Oid};

use super::error::{boundary, server_functions};
pub use pgrx::pg_sys::{Node, Query};

#[repr(transparent)]
pub struct Ptr<T>(NonNull<T>);

impl<T> Clone for Ptr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ptr<T> {}

impl<T> Deref for Ptr<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the module's invariant.
        unsafe { self.0.as_ref() }
    }
}

/// A node type that its tag identifies.
pub trait Tagged {
    const TAGS: &[NodeTag];
}

impl<T> Ptr<T> {
    /// # Safety
    /// `pointer` is null, or a node of type `T` in a well-formed tree.
    pub(super) unsafe fn new<U>(pointer: *mut U) -> Option<Self> {
        offload_plan::stack::check();
        NonNull::new(pointer.cast()).map(Self)
    }

    /// # Safety
    /// As for `new`.
    pub(super) unsafe fn of<U>(pointer: *mut U) -> Self {
        // SAFETY: the caller's contract.
        unsafe { Self::new(pointer) }.expect("the node is present")
    }

    pub(super) fn raw<U>(self) -> *mut U {
        self.0.as_ptr().cast()
    }

    pub fn node(self) -> Ptr<Node> {
        Ptr(self.0.cast())
    }

    pub fn cast<U: Tagged>(self) -> Option<Ptr<U>> {
        U::TAGS.contains(&self.node().type_).then(|| Ptr(self.0.cast()))
    }

    pub fn copy(self) -> Self {
        server_functions! { fn copyObjectImpl(node: *const c_void) -> *mut c_void; }
        // SAFETY: a copy of a well-formed tree is one.
        unsafe { Self::of(copyObjectImpl(self.raw())) }
    }

    /// Whether it is the very same node.
    pub fn is<U>(self, other: Ptr<U>) -> bool {
        self.0.cast::<Node>() == other.0.cast()
    }

    pub fn equals<U>(self, other: Ptr<U>) -> bool {
        // SAFETY: both are nodes.
        self.node().type_ == other.node().type_ && unsafe { pg_sys::equal(self.raw(), other.raw()) }
    }
}

/// # Safety
/// `list` is a valid list, which outlives `'a` unchanged.
pub(super) unsafe fn cells<'a>(list: *const List) -> &'a [pg_sys::ListCell] {
    // SAFETY: the caller's contract; the empty list is null.
    unsafe {
        list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    }
}

/// # Safety
/// `list` holds nodes of type `T`, or nulls, which are left out.
pub(super) unsafe fn items<T>(list: *const List) -> Vec<Ptr<T>> {
    // SAFETY: the caller's contract.
    unsafe { cells(list).iter().filter_map(|cell| Ptr::new(cell.ptr_value)).collect() }
}

pub(super) fn list_of<T>(nodes: impl IntoIterator<Item = Ptr<T>>) -> *mut List {
    // SAFETY: the list starts empty and only ever holds pointers.
    nodes.into_iter().fold(std::ptr::null_mut(), |list, node| unsafe { pg_sys::lappend(list, node.raw()) })
}

/// A new node in the current memory context.
pub(super) fn make<T: Tagged>(node: T) -> Ptr<T> {
    // SAFETY: the memory is large enough, and every node starts with its tag.
    unsafe {
        let pointer = pg_sys::palloc(size_of::<T>()).cast::<T>();
        pointer.write(node);
        pointer.cast::<NodeTag>().write(T::TAGS[0]);
        Ptr::of(pointer)
    }
}

macro_rules! link {
    (one $field:ident $ty:ident) => {
        pub fn $field(self) -> Ptr<pg_sys::$ty> {
            // SAFETY: the field holds such a node.
            unsafe { Ptr::of(self.deref().$field) }
        }
    };
    (maybe $field:ident $ty:ident) => {
        pub fn $field(self) -> Option<Ptr<pg_sys::$ty>> {
            // SAFETY: the field holds such a node, or null.
            unsafe { Ptr::new(self.deref().$field) }
        }
    };
    (list $field:ident $ty:ident) => {
        pub fn $field(self) -> Vec<Ptr<pg_sys::$ty>> {
            // SAFETY: the field holds a list of such nodes.
            unsafe { items(self.deref().$field) }
        }
    };
    (text $field:ident $ty:ident) => {
        pub fn $field(&self) -> &CStr {
            let text = self.deref().$field;
            // SAFETY: the field holds a C string, or null.
            if text.is_null() { c"" } else { unsafe { CStr::from_ptr(text) } }
        }
    };
}

/// Declares node types: their tags, and their pointer fields.
macro_rules! links {
    ($($name:ident $($tag:ident)|+ { $($kind:ident $field:ident: $ty:ident),* })*) => {$(
        impl Tagged for pg_sys::$name {
            const TAGS: &[NodeTag] = &[$(NodeTag::$tag),+];
        }

        #[allow(non_snake_case)]
        impl Ptr<pg_sys::$name> {
            $(link!($kind $field $ty);)*
        }
    )*};
}

links! {
    Query T_Query {
        list rtable: RangeTblEntry, one jointree: FromExpr, list targetList: TargetEntry,
        list cteList: CommonTableExpr, list groupClause: SortGroupClause, maybe havingQual: Node,
        list distinctClause: SortGroupClause, list sortClause: SortGroupClause, maybe limitOffset: Node,
        maybe limitCount: Node, maybe setOperations: SetOperationStmt,
        list windowClause: WindowClause, list groupingSets: Node, list rowMarks: Node
    }
    RangeTblEntry T_RangeTblEntry {
        one subquery: Query, one eref: Alias, list securityQuals: Node, text ctename: CStr,
        maybe tablesample: Node, list values_lists: List, list functions: Node
    }
    Alias T_Alias { text aliasname: CStr, list colnames: String }
    String T_String { text sval: CStr }
    CommonTableExpr T_CommonTableExpr { text ctename: CStr, one ctequery: Query }
    FromExpr T_FromExpr { list fromlist: Node, maybe quals: Node }
    JoinExpr T_JoinExpr { one larg: Node, one rarg: Node, maybe quals: Node }
    RangeTblRef T_RangeTblRef {}
    RangeTblFunction T_RangeTblFunction { one funcexpr: Node }
    TargetEntry T_TargetEntry { one expr: Node, text resname: CStr }
    SortGroupClause T_SortGroupClause {}
    WindowClause T_WindowClause {
        list partitionClause: SortGroupClause, list orderClause: SortGroupClause, maybe startOffset: Node,
        maybe endOffset: Node
    }
    SetOperationStmt T_SetOperationStmt { one larg: Node, one rarg: Node, list groupClauses: SortGroupClause }
    List T_List {}

    Var T_Var {}
    Const T_Const {}
    Param T_Param {}
    Aggref T_Aggref {
        list args: TargetEntry, maybe aggfilter: Node,
        list aggorder: SortGroupClause, list aggdistinct: SortGroupClause, list aggdirectargs: Node
    }
    WindowFunc T_WindowFunc { list args: Node, maybe aggfilter: Node }
    GroupingFunc T_GroupingFunc {}
    CoerceViaIO T_CoerceViaIO { one arg: Node }
    RowExpr T_RowExpr {}
    SubscriptingRef T_SubscriptingRef {
        one refexpr: Node, list refupperindexpr: Node, maybe refassgnexpr: Node
    }
    SubLink T_SubLink { maybe testexpr: Node, one subselect: Query }
    FuncExpr T_FuncExpr { list args: Node }
    OpExpr T_OpExpr | T_DistinctExpr | T_NullIfExpr { list args: Node }
    ScalarArrayOpExpr T_ScalarArrayOpExpr { list args: Node }
    ArrayExpr T_ArrayExpr { list elements: Node }
    BoolExpr T_BoolExpr { list args: Node }
    RelabelType T_RelabelType { one arg: Node }
    CaseExpr T_CaseExpr { maybe arg: Node, list args: CaseWhen, one defresult: Node }
    CaseWhen T_CaseWhen { one expr: Node, one result: Node }
    CaseTestExpr T_CaseTestExpr {}
    CoalesceExpr T_CoalesceExpr { list args: Node }
    MinMaxExpr T_MinMaxExpr { list args: Node }
    NullTest T_NullTest { one arg: Node }
    BooleanTest T_BooleanTest { one arg: Node }

    PlannedStmt T_PlannedStmt { one planTree: Plan, list rtable: RangeTblEntry, list subplans: Plan,
        list appendRelations: AppendRelInfo }
    AppendRelInfo T_AppendRelInfo {}
    FieldSelect T_FieldSelect { one arg: Node }
    ForeignScan T_ForeignScan { list fdw_exprs: Node }
    CustomScan T_CustomScan { list custom_private: Node }
}

impl Ptr<pg_sys::Plan> {
    link!(list targetlist TargetEntry);
}

impl Ptr<Query> {
    /// The entries of the select list that the query returns.
    pub fn outputs(self) -> Vec<Ptr<pg_sys::TargetEntry>> {
        self.targetList().into_iter().filter(|entry| !entry.resjunk).collect()
    }

    pub fn is_grouped(self) -> bool {
        self.hasAggs
            || !self.groupClause.is_null()
            || !self.groupingSets.is_null()
            || !self.havingQual.is_null()
    }
}

impl Ptr<pg_sys::SetOperationStmt> {
    /// The type, typmod and collation of each column.
    pub fn columns(self) -> Vec<(Oid, i32, Oid)> {
        // SAFETY: the lists hold OIDs, integers and OIDs.
        unsafe {
            let all = cells(self.colTypes).iter().zip(cells(self.colTypmods)).zip(cells(self.colCollations));
            all.map(|((ty, typmod), collation)| (ty.oid_value, typmod.int_value, collation.oid_value))
                .collect()
        }
    }
}

impl Ptr<pg_sys::GroupingFunc> {
    /// Of the keys that are its arguments.
    pub fn references(self) -> Vec<u32> {
        // SAFETY: the list holds integers.
        unsafe { cells(self.refs).iter().map(|cell| cell.int_value as u32).collect() }
    }
}

impl Ptr<pg_sys::RangeTblEntry> {
    /// What a join's column, counted from 1, stands for; or all of its columns for 0.
    pub fn join_columns(self, attnum: i16) -> Vec<Ptr<Node>> {
        // SAFETY: the list holds expressions, and nulls for dropped columns.
        unsafe {
            let all = cells(self.joinaliasvars).iter().zip(1..);
            all.filter(|(_, number)| attnum == 0 || *number == attnum)
                .filter_map(|(cell, _)| Ptr::new(cell.ptr_value))
                .collect()
        }
    }
}

impl Ptr<Node> {
    pub fn ty(self) -> Oid {
        // SAFETY: an expression has a type; anything else raises an error.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    pub fn typmod(self) -> i32 {
        // SAFETY: takes any node.
        unsafe { pg_sys::exprTypmod(self.raw()) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: as for `ty`.
        unsafe { pg_sys::exprCollation(self.raw()) }
    }

    /// Its byte offset in the statement's text, if it came from there.
    pub fn location(self) -> Option<usize> {
        // SAFETY: takes any node.
        usize::try_from(unsafe { pg_sys::exprLocation(self.raw()) }).ok()
    }

    /// The nodes just below this one. Those of a query include its subqueries, but not the definitions of
    /// its joins' columns.
    pub fn children(self) -> Vec<Self> {
        unsafe extern "C-unwind" fn collect(node: *mut Node, found: *mut c_void) -> bool {
            // SAFETY: `children` passes its vector, and the walker passes nodes of the tree.
            boundary(|| unsafe { (*found.cast::<Vec<Ptr<Node>>>()).extend(Ptr::new(node)) });
            false
        }
        let mut found: Vec<Self> = Vec::new();
        let context = (&raw mut found).cast();
        // SAFETY: each walker is given its own kind of node.
        unsafe {
            match self.cast::<Query>() {
                Some(query) => {
                    let flags = pg_sys::QTW_IGNORE_JOINALIASES as i32;
                    pg_sys::query_tree_walker(query.raw(), Some(collect), context, flags)
                }
                None => pg_sys::expression_tree_walker(self.raw(), Some(collect), context),
            };
        }
        found
    }

    /// Whether this node or one below it satisfies `test`.
    pub fn contains(self, test: &mut impl FnMut(Self) -> bool) -> bool {
        let mut pending = vec![self];
        while let Some(node) = pending.pop() {
            if test(node) {
                return true;
            }
            pending.append(&mut node.children());
        }
        false
    }
}
