//! Measures one burst through the pipeline, and the publication of one rule. Neither should grow
//! with the table, except by cache misses.

use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use tidegate_dataplane::memory::FramePool;
use tidegate_lab::Flows;

#[global_allocator]
static ALLOCATOR: tidegate_dataplane::Allocator = tidegate_dataplane::Allocator;

fn planes(criterion: &mut Criterion) {
    for count in [1_000, 500_000] {
        let (mut flows, mut workers) = Flows::new(count, 1);
        let mut order = (0u32..).map(|step| step.wrapping_mul(0x9e37_79b1) % count);
        let (mut pool, origin) = (FramePool::new(64), Instant::now());
        criterion.bench_function(&format!("burst of 64, {count} flows"), |b| {
            let mut burst = || {
                (0..64)
                    .zip(&mut order)
                    .for_each(|(index, flow)| pool.write(index, &Flows::frame(flow)));
                let started = Instant::now();
                workers[0].run(&mut pool, 0..64, started - origin);
                started.elapsed()
            };
            b.iter_custom(|iterations| (0..iterations).map(|_| burst()).sum::<Duration>());
        });
        criterion.bench_function(&format!("publish and reclaim, {count} flows"), |b| {
            b.iter(|| {
                flows.install(order.next().unwrap());
                flows.plane.maintain(origin)
            });
        });
    }
}

criterion_group!(benches, planes);
criterion_main!(benches);
