//! Joining columns end to end, whatever form each is in.

use std::sync::Arc;

use arrow_buffer::{ArrowNativeType, ScalarBuffer};
use offload_plan::interrupt::{self, Paced, Pacer};
use offload_plan::{Result, Type};

use crate::{
    Bounds, Column, Data, Decimals, Flags, Interner, Ints, Numerics, Pool, PoolBuilder, SHORT_TEXT, Texts,
    simd,
};

/// Pools up to this size are taken for dictionaries, whose entries recur in other pools.
const DICTIONARY_ENTRIES: usize = 1024;

impl Column {
    /// The same values in memory of their own, which no later damage to a file can change.
    pub fn detached(self) -> Result<Self> {
        let Data::Text(texts) = &self.data else { return Ok(self) };
        if !texts.pool.is_borrowed() {
            return Ok(self);
        }
        let mut codes = Vec::with_capacity(self.len());
        let mut pool = PoolBuilder::default();
        copy_used(&[texts], &mut codes, |text| pool.push(text));
        Ok(Self { data: Data::Text(Texts { codes: codes.into(), pool: Arc::new(pool.finish()?) }), ..self })
    }

    /// Likewise for short strings that are about to be read at a time when their pool has left the cache.
    pub fn compacted(self) -> Result<Self> {
        let Data::Text(Texts { codes, pool }) = &self.data else { return Ok(self) };
        if pool.longest() > SHORT_TEXT {
            return Ok(self);
        }
        let mut own = PoolBuilder::default();
        own.reserve(codes.len() * (pool.bytes().len() / pool.len().max(1) + 1));
        codes.iter().for_each(|code| _ = own.push(pool.get(*code)));
        Ok(Self { data: Data::Text(Arc::new(own.finish()?).into()), ..self })
    }

    pub fn concat(parts: &[&Self], ty: Type) -> Result<Self> {
        match parts {
            [] => return Ok(Self::nulls(ty, 0)),
            [only] => return Ok((*only).clone()),
            _ => {}
        }
        let len = parts.iter().map(|part| part.len()).sum();
        let data = match ty {
            Type::Bool => Data::Bool(join(len, parts.iter().map(|part| part.flags()))),
            Type::Float4 | Type::Float8 => Data::Float(join(len, parts.iter().map(|part| part.floats()))),
            Type::Numeric if let Some(joined) = Numerics::joined(len, parts) => joined,
            Type::Numeric => decimals(len, parts).map(Data::Decimal).unwrap_or_else(|| {
                Data::Numeric(
                    parts
                        .iter()
                        .flat_map(|part| (0..part.len()).map(|row| part.numeric(row)))
                        .paced()
                        .collect(),
                )
            }),
            Type::Text => Data::Text(texts(len, parts)?),
            _ => Data::Int(ints(len, parts.iter().map(|part| part.ints()))),
        };
        Ok(Self { data, valid: Self::concat_validity(parts, len) })
    }

    pub(crate) fn concat_validity(parts: &[&Self], len: usize) -> Option<Flags> {
        let flags = |part: &&Self| part.valid.clone().unwrap_or_else(|| vec![1; part.len()].into());
        parts.iter().any(|part| part.has_nulls()).then(|| join(len, parts.iter().map(flags)))
    }
}

fn join<T: ArrowNativeType>(len: usize, parts: impl Iterator<Item = impl AsRef<[T]>>) -> ScalarBuffer<T> {
    let mut values = Vec::with_capacity(len);
    let mut pacer = Pacer::default();
    for part in parts {
        pacer.advance(part.as_ref().len());
        values.extend_from_slice(part.as_ref());
    }
    values.into()
}

fn ints<'a>(len: usize, parts: impl Iterator<Item = &'a Ints> + Clone) -> Ints {
    let bounds = parts.clone().map(|part| part.bounds).reduce(Bounds::union).expect("there are parts");
    Ints { values: join(len, parts.map(|part| &part.values)), bounds }
}

fn decimals(len: usize, parts: &[&Column]) -> Option<Decimals> {
    let narrow =
        parts.iter().map(|part| if let Data::Decimal(decimals) = &part.data { Some(decimals) } else { None });
    let parts: Vec<&Decimals> = narrow.collect::<Option<_>>()?;
    let scale = parts.iter().map(|part| part.scale).max()?;
    let units: Vec<Ints> = parts.iter().map(|part| part.units_at(scale)).collect::<Option<_>>()?;
    let mixed = parts.iter().any(|part| part.scale != scale || part.shown.is_some());
    let shown = mixed.then(|| join(len, parts.iter().map(|part| part.shown_scales())));
    Some(Decimals { units: ints(len, units.iter()), scale, shown })
}

fn texts(len: usize, parts: &[&Column]) -> Result<Texts> {
    let parts: Vec<&Texts> = parts.iter().map(|part| part.texts()).collect();
    let runs: Vec<&[&Texts]> = parts.chunk_by(|a, b| Arc::ptr_eq(&a.pool, &b.pool)).collect();
    if runs.len() == 1 {
        return Ok(Texts {
            codes: join(len, parts.iter().map(|part| &part.codes)),
            pool: parts[0].pool.clone(),
        });
    }
    let mut codes = Vec::with_capacity(len);
    let pool = if runs.iter().all(|run| run[0].pool.len() <= DICTIONARY_ENTRIES && repeats(run)) {
        let mut interner = Interner::default();
        runs.iter().for_each(|run| copy_used(run, &mut codes, |text| interner.intern(text)));
        interner.into_entries().finish()?.distinct()
    } else {
        let mut pool = PoolBuilder::default();
        let expected_bytes = |run: &&[&Texts]| {
            let rows: usize = run.iter().map(|part| part.codes.len()).sum();
            run[0].pool.bytes().len() * rows.min(run[0].pool.len()) / run[0].pool.len().max(1)
        };
        pool.reserve(runs.iter().map(expected_bytes).sum());
        for run in runs {
            if pool.byte_len() > 1 << 20 {
                interrupt::check();
            }
            if let [only] = run
                && only.codes.iter().copied().eq(0..only.pool.len() as u32)
            {
                codes.extend(pool.append(&only.pool)..pool.len() as u32);
            } else {
                copy_used(run, &mut codes, |text| pool.push(text));
            }
        }
        pool.finish()?
    };
    Ok(Texts { codes: codes.into(), pool: Arc::new(pool) })
}

/// Adds the entries that parts with one pool use, and appends their new codes. Where entries may well repeat,
/// each is added once.
fn copy_used(run: &[&Texts], codes: &mut Vec<u32>, mut add: impl FnMut(&[u8]) -> u32) {
    let pool: &Pool = &run[0].pool;
    if pool.len() > 8 * run.iter().map(|part| part.codes.len()).sum::<usize>() {
        return run.iter().for_each(|part| codes.extend(pool.scattered(&part.codes).map(&mut add)));
    }
    let mut copies = vec![u32::MAX; pool.len()];
    for part in run {
        let is_known = pool.len() <= part.codes.len() / 8 && !copies.contains(&u32::MAX);
        if is_known {
            codes.append(&mut simd::look_up(&copies, &part.codes));
            continue;
        }
        codes.extend(part.codes.iter().map(|&code| {
            let copy = &mut copies[code as usize];
            if *copy == u32::MAX {
                *copy = add(pool.get(code));
            }
            *copy
        }));
    }
}

/// Whether the pool is more than a list of the rows' own strings.
fn repeats(run: &[&Texts]) -> bool {
    run.len() > 1 || run[0].codes.len() != run[0].pool.len() || run[0].pool.len() == 1
}
