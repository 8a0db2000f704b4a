//! Chooses the size of a UMEM's frames from the interfaces' MTUs, and whether a packet may span
//! several of them. A socket keeps its format for life, so a larger one needs new sockets.

use super::driver::Driver;
use super::socket;
use crate::host::Link;

/// What the kernel leaves free in front of each packet.
pub(super) const HEADROOM: u32 = 256;
/// An Ethernet header with one tag.
const LINK_HEADER: u32 = 18;
/// Drivers keep 320 bytes at the end of a page for themselves, and align the rest.
const LARGEST_MTU_IN_A_PAGE: u32 = 3498;
/// The room in which a worker gathers the parts of one packet, with its headroom.
pub(super) const GATHERING_ROOM: u32 = 16_384;

/// Each takes all the packets that the one before it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum FrameFormat {
    HalfPage,
    Page,
    /// Pages, of which a packet may take several. It needs Linux 6.6, and many drivers have no
    /// zero-copy for it.
    MultiBuffer,
}

impl FrameFormat {
    pub(super) const ALL: [Self; 3] = [Self::HalfPage, Self::Page, Self::MultiBuffer];

    /// The smallest that takes every packet of these interfaces, or else the kernel's largest.
    pub(super) fn for_links<'l>(links: impl IntoIterator<Item = &'l Link>) -> Self {
        match links.into_iter().map(|link| link.mtu).max().unwrap_or(0) {
            mtu if mtu <= Self::HalfPage.largest_mtu() => Self::HalfPage,
            mtu if mtu > Self::Page.largest_mtu() && socket::has_multi_buffer() => {
                Self::MultiBuffer
            }
            _ => Self::Page,
        }
    }

    /// Like [`Self::for_links`], and large enough for each of their drivers in zero-copy mode.
    pub(super) fn for_drivers<'l>(links: impl IntoIterator<Item = &'l Link> + Clone) -> Self {
        let needs_pages =
            links.clone().into_iter().any(|link| Driver::of(link).needs_page_frames());
        Self::for_links(links).max(if needs_pages { Self::Page } else { Self::HalfPage })
    }

    pub(super) fn frame_size(self) -> u32 {
        if self == Self::HalfPage { 2048 } else { 4096 }
    }

    /// The most bytes that a worker can receive as one packet, from its Ethernet header on.
    pub(super) fn longest_packet(self) -> u32 {
        (if self == Self::MultiBuffer { GATHERING_ROOM } else { self.frame_size() }) - HEADROOM
    }

    /// Up to this MTU, the workers receive every packet on any driver.
    pub(super) fn largest_mtu(self) -> u32 {
        match self {
            Self::Page => LARGEST_MTU_IN_A_PAGE,
            _ => self.longest_packet() - LINK_HEADER,
        }
    }
}
