//! Percentiles and modes of numbers, which need each group's values but not their whole order.

use offload_plan::{Aggregate, Result, Value, interrupt};
use offload_vector::{Bounds, Column, Data, Decimals, simd};

use super::descriptor::Arrivals;

/// A group with more values is left to a sort, which serves a cancel meanwhile.
const MOST_VALUES: usize = 1 << 22;

pub fn fraction(call: &Aggregate) -> f64 {
    let [Value::Float(fraction)] = call.direct[..] else { unreachable!("a percentile has a fraction") };
    fraction
}

/// Among `count` values in their order.
pub fn discrete_place(fraction: f64, count: usize) -> usize {
    ((fraction * count as f64).ceil() as usize).max(1) - 1
}

/// The continuous percentile of `count` values, of which it asks for one, or for that and then the next.
pub fn between(fraction: f64, count: usize, mut value: impl FnMut(usize) -> f64) -> f64 {
    let place = fraction * (count - 1) as f64;
    let low = value(place as usize);
    if place.fract() > 0.0 { low + place.fract() * (value(place as usize + 1) - low) } else { low }
}

/// How values are held as integers that have their order.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Ints,
    Floats,
    Decimals(u32),
}

/// It is its own inverse.
fn flip_negative(bits: i64) -> i64 {
    bits ^ ((bits >> 63) & i64::MAX)
}

/// The values of each group, with their bits flipped if the order descends.
struct Lists {
    form: Form,
    flip: i64,
    groups: Vec<Vec<i64>>,
}

impl Lists {
    fn of(Arrivals { call, groups, pieces }: &Arrivals) -> Option<Self> {
        let ([key], [argument]) = (&call.order[..], &call.arguments[..]) else { return None };
        let form_of = |column: &Column| match column.data {
            Data::Int(_) => Some(Form::Ints),
            Data::Float(_) => Some(Form::Floats),
            Data::Decimal(Decimals { scale, shown: None, .. }) => Some(Form::Decimals(scale)),
            _ => None,
        };
        let form = form_of(pieces.first()?.0.column(argument)).filter(|_| key.expr == *argument)?;
        pieces.iter().all(|(rows, _)| form_of(rows.column(argument)) == Some(form)).then_some(())?;
        let mut sizes = vec![0; *groups];
        pieces.iter().for_each(|(_, ids)| ids.iter().for_each(|id| sizes[*id as usize] += 1));
        sizes.iter().all(|size| *size <= MOST_VALUES).then_some(())?;
        let flip = -i64::from(key.descending);
        let mut groups: Vec<Vec<i64>> = sizes.into_iter().map(Vec::with_capacity).collect();
        for (rows, ids) in pieces.iter() {
            interrupt::check();
            let ordinal =
                |value: f64| if value.is_nan() { i64::MAX } else { flip_negative(value.to_bits() as i64) };
            let values = match &rows.column(argument).data {
                Data::Int(ints) | Data::Decimal(Decimals { units: ints, .. }) => ints.values.clone(),
                _ => simd::map(rows.column(argument).floats(), ordinal).into(),
            };
            ids.iter().zip(&values).for_each(|(id, value)| groups[*id as usize].push(value ^ flip));
        }
        Some(Self { form, flip, groups })
    }

    /// What `pick` makes of each group that has values, and which those are.
    fn each<T: Default>(&mut self, pick: impl Fn(&mut [i64]) -> T) -> (Vec<T>, Vec<u8>) {
        let own = |values: &mut Vec<i64>| {
            interrupt::check();
            if values.is_empty() { (T::default(), 0) } else { (pick(values), 1) }
        };
        self.groups.iter_mut().map(own).unzip()
    }

    /// Likewise, where that is one of the values.
    fn picked(mut self, pick: impl Fn(&mut [i64]) -> i64) -> Column {
        let flip = self.flip;
        let (values, valid) = self.each(|values| pick(values) ^ flip);
        let data = match self.form {
            Form::Ints => Data::Int(values.into()),
            Form::Floats => Data::Float(simd::map(&values, float_of).into()),
            Form::Decimals(scale) => Data::decimals(values.into(), scale),
        };
        Column { data, valid: Some(valid.into()) }
    }
}

fn float_of(ordinal: i64) -> f64 {
    if ordinal == i64::MAX { f64::NAN } else { f64::from_bits(flip_negative(ordinal) as u64) }
}

pub fn discrete_percentile(arrivals: Arrivals) -> Result<Option<Column>> {
    let fraction = fraction(arrivals.call);
    Ok(Lists::of(&arrivals).map(|lists| {
        lists.picked(|values| *values.select_nth_unstable(discrete_place(fraction, values.len())).1)
    }))
}

pub fn continuous_percentile(arrivals: Arrivals) -> Result<Option<Column>> {
    let Some(mut lists) = Lists::of(&arrivals) else { return Ok(None) };
    let (fraction, flip) = (fraction(arrivals.call), lists.flip);
    let (values, valid) = lists.each(|values| {
        let mut settled = 0;
        between(fraction, values.len(), |at| {
            let ordinal = *values[settled..].select_nth_unstable(at - settled).1;
            settled = at + 1;
            float_of(ordinal ^ flip)
        })
    });
    Ok(Some(Column { data: Data::Float(values.into()), valid: Some(valid.into()) }))
}

/// The two zeros of floats would be counted apart.
pub fn mode(arrivals: Arrivals) -> Result<Option<Column>> {
    let first_longest = |values: &mut [i64]| {
        let bounds = Bounds::of(values);
        if bounds.span() >= values.len() as u64 {
            values.sort_unstable();
            return values.chunk_by(i64::eq).rev().max_by_key(|run| run.len()).map_or(0, |run| run[0]);
        }
        let mut counts = vec![0u32; bounds.span() as usize + 1];
        values.iter().for_each(|value| counts[value.abs_diff(bounds.min) as usize] += 1);
        bounds.min + (0..counts.len()).rev().max_by_key(|at| counts[*at]).unwrap_or(0) as i64
    };
    Ok(Lists::of(&arrivals)
        .filter(|lists| lists.form != Form::Floats)
        .map(|lists| lists.picked(first_longest)))
}
