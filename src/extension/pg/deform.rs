//! Takes the tuples of a page apart, following the layout that `heap_fill_tuple` writes.
//!
//! It goes an attribute at a time, so that each loop has one type and its loads do not wait for each other.

use offload_plan::Value;
use offload_store::{ChunkBuilder, ColumnBuilder};
use pgrx::pg_sys::{self, Datum, HeapTupleHeaderData};

use super::datum::{SqlType, external_size, varlena_size};
use super::relation::{Attribute, Relation};

pub type Tuple = *const HeapTupleHeaderData;

/// In place of a value's address: it is null, or its tuple is older than its column.
const NULL: *const u8 = std::ptr::null();
const MISSING: *const u8 = std::ptr::dangling();

/// How to step over one attribute of a tuple, and where its value goes.
struct Field {
    len: i16,
    alignment: usize,
    target: Option<(usize, SqlType, Value)>,
}

pub struct Deformer {
    fields: Vec<Field>,
    /// For each tuple, where its current attribute starts, and where the last one ended.
    starts: Vec<*const u8>,
    ends: Vec<*const u8>,
}

impl Field {
    /// Moves `end` past the next value, and returns its start. A tuple's data is aligned for every type.
    ///
    /// # Safety
    /// The next value after `end` is this attribute's.
    #[inline(always)]
    unsafe fn step(&self, end: &mut *const u8) -> *const u8 {
        let aligned = end.map_addr(|address| (address + self.alignment - 1) & !(self.alignment - 1));
        // SAFETY: the caller's contract.
        unsafe {
            // Padding is zero, and a varlena with a short header has none before it.
            let start = if self.len != -1 || **end == 0 { aligned } else { *end };
            *end = start.add(if self.len > 0 { self.len as usize } else { varlena_size(start) });
            start
        }
    }
}

/// # Safety
/// A value of type `sql` lies at each of `starts`.
unsafe fn push_values(sql: SqlType, starts: &[*const u8], column: &mut ColumnBuilder) {
    // SAFETY: the caller's contract, and values are aligned as their type says.
    unsafe {
        match sql.len {
            _ if !sql.by_value => sql.extend(starts.iter().map(|start| Datum::from(*start)), column),
            8 => sql.extend(starts.iter().map(|start| Datum::from(*start.cast::<u64>())), column),
            4 => sql.extend(starts.iter().map(|start| Datum::from(*start.cast::<u32>())), column),
            2 => sql.extend(starts.iter().map(|start| Datum::from(*start.cast::<u16>())), column),
            _ => sql.extend(starts.iter().map(|start| Datum::from(**start)), column),
        }
    }
}

impl Deformer {
    /// `columns` are distinct.
    pub fn new(relation: Relation, columns: &[Attribute]) -> Self {
        let last = columns.iter().map(|column| column.attnum).max().unwrap_or(0) as usize;
        let field = |attribute: &pg_sys::FormData_pg_attribute| Field {
            len: attribute.attlen,
            alignment: match attribute.attalign as u8 {
                b'd' => 8,
                b'i' => 4,
                b's' => 2,
                _ => 1,
            },
            target: None,
        };
        let mut fields: Vec<Field> = relation.descriptors()[..last].iter().map(field).collect();
        for (index, column) in columns.iter().enumerate() {
            fields[column.attnum as usize - 1].target =
                Some((index, column.sql, relation.missing_value(column)));
        }
        Self { fields, starts: Vec::new(), ends: Vec::new() }
    }

    /// # Safety
    /// `tuples` are the relation's, in a pinned page.
    pub unsafe fn deform(&mut self, tuples: &[Tuple], rows: &mut ChunkBuilder) {
        // SAFETY: the caller's contract, and each address that is not a mark is that of a value.
        unsafe {
            self.walk(tuples, |(column, sql, missing), starts, has_gaps| {
                let column = &mut rows.columns[*column];
                if !has_gaps {
                    return push_values(*sql, starts, column);
                }
                for run in starts.chunk_by(|a, b| *a.min(b) > MISSING) {
                    match run[0] {
                        start if start == NULL => column.push_null(),
                        start if start == MISSING => column.push(missing),
                        _ => push_values(*sql, run, column),
                    }
                }
            });
        }
    }

    /// For each tuple, the bytes that `deform` would fetch from outside the page. Nothing if there are none at all.
    ///
    /// # Safety
    /// As for `deform`.
    pub unsafe fn external_sizes(&mut self, tuples: &[Tuple]) -> Vec<usize> {
        let may_fetch = self.fields.iter().any(|field| field.len == -1 && field.target.is_some());
        // SAFETY: the caller's contract, and each address that is not a mark is that of a value.
        unsafe {
            if !may_fetch
                || !tuples.iter().any(|tuple| u32::from((**tuple).t_infomask) & pg_sys::HEAP_HASEXTERNAL != 0)
            {
                return Vec::new();
            }
            let mut sizes = vec![0; tuples.len()];
            self.walk(tuples, |(_, sql, _), starts, _| {
                let present =
                    sizes.iter_mut().zip(starts).filter(|(_, start)| sql.len == -1 && **start > MISSING);
                present.for_each(|(size, start)| *size += external_size(*start));
            });
            sizes
        }
    }

    /// Gives `visit` each wanted attribute with its address in each tuple, and whether some of those may be marks.
    ///
    /// # Safety
    /// As for `deform`.
    #[inline(always)]
    unsafe fn walk(
        &mut self,
        tuples: &[Tuple],
        mut visit: impl FnMut(&(usize, SqlType, Value), &[*const u8], bool),
    ) {
        let Self { fields, starts, ends } = self;
        if fields.is_empty() {
            return;
        }
        // SAFETY: the caller's contract. Each attribute that a tuple has is stepped over once, in order.
        unsafe {
            let stored = |tuple: Tuple| usize::from((*tuple).t_infomask2) & pg_sys::HEAP_NATTS_MASK as usize;
            let has_nulls = |tuple: Tuple| u32::from((*tuple).t_infomask) & pg_sys::HEAP_HASNULL != 0;
            let is_null = |tuple: Tuple, number: usize| {
                let present = (&raw const (*tuple).t_bits).cast::<u8>();
                has_nulls(tuple) && *present.add(number / 8) >> (number % 8) & 1 == 0
            };
            let has_gaps = tuples.iter().any(|&tuple| has_nulls(tuple) || stored(tuple) < fields.len());
            ends.clear();
            ends.extend(tuples.iter().map(|&tuple| tuple.cast::<u8>().add((*tuple).t_hoff.into())));
            for (number, field) in fields.iter().enumerate() {
                starts.clear();
                if has_gaps {
                    starts.extend(tuples.iter().zip(ends.iter_mut()).map(|(&tuple, end)| match () {
                        () if number >= stored(tuple) => MISSING,
                        () if is_null(tuple, number) => NULL,
                        () => field.step(end),
                    }));
                } else {
                    starts.extend(ends.iter_mut().map(|end| field.step(end)));
                }
                field.target.iter().for_each(|target| visit(target, starts, has_gaps));
            }
        }
    }
}
