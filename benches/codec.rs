//! Measures the H.248 text codec, on the message that sets up a call.

use criterion::{Criterion, criterion_group, criterion_main};
use tidegate_h248::{Form, parse};
use tidegate_lab::{Call, Leg};

#[global_allocator]
static ALLOCATOR: tidegate_dataplane::Allocator = tidegate_dataplane::Allocator;

fn codec(criterion: &mut Criterion) {
    let control = "Mode=SendReceive, gm/saf=ON, gm/spf=ON, ds/dscp=2E, tman/pol=ON, tman/sdr=12000";
    let leg = Leg { realm: "access", remote: ([192, 0, 2, 2], 5004).into(), control };
    let message = parse(format!("!/3 mgc T=1{{{}}}", Call::request([leg; 2])).as_bytes()).unwrap();
    for form in [Form::Pretty, Form::Compact] {
        let text = message.to_text(form);
        criterion.bench_function(&format!("parse {form:?}"), |b| b.iter(|| parse(&text).unwrap()));
        criterion.bench_function(&format!("write {form:?}"), |b| b.iter(|| message.to_text(form)));
    }
}

criterion_group!(benches, codec);
criterion_main!(benches);
