//! The io_uring worker loop: it runs the pipeline over datagrams whose headers the kernel has read.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::Receiver as Inbox;
use hashbrown::HashMap;
use io_uring::types::RecvMsgOut;
use nix::errno::Errno;
use nix::sys::eventfd::EventFd;
use rustix::time::{ClockId, clock_gettime};
use socket2::Socket;
use tidegate_shared::{DropReason, Pinhole, wide};

use super::receiver::{BUFFERS, Event, Filled, Receiver};
use super::sender::{Outgoing, Sender};
use crate::backend::BurstHook;
use crate::packet::{Arrival, header_length};
use crate::pipeline::{Burst, Exit, Route, Rule, refusal};
use crate::worker::{Seat, Worker};

/// Datagrams sent with one system call.
const BATCH: usize = 64;

pub(super) enum Command {
    Listen(Arc<Socket>, Pinhole),
    Forget(RawFd),
    SetHook(BurstHook),
}

struct Listener {
    /// Held until the receive ends, so that its number cannot be reused before then.
    _socket: Arc<Socket>,
    pinhole: Pinhole,
    forgotten: bool,
}

pub(super) struct UringWorker {
    receiver: Receiver,
    sender: Sender,
    inbox: Inbox<Command>,
    bell: Arc<EventFd>,
    listeners: HashMap<RawFd, Listener>,
    received: Vec<(RawFd, Filled)>,
    ended: Vec<RawFd>,
    hook: Option<BurstHook>,
}

impl UringWorker {
    pub(super) fn new(
        inbox: Inbox<Command>,
        bell: Arc<EventFd>,
        busy_poll: bool,
    ) -> io::Result<Self> {
        Ok(Self {
            receiver: Receiver::new(bell.as_raw_fd(), busy_poll)?,
            sender: Sender::new()?,
            inbox,
            bell,
            listeners: HashMap::new(),
            received: Vec::with_capacity(BUFFERS.into()),
            ended: Vec::with_capacity(BUFFERS.into()),
            hook: None,
        })
    }

    fn forward(&mut self, seat: &mut Seat) -> io::Result<()> {
        let for_shaper =
            (self.received.is_empty() && seat.pipeline.next_due().is_some()).then_some(&[][..]);
        for received in self.received.chunks(BATCH).chain(for_shaper) {
            let guard = seat.reader.enter();
            let mut burst = Datagrams {
                receiver: &self.receiver,
                listeners: &self.listeners,
                received,
                sends: [None; BATCH],
            };
            let counters = seat.pipeline.run(&guard, seat.origin.elapsed().into(), &mut burst);
            let sends = || burst.sends.iter().flatten();
            let outgoing = sends().map(|send| Outgoing {
                socket: send.socket.as_fd(),
                to: send.route.translation.to(),
                traffic_class: send.traffic_class,
                hop_limit: send.hop_limit,
                payload: send.payload,
            });
            self.sender.send(outgoing, |position, errno| {
                let Some(Send { rule, payload, .. }) = sends().nth(position) else { return };
                #[allow(deprecated)]
                rule.state.forwarded.retract(payload.len() as u16);
                rule.state.unsent.count(payload.len() as u16);
                counters.add_forwarded(-1);
                counters.count_drop(refusal(Errno::from_raw(errno)));
            })?;
        }
        Ok(())
    }

    fn obey(&mut self, command: Command) -> io::Result<()> {
        match command {
            Command::Listen(socket, pinhole) => {
                let fd = socket.as_raw_fd();
                self.listeners.insert(fd, Listener { _socket: socket, pinhole, forgotten: false });
                self.receiver.listen(fd)
            }
            Command::Forget(fd) => {
                self.listeners.entry(fd).and_modify(|listener| listener.forgotten = true);
                self.receiver.cancel(fd)
            }
            Command::SetHook(hook) => {
                self.hook = Some(hook);
                Ok(())
            }
        }
    }
}

impl Worker for UringWorker {
    fn turn(&mut self, seat: &mut Seat) -> io::Result<()> {
        let due = seat.pipeline.next_due().map(|due| Duration::from_nanos(due.nanoseconds() + 1));
        let patience = due.map(|due| due.saturating_sub(seat.origin.elapsed()));
        let rang = self.receiver.wait(patience, |event| match event {
            Event::Datagram(fd, filled) => self.received.push((fd, filled)),
            Event::Ended(fd) => self.ended.push(fd),
        })?;
        self.forward(seat)?;
        if let Some(hook) = &self.hook {
            hook();
        }
        self.received.drain(..).for_each(|(_, filled)| self.receiver.recycle(filled));
        for fd in self.ended.drain(..) {
            match self.listeners.get(&fd) {
                Some(listener) if !listener.forgotten => self.receiver.listen(fd)?,
                _ => drop(self.listeners.remove(&fd)),
            }
        }
        if rang {
            // Read before the inbox, so that a command posted meanwhile rings again.
            let _ = self.bell.read();
            // It sleeps when idle, so all its processor time is load. The bell rings at every tick.
            let used = clock_gettime(ClockId::ThreadCPUTime).try_into();
            seat.pipeline.counters().set_busy(used.unwrap_or_default());
            while let Ok(command) = self.inbox.try_recv() {
                self.obey(command)?;
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Send<'g> {
    rule: &'g Rule,
    route: &'g Route,
    socket: &'g Socket,
    traffic_class: u8,
    hop_limit: u8,
    payload: &'g [u8],
}

struct Datagrams<'g> {
    receiver: &'g Receiver,
    listeners: &'g HashMap<RawFd, Listener>,
    received: &'g [(RawFd, Filled)],
    sends: [Option<Send<'g>>; BATCH],
}

impl<'g> Burst<'g> for Datagrams<'g> {
    fn len(&self) -> usize {
        self.received.len()
    }

    fn inspect(&mut self, index: usize, arrival: &mut Arrival) -> Result<(), DropReason> {
        let (fd, filled) = &self.received[index];
        let pinhole = self.listeners.get(fd).ok_or(DropReason::UnknownPort)?.pinhole;
        let message = self.receiver.message(filled).ok_or(DropReason::Malformed)?;
        if message.is_payload_truncated() {
            return Err(DropReason::Oversize);
        }
        *arrival = describe(pinhole, &message).ok_or(DropReason::Malformed)?;
        Ok(())
    }

    fn payload(&mut self, index: usize, arrival: &Arrival) -> &[u8] {
        self.receiver.tail(&self.received[index].1, arrival.payload_length.into())
    }

    fn checksum(&mut self, _: usize, _: &Arrival) -> [u8; 2] {
        [0; 2]
    }

    fn transmit_new(&mut self, _: &[u8], _: u16) -> bool {
        false
    }

    fn hairpin(
        &mut self,
        _: usize,
        arrival: &mut Arrival,
        route: &Route,
    ) -> Result<(), DropReason> {
        let (from, to) = (route.translation.from(), route.translation.to());
        *arrival = Arrival {
            source: wide(from.ip()),
            source_port: from.port(),
            destination: wide(to.ip()),
            destination_port: to.port(),
            ip_length: header_length(to.is_ipv6()) as u32 + u32::from(arrival.payload_length),
            traffic_class: route.translation.traffic_class(arrival),
            hop_limit: arrival.hop_limit - 1,
            ipv6: to.is_ipv6(),
            ..*arrival
        };
        Ok(())
    }

    fn send(
        &mut self,
        index: usize,
        arrival: &Arrival,
        rule: &'g Rule,
        route: &'g Route,
    ) -> Result<(), DropReason> {
        let Exit::Socket(socket) = &route.exit else { return Err(DropReason::NoRoute) };
        let payload = self.receiver.tail(&self.received[index].1, arrival.payload_length.into());
        let traffic_class = route.translation.traffic_class(arrival);
        self.sends[index] = Some(Send {
            rule,
            route,
            socket,
            traffic_class,
            hop_limit: arrival.hop_limit - 1,
            payload,
        });
        Ok(())
    }
}

fn describe(pinhole: Pinhole, message: &RecvMsgOut<'_>) -> Option<Arrival> {
    // sockaddr_in and sockaddr_in6 both have the port at 2; the address is at 4 or at 8.
    let name = message.name_data();
    let ipv6 = pinhole.address.is_ipv6();
    let source = match ipv6 {
        true => *name.get(8..)?.first_chunk()?,
        false => wide((*name.get(4..)?.first_chunk::<4>()?).into()),
    };
    let payload_length = u16::try_from(message.payload_data().len()).ok()?;
    let mut arrival = Arrival {
        source,
        source_port: u16::from_be_bytes(*name.get(2..)?.first_chunk()?),
        destination: wide(pinhole.address),
        destination_port: pinhole.port,
        ip_length: header_length(ipv6) as u32 + u32::from(payload_length),
        payload_length,
        ipv6,
        ..Arrival::default()
    };
    // Both control messages hold at most an int, so each takes the same room.
    const HEADER: usize = size_of::<libc::cmsghdr>();
    for control in message.control_data().chunks((HEADER + 4).next_multiple_of(size_of::<usize>()))
    {
        let int = |at: usize| Some(i32::from_ne_bytes(*control.get(at..)?.first_chunk()?));
        match (ipv6, int(std::mem::offset_of!(libc::cmsghdr, cmsg_type))?) {
            (false, libc::IP_TOS) => arrival.traffic_class = *control.get(HEADER)?,
            (true, libc::IPV6_TCLASS) => arrival.traffic_class = int(HEADER)? as u8,
            (false, libc::IP_TTL) | (true, libc::IPV6_HOPLIMIT) => {
                arrival.hop_limit = int(HEADER)? as u8
            }
            _ => {}
        }
    }
    Some(arrival)
}
