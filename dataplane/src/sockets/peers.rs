//! Gives a pinhole a second socket while its Remote is a local peer behind another interface.
//!
//! A pinhole's own socket is bound to its realm's interface, so that it neither sends nor receives
//! across the border. A second one on the same port does not conflict with it, because it is bound
//! to the peer's interface.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use socket2::Socket;
use tidegate_shared::Pinhole;

use super::open::open_socket;
use super::worker::Command;
use super::{Bound, Sockets};

fn name(pinhole: Pinhole, index: u32) -> String {
    format!("peer socket {pinhole} on interface {index}")
}

impl Sockets {
    /// `None` for a source that the controller has set, since nothing would close its socket.
    pub(super) fn socket_for_peer(&mut self, from: Pinhole, index: u32) -> Option<Arc<Socket>> {
        // A stream that only receives sends no RTP, so the exit of its RTCP must do this for both.
        for pinhole in [from.port & !1, from.port | 1].map(|port| Pinhole { port, ..from }) {
            let is_open = self.sockets.contains_key(&pinhole)
                && !self.lingering.iter().any(|&(_, closed)| closed == pinhole);
            if is_open && let Err(error) = self.open_peer_socket(pinhole, index) {
                tracing::error!("{pinhole} has no socket for its local peer: {error}");
            }
        }
        self.peer_sockets.get(&from).map(|bound| bound.socket.clone())
    }

    fn open_peer_socket(&mut self, pinhole: Pinhole, index: u32) -> io::Result<()> {
        if self.peer_sockets.get(&pinhole).is_some_and(|bound| bound.index == index) {
            return Ok(());
        }
        self.close_peer_socket(pinhole);
        let socket = Arc::new(match self.inherited.0.remove(&name(pinhole, index)) {
            Some(socket) => socket.into(),
            None => open_socket(pinhole, index)?,
        });
        // On another realm's interface it only sends, to an address that the host has there.
        match self.reach.is_gateways(index) {
            true => socket.set_recv_buffer_size(0)?,
            false => self.post(pinhole, Command::Listen(socket.clone(), pinhole)),
        }
        self.peer_sockets.insert(pinhole, Bound { socket, index });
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
