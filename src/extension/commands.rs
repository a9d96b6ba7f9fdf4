//! `offload.load`, `unload`, `refresh` and `verify`. Each covers a table's partitions and children.

use pgrx::pg_sys::{Datum, RELKIND_FOREIGN_TABLE, RELKIND_MATVIEW, RELKIND_RELATION, RELKIND_VIEW};

use crate::copies::listing::{self, Columns};
use crate::copies::propagate::{Pace, propagate};
use crate::copies::removal::{self, Intent};
use crate::copies::verify::Fault;
use crate::copies::{self, obstacle};
use crate::pg::error::{Code, Report};
use crate::pg::function::{Call, Void, prevent_if_read_only};
use crate::pg::list::{List, Listing};
use crate::pg::lock::lock_copy;
use crate::pg::relation::{Opened, Relation, family};
use crate::pg::{Oid, catalog, wal};
use crate::shared::{self, shared};

/// Opens the table that a call names, which must be the user's own.
fn own_table(call: &Call) -> Opened {
    shared();
    own(call.table(0))
}

fn own(oid: Oid) -> Opened {
    let unknown = || -> ! {
        Report::new(
            Code::ERRCODE_UNDEFINED_TABLE,
            format!("relation with OID {} does not exist", oid.to_u32()),
        )
        .raise()
    };
    // The check comes before the lock, so that nobody queues on someone else's table.
    let name = catalog::relation_name(oid);
    if name.is_empty() {
        unknown();
    }
    if !catalog::owns_table(oid) {
        Report::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of table {name}")).raise();
    }
    Opened::locked(oid).unwrap_or_else(|| unknown())
}

fn list() -> List {
    let missing = || Report::new(Code::ERRCODE_UNDEFINED_TABLE, "the view offload.loaded is missing").raise();
    List::open().unwrap_or_else(missing)
}

fn check_loadable(table: Relation) {
    let refuse =
        |code: Code, why: &str| Report::new(code, format!("cannot load \"{}\": {why}", table.name()));
    match table.kind() {
        _ if table.is_heap() || table.is_partitioned() => {}
        RELKIND_RELATION | RELKIND_MATVIEW => {
            refuse(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "its access method is not heap").raise()
        }
        RELKIND_VIEW => refuse(Code::ERRCODE_WRONG_OBJECT_TYPE, "it is a view")
            .hint("Load the tables that it reads: queries on the view then use their copies.")
            .raise(),
        RELKIND_FOREIGN_TABLE => refuse(Code::ERRCODE_WRONG_OBJECT_TYPE, "it is a foreign table")
            .hint("Load the table on the server that holds it.")
            .raise(),
        _ => refuse(Code::ERRCODE_WRONG_OBJECT_TYPE, "it is not a table").raise(),
    }
    match obstacle(table) {
        None => {}
        Some(why) if !wal::is_complete() => refuse(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, why)
            .detail(
                "A copy is kept current from the WAL, which omits bulk changes while wal_level is minimal.",
            )
            .hint("Set wal_level to replica, and restart the server.")
            .raise(),
        Some(why) => refuse(Code::ERRCODE_FEATURE_NOT_SUPPORTED, why)
            .detail("An offloaded query can still read the table from its heap.")
            .raise(),
    }
}

/// Calls `visit` on each heap in the table's family that should have a copy, holding `lock_copy`.
fn each_loaded_heap(table: Relation, mut visit: impl FnMut(Relation, &Columns)) {
    let members = family(table.oid(), true);
    members.iter().for_each(|member| _ = lock_copy(*member, true));
    let wanted = listing::wanted();
    if !members.iter().any(|member| wanted.contains_key(&member.to_u32())) {
        Report::new(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("table \"{}\" is not loaded", table.name()),
        )
        .hint("Call offload.load first.")
        .raise();
    }
    for member in members {
        let Some((columns, relation)) = wanted.get(&member.to_u32()).zip(Opened::locked(member)) else {
            continue;
        };
        match obstacle(*relation).or((!relation.is_heap()).then_some("it is not a heap")) {
            _ if relation.is_partitioned() => {}
            Some(why) => Report::plain(format!("skipping \"{}\": {why}", relation.name())).notice(),
            None => visit(*relation, columns),
        }
    }
}

fn bring_up_to_date(table: Relation, verify: bool) -> Void {
    copies::usage::forget();
    each_loaded_heap(table, |heap, columns| {
        propagate(heap, &listing::attributes(heap, columns), Pace::Foreground, verify);
    });
    shared::call_worker();
    Void
}

fn report_dropped_columns(table: Relation, before: &Columns, after: &Columns) {
    let names = |columns| listing::attributes(table, columns).into_iter().map(|column| column.name);
    let kept: Vec<_> = names(after).collect();
    let dropped: Vec<_> = names(before).filter(|name| !kept.contains(name)).collect();
    if !dropped.is_empty() {
        let shown: Vec<_> = dropped.iter().map(|name| name.to_string_lossy()).collect();
        let all = catalog::load_call(table.oid(), Some(&[dropped.clone(), kept].concat()));
        Report::plain(format!(
            "table \"{}\" no longer has these columns loaded: {}",
            table.name(),
            shown.join(", ")
        ))
        .hint(format!("A load replaces the list of columns. To keep them, call {all}."))
        .notice();
    }
}

pub fn load(call: &Call) -> Void {
    let table = own_table(call);
    let columns = call.strings(1, "a column name");
    check_loadable(*table);
    if let Some(name) = columns.iter().flatten().find(|name| table.attribute_named(name).is_none()) {
        let message =
            format!("column \"{}\" of relation \"{}\" does not exist", name.to_string_lossy(), table.name());
        Report::new(Code::ERRCODE_UNDEFINED_COLUMN, message).raise();
    }
    lock_copy(table.oid(), true);
    let list = list();
    let listing = Listing { table: table.oid(), columns, is_automatic: false };
    let before = list.find(table.oid());
    if before.as_ref() != Some(&listing) {
        prevent_if_read_only(c"offload.load()");
        list.put(&listing);
        before.inspect(|before| report_dropped_columns(*table, &before.columns, &listing.columns));
    }
    if !crate::pg::process::is_standby() {
        table.invalidate_plans();
    }
    bring_up_to_date(*table, true)
}

/// A table's label is being set by SQL, as in a restore. The worker makes the files follow.
pub fn label_changed(table: Oid) {
    lock_copy(table, true);
    Opened::locked(table).inspect(|table| table.invalidate_plans());
    removal::declare(Intent::Build);
}

/// The trigger that makes `offload.loaded` writable, as dumps of version 0.1.0 need it to be.
pub fn write_listing(call: &Call) -> Datum {
    let Some(change) = call.trigger() else {
        Report::new(Code::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, "this is the trigger of offload.loaded")
            .raise()
    };
    shared();
    let list = list();
    for (listing, is_new) in [(change.old, false), (change.new, true)] {
        let Some(listing) = listing else { continue };
        let table = own(listing.table);
        if !catalog::is_table(table.oid()) {
            check_loadable(*table);
        }
        label_changed(table.oid());
        if is_new { list.put(&listing) } else { list.remove(table.oid()) }
    }
    change.result
}

/// In version 0.1.0, the check on rows that reach `offload.loaded` by SQL. It has their copies built.
pub fn notice_listing(_: &Call) -> bool {
    shared();
    removal::declare(Intent::Build);
    true
}

pub fn refresh(call: &Call) -> Void {
    bring_up_to_date(*own_table(call), false)
}

pub fn unload(call: &Call) -> Void {
    let table = own_table(call);
    let list = list();
    prevent_if_read_only(c"offload.unload()");
    let members = family(table.oid(), true);
    members.iter().for_each(|member| _ = lock_copy(*member, true));
    let listed: Vec<_> = list
        .rows()
        .into_iter()
        .map(|listed| listed.table)
        .filter(|listed| members.contains(listed))
        .collect();
    listed.iter().for_each(|member| list.remove(*member));
    let wanted = listing::wanted();
    if wanted.contains_key(&table.oid().to_u32()) && listed.is_empty() {
        let message = format!("table \"{}\" is loaded through its parent", table.name());
        Report::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Unload the parent, and load the partitions or children that should stay.")
            .raise();
    }
    if listed.is_empty() {
        Report::plain(format!("table \"{}\" is not loaded, skipping", table.name())).notice();
    }
    let unwanted = members.into_iter().filter(|member| !wanted.contains_key(&member.to_u32()));
    unwanted.for_each(|member| removal::declare(Intent::Remove(member)));
    table.invalidate_plans();
    Void
}

pub fn verify(call: &Call) -> bool {
    let mut is_sound = true;
    each_loaded_heap(*own_table(call), |heap, _| {
        let Some(fault) = copies::verify::verify(heap) else { return };
        let (Fault::Damaged(what) | Fault::Different(what)) = &fault;
        Report::new(
            Code::ERRCODE_DATA_CORRUPTED,
            format!("the copy of table \"{}\" is damaged: {what}", heap.name()),
        )
        .detail("Queries read the heap in its place.")
        .hint("The background worker rebuilds it. To do that now, call offload.refresh.")
        .warn();
        if matches!(fault, Fault::Different(_)) {
            removal::remove_now(heap.oid());
            shared::call_worker();
        }
        is_sound = false;
    });
    is_sound
}
