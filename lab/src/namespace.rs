//! Makes network namespaces, and runs code and commands inside them. They have no names, so the
//! kernel removes each one, with its links, when its last user ends.

use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::thread;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{self, NewAddress, NewLink, SetLink};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use tidegate_dataplane::Netlink;

pub struct Namespace(File);

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

impl Namespace {
    /// A new namespace. It has only its loopback interface, which is up.
    pub fn new() -> io::Result<Self> {
        let namespace = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Self::current()
        })?;
        namespace.set_up("lo")?;
        Ok(namespace)
    }

    /// The namespace that the calling thread is in.
    pub fn current() -> io::Result<Self> {
        File::open("/proc/thread-self/ns/net").map(Self)
    }

    /// Runs `work` inside. Sockets, threads and processes that it makes stay inside.
    pub fn run<T: Send, E: From<io::Error> + Send>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T, E> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).map_err(io::Error::from)?;
            work()
        })
    }

    /// Writes a file under /sys/class/net, which shows the namespace of whoever mounted it.
    pub fn tune(&self, file: &str, value: &str) -> io::Result<()> {
        self.run(|| {
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(
                None::<&str>,
                "/",
                None::<&str>,
                MsFlags::MS_REC | MsFlags::MS_PRIVATE,
                None::<&str>,
            )?;
            mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), None::<&str>)?;
            std::fs::write(format!("/sys/class/net/{file}"), value)
        })
    }

    /// Runs a command line, whose words hold no spaces, and gives its output.
    pub fn command(&self, line: &str) -> io::Result<String> {
        let mut words = line.split_whitespace();
        let output =
            self.run(|| Command::new(words.next().unwrap_or_default()).args(words).output())?;
        match output.status.success() {
            true => Ok(String::from_utf8_lossy(&output.stdout).into()),
            false => Err(io::Error::other(format!(
                "{line}: {}",
                String::from_utf8_lossy(&output.stderr)
            ))),
        }
    }

    pub fn index(&self, interface: &str) -> io::Result<u32> {
        self.run(|| Ok(nix::net::if_::if_nametoindex(interface)?))
    }

    fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.run(|| Netlink::new()?.request(message, flags).map(drop))
    }

    /// Joins this namespace to `peer` with a veth pair, and sets both ends up.
    pub fn veth(
        &self,
        own: (&str, [u8; 6]),
        peer: &Self,
        far: (&str, [u8; 6]),
        queues: u32,
    ) -> io::Result<()> {
        let end = |(name, mac): (&str, [u8; 6]), more| {
            let mut link = LinkMessage::default();
            link.attributes = vec![
                LinkAttribute::IfName(name.to_owned()),
                LinkAttribute::Address(mac.into()),
                LinkAttribute::NumRxQueues(queues),
                LinkAttribute::NumTxQueues(queues),
                more,
            ];
            link
        };
        let far_end =
            InfoData::Veth(InfoVeth::Peer(end(far, LinkAttribute::NetNsFd(peer.0.as_raw_fd()))));
        let info =
            LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(far_end)]);
        self.request(NewLink(end(own, info)), NLM_F_CREATE | NLM_F_EXCL)?;
        self.set_up(own.0)?;
        peer.set_up(far.0)
    }

    fn set_up(&self, interface: &str) -> io::Result<()> {
        let mut link = LinkMessage::default();
        link.header.index = self.index(interface)?;
        (link.header.flags, link.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
        self.request(SetLink(link), 0)
    }

    /// The address is usable at once: there is no check for duplicates.
    pub fn add_address(&self, interface: &str, address: IpAddr, prefix: u8) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family =
            if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        message.header.prefix_len = prefix;
        message.header.flags = AddressHeaderFlags::Nodad;
        message.header.index = self.index(interface)?;
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        self.request(NewAddress(message), NLM_F_CREATE | NLM_F_EXCL)
    }
}
