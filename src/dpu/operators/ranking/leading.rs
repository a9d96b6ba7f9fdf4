//! Finds the rows that can be among the first few, without ranking the others' strings and long numerics.

use std::cmp::Ordering;

use offload_functions::scalar::comparison::collate;
use offload_plan::SortKey;
use offload_vector::hash::ordinals;
use offload_vector::{Column, Data};

use super::{Sorter, paced};

impl Sorter {
    /// In their own order: the first `count` rows, all that tie with the last of them, and perhaps some more. Each key
    /// is looked at only for the rows that tie in those before it. Nothing if ranking all is as quick.
    pub fn leading(&self, keys: &[SortKey], columns: &[Column], count: usize) -> Option<Vec<u32>> {
        let is_costly = |column: &Column| matches!(column.data, Data::Text(_) | Data::Numeric(_));
        (columns[..keys.len()].iter().any(is_costly) && columns[0].len() > 2 * count).then_some(())?;
        let (mut ahead, mut tied) = (Vec::new(), Vec::from_iter(0..columns[0].len() as u32));
        for (key, column) in keys.iter().zip(columns) {
            let wanted = count - ahead.len();
            if tied.len() <= 2 * wanted {
                break;
            }
            let ints = ordinals(column);
            let by_value = |a: usize, b: usize| match (&column.data, &ints) {
                (_, Some(ints)) => ints.values[a].cmp(&ints.values[b]),
                (Data::Decimal(decimals), _) => decimals.units.values[a].cmp(&decimals.units.values[b]),
                (Data::Numeric(values), _) => values[a].compare(&values[b]),
                _ if column.texts().codes[a] == column.texts().codes[b] => Ordering::Equal,
                _ => collate(&*self.host, key.collation, column.texts().get(a), column.texts().get(b)),
            };
            let mut order =
                paced(|&a: &u32, &b: &u32| match [a, b].map(|row| column.is_valid(row as usize)) {
                    [true, true] if key.descending => by_value(b as usize, a as usize),
                    [true, true] => by_value(a as usize, b as usize),
                    [a, b] if key.nulls_first => a.cmp(&b),
                    [a, b] => b.cmp(&a),
                });
            let last = *tied.select_nth_unstable_by(wanted - 1, &mut order).1;
            tied.retain(|row| {
                let order = order(row, &last);
                ahead.extend(order.is_lt().then_some(*row));
                order.is_eq()
            });
        }
        ahead.append(&mut tied);
        ahead.sort_unstable();
        Some(ahead)
    }
}
