//! Removes files when the transaction that made them needless commits, or the one that wrote them aborts.
//!
//! What a crash, a prepared transaction or a standby leaves behind, the workers remove.

use std::cell::RefCell;

use super::{cache, database_directory, directory, renaming, signal, store};
use crate::pg::hooks::{Ending, Event, transaction_depth};
use crate::pg::list::{List, list_table};
use crate::pg::{Oid, catalog, label, process};
use crate::shared::{self, shared};

#[derive(Clone, Copy)]
pub enum Intent {
    /// The files of a table that had none are being written.
    Create(Oid),
    Update(Oid),
    Remove(Oid),
    RemoveDatabase(u32),
    /// The worker has tables to build.
    Build,
}

thread_local! {
    /// Oldest first, each with the depth of its transaction.
    static INTENTS: RefCell<Vec<(i32, Intent)>> = const { RefCell::new(Vec::new()) };
}

pub fn declare(intent: Intent) {
    let depth = transaction_depth();
    INTENTS.with_borrow_mut(|intents| intents.push((depth, intent)));
}

/// The caller holds `lock_copy`, or a lock that keeps everyone out of the table.
pub fn remove_now(table: Oid) {
    remove_files(table);
    shared::with_note(table.to_u32(), |note| note.clear_error());
}

fn remove_files(table: Oid) {
    directory(table).remove_manifest();
    signal(table).advance();
    directory(table).remove();
    cache::forget(table);
    database_directory().remove_if_childless();
}

pub fn catalog_changed(event: Event) {
    match event {
        Event::DatabaseDropped(database) => {
            crate::shared::await_worker_exit(database.to_u32());
            declare(Intent::RemoveDatabase(database.to_u32()));
        }
        Event::ColumnAltered(table, attnum) => renaming::column_altered(table, attnum),
        Event::TableAltered(table) => renaming::table_altered(table),
        Event::TableDropped(table) if list_table() == Some(table) => {
            // Labels would outlive the extension, and make dumps that need it.
            label::all().into_iter().for_each(|listing| label::set(listing.table, None));
            database_directory()
                .children()
                .into_iter()
                .for_each(|table| declare(Intent::Remove(table.into())));
        }
        Event::TableDropped(table) => {
            let Some(list) = catalog::is_table(table).then(List::open).flatten() else { return };
            renaming::vacate(&list, table);
            list.forget_dropped(table);
            if directory(table).exists() {
                declare(Intent::Remove(table));
            }
        }
    }
}

pub fn transaction_ended(ending: Ending) {
    if INTENTS.with_borrow(Vec::is_empty) {
        return;
    }
    let mut intents = INTENTS.take();
    match ending {
        Ending::Prepare => intents.clear(),
        Ending::Commit(1) => commit(std::mem::take(&mut intents)),
        Ending::Commit(depth) => intents.iter_mut().for_each(|(own, _)| *own = (*own).min(depth - 1)),
        Ending::Abort(depth) => {
            let pid = process::pid();
            shared().notes.with(|notes| {
                notes.iter_mut().filter(|note| note.loader == pid).for_each(|note| note.loader = 0)
            });
            for (_, intent) in intents.extract_if(.., |(own, _)| *own >= depth) {
                match intent {
                    // The worker's note of a failure stays, so that it logs the next one no more.
                    Intent::Create(table) if process::is_worker() => remove_files(table),
                    Intent::Create(table) => remove_now(table),
                    Intent::Update(table) => directory(table).sweep(),
                    Intent::Remove(_) | Intent::RemoveDatabase(_) | Intent::Build => {}
                }
            }
        }
    }
    INTENTS.set(intents);
}

/// The last intent for each table counts.
fn commit(intents: Vec<(i32, Intent)>) {
    let mut decided = std::collections::HashSet::new();
    for (_, intent) in intents.into_iter().rev() {
        match intent {
            Intent::RemoveDatabase(database) => store().child(database).remove(),
            Intent::Build => crate::shared::call_worker(),
            Intent::Remove(table) if decided.insert(table) => remove_now(table),
            Intent::Create(table) | Intent::Update(table) | Intent::Remove(table) => {
                _ = decided.insert(table)
            }
        }
    }
}
