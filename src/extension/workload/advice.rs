//! `offload.advise`: the tables and columns that save the most time for their space.

use std::ffi::CString;

use offload_plan::Type;
use offload_store::size_of_tree;

use crate::copies::listing::{self, Columns};
use crate::copies::{Copy, directory, obstacle, store};
use crate::pg::function::{Call, Cell, Void};
use crate::pg::relation::{Attribute, Opened, Relation, family};
use crate::pg::{Oid, catalog};
use crate::settings;
use crate::shared::table_use::{self, TableUse};

/// The share of `offload.store_limit` that is planned for. The rest is for updates and for errors of estimate.
const PLANNED_SHARE: f64 = 0.85;
/// What is left of a string that does not repeat.
const TEXT_SHARE: f64 = 0.6;

/// A table, and what a copy of some of its columns would be worth.
pub struct Candidate {
    pub table: Opened,
    pub used: TableUse,
    /// What is loaded now, if anything.
    pub loaded: Option<Columns>,
    heaps: Vec<Opened>,
}

/// The bytes of a column for each row, judged by ANALYZE's figures.
fn estimated_width(heap: Relation, column: &Attribute) -> f64 {
    let distinct = catalog::distinct_values(heap.oid(), column.attnum, false).filter(|count| *count > 0.0);
    match (column.sql.ty, distinct) {
        (Type::Float4 | Type::Float8, _) => 8.0,
        (Type::Bool, _) | (_, Some(..256.0)) => 1.0,
        (Type::Text, Some(..20_000.0)) | (Type::Int2 | Type::Date, _) => 2.0,
        (Type::Text, _) => 2.0 + TEXT_SHARE * catalog::average_width(heap.oid(), column),
        _ => 4.0,
    }
}

impl Candidate {
    /// Nothing if the table is gone, busy, or cannot have a copy.
    pub fn new(oid: Oid, used: TableUse, loaded: Option<Columns>) -> Option<Self> {
        let table = Opened::if_free(oid)
            .filter(|it| (it.is_heap() || it.is_partitioned()) && obstacle(**it).is_none())?;
        let heaps = family(oid, false).into_iter().filter_map(Opened::if_free).filter(|it| it.is_heap());
        Some(Self { table, used, loaded, heaps: heaps.collect() })
    }

    /// The columns that queries have used, and with `keeps_loaded` those that are loaded already.
    pub fn columns(&self, keeps_loaded: bool) -> Vec<CString> {
        let is_loaded = |column: &Attribute| {
            self.loaded
                .as_ref()
                .is_some_and(|names| names.as_ref().is_none_or(|names| names.contains(&column.name)))
        };
        let all = listing::attributes(*self.table, &None).into_iter();
        all.filter(|it| self.used.has_column(it.attnum) || (keeps_loaded && is_loaded(it)))
            .map(|it| it.name)
            .collect()
    }

    pub fn rows(&self) -> f64 {
        self.heaps.iter().map(|heap| heap.estimated_rows()).sum()
    }

    pub fn estimated_bytes(&self, columns: &[CString]) -> f64 {
        let of_heap = |heap: &Opened| {
            let copy = Copy::of(**heap).filter(|copy| copy.partition.manifest.is_built);
            let bytes = |column: Attribute| {
                let stored = copy.as_ref().and_then(|copy| {
                    let position = copy.positions(**heap, std::slice::from_ref(&column))?[0];
                    Some(copy.partition.manifest.stats.get(position)?.bytes as f64)
                });
                let margin = 2f64.powi(self.used.misfits as i32);
                stored.unwrap_or_else(|| margin * heap.estimated_rows() * estimated_width(**heap, &column))
            };
            columns.iter().filter_map(|name| heap.attribute_named(name)).map(bytes).sum::<f64>()
        };
        self.heaps.iter().map(of_heap).sum::<f64>().max(1.0)
    }

    pub fn stored_bytes(&self) -> f64 {
        self.heaps.iter().map(|heap| size_of_tree(directory(heap.oid()).path()) as f64).sum()
    }

    pub fn heaps(&self) -> impl Iterator<Item = Oid> {
        self.heaps.iter().map(|heap| heap.oid())
    }
}

/// The bytes that the store may still take. It is negative if it is over its limit.
pub fn free_bytes() -> f64 {
    PLANNED_SHARE * settings::bytes(&settings::STORE_LIMIT) as f64 - size_of_tree(store().path()) as f64
}

pub fn advise(call: &Call) -> Void {
    let wanted = listing::wanted();
    let mut free = free_bytes();
    let lacking = |used: TableUse| {
        let candidate = Candidate::new(used.table.into(), used, wanted.get(&used.table).cloned())?;
        let columns = candidate.columns(true);
        let is_lacking = match &candidate.loaded {
            Some(loaded) => loaded.as_ref().is_some_and(|names| !columns.iter().all(|it| names.contains(it))),
            None => true,
        };
        (is_lacking && catalog::may_inspect(used.table.into(), None))
            .then(|| (candidate.estimated_bytes(&columns), columns, candidate))
    };
    let mut advice: Vec<_> =
        table_use::all().into_iter().filter(|it| it.statements() > 0).filter_map(lacking).collect();
    advice.sort_by(|a, b| (b.2.used.saving_seconds() / b.0).total_cmp(&(a.2.used.saving_seconds() / a.0)));
    advice.retain(|(bytes, _, candidate)| {
        let growth = bytes - candidate.stored_bytes();
        let fits = growth <= free;
        free -= if fits { growth } else { 0.0 };
        fits
    });
    advice.sort_by(|a, b| b.2.used.saving_seconds().total_cmp(&a.2.used.saving_seconds()));
    call.return_rows(advice.into_iter().map(|(bytes, columns, Candidate { table, used, .. })| {
        let command = Cell::Name(catalog::load_command(table.oid(), &columns));
        let saving = Cell::Float((used.saving_seconds() * 1000.0).round() / 1000.0);
        [
            Cell::Oid(table.oid()),
            Cell::Names(columns),
            (bytes as u64).into(),
            used.statements().into(),
            saving,
            command,
        ]
    }))
}
