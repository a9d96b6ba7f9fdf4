//! What the executor's own filters take of a switch, in each of their forms, best first.

use offload_dpu::filters::{Bloom, JoinKeys, KeyFilter, LOG_BITS, Score, SkylinePoints, Thresholds};

use crate::halving;
use crate::pipeline::{Demand, Load, Sizing};
use crate::profile::Profile;

/// The register form looks its bits up in a table of all the ways to choose 3 of 64.
const MASK_TABLE_BYTES: usize = 41_664 * 8;

const MAX_POINTS: usize = 10;

pub fn bloom(
    keys: usize,
    header_bits: u64,
    in_register: Option<bool>,
    profile: Profile,
) -> impl Iterator<Item = Sizing<Bloom>> {
    let sizing = move |is_in_register: bool, words: usize| {
        let (name, alus, table) = if is_in_register {
            ("register Bloom", 1, MASK_TABLE_BYTES)
        } else {
            ("Bloom", Bloom::HASHES, 0)
        };
        let mut demand = Demand::array(header_bits, alus, 8 * words + table, &profile);
        demand.steps.extend((!is_in_register).then(|| Load::new(1, 0)));
        let algorithm = format!("{name} filter, M={} H={}", 64 * words, Bloom::HASHES);
        Sizing::new(algorithm, demand, move || Bloom::new(is_in_register, words))
    };
    let forms =
        [true, false].into_iter().filter(move |form| in_register.is_none_or(|wanted| wanted == *form));
    Bloom::sizes(keys).flat_map(move |words| forms.clone().map(move |form| sizing(form, words)))
}

pub fn thresholds(n: usize, header_bits: u64) -> impl Iterator<Item = Sizing<Thresholds>> {
    halving(Thresholds::MOST, 1).map(move |w| {
        let demand = Demand { header_bits, steps: vec![Load::new(1, 24); w + 1] };
        Sizing::new(format!("thresholds, N={n} w={w}"), demand, move || Thresholds::new(n, w))
    })
}

pub fn skyline(
    field_bits: &[u64],
    wanted: Option<Score>,
) -> impl Iterator<Item = Sizing<SkylinePoints>> + use<> {
    let dimensions = field_bits.len();
    let header_bits = field_bits.iter().sum();
    let sizing = move |score: Score, points: usize| {
        let mut steps = Vec::new();
        if score == Score::Product {
            steps.push(Load { tcam: 64 * dimensions as u64, ..Load::default() });
            steps.push(Load::new(0, 4 << LOG_BITS));
        }
        let adders = (0..dimensions.next_power_of_two().ilog2()).map(|level| dimensions.div_ceil(2 << level));
        steps.extend(adders.map(|adders| Load::new(adders, 0)));
        steps.extend([Load::new(1, 8), Load::new(dimensions, 8 * dimensions)].repeat(points));
        let name = if score == Score::Sum { "sum" } else { "approximate product" };
        let algorithm = format!("{name}, D={dimensions} w={points}");
        Sizing::new(algorithm, Demand { header_bits, steps }, move || SkylinePoints::new(score, points))
    };
    let scores =
        [Score::Product, Score::Sum].into_iter().filter(move |it| wanted.is_none_or(|wanted| wanted == *it));
    scores.flat_map(move |score| (1..=MAX_POINTS).rev().map(move |points| sizing(score, points)))
}

/// With `is_in_register`, only that kind of Bloom filter is wanted.
pub fn join_filters(
    keys: JoinKeys,
    is_in_register: Option<bool>,
    profile: Profile,
) -> impl Iterator<Item = Sizing<KeyFilter>> {
    let may_be_exact = is_in_register.is_none();
    let range = keys.range.filter(|_| may_be_exact).map(|bounds| {
        Sizing::new("range", Demand::array(64, 2, 16, &profile), move || KeyFilter::Range(bounds))
    });
    let others = std::iter::once_with(move || {
        let values = keys.values();
        let bitmap =
            values.bounds.zip(values.bitmap_bytes()).filter(|_| may_be_exact).map(|(bounds, bytes)| {
                let bits = u64::from(u64::BITS - bounds.span().leading_zeros());
                let values = values.clone();
                Sizing::new("bitmap", Demand::array(bits, 1, bytes, &profile), move || values.into_bitmap())
            });
        let blooms = bloom(values.count(), 64, is_in_register, profile).map(move |sizing| {
            let values = values.clone();
            sizing.map(move |bloom| values.into_bloom(bloom))
        });
        bitmap.into_iter().chain(blooms)
    });
    range.into_iter().chain(others.flatten()).map(|sizing| sizing.noting(", one-sided"))
}
