//! Prints the bytes a second that each count of threads, given as arguments, reads from memory at best.
//!
//! To be a bound for scans, it has their advantages: huge pages, prefetching, and threads that share the work out.

use std::sync::Mutex;
use std::time::Instant;

use offload_vector::simd;

const BYTES: usize = 1 << 30;
const PIECE: usize = 1 << 20;
const AHEAD: usize = 4096;

fn sum(piece: &[u8]) -> [u8; 64] {
    simd::vectorized(
        #[inline(always)]
        || {
            piece.as_chunks::<64>().0.iter().fold([0; 64], |sums, line| {
                simd::prefetch(line.as_ptr().wrapping_add(AHEAD));
                std::array::from_fn(|at| line[at].wrapping_add(sums[at]))
            })
        },
    )
}

fn main() {
    let mut bytes = memmap2::MmapMut::map_anon(BYTES).expect("there is memory");
    #[cfg(target_os = "linux")]
    let _ = bytes.advise(memmap2::Advice::HugePage);
    bytes.chunks_mut(8).zip(0u64..).for_each(|(word, number)| word.copy_from_slice(&number.to_ne_bytes()));
    for threads in std::env::args().skip(1).filter_map(|count| count.parse::<usize>().ok()) {
        let seconds = |_| {
            let pieces = Mutex::new(bytes.chunks(PIECE));
            let start = Instant::now();
            let next = || pieces.lock().expect("no thread has panicked").next();
            let read = || std::iter::from_fn(next).for_each(|piece| _ = std::hint::black_box(sum(piece)));
            std::thread::scope(|scope| {
                (1..threads).for_each(|_| _ = scope.spawn(read));
                read();
            });
            start.elapsed().as_secs_f64()
        };
        println!("{}", BYTES as f64 / (0..15).map(seconds).fold(f64::MAX, f64::min));
    }
}
