//! Dates and timestamps as PostgreSQL counts them: proleptic Gregorian, from 2000-01-01.
//!
//! Years here are astronomical (0 is 1 BC); only `Field::extract` and the formatters skip year zero.

use serde::{Deserialize, Serialize};

use crate::{DataError, Type};

pub const DAY: i64 = 86_400_000_000;
pub const HOUR: i64 = 3_600_000_000;
pub const MINUTE: i64 = 60_000_000;
const SECOND: i64 = 1_000_000;

/// Finite dates: Julian day 0 up to the end of the year 5874897.
pub const DATES: std::ops::Range<i64> = -2_451_545..2_145_031_949;
/// Finite timestamps: Julian day 0 up to the end of the year 294276.
pub const TIMESTAMPS: std::ops::Range<i64> = -211_813_488_000_000_000..9_223_371_331_200_000_000;

const DAYS_IN_400_YEARS: i64 = 146_097;
/// 2000-03-01 opens a 400-year cycle whose years end with the leap day.
const CYCLE_START: i64 = 60;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Civil {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

impl Civil {
    #[inline]
    pub fn from_days(days: i64) -> Self {
        let cycle = (days - CYCLE_START).div_euclid(DAYS_IN_400_YEARS);
        let in_cycle = (days - CYCLE_START).rem_euclid(DAYS_IN_400_YEARS) as u32;
        let year = (in_cycle - in_cycle / 1460 + in_cycle / 36_524 - in_cycle / 146_096) / 365;
        let in_year = in_cycle - (365 * year + year / 4 - year / 100);
        let from_march = (5 * in_year + 2) / 153;
        let next_year = from_march >= 10;
        Self {
            year: 2000 + cycle * 400 + i64::from(year) + i64::from(next_year),
            month: i64::from(if next_year { from_march - 9 } else { from_march + 3 }),
            day: i64::from(in_year - (153 * from_march + 2) / 5 + 1),
        }
    }

    #[inline]
    pub fn days(self) -> i64 {
        let years = self.year - 2000 - i64::from(self.month <= 2);
        let year = years.rem_euclid(400);
        let in_year = (153 * ((self.month + 9) % 12) + 2) / 5 + self.day - 1;
        CYCLE_START + years.div_euclid(400) * DAYS_IN_400_YEARS + 365 * year + year / 4 - year / 100 + in_year
    }

    /// Nothing unless it is a day of the years 1 to 9999.
    pub fn checked_days(self) -> Option<i64> {
        let is_valid = (1..=9999).contains(&self.year)
            && (1..=12).contains(&self.month)
            && (1..=self.month_length()).contains(&self.day);
        is_valid.then(|| self.days())
    }

    #[inline]
    pub fn month_length(self) -> i64 {
        match self.month {
            2 => 28 + i64::from(self.year % 4 == 0 && (self.year % 100 != 0 || self.year % 400 == 0)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }
}

/// The sign of an infinite date or timestamp, or 0 for a finite one.
#[inline]
pub fn infinity(value: i64, ty: Type) -> i64 {
    let (min, max) = ty.limits();
    i64::from(value == max) - i64::from(value == min)
}

#[inline]
fn checked_timestamp(micros: i128) -> Result<i64, DataError> {
    i64::try_from(micros)
        .ok()
        .filter(|t| TIMESTAMPS.contains(t))
        .ok_or(DataError::OutOfRange(Type::Timestamp))
}

#[inline]
pub fn date_to_timestamp(days: i64) -> Result<i64, DataError> {
    match infinity(days, Type::Date) {
        0 => checked_timestamp(i128::from(days) * i128::from(DAY)),
        -1 => Ok(i64::MIN),
        _ => Ok(i64::MAX),
    }
}

#[inline]
pub fn timestamp_to_date(micros: i64) -> i64 {
    match infinity(micros, Type::Timestamp) {
        0 => micros.div_euclid(DAY),
        -1 => i32::MIN.into(),
        _ => i32::MAX.into(),
    }
}

pub fn add_days(date: i64, days: i64) -> Result<i64, DataError> {
    if infinity(date, Type::Date) != 0 {
        return Ok(date);
    }
    Some(date + days).filter(|sum| DATES.contains(sum)).ok_or(DataError::OutOfRange(Type::Date))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    /// From PostgreSQL's layout.
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (micros, rest) = bytes.split_first_chunk()?;
        let (days, months) = rest.split_first_chunk()?;
        let months = i32::from_ne_bytes(*months.first_chunk()?);
        Some(Self { months, days: i32::from_ne_bytes(*days), micros: i64::from_ne_bytes(*micros) })
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; 16] {
        let mut bytes = [0; 16];
        bytes[..8].copy_from_slice(&self.micros.to_ne_bytes());
        bytes[8..12].copy_from_slice(&self.days.to_ne_bytes());
        bytes[12..].copy_from_slice(&self.months.to_ne_bytes());
        bytes
    }

    /// In microseconds, with 30 days to a month, as intervals are compared.
    #[inline]
    pub fn span(self) -> i128 {
        (i128::from(self.months) * 30 + i128::from(self.days)) * i128::from(DAY) + i128::from(self.micros)
    }

    /// Whether it has the least or the greatest count of months, as the infinite ones of PostgreSQL 17 do.
    #[inline]
    pub fn is_extreme(self) -> bool {
        matches!(self.months, i32::MIN | i32::MAX)
    }

    pub fn negated(self) -> Option<Self> {
        Some(Self {
            months: self.months.checked_neg()?,
            days: self.days.checked_neg()?,
            micros: self.micros.checked_neg()?,
        })
    }

    /// Adds months, days and time in turn. Each step must stay in range, as in `timestamp_pl_interval`.
    pub fn add_to(self, mut timestamp: i64) -> Result<i64, DataError> {
        if infinity(timestamp, Type::Timestamp) != 0 {
            return Ok(timestamp);
        }
        if self.months != 0 {
            let from = Civil::from_days(timestamp.div_euclid(DAY));
            let months = from.year * 12 + from.month - 1 + i64::from(self.months);
            let mut to = Civil { year: months.div_euclid(12), month: months.rem_euclid(12) + 1, ..from };
            to.day = to.day.min(to.month_length());
            let time = i128::from(timestamp.rem_euclid(DAY));
            timestamp = checked_timestamp(i128::from(to.days()) * i128::from(DAY) + time)?;
        }
        timestamp = checked_timestamp(i128::from(timestamp) + i128::from(self.days) * i128::from(DAY))?;
        checked_timestamp(i128::from(timestamp) + i128::from(self.micros))
    }
}

/// A unit of `extract` and `date_trunc`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Field {
    Year,
    Quarter,
    Month,
    Week,
    Day,
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    Hour,
    Minute,
    Second,
}

impl Field {
    pub fn parse(name: &[u8]) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_slice() {
            b"year" | b"years" => Self::Year,
            b"quarter" => Self::Quarter,
            b"month" | b"months" => Self::Month,
            b"week" | b"weeks" => Self::Week,
            b"day" | b"days" => Self::Day,
            b"dow" => Self::DayOfWeek,
            b"isodow" => Self::IsoDayOfWeek,
            b"doy" => Self::DayOfYear,
            b"hour" | b"hours" => Self::Hour,
            b"minute" | b"minutes" => Self::Minute,
            b"second" | b"seconds" => Self::Second,
            _ => return None,
        })
    }

    pub fn is_time_of_day(self) -> bool {
        matches!(self, Self::Hour | Self::Minute | Self::Second)
    }

    pub fn truncates(self) -> bool {
        !matches!(self, Self::DayOfWeek | Self::IsoDayOfWeek | Self::DayOfYear)
    }

    /// The field of a finite day and its time of day. `Second` comes in microseconds.
    #[inline]
    pub fn extract(self, days: i64, time: i64) -> i64 {
        let in_year = |days| days - Civil { month: 1, day: 1, ..Civil::from_days(days) }.days();
        match self {
            Self::Year => {
                let year = Civil::from_days(days).year;
                year - i64::from(year <= 0)
            }
            Self::Quarter => (Civil::from_days(days).month + 2) / 3,
            Self::Month => Civil::from_days(days).month,
            // An ISO week belongs to the year of its Thursday.
            Self::Week => in_year(days - since_monday(days) + 3) / 7 + 1,
            Self::Day => Civil::from_days(days).day,
            Self::DayOfWeek => (since_monday(days) + 1) % 7,
            Self::IsoDayOfWeek => since_monday(days) + 1,
            Self::DayOfYear => in_year(days) + 1,
            Self::Hour => time / HOUR,
            Self::Minute => time % HOUR / MINUTE,
            Self::Second => time % MINUTE,
        }
    }

    pub fn truncate(self, timestamp: i64) -> Result<i64, DataError> {
        if infinity(timestamp, Type::Timestamp) != 0 {
            return Ok(timestamp);
        }
        let days = timestamp.div_euclid(DAY);
        let first_of = |months: i64| {
            let civil = Civil::from_days(days);
            Civil { month: (civil.month - 1) / months * months + 1, day: 1, ..civil }.days() * DAY
        };
        let start = match self {
            Self::Year => first_of(12),
            Self::Quarter => first_of(3),
            Self::Month => first_of(1),
            Self::Week => (days - since_monday(days)) * DAY,
            Self::Day | Self::DayOfWeek | Self::IsoDayOfWeek | Self::DayOfYear => days * DAY,
            Self::Hour => timestamp - timestamp.rem_euclid(HOUR),
            Self::Minute => timestamp - timestamp.rem_euclid(MINUTE),
            Self::Second => timestamp - timestamp.rem_euclid(SECOND),
        };
        checked_timestamp(start.into())
    }
}

fn since_monday(days: i64) -> i64 {
    // 2000-01-01 was a Saturday.
    (days + 5).rem_euclid(7)
}

fn format(sign: i64, days: i64, time: &str) -> String {
    let Civil { year, month, day } = Civil::from_days(days);
    match sign {
        -1 => "-infinity".into(),
        1 => "infinity".into(),
        _ if year <= 0 => format!("{:04}-{month:02}-{day:02}{time} BC", 1 - year),
        _ => format!("{year:04}-{month:02}-{day:02}{time}"),
    }
}

pub(crate) fn format_date(days: i64) -> String {
    format(infinity(days, Type::Date), days, "")
}

pub(crate) fn format_timestamp(micros: i64) -> String {
    let time = micros.rem_euclid(DAY);
    let mut text = format!(" {:02}:{:02}:{:02}", time / HOUR, time % HOUR / MINUTE, time % MINUTE / SECOND);
    if time % SECOND != 0 {
        text += &format!(".{:06}", time % SECOND);
    }
    format(infinity(micros, Type::Timestamp), micros.div_euclid(DAY), &text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(year: i64, month: i64, day: i64) -> i64 {
        Civil { year, month, day }.days() * DAY
    }

    #[test]
    fn consecutive_days_follow_the_calendar() {
        let mut previous = Civil::from_days(-800_001);
        for days in -800_000..200_000 {
            let civil = Civil::from_days(days);
            assert_eq!(civil.days(), days);
            let expected = if previous.day == previous.month_length() { 1 } else { previous.day + 1 };
            assert_eq!(civil.day, expected);
            previous = civil;
        }
    }

    #[test]
    fn the_ranges_end_where_postgresql_ends_them() {
        assert_eq!(format_date(DATES.start), "4714-11-24 BC");
        assert_eq!(format_date(DATES.end - 1), "5874897-12-31");
        assert_eq!(format_timestamp(TIMESTAMPS.end - 1), "294276-12-31 23:59:59.999999");
        assert!(add_days(DATES.end - 1, 1).is_err());
        assert!(date_to_timestamp(DATES.end - 1).is_err());
    }

    #[test]
    fn adding_months_clamps_the_day() {
        let month = Interval { months: 1, days: 0, micros: 0 };
        assert_eq!(month.add_to(at(2024, 1, 31)), Ok(at(2024, 2, 29)));
        assert_eq!(month.negated().unwrap().add_to(at(2023, 3, 31)), Ok(at(2023, 2, 28)));
    }

    #[test]
    fn iso_weeks_cross_the_new_year() {
        assert_eq!(Field::Week.extract(at(2021, 1, 3) / DAY, 0), 53);
        assert_eq!(Field::Week.extract(at(2024, 12, 30) / DAY, 0), 1);
        assert_eq!(Field::Week.truncate(at(2021, 1, 3)), Ok(at(2020, 12, 28)));
    }
}
