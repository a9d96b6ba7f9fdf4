//! Feeds mutated input to the parsers that are the project's own. FUZZ_ROUNDS sets how much.

use fastrand::Rng;
use offload_plan::{Numeric, Type, Value};
use offload_store::{Chunk, ChunkBuilder, ColumnKey, Directory, Effort, Manifest, Origin};
use offload_vector::Rows;

use crate::planner::hints::Hints;

/// Calls `parse` on variants of the samples, into which `words` are spliced too.
fn fuzz(samples: &[&[u8]], words: &[&str], cost: u64, mut parse: impl FnMut(&[u8])) {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(100_000, |rounds| rounds.parse().unwrap());
    for seed in 0..rounds / cost {
        let mut random = Rng::with_seed(seed);
        let mut input = samples[random.usize(..samples.len())].to_vec();
        for _ in 0..random.usize(1..5) {
            // Files keep their structure at the end.
            let near = if random.bool() { 0 } else { input.len().saturating_sub(300) };
            let start = random.usize(near..=input.len());
            let end = input.len().min(start + random.usize(..9));
            let replacement: Vec<u8> = match random.u8(..6) {
                0 => Vec::new(),
                1 => input[start..end].repeat(random.usize(2..40)),
                2 => vec![[0, 0x7f, 0x80, 0xff][random.usize(..4)]; end - start],
                3 => input[start..end].iter().map(|byte| byte ^ 1 << random.u8(..8)).collect(),
                _ => words[random.usize(..words.len())].into(),
            };
            input.splice(start..if random.u8(..16) == 0 { input.len() } else { end }, replacement);
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| parse(&input)));
        assert!(outcome.is_ok(), "seed {seed}: {:.300}", input.escape_ascii().to_string());
    }
}

#[test]
fn hints() {
    let samples: [&[u8]; 2] = [
        b"SELECT 'a;', E'\\'', $x$ $x$; /*+ OFFLOAD(REQUIRE) NO_OFFLOAD(s.t, \"a\"\"b\") SWITCH */ SELECT $1 -- x",
        b"/*+ Leading((a b) c) no_offload /* /* */ */ */ TABLE t",
    ];
    let words = [
        "/*+",
        "/*",
        "*/",
        "(",
        ")",
        "\"",
        "'",
        "E'",
        "\\",
        "$",
        "$$",
        ";",
        ".",
        "--",
        "\n",
        "é",
        "NO_OFFLOAD",
    ];
    fuzz(&samples, &words, 1, |text| {
        let hints = Hints::of(text, || text.len() / 2, text.len() % 2 == 0);
        assert!(hints == Hints::default() || text.windows(3).any(|start| start == b"/*+"));
    });
}

#[test]
fn profiles() {
    let samples: [&[u8]; 3] = [
        b"stages=12, alus = 3,sram=64 kB, tcam=0, header_bits=200",
        b"distinct=fifo, top=thresholds, top_columns=2, join=bloom",
        b"cores=8, segments=2, scratchpad=32kB, tuning=latency, straggler=0.5, switch_memory=1e9",
    ];
    let words =
        ["=", ",", " ", "-", "0", "1e999", "nan", "inf", "MB", "gb", "b", "18446744073709551616", "İ", "."];
    fuzz(&samples, &words, 1, |text| {
        let text = String::from_utf8_lossy(text);
        _ = text.parse::<offload_switch::Variants>();
        assert!(
            text.parse::<offload_switch::Profile>()
                .iter()
                .all(|it| (2..=64).contains(&it.stages) && it.sram >= 64)
        );
        let rack = offload_fabric::Profile::of(offload_fabric::Device::Dpu).with(&text);
        assert!(rack.iter().all(|it| it.cores >= 1.0 && it.segments >= 1.0 && it.switch_memory.is_finite()));
    });
}

fn values(chunk: &Chunk) -> offload_plan::Result<Vec<Value>> {
    chunk.verify()?;
    let column = |at| chunk.vector(at).map(|vector| vector.decode(0, Rows::All));
    let columns: Vec<_> = (0..3).map(column).collect::<Result<_, _>>()?;
    Ok(columns.iter().flat_map(|column| (0..chunk.rows()).map(|row| column.value(row))).collect())
}

/// A damaged file is refused, or else means what it did.
#[test]
fn chunk_files_and_manifests() {
    let temporary = tempfile::tempdir().unwrap();
    let types = [Type::Int8, Type::Numeric, Type::Text];
    let directory = Directory::new(temporary.path().into());
    let mut rows = ChunkBuilder::new(types);
    for row in 0..200 {
        let text = if row % 9 == 0 { Value::Null } else { Value::Text(format!("line {}", row % 70).into()) };
        let values = [Value::Int(row * row), Value::Numeric(Numeric::new(row.into(), row as u32 % 25)), text];
        rows.columns.iter_mut().zip(&values).for_each(|(column, value)| column.push(value));
    }
    rows.end_block(200);
    let chunk = Chunk::encode(7, rows, Effort::Thorough).unwrap();
    let words = ["\0\0\0\0\0\0\0\0", "\x01", "\x7f\x7f\x7f\x7f"];
    let expected = values(&chunk).unwrap();
    fuzz(&[chunk.bytes()], &words, 50, |bytes| {
        std::fs::write(temporary.path().join("0000000000000007.chunk"), bytes).unwrap();
        assert!(
            directory.open_chunk(7).and_then(|chunk| values(&chunk)).iter().all(|found| *found == expected)
        );
    });
    let keys = types.iter().zip(1..).map(|(&ty, attnum)| ColumnKey { attnum, ty, missing: 0 }).collect();
    let manifest = Manifest::new(Origin { system: 1, database: 1, file_node: 1 }, keys, 9);
    directory.write_manifest(&manifest).unwrap();
    let file = temporary.path().join("manifest");
    fuzz(&[&std::fs::read(&file).unwrap()], &words, 50, |bytes| {
        std::fs::write(&file, bytes).unwrap();
        assert!(
            directory
                .read_manifest()
                .iter()
                .flatten()
                .all(|found| format!("{found:?}") == format!("{manifest:?}"))
        );
    });
}
