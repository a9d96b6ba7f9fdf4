//! A column of numerics that do not fit 64 bits.
//!
//! Where rows repeat a few values, as after a join with averages, they name them by position, as strings do.

use std::ops::Index;
use std::sync::Arc;

use arrow_buffer::ScalarBuffer;
use offload_plan::Numeric;
use offload_plan::interrupt::Paced;

use crate::{Column, Data, simd};

#[derive(Debug, Clone)]
pub struct Numerics {
    values: Arc<Vec<Numeric>>,
    /// The position of each row's value, unless each row has its own.
    codes: Option<ScalarBuffer<u32>>,
}

impl From<Vec<Numeric>> for Numerics {
    fn from(values: Vec<Numeric>) -> Self {
        Self { values: Arc::new(values), codes: None }
    }
}

impl FromIterator<Numeric> for Numerics {
    fn from_iter<I: IntoIterator<Item = Numeric>>(values: I) -> Self {
        Vec::from_iter(values).into()
    }
}

impl Index<usize> for Numerics {
    type Output = Numeric;

    #[inline]
    fn index(&self, row: usize) -> &Numeric {
        &self.values[self.codes.as_ref().map_or(row, |codes| codes[row] as usize)]
    }
}

impl Numerics {
    #[inline]
    pub fn len(&self) -> usize {
        self.codes.as_ref().map_or(self.values.len(), |codes| codes.len())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Numeric> {
        (0..self.len()).map(|row| &self[row])
    }

    /// At least the rows' values, each as seldom as is known.
    pub(crate) fn entries(&self) -> impl Iterator<Item = &Numeric> {
        let is_coded = self.values.len() < self.len();
        (0..self.values.len().min(self.len()))
            .map(move |at| if is_coded { &self.values[at] } else { &self[at] })
    }

    /// What `convert` makes of each row. It may be asked only once for a value that repeats.
    pub(crate) fn map<T: Copy>(&self, convert: impl FnMut(&Numeric) -> T) -> Vec<T> {
        let converted: Vec<T> = self.entries().map(convert).collect();
        match self.codes.as_ref().filter(|codes| converted.len() < codes.len()) {
            Some(codes) => simd::gather(&converted, codes),
            None => converted,
        }
    }

    fn coded(&self, codes: ScalarBuffer<u32>) -> Data {
        Data::Numeric(Self { values: self.values.clone(), codes: Some(codes) })
    }

    pub(crate) fn take(&self, rows: &[u32]) -> Data {
        match &self.codes {
            Some(codes) => self.coded(simd::gather(codes, rows).into()),
            None if rows.len() >= 2 * self.len() => self.coded(rows.to_vec().into()),
            None => Data::numerics(rows.iter().paced().map(|&row| self[row as usize].clone()).collect()),
        }
    }

    pub(crate) fn slice(&self, offset: usize, len: usize) -> Data {
        match &self.codes {
            Some(codes) => self.coded(codes.slice(offset, len)),
            None => Data::numerics(self.values[offset..offset + len].to_vec()),
        }
    }

    /// End to end, if that leaves most of the `len` rows repeating a value.
    pub(crate) fn joined(len: usize, parts: &[&Column]) -> Option<Data> {
        fn coded(part: &Column) -> Option<(&Arc<Vec<Numeric>>, &[u32])> {
            let Data::Numeric(Numerics { values, codes: Some(codes) }) = &part.data else { return None };
            Some((values, codes))
        }
        let shared = parts.iter().find_map(|part| coded(part))?.0;
        let codes_of = |part| coded(part).filter(|(values, _)| Arc::ptr_eq(values, shared)).map(|it| it.1);
        let others: usize = parts.iter().filter(|part| codes_of(part).is_none()).map(|it| it.len()).sum();
        (others == 0 || shared.len() + others <= len / 2).then_some(())?;
        let (mut values, mut all) = (shared.clone(), Vec::with_capacity(len));
        for part in parts {
            offload_plan::interrupt::check();
            if let Some(codes) = codes_of(part) {
                all.extend_from_slice(codes);
            } else if !part.is_empty() {
                all.extend((values.len() as u32..).take(part.len()));
                Arc::make_mut(&mut values).extend((0..part.len()).paced().map(|row| part.numeric(row)));
            }
        }
        Some(Data::Numeric(Self { values, codes: Some(all.into()) }))
    }
}
