//! Functions of dates and timestamps.

use offload_plan::calendar::{self, DAY, Field, Interval};
use offload_plan::zone::{Zone, Zoned};
use offload_plan::{Arith, DataError, Error, Numeric, Result, Type};
use offload_vector::{Column, Data, Texts, both_valid, simd};

use super::{Call, at, text};

pub(super) fn map(call: &Call, convert: impl Fn(i64) -> Result<i64, DataError>) -> Result<Data, DataError> {
    let values = &call.args[0].ints().values;
    Ok(Data::Int(call.each(0, |row| convert(values[row]))?.into()))
}

/// A date plus or minus days, or the days between two dates.
pub(super) fn count_days(op: Arith, call: &Call) -> Result<Data, DataError> {
    let [a, b] = [0, 1].map(|arg| &call.args[arg].ints().values);
    let days = call.each(0, |row| match (at(a, row), at(b, row)) {
        (date, days) if call.ty == Type::Date => {
            calendar::add_days(date, if op == Arith::Add { days } else { -days })
        }
        (a, b) if calendar::infinity(a, Type::Date) != 0 || calendar::infinity(b, Type::Date) != 0 => {
            Err(DataError::InfiniteDates)
        }
        (a, b) => Ok(a - b),
    })?;
    Ok(Data::Int(days.into()))
}

/// Of an infinite value, the year is infinite and the other fields are null.
pub(super) fn extract(field: Field, call: &mut Call) -> Data {
    let (ty, input) = (call.types[0], call.args[0].ints());
    let split = move |value: i64| {
        if ty == Type::Date { (value, 0) } else { (value.div_euclid(DAY), value.rem_euclid(DAY)) }
    };
    let [first, last] = [input.bounds.min, input.bounds.max].map(|bound| field.extract(split(bound).0, 0));
    // Years rarely span more than a few, and comparing with their first days vectorizes.
    let fields = if field == Field::Year && first > 0 && last - first < 16 && ty == Type::Date {
        let mut years = vec![first; input.values.len()];
        for year in first + 1..=last {
            let start = calendar::Civil { year, month: 1, day: 1 }.days();
            simd::update(&mut years, &input.values, |year, days| year + i64::from(days >= start));
        }
        years
    } else {
        input.values.iter().map(|&value| split(value)).map(|(days, time)| field.extract(days, time)).collect()
    };
    let scale = if field == Field::Second { 6 } else { 0 };
    let infinite =
        [input.bounds.min, input.bounds.max].iter().any(|&bound| calendar::infinity(bound, ty) != 0);
    if infinite && field == Field::Year {
        let year = |(&value, year): (&i64, i64)| match calendar::infinity(value, ty) {
            0 => Numeric::from(year),
            sign => Numeric::Infinity { negative: sign < 0 },
        };
        return Data::numerics(input.values.iter().zip(fields).map(year).collect());
    }
    if infinite {
        let finite = simd::map(&input.values, |value| u8::from(calendar::infinity(value, ty) == 0)).into();
        call.valid = both_valid(call.valid.as_ref(), Some(&finite));
    }
    Data::decimals(fields.into(), scale)
}

/// The values are within `zone::NATIVE`.
pub(super) fn in_zone(op: Zoned, zone: &Zone, input: Column) -> Result<Column> {
    let (values, mut hint) = (&input.ints().values, 0);
    let convert =
        |row: usize| if input.is_valid(row) { zone.apply(op, values[row], &mut hint) } else { Ok(0) };
    let converted = (0..values.len()).map(convert).collect::<Result<Vec<_>, _>>()?;
    Ok(Column { data: Data::Int(converted.into()), valid: input.valid })
}

fn intervals(call: &Call, interval: impl Fn(usize) -> Option<Interval>) -> Result<Data> {
    text::build(call, |row, pool| {
        pool.extend(&interval(row).ok_or(DataError::IntervalOutOfRange)?.to_bytes());
        Ok(())
    })
}

pub(super) fn elapsed(call: &Call) -> Result<Data> {
    let [later, earlier] = [0, 1].map(|arg| &call.args[arg].ints().values);
    let finite = |value: i64| (calendar::infinity(value, Type::Timestamp) == 0).then_some(value);
    intervals(call, |row| {
        let micros = finite(at(later, row))?.checked_sub(finite(at(earlier, row))?)?;
        Some(Interval { months: 0, days: (micros / DAY) as i32, micros: micros % DAY })
    })
}

pub(super) fn make_interval(call: &Call) -> Result<Data> {
    let [months, days, micros] = [0, 1, 2].map(|arg| &call.args[arg].ints().values);
    intervals(call, |row| {
        Some(Interval {
            months: at(months, row).try_into().ok()?,
            days: at(days, row).try_into().ok()?,
            micros: at(micros, row),
        })
    })
}

pub(super) fn interval_part(part: usize, column: &Column) -> Result<Data> {
    let (none, Texts { codes, pool }) = (Interval { months: 0, days: 0, micros: 0 }, column.texts());
    let all = codes.iter().map(|&code| Interval::from_bytes(pool.get(code)).unwrap_or(none));
    // Only sums use the microseconds alone.
    if part == 2 && all.clone().enumerate().any(|(row, it)| it.is_extreme() && column.is_valid(row)) {
        return Err(Error::Unsupported("it sums an interval that may be infinite".into()));
    }
    if part < 3 {
        let parts: Vec<i64> = all.map(|it| [it.months.into(), it.days.into(), it.micros][part]).collect();
        return Ok(Data::Int(parts.into()));
    }
    let per_year = i128::from(if part == 4 { 21 * DAY / 4 } else { 0 });
    Ok(Data::numerics(
        all.map(|it| Numeric::new(it.span() + i128::from(it.months / 12) * per_year, 0)).collect(),
    ))
}
