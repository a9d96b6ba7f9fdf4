//! The settings that describe a switch and choose among its algorithms: lists of `name=value`.

use std::ops::RangeInclusive;
use std::str::FromStr;

use offload_dpu::filters::Score;
use offload_plan::pairs::{is_second, pairs};

use crate::program::{MAX_STAGES, Policy, Profile};

const MAX_HEADER_BITS: u64 = 4096;

/// The algorithms that the user has asked for. Where there is no choice, the best that fits is taken.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Variants {
    pub distinct: Option<Policy>,
    pub is_top_randomized: Option<bool>,
    /// Makes a randomized top-N narrower than is safe, so that it relies on its check.
    pub top_columns: Option<usize>,
    /// For a Bloom filter in place of a bitmap, whether all of a key's bits are in one register.
    pub is_bloom_in_register: Option<bool>,
    pub skyline: Option<Score>,
}

fn number(name: &str, value: &str, range: RangeInclusive<u64>) -> Result<u64, String> {
    let (digits, unit) = value.split_at(value.find(|c: char| !c.is_ascii_digit()).unwrap_or(value.len()));
    let shift = match (name, unit.trim()) {
        (_, "") | ("sram", "b") => Some(0),
        ("sram", "kb") => Some(10),
        ("sram", "mb") => Some(20),
        _ => None,
    };
    let number =
        digits.parse::<u64>().ok().zip(shift).and_then(|(count, shift)| count.checked_mul(1 << shift));
    let unit = if name == "sram" { " bytes" } else { "" };
    number.filter(|number| range.contains(number)).ok_or(format!(
        "{name} must be between {} and {}{unit}",
        range.start(),
        range.end()
    ))
}

impl FromStr for Profile {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut profile = Self::default();
        for pair in pairs(text) {
            let (name, value) = pair?;
            let within = |range| number(&name, &value, range);
            match name.as_str() {
                "stages" => profile.stages = within(2..=MAX_STAGES as u64)? as usize,
                "alus" => profile.alus = within(1..=64)?,
                "sram" => profile.sram = within(64..=64 << 20)?,
                "tcam" => profile.tcam = within(0..=1 << 20)?,
                "header_bits" => profile.header_bits = within(8..=MAX_HEADER_BITS)?,
                _ => {
                    return Err(format!("\"{name}\" is not one of stages, alus, sram, tcam and header_bits"));
                }
            }
        }
        Ok(profile)
    }
}

impl FromStr for Variants {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut variants = Self::default();
        for pair in pairs(text) {
            let (name, value) = pair?;
            let is_second = |first, second| is_second(&name, &value, [first, second]);
            match name.as_str() {
                "distinct" => {
                    variants.distinct =
                        Some(if is_second("lru", "fifo")? { Policy::Fifo } else { Policy::Lru })
                }
                "top" => variants.is_top_randomized = Some(is_second("thresholds", "randomized")?),
                "top_columns" => {
                    variants.top_columns = Some(number(&name, &value, 1..=MAX_STAGES as u64)? as usize)
                }
                "join" => variants.is_bloom_in_register = Some(is_second("bloom", "register_bloom")?),
                "skyline" => {
                    variants.skyline =
                        Some(if is_second("sum", "product")? { Score::Product } else { Score::Sum })
                }
                _ => {
                    return Err(format!(
                        "\"{name}\" is not one of distinct, top, top_columns, join and skyline"
                    ));
                }
            }
        }
        Ok(variants)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_overrides_what_it_names() {
        let expected = Profile { stages: 12, sram: 64 << 10, ..Profile::default() };
        assert_eq!(" Stages = 12,sram=64 kB, ".parse(), Ok(expected));
    }

    #[test]
    fn a_bad_item_is_refused_with_what_is_allowed() {
        for bad in ["stages=1", "stages=-3", "stages=2MB", "stages=", "stages=99999999999999999999"] {
            assert_eq!(bad.parse::<Profile>(), Err("stages must be between 2 and 64".into()));
        }
        assert!("sram=18446744073709551615MB".parse::<Profile>().is_err());
        assert_eq!("top=best".parse::<Variants>(), Err("top must be thresholds or randomized".into()));
    }
}
