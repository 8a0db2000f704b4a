//! Streams a capture to a client as pcapng, on that client's thread.
//!
//! It only reads the queue into which the workers copy packets. The event loop decides which
//! packets those are.

use std::io::{BufWriter, ErrorKind, Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use socket2::Socket;
use tidegate_dataplane::internal::{CapturePoint, capture_point};
use tidegate_dataplane::{Capture, Captured};

use crate::api::{CaptureRequest, REPLY_TIMEOUT};

/// How long the thread waits when the workers have no packet for it.
const POLL: Duration = Duration::from_millis(5);
/// The direction in a packet's flags.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

/// Keeps a capture going. The event loop holds one and the client's thread the other, and each
/// ends its part when the other has dropped its own.
pub struct CaptureLease(Arc<()>);

impl CaptureLease {
    pub fn is_held_by_both(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

/// The client's end of a capture.
pub struct CaptureStream {
    queue: Arc<Capture>,
    lease: CaptureLease,
    /// The zero of the workers' clock.
    origin: Instant,
    max_packets: usize,
    duration: Duration,
    /// Bytes that are kept of each frame.
    snap: usize,
}

/// Waits for the socket's read timeout. A client sends nothing after its request, so any input, like
/// the end of the stream, means that it has finished.
fn is_still_connected(mut socket: &Socket) -> bool {
    socket
        .read(&mut [0])
        .is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted))
}

impl CaptureStream {
    /// Makes a stream of what the workers copy into `queue`, and the lease for the event loop.
    /// `origin` is the zero of the workers' clock.
    pub fn new(
        request: &CaptureRequest,
        queue: Arc<Capture>,
        origin: Instant,
    ) -> (Self, CaptureLease) {
        let lease = Arc::new(());
        let stream = Self {
            queue,
            lease: CaptureLease(lease.clone()),
            origin,
            max_packets: request.packets,
            duration: Duration::from_secs(request.seconds as u64),
            snap: request.snap,
        };
        (stream, CaptureLease(lease))
    }

    /// `zero` is the zero of the workers' clock, as a time since 1970.
    fn block(&self, captured: &Captured, zero: Duration) -> EnhancedPacketBlock<'static> {
        let (mut data, length) = captured.frame();
        data.truncate(self.snap);
        let (direction, comment) = match capture_point(captured) {
            CapturePoint::Received => (INBOUND, None),
            CapturePoint::Sent => (OUTBOUND, None),
            CapturePoint::Delayed => (INBOUND, Some("delayed by the shaper".into())),
            CapturePoint::Dropped(reason) => {
                (INBOUND, Some(format!("dropped: {}", reason.name()).into()))
            }
        };
        let comment = comment.map(|text| EnhancedPacketOption::Common(CommonOption::Comment(text)));
        let options = comment.into_iter().chain([EnhancedPacketOption::Flags(direction)]).collect();
        EnhancedPacketBlock {
            interface_id: 0,
            timestamp: zero + captured.at,
            original_len: length as u32,
            data: data.into(),
            options,
        }
    }

    /// Writes packets until a limit is reached, or the call or the client has gone.
    pub(super) fn write_to(self, socket: &Socket) -> Result<()> {
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (zero, deadline) =
            (now().saturating_sub(self.origin.elapsed()), Instant::now() + self.duration);
        socket.set_read_timeout(Some(POLL))?;
        // A viewer may pause. The queue counts what is missed meanwhile.
        socket.set_write_timeout(Some(self.duration + REPLY_TIMEOUT))?;
        let (mut writer, mut count) = (PcapNgWriter::new(BufWriter::new(socket))?, 0);
        writer.write_pcapng_block(InterfaceDescriptionBlock::new(
            DataLink::ETHERNET,
            self.snap as u32,
        ))?;
        while count < self.max_packets && Instant::now() < deadline {
            let is_wanted = self.lease.is_held_by_both();
            match self.queue.pop() {
                Some(captured) => {
                    count += writer.write_pcapng_block(self.block(&captured, zero)).map(|_| 1)?
                }
                None if is_wanted
                    && writer.get_mut().flush().is_ok()
                    && is_still_connected(socket) => {}
                None => break,
            }
        }
        let options = vec![InterfaceStatisticsOption::IsbOsDrop(self.queue.missed())];
        writer.write_pcapng_block(InterfaceStatisticsBlock {
            interface_id: 0,
            timestamp: now(),
            options,
        })?;
        Ok(writer.get_mut().flush()?)
    }
}
