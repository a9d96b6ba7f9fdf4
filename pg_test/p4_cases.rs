//! Writes each kind of pruner as P4 into a directory, with seeded packets and what the interpreter makes of them.
//!
//! A line of a `.packets` file is a packet in hexadecimal, and then the one that is forwarded for it, if any.

use std::path::PathBuf;

use fastrand::Rng;
use offload_dpu::filters::Score;
use offload_plan::window::WindowFunc;
use offload_plan::{Arith, ColumnId, Compare, Expr, Type};
use offload_switch::cache::State;
use offload_switch::filter::{Bit, Formula};
use offload_switch::matrix::Extreme;
use offload_switch::operands::Operands;
use offload_switch::program::Program;
use offload_switch::*;
use offload_vector::Bounds;
use offload_vector::hash::mix;

const PACKETS: u32 = 10_000;

/// Draws the fields of the packet with a number.
type Fields = fn(u32, &mut Rng) -> Vec<u64>;

/// Each value comes with its bits. The last byte is filled up with zeros.
fn hexadecimal(values: impl Iterator<Item = (u64, u32)>) -> String {
    let bits: Vec<u8> =
        values.flat_map(|(value, bits)| (0..bits).rev().map(move |bit| (value >> bit & 1) as u8)).collect();
    bits.chunks(8)
        .map(|byte| format!("{:02x}", byte.iter().zip(0..).fold(0, |all, (bit, at)| all | bit << (7 - at))))
        .collect()
}

fn cases() -> Vec<(&'static str, Program, Fields)> {
    let compared = |field, op, bound| Bit { field, comparison: Some((op, bound)) };
    let bits = [
        compared(0, Compare::Lt, 300),
        compared(1, Compare::Ge, 1 << 63),
        Bit { field: 2, comparison: None },
        compared(0, Compare::Eq, 500),
    ];
    let formula = Formula::Any(vec![Formula::All((0..3).map(Formula::Bit).collect()), Formula::Bit(3)]);
    let filter = filter::sizings(&formula, &bits, &[33, 64, 1]).next().expect("it has a form").program;
    let extremes = [Extreme { bits: 33, is_exact: true }, Extreme { bits: 64, is_exact: false }];
    let [x, y, lagged] = [1, 2, 3].map(|id| Expr::column(ColumnId(id), Type::Int8));
    let rise =
        x.clone().arith(Arith::Subtract, lagged).only_if(y.clone().compare(Compare::Lt, Expr::bigint(0)));
    let window = [(ColumnId(3), WindowFunc::Lag, vec![x.clone()])];
    let states = [State::Sum(rise.clone()), State::Count(rise), State::Min(x.clone()), State::Linear([x, y])];
    let cache = cache::program(
        (16, 8),
        40,
        &states,
        &mut Operands { computes: true, window: &window, inputs: Vec::new() },
    );

    let keyed: Fields =
        |_, random| vec![random.u64(..40), random.u64(..9), random.u64(..1 << 33), random.u64(..9) << 60];
    let valued: Fields = |_, random| vec![random.u64(..), random.u64(..)];
    let hashed: Fields = |at, random| vec![(at < 2000).into(), mix(random.u64(..5000)), random.u64(..100)];
    let numbered: Fields = |at, random| vec![(at < 2000).into(), random.u64(..6400)];
    let points: Fields =
        |at, random| vec![(at < 9000).into(), random.u64(..1 << 20), random.u64(..) >> random.u32(..3)];
    vec![
        ("filter", filter, |_, random| vec![random.u64(..600), random.u64(..), random.u64(..2)]),
        ("distinct_lru", matrix::program(Policy::Lru, (61, 4), 72, &[]), keyed),
        ("distinct_fifo", matrix::program(Policy::Fifo, (61, 4), 72, &[]), keyed),
        ("group_by", matrix::program(Policy::Lru, (61, 4), 72, &extremes), keyed),
        ("top_thresholds", top::thresholds(10, 4, 64), valued),
        ("top_randomized", top::randomized(100, (50, 8), 33).0, valued),
        ("join_range", join::range(Bounds { min: i64::MIN + 100, max: i64::MIN + 900 }), numbered),
        ("join_bitmap", join::bitmap(100), numbered),
        ("join_bloom", join::bloom(false, 256), hashed),
        ("join_register_bloom", join::bloom(true, 256), hashed),
        ("having", count_min::program(512, 150), hashed),
        ("skyline_sum", skyline::program(Score::Sum, 7, &[33, 64]), points),
        ("skyline_product", skyline::program(Score::Product, 7, &[33, 64]), points),
        ("aggregation_cache", cache, |_, random| {
            vec![random.u64(1..300), random.u64(..), random.u64(..2), random.u64(..), random.u64(..2)]
        }),
    ]
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = PathBuf::from(std::env::args().nth(1).ok_or("name a directory")?);
    for (name, program, draw) in cases() {
        let widths: Vec<u32> = program.field_bits().collect();
        let placed = Placed::alone(program, &Profile::default())?;
        std::fs::write(directory.join(format!("{name}.p4")), p4::source(&[(name.into(), &placed)]))?;
        let (mut machine, mut random) = (Machine::new(placed), Rng::with_seed(7));
        let line = |entry: u32| {
            let fields = draw(entry, &mut random);
            let tag = hexadecimal(
                [(1, 48), (2, 48), (p4::ETHER_TYPE.into(), 16), (0, 16), (entry.into(), 32)].into_iter(),
            );
            let sent = format!("{tag}{}", hexadecimal(fields.iter().copied().zip(widths.iter().copied())));
            match (
                machine.forwards(0, |at| fields[at]),
                hexadecimal(machine.outputs().map(|word| (word, 64))),
            ) {
                (false, _) => format!("{sent}\n"),
                (true, outputs) if outputs.is_empty() => format!("{sent} {sent}\n"),
                (true, outputs) => format!("{sent} {tag}{outputs}\n"),
            }
        };
        std::fs::write(
            directory.join(format!("{name}.packets")),
            (0..PACKETS).map(line).collect::<String>(),
        )?;
    }
    Ok(())
}
