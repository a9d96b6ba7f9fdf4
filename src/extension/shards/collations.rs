//! Whether a collation means the same on the shards as here. Each is asked when a statement first needs to know.

use offload_plan::{Error, Value};
use pgrx::pg_sys::{self, Const};

use super::tables::Sharded;
use crate::context::Context;
use crate::pg::datum::SqlType;
use crate::pg::nested::Nested;
use crate::pg::planning::Request;
use crate::pg::remote_scan::RemoteQuery;
use crate::pg::transaction::attempt_remotely;
use crate::pg::{Oid, sql_text};

/// The database's encoding, and all that any version knows about its locale.
const QUESTION: &std::ffi::CStr = c"SELECT pg_catalog.getdatabaseencoding()::pg_catalog.text, pg_catalog.concat_ws(' ', d.datcollate, d.datctype, \
    pg_catalog.jsonb_extract_path_text(j, 'datlocprovider'), pg_catalog.jsonb_extract_path_text(j, 'daticulocale'), \
    pg_catalog.jsonb_extract_path_text(j, 'datlocale'), pg_catalog.jsonb_extract_path_text(j, 'daticurules'), \
    pg_catalog.jsonb_extract_path_text(j, 'datcollversion')) \
    FROM pg_catalog.pg_database d, pg_catalog.to_jsonb(d) j WHERE d.datname OPERATOR(pg_catalog.=) pg_catalog.current_database()";

fn own_answer() -> Option<[Value; 2]> {
    let statement = Request::parse(QUESTION, false)[0].plan_ordinarily();
    let values = Nested::on_its_own(statement, QUESTION).into_constants();
    values
        .into_iter()
        .filter_map(|value| Some(value.cast::<Const>()?.value()))
        .collect::<Vec<_>>()
        .try_into()
        .ok()
}

fn answer_of(table: &Sharded, server: Oid) -> Option<[Value; 2]> {
    let (leaf, _) = table.leaves_on(server).next()?;
    let question = RemoteQuery {
        server: server.to_u32(),
        table: leaf.oid().to_u32(),
        user: table.user.to_u32(),
        sql: QUESTION.into(),
        fetch_size: 2,
    };
    let row = question.only_row(&[SqlType::of(pg_sys::TEXTOID); 2]);
    row.try_into().ok()
}

/// Its name, if every server of `table` orders and cases text by it as this one does. A server that does not answer differs.
pub fn agreed_name(context: &Context, table: &Sharded, collation: Oid) -> Option<String> {
    let name = sql_text::collation_name(collation)?;
    let answer = |server: Option<Oid>| {
        let ask = || {
            attempt_remotely(|| Ok::<_, Error>(server.map_or_else(own_answer, |it| answer_of(table, it))))
                .ok()?
        };
        context.locales.borrow_mut().entry(server).or_insert_with(ask).clone()
    };
    let compared = if collation == pg_sys::C_COLLATION_OID { 1 } else { 2 };
    let own = answer(None)?;
    table
        .servers()
        .all(|server| answer(Some(server)).is_some_and(|theirs| theirs[..compared] == own[..compared]))
        .then_some(name)
}
