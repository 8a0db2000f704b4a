//! An RSVP message as a plain value, with a field for each object that it may have (sections 3.1.3
//! to 3.1.9). `decode.rs` reads it from bytes, and `encode.rs` writes it.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::{Adspec, ErrorSpec, Flowspec, Hop, RawObject, Session, Style, TokenBucket};

/// The values are those of Msg Type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Path = 1,
    Resv = 2,
    PathErr = 3,
    ResvErr = 4,
    PathTear = 5,
    ResvTear = 6,
    ResvConf = 7,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Path,
        Self::Resv,
        Self::PathErr,
        Self::ResvErr,
        Self::PathTear,
        Self::ResvTear,
        Self::ResvConf,
    ];

    /// Whether it is about a sender, rather than about a reservation.
    pub fn is_about_a_path(self) -> bool {
        matches!(self, Self::Path | Self::PathErr | Self::PathTear)
    }

    /// Section 3.3: these are addressed end to end, so each router must be told to look at them.
    pub(crate) fn needs_router_alert(self) -> bool {
        matches!(self, Self::Path | Self::PathTear | Self::ResvConf)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SenderDescriptor {
    pub template: SocketAddr,
    /// A Path has one. A PathTear need not.
    pub tspec: Option<TokenBucket>,
    pub adspec: Option<Adspec>,
}

/// A FLOWSPEC and the FILTER_SPECs that follow it. With FF each sender gets the whole flowspec;
/// with SE they share it; WF names none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    /// A ResvTear need not have one.
    pub flowspec: Option<Flowspec>,
    pub senders: Vec<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message {
    pub kind: Kind,
    /// The TTL with which it is sent. A lower one on arrival shows a router that is not RSVP-aware.
    pub send_ttl: u8,
    pub session: Session,
    /// In all but PathErr and ResvConf.
    pub hop: Option<Hop>,
    /// In Path and Resv: the refresh period, in milliseconds.
    pub refresh: Option<u32>,
    /// In PathErr, ResvErr and ResvConf.
    pub error: Option<ErrorSpec>,
    /// The receiver that wants, or gets, a ResvConf.
    pub confirm: Option<IpAddr>,
    pub scope: Vec<IpAddr>,
    /// POLICY_DATA, untouched (RFC 2750).
    pub policy: Vec<RawObject>,
    /// Section 3.10: objects of unknown classes that must be passed on unchanged.
    pub passed_on: Vec<RawObject>,
    pub sender: Option<SenderDescriptor>,
    pub style: Option<Style>,
    pub flows: Vec<Flow>,
}

impl Message {
    /// It has no other object yet.
    pub fn new(kind: Kind, send_ttl: u8, session: Session) -> Self {
        let (hop, refresh, error, confirm, scope, policy, passed_on, sender, style, flows) =
            Default::default();
        Self {
            kind,
            send_ttl,
            session,
            hop,
            refresh,
            error,
            confirm,
            scope,
            policy,
            passed_on,
            sender,
            style,
            flows,
        }
    }

    /// What the grammar of its kind finds wrong.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        use Kind::*;
        let rules: [(&[Kind], bool, &str); 6] = [
            (&[Path, Resv, ResvErr, PathTear, ResvTear], self.hop.is_some(), "it has no RSVP_HOP"),
            (
                &[Path, Resv],
                self.refresh.is_some_and(|period| period > 0),
                "it has no refresh period",
            ),
            (&[PathErr, ResvErr, ResvConf], self.error.is_some(), "it has no ERROR_SPEC"),
            (&[ResvConf], self.confirm.is_some(), "it has no RESV_CONFIRM"),
            (&[Resv, ResvErr, ResvTear, ResvConf], self.style.is_some(), "it has no STYLE"),
            (
                &[Path],
                self.sender.as_ref().is_none_or(|sender| sender.tspec.is_some()),
                "it has no SENDER_TSPEC",
            ),
        ];
        if let Some((.., lack)) =
            rules.iter().find(|(kinds, met, _)| kinds.contains(&self.kind) && !met)
        {
            return Err(lack);
        }
        let fits_style = match (self.style, &self.flows[..]) {
            (_, []) => true,
            (Some(Style::WildcardFilter), [only]) => only.senders.is_empty(),
            (Some(Style::SharedExplicit), [only]) => !only.senders.is_empty(),
            (Some(Style::FixedFilter), flows) => flows.iter().all(|flow| !flow.senders.is_empty()),
            _ => false,
        };
        let senders = self
            .flows
            .iter()
            .flat_map(|flow| &flow.senders)
            .chain(self.sender.as_ref().map(|sender| &sender.template));
        if !fits_style
            || (self.kind == Resv && self.flows.iter().any(|flow| flow.flowspec.is_none()))
        {
            Err("its flow descriptors do not fit its STYLE")
        } else if senders
            .into_iter()
            .any(|sender| sender.is_ipv6() != self.session.destination.is_ipv6())
        {
            Err("a sender is not of its SESSION's address family")
        } else {
            Ok(())
        }
    }
}
