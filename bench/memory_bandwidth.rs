//! Prints the bytes a second that each count of threads, given as arguments, reads from memory at best.

use std::time::Instant;

use offload_store::simd;

fn main() {
    let words: Vec<u64> = (0..1 << 27).collect();
    for threads in std::env::args().skip(1).filter_map(|count| count.parse::<usize>().ok()) {
        let seconds = |_| {
            let start = Instant::now();
            std::thread::scope(|scope| {
                for share in words.chunks(words.len().div_ceil(threads)) {
                    scope.spawn(|| std::hint::black_box(simd::reduce(share, 0, u64::wrapping_add)));
                }
            });
            start.elapsed().as_secs_f64()
        };
        println!("{}", size_of_val(&words[..]) as f64 / (0..7).map(seconds).fold(f64::MAX, f64::min));
    }
}
