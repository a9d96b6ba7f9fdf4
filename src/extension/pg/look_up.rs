//! Recognises the look-up of one row by its primary key, which goes straight to PostgreSQL's planner.
//!
//! Such a statement takes some twenty microseconds, so copying it, allocating, or guarding a call would each show. Nothing
//! here has a destructor, and an error may jump over it.

use pgrx::pg_sys::{self, Bitmapset, BoolExprType, CmdType, IndexAttrBitmapKind, Oid, RTEKind};

use super::node::{Node, Ptr, Query, cells};

unsafe extern "C-unwind" {
    fn RelationIdGetRelation(table: Oid) -> pg_sys::Relation;
    fn RelationClose(relation: pg_sys::Relation);
    fn RelationGetIndexAttrBitmap(
        relation: pg_sys::Relation,
        kind: IndexAttrBitmapKind::Type,
    ) -> *mut Bitmapset;
    fn bms_next_member(set: *const Bitmapset, last: i32) -> i32;
    fn get_oprrest(operator: Oid) -> Oid;
}

/// Whether a condition holds the column equal to one value.
fn fixes(condition: Ptr<Node>, column: i32) -> bool {
    // SAFETY: each list holds expressions, and any operator may be looked up.
    unsafe {
        if let Some(all) = condition.cast::<pg_sys::BoolExpr>() {
            let is_fixed_by =
                |term: Ptr<Node>| term.cast::<pg_sys::OpExpr>().is_some() && fixes(term, column);
            return all.boolop == BoolExprType::AND_EXPR
                && cells(all.args).iter().any(|term| is_fixed_by(Ptr::of(term.ptr_value)));
        }
        let Some(call) = condition.cast::<pg_sys::OpExpr>() else { return false };
        let [left, right] = cells(call.args) else { return false };
        let [left, right] = [left, right]
            .map(|cell| Ptr::<Node>::of(cell.ptr_value))
            .map(|node| node.cast::<pg_sys::RelabelType>().map_or(node, |cast| cast.arg()));
        left.cast::<pg_sys::Var>().is_some_and(|var| i32::from(var.varattno) == column)
            && (right.cast::<pg_sys::Const>().is_some() || right.cast::<pg_sys::Param>().is_some())
            && get_oprrest(call.opno).to_u32() == pg_sys::F_EQSEL
    }
}

/// # Safety
/// The query is about to be planned, so its table is locked. The caller holds nothing with a destructor.
pub(super) unsafe fn is_by_primary_key(query: Ptr<Query>) -> bool {
    // SAFETY: the caller's contract. The range table holds entries, and the set of columns is a copy.
    unsafe {
        let is_plain = query.commandType == CmdType::CMD_SELECT && !query.hasSubLinks;
        let (true, [entry]) = (is_plain, cells(query.rtable)) else { return false };
        let entry = Ptr::<pg_sys::RangeTblEntry>::of(entry.ptr_value);
        let is_table =
            entry.rtekind == RTEKind::RTE_RELATION && entry.relkind as u8 == pg_sys::RELKIND_RELATION;
        let Some(condition) = query.jointree().quals().filter(|_| is_table) else { return false };
        let table = RelationIdGetRelation(entry.relid);
        if table.is_null() {
            return false;
        }
        // A key does not cover a table's children.
        let has_children = (*(*table).rd_rel).relhassubclass;
        let key = RelationGetIndexAttrBitmap(table, IndexAttrBitmapKind::INDEX_ATTR_BITMAP_PRIMARY_KEY);
        RelationClose(table);
        let next = |last: i32| Some(bms_next_member(key, last)).filter(|member| *member >= 0);
        let mut members = std::iter::successors(next(-1), |last| next(*last));
        !has_children
            && !key.is_null()
            && members.all(|member| fixes(condition, member + pg_sys::FirstLowInvalidHeapAttributeNumber))
    }
}
