//! Sends every call's frame in turn from an AF_XDP socket, on a fixed schedule. A packet that
//! leaves late keeps the time at which it was due, so a stall anywhere counts as latency.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use tidegate_dataplane::toolkit::{Binding, Socket, Umem};
use tidegate_lab::frame::Datagram;

use super::bench::Bench;
use super::contender::Path;
use super::probe;

const BATCH: u64 = 32;
const RING: u32 = 1024;

#[derive(Clone, Copy)]
pub(super) struct Offer {
    /// Packets a second, without the flood.
    pub(super) rate: f64,
    pub(super) length: Duration,
    /// One packet in so many is a probe.
    pub(super) probe_every: u64,
}

pub(super) struct Source {
    socket: Socket,
    umem: Umem,
    frames: Vec<Vec<u8>>,
    /// For each call, a frame from a port that its filter refuses. Empty without a flood.
    unwanted: Vec<Vec<u8>>,
    payload_at: usize,
}

impl Source {
    pub(super) fn bind(bench: &Bench, paths: &[Path], flood: bool) -> Result<Self> {
        let (end, [to, from]) = (&bench.ends[0], bench.macs);
        let interface = end.namespace.index(&end.interface)?;
        let mut umem = Umem::new(2 * RING, 2048)?;
        let binding =
            Binding { interface, queue: 0, ring_size: RING, force_copy: false, busy_poll: false };
        let socket = end.namespace.run(|| Socket::bind(&mut umem, None, binding))?;
        let frames = paths.iter().map(|path| path.sent.frame(to, from)).collect();
        let refused = |path: &Path| {
            Datagram { from: (end.host, 9).into(), ..path.sent.clone() }.frame(to, from)
        };
        let unwanted = paths.iter().filter(|_| flood).map(refused).collect();
        Ok(Self { socket, umem, frames, unwanted, payload_at: super::headers(end.host) })
    }

    /// Returns how many of the calls' packets it sent.
    pub(super) fn offer(&mut self, Offer { rate, length, probe_every }: Offer) -> u64 {
        let Self { socket, umem, frames, unwanted, payload_at } = self;
        let (origin, started, mut sent) = (SystemTime::now(), Instant::now(), 0);
        while let elapsed = started.elapsed()
            && elapsed < length
        {
            let due = (elapsed.as_secs_f64() * rate) as u64;
            let numbers = sent..due.min(sent + BATCH);
            for number in numbers {
                let call = number as usize % frames.len();
                let mut queue = |bytes: &[u8], time: Option<u64>| {
                    let frame = socket.can_queue().then(|| umem.take())??;
                    let buffer = &mut umem.bytes(&frame)[..bytes.len()];
                    buffer.copy_from_slice(bytes);
                    if let Some(time) = time {
                        probe::write(&mut buffer[*payload_at..], time);
                    }
                    socket.queue(frame, 0..bytes.len());
                    Some(())
                };
                let scheduled =
                    || probe::time(origin + Duration::from_secs_f64((number + 1) as f64 / rate));
                if unwanted.get(call).is_some_and(|bytes| queue(bytes, None).is_none())
                    || queue(&frames[call], number.is_multiple_of(probe_every).then(scheduled))
                        .is_none()
                {
                    break;
                }
                sent += 1;
            }
            socket.flush(umem);
        }
        sent
    }
}
