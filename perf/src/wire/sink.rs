//! Counts and drops the media on the callees' interface, before the kernel spends more on it.
//! Probes go on, to be timed and checked in full.

use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Result, bail};
use hdrhistogram::Histogram;
use tidegate_dataplane::toolkit::Condition::{Equal, Unequal};
use tidegate_dataplane::toolkit::Register::{R0, R1, R2, R3, R5, R6};
use tidegate_dataplane::toolkit::Width::{U8, U16, U32};
use tidegate_dataplane::toolkit::{Assembler, Hook, Map, Program};
use tidegate_lab::Tap;
use tidegate_lab::frame::{Datagram, sum};

use super::bench::Bench;
use super::contender::Path;
use super::probe;

const TC_ACT_OK: i32 = 0;
const TC_ACT_SHOT: i32 = 2;
const SKB_PULL_DATA: i32 = 39;

pub(super) struct Sink {
    counter: Map,
    probes: Tap,
    payload_at: usize,
    _link: OwnedFd,
}

impl Sink {
    pub(super) fn attach(bench: &Bench) -> Result<Self> {
        let (end, counter) = (&bench.ends[1], Map::array(1)?);
        let (ether_type, protocol_at): (u16, _) =
            if end.host.is_ipv6() { (0x86dd, 20) } else { (0x0800, 23) };
        let (payload_at, mut p) = (super::headers(end.host), Assembler::default());
        let probe_at = (payload_at + probe::OFFSET) as i16;
        p.set(R6, R1).set(R2, i32::from(probe_at) + 1).call(SKB_PULL_DATA);
        // `data` and `data_end` of `struct __sk_buff`.
        p.load(R2, U32, R6, 76).load(R3, U32, R6, 80).need_bytes(
            R2,
            i32::from(probe_at) + 1,
            R3,
            "pass",
        );
        p.load(R5, U16, R2, 12).jump_unless_bytes(R5, ether_type.to_be_bytes(), "pass");
        p.load(R5, U8, R2, protocol_at).jump_if(R5, Unequal, 17, "pass");
        // Anything else that this host receives by UDP is left alone.
        p.load(R5, U16, R2, payload_at as i16).jump_unless_bytes(R5, [0x80, 18], "pass");
        p.load(R6, U8, R2, probe_at).increment(&counter).jump_if(R6, Equal, 0, "drop");
        p.label("pass").set(R0, TC_ACT_OK).exit();
        p.label("drop").set(R0, TC_ACT_SHOT).exit();
        let program = Program::load(&p.finish(), Hook::Ingress)?;
        let interface = end.namespace.index(&end.interface)?;
        let (_link, probes) = end.namespace.run(|| {
            anyhow::Ok((
                program.attach(interface, Hook::Ingress)?,
                Tap::timed(&end.interface, ether_type)?,
            ))
        })?;
        Ok(Self { counter, probes, payload_at, _link })
    }

    pub(super) fn count(&self) -> Result<u64> {
        Ok(self.counter.get(0)?)
    }

    /// The count, once the queues have drained.
    pub(super) fn settled_count(&self) -> Result<u64> {
        tidegate_lab::wait_for("the traffic to end", || {
            let before = self.count()?;
            std::thread::sleep(Duration::from_millis(15));
            Ok((self.count()? == before).then_some(before))
        })
    }

    /// Checks the probes that have come, and gives their latencies in nanoseconds. `is_offloaded`:
    /// the sender leaves the UDP checksum to a NIC, which veth does not play.
    pub(super) fn take_probes(&self, paths: &[Path], is_offloaded: bool) -> Result<Histogram<u64>> {
        let mut latencies = Histogram::new(3)?;
        while let Some((mut frame, arrived)) = self.probes.take_timed()? {
            if !frame.get(self.payload_at..).is_some_and(|payload| payload.starts_with(&[0x80, 18]))
            {
                continue;
            } else if is_offloaded && Datagram::read(&frame).is_none() {
                let udp = &mut frame[self.payload_at - 8..];
                let checksum = !sum(udp);
                udp[6..8]
                    .copy_from_slice(&if checksum == 0 { 0xffff } else { checksum }.to_be_bytes());
            }
            let sent = Datagram::read(&frame).and_then(|mut datagram| {
                let sent = probe::take(&mut datagram.payload)?;
                let call = u16::from_be_bytes([datagram.payload[2], datagram.payload[3]]);
                (paths.get(usize::from(call))?.expected == datagram).then_some(sent)
            });
            let Some(sent) = sent else { bail!("a packet came out wrong: {frame:02x?}") };
            latencies.record(arrived.saturating_sub(sent).as_nanos() as u64)?;
        }
        Ok(latencies)
    }
}
