//! Builds the RSVP messages of an endpoint that sends media. It does no I/O.

use std::net::SocketAddr;

use tidegate_rsvp::*;

#[derive(Clone, Copy)]
pub struct Sender {
    pub address: SocketAddr,
    /// Where its media goes.
    pub session: SocketAddr,
    /// Its token bucket: the rate in bytes per second, and the depth in bytes.
    pub rate: u32,
    pub depth: u32,
}

impl Sender {
    fn session(&self) -> Session {
        Session { destination: self.session, protocol: 17, entry_police: false }
    }

    /// As H.248 writes it.
    pub fn session_in_hex(&self) -> String {
        let mut bytes = Vec::new();
        self.session().append_to(&mut bytes);
        bytes.iter().map(|byte| format!("{byte:02X}")).collect()
    }

    /// A Path or a PathTear. `period` is in milliseconds.
    pub fn datagram(&self, kind: Kind, period: u32) -> Result<Datagram, TooLong> {
        self.with_token(kind, period, &[])
    }

    /// The same with a policy element, unless that is empty.
    pub fn with_token(&self, kind: Kind, period: u32, token: &[u8]) -> Result<Datagram, TooLong> {
        let policy = (!token.is_empty()).then(|| RawObject {
            class: 14,
            c_type: 1,
            contents: [&[0, 8, 0, 0], token].concat(),
        });
        let (rate, depth) = (self.rate as f32, self.depth as f32);
        let tspec = TokenBucket {
            rate,
            depth,
            peak_rate: f32::INFINITY,
            minimum_policed_unit: 40,
            maximum_packet_size: 1500,
        };
        let message = Message {
            hop: Some(Hop { address: self.address.ip(), interface_handle: 0 }),
            policy: policy.into_iter().collect(),
            refresh: (kind == Kind::Path).then_some(period),
            sender: Some(SenderDescriptor {
                template: self.address,
                tspec: Some(tspec),
                adspec: None,
            }),
            ..Message::new(kind, 64, self.session())
        };
        Ok(Datagram {
            from: self.address.ip(),
            to: self.session.ip(),
            ttl: 64,
            payload: message.encode()?,
        })
    }
}
