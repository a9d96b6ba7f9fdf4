//! Calls that PostgreSQL evaluates, once for each distinct combination of arguments where they repeat.

use offload_plan::{Result, Type, Value};
use offload_vector::{Batch, Column, GroupIndex, select_rows};

use crate::environment::Environment;
use crate::scalar::cast::variant;
use crate::width::check_width;

/// With this many results, or this many bytes of arguments and results, the memo starts afresh.
const MAX_RESULTS: usize = 1 << 17;
const MAX_BYTES: usize = 32 << 20;
/// What a result and its entry in the index take, without their strings.
const RESULT_BYTES: usize = 96;

pub struct Memo {
    call: usize,
    ty: Type,
    arg_types: Vec<Type>,
    /// Numbers the combinations, as `results` are numbered. Absent once they have proved not to repeat.
    index: Option<GroupIndex>,
    results: Vec<Value>,
    bytes: usize,
    rows: usize,
    /// The first so many results as a column, and the count of rows when it was made.
    table: Option<(Column, usize)>,
}

/// Each thread starts with an empty one.
impl Clone for Memo {
    fn clone(&self) -> Self {
        Self::new(self.call, self.ty, self.arg_types.clone())
    }
}

/// Whether values of the type can be equal and still differ to a function.
fn has_variants(ty: Type) -> bool {
    ty == Type::Numeric || ty.is_float()
}

impl Memo {
    pub fn new(call: usize, ty: Type, arg_types: Vec<Type>) -> Self {
        let variants = arg_types.iter().filter(|ty| has_variants(**ty)).map(|_| Type::Int8);
        let index = Some(GroupIndex::new(arg_types.iter().copied().chain(variants).collect()));
        Self { call, ty, arg_types, index, results: Vec::new(), bytes: 0, rows: 0, table: None }
    }

    fn ask(&self, env: &dyn Environment, args: Batch) -> Result<Vec<Value>> {
        env.host_call(self.call, args, check_width(usize::MAX).is_err())
    }

    pub fn evaluate(&mut self, env: &dyn Environment, args: Vec<Column>) -> Result<Column> {
        let rows = args.iter().map(Column::len).max().unwrap_or(1);
        let args = Batch { rows, columns: args.into_iter().map(|arg| arg.stretched(rows)).collect() };
        if self.results.len() > MAX_RESULTS
            || self.bytes + RESULT_BYTES * self.results.len() > MAX_BYTES.min(env.spare_bytes() / 2)
        {
            let repeats = self.rows > self.results.len() * 5 / 4;
            *self = self.clone();
            self.index = self.index.take().filter(|_| repeats);
        }
        let Some(index) = &mut self.index else {
            return Column::from_values(self.ask(env, args)?.iter(), self.ty);
        };

        let ambiguous = args.columns.iter().zip(&self.arg_types).filter(|(_, ty)| has_variants(**ty));
        let variants = ambiguous.map(|(arg, _)| Column { data: variant(arg), valid: arg.valid.clone() });
        let keys: Vec<Column> = args.columns.iter().cloned().chain(variants).collect();
        let mut ids = index.assign(&keys, rows, true, env.spare_bytes())?.expect("the index may be rebuilt");
        ids.resize(rows, 0);
        let mut next = self.results.len() as u32;
        let new = select_rows(0..rows as u32, |row| {
            let is_first = ids[row] == next;
            next += u32::from(is_first);
            is_first
        });
        if !new.is_empty() {
            let args = args.take(&new);
            let texts = args.columns.iter().zip(&self.arg_types).filter(|(_, ty)| **ty == Type::Text);
            self.bytes += texts
                .flat_map(|(arg, _)| (0..new.len()).map(|row| arg.texts().get(row).len()))
                .sum::<usize>();
            // The index has numbered rows that now get no result.
            let results = self.ask(env, args).inspect_err(|_| *self = self.clone())?;
            self.bytes += results.iter().map(Value::heap_bytes).sum::<usize>();
            self.results.extend(results);
        }

        // A table keeps equal strings under one code. Making one takes as long as that many rows do without.
        self.rows += rows;
        let (tabled, made_at) =
            self.table.as_ref().map_or((0, 0), |(table, made_at)| (table.len(), *made_at));
        if tabled < self.results.len() && self.rows - made_at >= 2 * self.results.len() {
            self.table = Some((Column::from_values(self.results.iter(), self.ty)?, self.rows));
        }
        match &self.table {
            Some((table, _)) if table.len() == self.results.len() => Ok(table.take(&ids)),
            _ => {
                let results = ids.iter().map(|&id| &self.results[id as usize]);
                check_width(results.clone().map(Value::heap_bytes).sum())?;
                Column::from_values(results, self.ty)
            }
        }
    }
}
