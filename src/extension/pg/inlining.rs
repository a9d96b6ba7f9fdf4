//! Puts the bodies of SQL functions in place of their calls, where PostgreSQL's planner will.
//!
//! `Request::simplify` does so for each expression. This comes earlier, for the two kinds that decide how a statement is
//! taken apart: a function that is labelled volatile although its body is not, and one in FROM that is a subquery.

use pgrx::pg_sys::{self, RTEKind, RangeTblEntry};

use super::catalog;
use super::node::{Node, Ptr, Query, make};
use super::planning::Request;

fn user_function(node: Ptr<Node>) -> Option<pg_sys::Oid> {
    node.function().filter(|function| function.to_u32() >= pg_sys::FirstNormalObjectId)
}

impl Request {
    /// PostgreSQL's plan already has the dependencies and the privilege checks of all that is inlined.
    pub fn with_functions_inlined(&self, query: Ptr<Query>) -> Ptr<Query> {
        let may_change = &mut |node: Ptr<Node>| {
            user_function(node).is_some_and(|function| node.is_set_call() || catalog::is_volatile(function))
        };
        if !query.node().contains(may_change) {
            return query;
        }
        self.inlined(query, query.node()).cast().expect("a query stays one")
    }

    fn inlined(&self, mut query: Ptr<Query>, mut node: Ptr<Node>) -> Ptr<Node> {
        if let Some(own) = node.cast::<Query>() {
            let rtable = own.rtable().into_iter().map(|entry| self.as_subquery(own, entry).unwrap_or(entry));
            query = own.with_rows(rtable.collect(), own.jointree());
            node = query.node();
        }
        let node = node.map_children(&mut |child| self.inlined(query, child));
        let body = user_function(node)
            .filter(|function| catalog::is_volatile(*function))
            .map(|_| self.fold(None, query, node));
        body.filter(|body| !body.is_volatile()).unwrap_or(node)
    }

    fn as_subquery(&self, query: Ptr<Query>, entry: Ptr<RangeTblEntry>) -> Option<Ptr<RangeTblEntry>> {
        (entry.rtekind == RTEKind::RTE_FUNCTION).then_some(())?;
        let [call] = entry.functions()[..] else { return None };
        user_function(call.cast::<pg_sys::RangeTblFunction>()?.funcexpr())?;
        let functions = super::node::list_of([self.fold(None, query, call)]);
        let entry = make(RangeTblEntry { functions, ..*entry });
        // SAFETY: this is what the planner does with such an entry, once its arguments are folded.
        let subquery = self.with_planner(None, query, |root| unsafe {
            Ptr::<Query>::new(pg_sys::inline_set_returning_function(root, entry.raw()))
        })?;
        let functions = std::ptr::null_mut();
        Some(make(RangeTblEntry {
            rtekind: RTEKind::RTE_SUBQUERY,
            subquery: subquery.raw(),
            functions,
            ..*entry
        }))
    }
}
