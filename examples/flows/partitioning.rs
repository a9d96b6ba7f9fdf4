//! RAPID's Figures 9 and 10: what the data movement system gives a scan, and partitioning in software.

use offload_fabric::{Configuration, Device, Operation, Profile, Site, Usage, Work};

use crate::{Figure, GIB};

const ROWS: usize = 1 << 22;

fn rows_a_second(changes: &str, count: impl FnOnce(&mut Work, &Profile)) -> f64 {
    let profile = Profile::of(Device::Dpu).with(changes).expect("the profile is valid");
    let (mut work, mut usage) = (Work::default(), Usage::default());
    count(&mut work, &profile);
    work.charge(
        Site::Node(0),
        &Configuration { profile, nodes: 1, placement: None, packet_loss: 0.0 },
        &mut usage,
    );
    ROWS as f64 / usage.busiest().expect("there was work").1
}

pub fn figures() -> Vec<Figure> {
    let read = rows_a_second("tile_rows=128", |work, profile| {
        work.transfer(Operation::Sequential, ROWS, 4 * ROWS, profile)
    });
    let rate = |ways| {
        rows_a_second("hardware_fan_out=1", |work, profile| {
            work.partition(ROWS, &[4 * ROWS; 2], ways, profile)
        })
    };
    let widest = (5..10).map(|bits| 1 << bits).take_while(|ways| rate(*ways) > 0.9 * rate(32)).last();
    vec![
        ("Transfers with tiles of 128 rows, GiB/s", 9.0, 4.0 * read / GIB),
        ("Software partitioning, million rows/s", 948.0, rate(32) / 1e6),
        ("Most ways that partition within a tenth of the best rate", 64.0, widest.unwrap_or(0) as f64),
    ]
}
