//! What the functions in a query tree do, as far as the catalogs tell. Subqueries and default arguments count.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::error::server_functions;
use super::node::{Node, Ptr, items};
use super::{catalog, string, version};

server_functions! {
    fn expand_function_arguments(
        args: *mut pg_sys::List, with_outputs: bool, result: Oid, function: pg_sys::HeapTuple
    ) -> *mut pg_sys::List;
    fn contain_window_function(node: *mut Node) -> bool;
}

/// Reads the row in `pg_proc` of a function that is not built in.
pub(super) fn with_user_function<T>(function: Oid, read: impl FnOnce(pg_sys::HeapTuple) -> T) -> Option<T> {
    (function.to_u32() >= pg_sys::FirstNormalObjectId).then_some(())?;
    // SAFETY: the row is released once, after it has been read.
    unsafe {
        let row = pg_sys::SearchSysCache1(SysCacheIdentifier::PROCOID as i32, function.into());
        (!row.is_null()).then_some(())?;
        let result = read(row);
        pg_sys::ReleaseSysCache(row);
        Some(result)
    }
}

/// A column in the form of text, of the row that `with_user_function` gives. A null is empty.
pub(super) fn text_of(row: pg_sys::HeapTuple, column: u32) -> String {
    let mut is_null = false;
    // SAFETY: the row is of `pg_proc`.
    unsafe {
        let value =
            pg_sys::SysCacheGetAttr(SysCacheIdentifier::PROCOID as i32, row, column as i16, &mut is_null);
        if is_null { String::new() } else { string(pg_sys::text_to_cstring(value.cast_mut_ptr())) }
    }
}

/// Whether a function looks at how its argument is stored, or has a definition that names one which does.
fn inspects_storage(function: Oid) -> bool {
    let builtin = version::STORAGE_FUNCTIONS;
    let names_one = |row| {
        let text = |column| text_of(row, column);
        let source = text(pg_sys::Anum_pg_proc_prosrc).to_lowercase();
        let tree = text(pg_sys::Anum_pg_proc_prosqlbody);
        builtin.iter().any(|(oid, name)| source.contains(name) || tree.contains(&format!(":funcid {oid} ")))
    };
    builtin.iter().any(|(oid, _)| *oid == function.to_u32())
        || with_user_function(function, names_one) == Some(true)
}

impl Ptr<Node> {
    /// The function that this very node calls.
    pub fn function(self) -> Option<Oid> {
        let operator = self.cast::<pg_sys::OpExpr>().map(|call| call.opno);
        let operator = operator.or(self.cast::<pg_sys::ScalarArrayOpExpr>().map(|call| call.opno));
        self.cast::<pg_sys::FuncExpr>().map(|call| call.funcid).or(operator.map(catalog::operator_function))
    }

    /// What the planner reckons for evaluating an expression, in operators. Aggregates and subqueries are values to it.
    pub fn operators(self) -> f32 {
        use pg_sys::NodeTag::{T_Aggref, T_CoerceViaIO, T_SubLink, T_WindowFunc};
        server_functions! {
            fn add_function_cost(root: *mut pg_sys::PlannerInfo, function: Oid, node: *mut Node, cost: *mut pg_sys::QualCost);
        }
        let of_function = |function| {
            let mut cost = pg_sys::QualCost::default();
            // SAFETY: the planner's state and the call are both optional.
            unsafe {
                add_function_cost(std::ptr::null_mut(), function, std::ptr::null_mut(), &mut cost);
                (cost.per_tuple / pg_sys::cpu_operator_cost.max(f64::MIN_POSITIVE)) as f32
            }
        };
        let own = match self.type_ {
            T_Aggref | T_SubLink | T_WindowFunc => return 0.0,
            T_CoerceViaIO => 2.0,
            _ => self.function().map_or(0.0, of_function),
        };
        own + self.children().into_iter().map(Self::operators).sum::<f32>()
    }

    /// The arguments that the planner will add to this call.
    fn default_arguments(self) -> Vec<Self> {
        let Some(call) = self.cast::<pg_sys::FuncExpr>() else { return Vec::new() };
        // SAFETY: the row is the function's, and the result is a list of expressions.
        let expand = |row| unsafe {
            let declared =
                (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row)).pronargs as usize;
            if call.args().len() >= declared {
                return Vec::new();
            }
            // Expanding may change the written arguments, so it gets stand-ins.
            let stand_in = |arg: Self| match arg.type_ {
                pg_sys::NodeTag::T_NamedArgExpr => arg.map_children(&mut Self::null_like),
                _ => arg.null_like(),
            };
            let written = super::node::list_of(call.args().into_iter().map(stand_in));
            items(expand_function_arguments(written, false, call.funcresulttype, row))
        };
        with_user_function(call.funcid, expand).unwrap_or_default()
    }

    /// Like `contains`, through default arguments too.
    fn reaches(self, test: &mut dyn FnMut(Self) -> bool) -> bool {
        self.contains(&mut |node| {
            test(node) || node.default_arguments().into_iter().any(|arg| arg.reaches(test))
        })
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: takes an expression or a query.
        let is_written_so = |node: Self| unsafe { pg_sys::contain_volatile_functions(node.raw()) };
        is_written_so(self)
            || self.contains(&mut |node| node.default_arguments().into_iter().any(Self::is_volatile))
    }

    pub fn volatile_functions(self) -> Vec<Oid> {
        let mut found = Vec::new();
        self.reaches(&mut |node| {
            found.extend(node.function().filter(|function| catalog::is_volatile(*function)));
            false
        });
        found
    }

    /// A function in it that tells a value in the heap from the engine's copy, which is whole and not compressed.
    pub fn storage_function(self) -> Option<Oid> {
        let mut found = None;
        self.reaches(&mut |node| {
            found = node.function().filter(|function| inspects_storage(*function));
            found.is_some()
        });
        found
    }

    /// Whether an expression has a window function of its own query.
    pub fn has_window_function(self) -> bool {
        // SAFETY: takes any expression.
        unsafe { contain_window_function(self.raw()) }
    }
}
