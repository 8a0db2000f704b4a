//! Gives the pinholes of an interface that was made again new sockets, a bounded number in each
//! turn of the control thread.
//!
//! A socket is bound to its interface's index, and only a privileged process may change that. A
//! new one does not conflict with the old, so each is replaced without a wait.

use std::os::fd::AsRawFd;

use tidegate_shared::{InterfaceId, Pinhole, Realm};

use super::Sockets;
use super::worker::Command;
use crate::StartError;
use crate::backend::Reattachment;

/// One turn looks at this many ports or replaces this many sockets, whichever comes first.
const PORTS_PER_TURN: usize = 4096;
const SOCKETS_PER_TURN: usize = 64;

pub(super) struct Rebinding {
    interface: InterfaceId,
    /// The interface's ports that have not been looked at, whether or not they are open.
    remaining: Box<dyn Iterator<Item = Pinhole> + Send>,
}

impl Rebinding {
    pub(super) fn new(interface: InterfaceId, name: &str, realms: &[Realm]) -> Self {
        let mut ranges = Vec::new();
        for (realm, id) in realms.iter().zip(0..) {
            if realm.interface == name {
                ranges.extend(realm.addresses.iter().map(|&one| (id, one, realm.ports.clone())));
            }
        }
        let remaining = ranges.into_iter().flat_map(|(realm, address, ports)| {
            ports.map(move |port| Pinhole { realm, address, port })
        });
        Self { interface, remaining: Box::new(remaining) }
    }
}

impl Sockets {
    pub(super) fn rebind_some(&mut self) -> Reattachment {
        let Some(mut rebinding) = self.rebinding.take() else {
            return Reattachment::Done(Vec::new());
        };
        let mut replaced = 0;
        for _ in 0..PORTS_PER_TURN {
            let Some(pinhole) = rebinding.remaining.next() else {
                return Reattachment::Done(Vec::new());
            };
            let old = self.sockets.get(&pinhole).filter(|old| old.index != self.index(pinhole));
            let Some(old) = old.map(|old| old.socket.as_raw_fd()) else { continue };
            if let Err(error) = self.listen(pinhole) {
                let problem = StartError::new(
                    format!("cannot bind {pinhole}: {error}"),
                    "stop the program that holds the port, or raise `ulimit -n`",
                );
                return Reattachment::Done(vec![(rebinding.interface, problem)]);
            }
            self.post(pinhole, Command::Forget(old));
            replaced += 1;
            if replaced == SOCKETS_PER_TURN {
                break;
            }
        }
        self.rebinding = Some(rebinding);
        Reattachment::Working
    }
}
