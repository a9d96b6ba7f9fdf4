//! Time zones: between instants and local time, as PostgreSQL converts them.

use serde::{Deserialize, Serialize};

use crate::DataError;
use crate::calendar::{DAY, Field, Interval};

const YEAR: i64 = 365 * DAY;

/// A zone's table covers the years from about 1700 to 2300.
pub const COVERED: std::ops::Range<i64> = -300 * YEAR..300 * YEAR;
/// The engine converts only values within this, and moves them by no more than `MAX_STEP`.
pub const NATIVE: std::ops::Range<i64> = -200 * YEAR..200 * YEAR;
pub const MAX_STEP: i64 = 90 * YEAR;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Zoned {
    ToLocal,
    ToInstant,
    Truncate(Field),
    Add(Interval),
}

/// Each instant from which an offset holds, with that offset, in microseconds. The first is `i64::MIN`.
#[derive(Debug, Clone)]
pub struct Zone(pub Vec<(i64, i64)>);

impl Zone {
    /// The period that holds `instant`. `hint` is the last answer, which is usually the next one too.
    #[inline]
    fn period(&self, instant: i64, hint: &mut usize) -> usize {
        if instant < self.0[*hint].0 || self.0.get(*hint + 1).is_some_and(|(next, _)| *next <= instant) {
            *hint = self.0.partition_point(|(start, _)| *start <= instant) - 1;
        }
        *hint
    }

    #[inline]
    fn offset(&self, instant: i64, hint: &mut usize) -> i64 {
        self.0[self.period(instant, hint)].1
    }

    /// A local time that a change of the clocks skips or repeats gets the later of its two readings.
    fn instant(&self, local: i64, hint: &mut usize) -> i64 {
        let period = self.period(local - DAY, hint);
        let before = local - self.0[period].1;
        match self.0.get(period + 1).map(|(boundary, offset)| (*boundary, local - offset)) {
            Some((boundary, after)) if before >= boundary && after >= boundary => after,
            Some((boundary, after)) if before >= boundary || after >= boundary => before.max(after),
            _ => before,
        }
    }

    /// What a conversion adds to every value from `min` to `max`, if no change of the clocks is near them.
    pub fn shift(&self, op: Zoned, min: i64, max: i64) -> Option<i64> {
        (NATIVE.contains(&min) && NATIVE.contains(&max)).then_some(())?;
        let [first, last] = [min - 8 * DAY, max + 8 * DAY].map(|instant| self.period(instant, &mut 0));
        let offset = (first == last).then(|| self.0[first].1)?;
        match op {
            Zoned::ToLocal => Some(offset),
            Zoned::ToInstant => Some(-offset),
            Zoned::Truncate(_) | Zoned::Add(_) => None,
        }
    }

    #[inline]
    pub fn apply(&self, op: Zoned, value: i64, hint: &mut usize) -> Result<i64, DataError> {
        Ok(match op {
            Zoned::ToLocal => value + self.offset(value, hint),
            Zoned::ToInstant => self.instant(value, hint),
            Zoned::Truncate(field) => {
                let offset = self.offset(value, hint);
                let start = field.truncate(value + offset)?;
                if field.is_time_of_day() { start - offset } else { self.instant(start, hint) }
            }
            Zoned::Add(Interval { months, days, micros }) => {
                let mut value = value;
                for step in [Interval { months, days: 0, micros: 0 }, Interval { months: 0, days, micros: 0 }]
                {
                    if step.months != 0 || step.days != 0 {
                        value = self.instant(step.add_to(value + self.offset(value, hint))?, hint);
                    }
                }
                value + micros
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skipped_and_repeated_times_take_the_later_reading() {
        const HOUR: i64 = DAY / 24;
        let zone = Zone(vec![(i64::MIN, 0), (10 * DAY, HOUR), (20 * DAY, 0)]);
        let instant = |local| zone.apply(Zoned::ToInstant, local, &mut 0).unwrap();
        assert_eq!(instant(10 * DAY - 1), 10 * DAY - 1);
        assert_eq!(instant(10 * DAY + HOUR / 2), 10 * DAY + HOUR / 2);
        assert_eq!(instant(10 * DAY + HOUR), 10 * DAY);
        assert_eq!(instant(20 * DAY + HOUR / 2), 20 * DAY + HOUR / 2);
        assert_eq!(instant(20 * DAY - 1), 20 * DAY - HOUR - 1);
    }
}
