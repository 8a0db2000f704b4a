//! A client's thread turns the workers' copies into pcapng, as they come.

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
use tidegate_dataplane::{Capture, Captured, Sighting};
use tidegate_shared::DropReason;

use super::Query;

const POLL: Duration = Duration::from_millis(5);
/// The direction in a packet's flags.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

pub(crate) struct Recording {
    pub(crate) capture: Arc<Capture>,
    /// The control thread has a clone. Each side ends when the other has dropped its own.
    pub(crate) lease: Arc<()>,
    /// The zero of the workers' clock.
    origin: Instant,

    packets: usize,
    length: Duration,
    snap: usize,
}

/// A client says nothing more, so anything but silence is its end.
fn is_silent(mut socket: &Socket) -> bool {
    socket
        .read(&mut [0])
        .is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted))
}

impl Recording {
    pub(crate) fn new(query: &Query, origin: Instant) -> Result<Self, String> {
        let reason = query.read("reason", |name| {
            DropReason::ALL.iter().copied().find(|reason| reason.name() == name)
        })?;
        if let Some(reason @ (DropReason::RxOverrun | DropReason::LaterFragment)) = reason {
            return Err(format!("the workers never get the packets of {}", reason.name()));
        }
        Ok(Self {
            packets: query.number("packets", 10_000, 1_000_000)?,
            length: Duration::from_secs(query.number("seconds", 30, 3600)? as u64),
            snap: query.number("snap", 65_535, 65_535)?,
            capture: Capture::new(reason).into(),
            lease: Arc::default(),
            origin,
        })
    }

    /// `zero` is the origin, since 1970.
    fn block(&self, captured: &Captured, zero: Duration) -> EnhancedPacketBlock<'static> {
        let (mut data, length) = captured.frame();
        data.truncate(self.snap);
        let (direction, comment) = match captured.sighting {
            Sighting::Received => (INBOUND, None),
            Sighting::Sent => (OUTBOUND, None),
            Sighting::Delayed => (INBOUND, Some("delayed by the shaper".into())),
            Sighting::Dropped(reason) => {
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

    pub(super) fn stream(self, socket: &Socket) -> Result<()> {
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (zero, deadline) =
            (now().saturating_sub(self.origin.elapsed()), Instant::now() + self.length);
        socket.set_read_timeout(Some(POLL))?;
        // A viewer may pause. The queue counts what is missed meanwhile.
        socket.set_write_timeout(Some(self.length + super::PATIENCE))?;
        let (mut writer, mut count) = (PcapNgWriter::new(BufWriter::new(socket))?, 0);
        writer.write_pcapng_block(InterfaceDescriptionBlock::new(
            DataLink::ETHERNET,
            self.snap as u32,
        ))?;
        while count < self.packets && Instant::now() < deadline {
            let is_wanted = Arc::strong_count(&self.lease) > 1;
            match self.capture.pop() {
                Some(captured) => {
                    count += writer.write_pcapng_block(self.block(&captured, zero)).map(|_| 1)?
                }
                None if is_wanted && writer.get_mut().flush().is_ok() && is_silent(socket) => {}
                None => break,
            }
        }
        let options = vec![InterfaceStatisticsOption::IsbOsDrop(self.capture.missed())];
        writer.write_pcapng_block(InterfaceStatisticsBlock {
            interface_id: 0,
            timestamp: now(),
            options,
        })?;
        Ok(writer.get_mut().flush()?)
    }
}
