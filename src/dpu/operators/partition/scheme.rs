//! The search for the cheapest rounds and fan-outs that give a count of partitions.

/// A round takes one byte of the CRC.
pub const MAX_ROUNDS: usize = 4;
const MAX_ROUND_BITS: usize = 8;

/// Nanoseconds to find a row's partition, to copy one value, and to make and later read one column of a piece.
const MAP_ROW: f64 = 2.0;
const COPY_VALUE: f64 = 1.5;
const MAKE_PIECE: f64 = 250.0;

/// How one round works: it takes this many rows at a time, and cuts a piece for each partition out of them.
#[derive(Clone, Copy)]
pub struct Round {
    pub buffer_rows: usize,
    pub columns: usize,
}

impl Round {
    fn nanoseconds(self, bits: usize) -> f64 {
        MAP_ROW
            + self.columns as f64 * (COPY_VALUE + MAKE_PIECE * f64::from(1 << bits) / self.buffer_rows as f64)
    }

    /// The fan-out of each of at most `rounds` rounds that make at least `partitions`, the largest first, and
    /// their time for each row.
    pub fn scheme(self, partitions: usize, rounds: usize) -> (Vec<usize>, f64) {
        let bits = (partitions.max(2).next_power_of_two().ilog2() as usize).min(rounds * MAX_ROUND_BITS);
        // A round's cost is convex in its bits, so even shares are the best for each count of rounds.
        let even = |rounds: usize| {
            let shares = (0..rounds).rev().map(|round| (bits + round) / rounds);
            (shares.clone().map(|bits| 1 << bits).collect(), shares.map(|bits| self.nanoseconds(bits)).sum())
        };
        let schemes = (bits.div_ceil(MAX_ROUND_BITS)..=rounds.min(bits)).map(even);
        schemes.min_by(|a: &(_, f64), b| a.1.total_cmp(&b.1)).expect("the bits fit the rounds")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_buffers_take_more_rounds() {
        let scheme =
            |buffer_rows, partitions, rounds| Round { buffer_rows, columns: 3 }.scheme(partitions, rounds).0;
        assert_eq!(scheme(65_536, 200, MAX_ROUNDS), [256]);
        assert_eq!(scheme(65_536, 2048, MAX_ROUNDS), [64, 32]);
        assert_eq!(scheme(2048, 64, MAX_ROUNDS), [8, 8]);
        assert_eq!(scheme(2048, 5000, 1), [256]);
        assert_eq!(scheme(2048, 1, 1), [2]);
    }
}
