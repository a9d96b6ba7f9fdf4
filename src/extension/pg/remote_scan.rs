//! Runs our own SQL on a foreign server, as a scan of postgres_fdw's.
//!
//! So it has postgres_fdw's connection, user mapping and transaction, and an abort cancels it. The scan is driven as an
//! asynchronous Append drives it, except that it waits for one server at a time: an error then tells which it is from.
//! A scan must end or be aborted before its memory goes, since the connection points to its request.

use std::ffi::CString;

use offload_store::ChunkBuilder;
use pgrx::pg_sys::{self, AsyncRequest, CmdType, ForeignScan, Oid, PlannedStmt, RTEKind, RangeTblEntry};
use serde::{Deserialize, Serialize};

use super::datum::SqlType;
use super::entry::alias;
use super::error::{catching, in_context};
use super::nested::{Nested, add_row, extracted};
use super::node::{Node, Ptr, list_of, make};
use super::{c_string, custom_scan, foreign, in_memory, rewrite, version};

#[derive(Clone, Serialize, Deserialize)]
pub struct RemoteQuery {
    pub server: u32,
    /// Any foreign table of that server.
    pub table: u32,
    /// Whose mapping is used, or 0 for the current user's.
    pub user: u32,
    pub sql: CString,
    pub fetch_size: i32,
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub rows: u64,
    /// Of the values, as a table would hold them.
    pub bytes: u64,
}

pub struct RemoteScan {
    nested: Nested,
    request: *mut AsyncRequest,
    /// Names the server in any error.
    context: CString,
    pub traffic: Traffic,
}

impl RemoteQuery {
    fn statement(&self, columns: &[SqlType], params: &[Ptr<Node>], async_capable: bool) -> Ptr<PlannedStmt> {
        let column = |(sql, number): (&SqlType, usize)| {
            rewrite::target(rewrite::constant(&offload_plan::Value::Null, *sql), number, 0)
        };
        let columns: Vec<_> = columns.iter().zip(1..).map(column).collect();
        // SAFETY: only allocates. These are the first three items of postgres_fdw's private list in every version.
        let fdw_private = unsafe {
            let numbers = (1..=columns.len() as i32)
                .fold(std::ptr::null_mut(), |list, it| pg_sys::lappend_int(list, it));
            let sql = pg_sys::makeString(pg_sys::pstrdup(self.sql.as_ptr()));
            let items = [sql.cast(), numbers.cast(), pg_sys::makeInteger(self.fetch_size).cast()];
            items.into_iter().fold(std::ptr::null_mut(), |list, item| pg_sys::lappend(list, item))
        };
        let targetlist = custom_scan::reading(&columns, pg_sys::INDEX_VAR as usize);
        let plan = pg_sys::Plan { async_capable, targetlist, ..Default::default() };
        let mut scan = ForeignScan {
            scan: pg_sys::Scan { plan, scanrelid: 0 },
            operation: CmdType::CMD_SELECT,
            fs_server: self.server.into(),
            fdw_exprs: list_of(params.iter().copied()),
            fdw_private,
            fdw_scan_tlist: list_of(columns),
            ..Default::default()
        };
        let mut entry = RangeTblEntry {
            rtekind: RTEKind::RTE_RELATION,
            relid: self.table.into(),
            relkind: pg_sys::RELKIND_FOREIGN_TABLE as _,
            eref: alias("shard", []),
            ..Default::default()
        };
        version::scan_only_entry(&mut scan, &mut entry, Oid::from(self.user));
        make(PlannedStmt {
            commandType: CmdType::CMD_SELECT,
            planTree: make(scan).raw(),
            rtable: list_of([make(entry)]),
            ..Default::default()
        })
    }

    /// Sends the query, and does not wait for its rows. The scan lives in the current memory context.
    pub fn start(&self, columns: &[SqlType], params: &[Ptr<Node>]) -> RemoteScan {
        let context = c_string(&format!(
            "while reading from the shard \"{}\"",
            foreign::server_name(self.server.into())
        ));
        let nested = in_context(&context, || Nested::on_its_own(self.statement(columns, params, true), c""));
        // SAFETY: postgres_fdw only tells the requestor of an early end, for which a blank one has room.
        let request = unsafe {
            let requestor = pg_sys::palloc0(size_of::<pg_sys::AppendState>()).cast::<pg_sys::PlanState>();
            (*requestor).type_ = pg_sys::NodeTag::T_AppendState;
            let request = pg_sys::palloc(size_of::<AsyncRequest>()).cast::<AsyncRequest>();
            request.write(AsyncRequest { requestor, requestee: nested.plan_state(), ..Default::default() });
            request
        };
        let scan = RemoteScan { nested, request, context, traffic: Traffic::default() };
        in_context(&scan.context, || scan.advance());
        scan
    }

    /// The values of a query that gives one row, or none if it does not.
    pub fn only_row(&self, columns: &[SqlType]) -> Vec<offload_plan::Value> {
        let mut nested = Nested::on_its_own(self.statement(columns, &[], false), c"");
        let mut values = vec![Vec::new(); columns.len()];
        nested.next_values(columns, &mut values);
        nested.end();
        values.concat()
    }
}

impl RemoteScan {
    /// Waits for the answer to a fetch, if one is out. Otherwise it takes the next row, or else sends the next fetch.
    fn advance(&self) {
        let request = self.request;
        // SAFETY: this is `ExecAsyncRequest` or `ExecAsyncNotify`, on a scan that has been started.
        unsafe {
            let state = &*(*request).requestee.cast::<pg_sys::ForeignScanState>();
            let routine = &*state.fdwroutine;
            let step = if (*request).callback_pending {
                routine.ForeignAsyncNotify
            } else {
                routine.ForeignAsyncRequest
            };
            let step = step.expect("postgres_fdw scans asynchronously");
            ((*request).callback_pending, (*request).request_complete) = (false, false);
            in_memory((*state.ss.ps.state).es_query_cxt, || catching(|| step(request)));
        }
    }

    /// Adds the rows of one fetch, with the columns of the given numbers and types, and tells whether more may come.
    pub fn fetch(&mut self, columns: &[(i16, SqlType)], rows: &mut ChunkBuilder) -> bool {
        let mut traffic = self.traffic;
        // SAFETY: a complete request has a row of the scan, which is a heap tuple, or none at its end.
        let has_more = in_context(&self.context, || unsafe {
            loop {
                self.advance();
                let AsyncRequest { request_complete, result, requestee, .. } = *self.request;
                if !request_complete || result.is_null() {
                    return !request_complete;
                }
                let slot = (*requestee.cast::<pg_sys::ScanState>()).ss_ScanTupleSlot;
                let tuple = &*(*slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple;
                traffic.rows += 1;
                traffic.bytes += u64::from(tuple.t_len) - u64::from((*tuple.t_data).t_hoff);
                add_row(rows, extracted(result), columns);
            }
        });
        self.traffic = traffic;
        has_more
    }

    /// Waits for a fetch that is out.
    pub fn end(self) {
        in_context(&self.context, || self.nested.end());
    }
}
