//! Gives a pinhole a second socket while its Remote is a local peer, and has the workers recognise
//! that peer's packets.
//!
//! A pinhole's own socket is bound to its realm's interface, so that it neither sends nor receives
//! across the border. A second one on the same port does not conflict with it, because it is bound
//! to the peer's interface. For one of the host's addresses it is bound to none, and has a filter.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use socket2::Socket;
use tidegate_shared::Pinhole;

use super::open::{bind_beside, unbound_socket};
use super::peer_filter::peer_filter;
use super::worker::Command;
use super::{Bound, Sockets, needs_own_port};
use crate::host::{Alias, NO_INTERFACE};

/// A stream that only receives sends no RTP, so the exit of its RTCP must see to both ports.
pub(super) fn pair(pinhole: Pinhole) -> [Pinhole; 2] {
    [pinhole.port & !1, pinhole.port | 1].map(|port| Pinhole { port, ..pinhole })
}

fn name(pinhole: Pinhole, index: u32) -> String {
    format!("peer socket {pinhole} on interface {index}")
}

impl Sockets {
    pub(super) fn socket_for_peer(&mut self, from: Pinhole, index: u32) -> io::Result<Arc<Socket>> {
        for pinhole in pair(from) {
            if self.is_open(pinhole) {
                self.open_peer_socket(pinhole, index)?;
            }
        }
        self.peer_sockets.get(&from).map(|bound| bound.socket.clone()).ok_or_else(needs_own_port)
    }

    fn is_open(&self, pinhole: Pinhole) -> bool {
        self.sockets.contains_key(&pinhole)
            && !self.lingering.iter().any(|&(_, closed)| closed == pinhole)
    }

    pub(super) fn set_alias(&mut self, pinhole: Pinhole, alias: Option<Alias>) {
        if alias.is_none() && self.aliases.is_empty() {
            return;
        }
        let pinhole = self.key(pinhole);
        let old = match alias {
            Some(_) if !self.is_open(pinhole) => return,
            Some(alias) => self.aliases.insert(pinhole, alias),
            None => self.aliases.remove(&pinhole),
        };
        if old != alias {
            self.post_alias(pinhole, alias);
        }
    }

    fn post_alias(&self, pinhole: Pinhole, alias: Option<Alias>) {
        if let Some(own) = self.sockets.get(&pinhole) {
            self.post(pinhole, Command::SetAlias(own.socket.as_raw_fd(), alias));
        }
        if let Some(peer) = self.peer_sockets.get(&pinhole) {
            let alias = alias.map(Alias::for_containers);
            self.post(pinhole, Command::SetAlias(peer.socket.as_raw_fd(), alias));
        }
    }

    fn filter(&self, socket: &Socket, pinhole: Pinhole) -> io::Result<()> {
        let (peers, ipv6) = (self.reach.local_peers(pinhole.realm), pinhole.address.is_ipv6());
        let prefixes = peers.map_or(&[][..], |peers| &peers.prefixes);
        socket.attach_filter(&peer_filter(self.reach.gateways_interfaces(), prefixes, ipv6))
    }

    /// The filters name the gateway's interfaces by their indexes.
    pub(super) fn renew_peer_filters(&mut self) {
        let fails = |(&pinhole, peer): (_, &Bound<Arc<Socket>>)| {
            (peer.index == NO_INTERFACE && self.filter(&peer.socket, pinhole).is_err())
                .then_some(pinhole)
        };
        for pinhole in Vec::from_iter(self.peer_sockets.iter().filter_map(fails)) {
            self.close_peer_socket(pinhole);
        }
    }

    fn open_peer_socket(&mut self, pinhole: Pinhole, index: u32) -> io::Result<()> {
        if self.peer_sockets.get(&pinhole).is_some_and(|bound| bound.index == index) {
            return Ok(());
        }
        let inherited = self.inherited.0.remove(&name(pinhole, index));
        let is_bound = inherited.is_some();
        let mut socket =
            inherited.map_or_else(|| unbound_socket(pinhole, index), |fd| Ok(fd.into()))?;
        if index == NO_INTERFACE {
            self.filter(&socket, pinhole)?;
        }
        if !is_bound {
            let others = [&self.sockets, &self.peer_sockets].map(|all| all.get(&pinhole));
            let others = Vec::from_iter(others.into_iter().flatten().map(|one| &*one.socket));
            socket = bind_beside(socket, pinhole, &others)?;
        }
        self.close_peer_socket(pinhole);
        let socket = Arc::new(socket);
        // On another realm's interface it only sends, to an address that the host has there.
        match self.reach.is_gateways(index) {
            true => socket.set_recv_buffer_size(0)?,
            false => self.post(pinhole, Command::Listen(socket.clone(), pinhole)),
        }
        self.peer_sockets.insert(pinhole, Bound { socket, index });
        if let Some(&alias) = self.aliases.get(&pinhole) {
            self.post_alias(pinhole, Some(alias));
        }
        Ok(())
    }

    pub(super) fn close_peer_socket(&mut self, pinhole: Pinhole) {
        if let Some(Bound { socket, .. }) = self.peer_sockets.remove(&pinhole) {
            self.post(pinhole, Command::Forget(socket.as_raw_fd()));
        }
    }

    pub(super) fn export_peer_sockets(&self) -> impl Iterator<Item = (String, Arc<dyn AsFd>)> {
        self.peer_sockets.iter().map(|(&pinhole, Bound { socket, index })| {
            (name(pinhole, *index), socket.clone() as Arc<dyn AsFd>)
        })
    }
}
