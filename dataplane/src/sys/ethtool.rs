//! The ethtool queries that the data plane makes.
//!
//! The ioctl is not told the size of its buffer: the kernel writes as much as the query asks for. So
//! each query is a function here that makes sure that its own answer fits, and no other can be sent.

use std::io;
use std::os::fd::AsRawFd;

use super::checked;

const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_COUNTS: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;
/// The string set that names the features.
const FEATURE_NAMES: u32 = 4;

/// Linux has about 64.
const MAX_FEATURES: usize = 256;
const WORDS_PER_NAME: usize = 8;
/// The longest answer is that with the names: a header of three words, and then each name.
const WORDS: usize = 3 + MAX_FEATURES * WORDS_PER_NAME;

/// Runs the query that `head` starts, and gives the buffer afterwards.
///
/// # Safety
/// The kernel's answer to this query must be at most `WORDS` words long.
unsafe fn query(interface: &str, head: &[u32]) -> io::Result<[u32; WORDS]> {
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    let mut reply = [0; WORDS];
    reply[..head.len()].copy_from_slice(head);
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: reply.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: the name is terminated, and the caller vouches that `reply` holds the answer.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(reply)
}

/// The text up to the first zero byte.
fn text(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes.take_while(|&byte| byte != 0).map(char::from).collect()
}

/// The name of an interface's driver.
pub(crate) fn driver(interface: &str) -> io::Result<String> {
    // SAFETY: `struct ethtool_drvinfo` has 49 words.
    let info = unsafe { query(interface, &[GET_DRIVER]) }?;
    Ok(text(&info[1..][..WORDS_PER_NAME]))
}

/// The entries in each of the NIC's own receive rings.
pub(crate) fn receive_ring(interface: &str) -> io::Result<u32> {
    // SAFETY: `struct ethtool_ringparam` has nine words.
    let rings = unsafe { query(interface, &[GET_RINGS]) }?;
    // The command and four maxima come first.
    Ok(rings[5])
}

/// The numbers of an interface's queues, as `ethtool -l` shows them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Channels {
    pub(crate) receive: u32,
    pub(crate) transmit: u32,
    pub(crate) combined: u32,
    pub(crate) max_transmit: u32,
    pub(crate) max_combined: u32,
}

pub(crate) fn channels(interface: &str) -> io::Result<Channels> {
    // SAFETY: `struct ethtool_channels` has nine words.
    let [_, _, max_transmit, _, max_combined, receive, transmit, _, combined, ..] =
        unsafe { query(interface, &[GET_CHANNELS]) }?;
    Ok(Channels { receive, transmit, combined, max_transmit, max_combined })
}

/// One offload of a driver.
pub(crate) struct Feature {
    /// The kernel's name, such as `rx-gro`.
    pub(crate) name: String,
    pub(crate) is_active: bool,
    pub(crate) is_changeable: bool,
}

pub(crate) fn features(interface: &str) -> io::Result<Vec<Feature>> {
    let [a, b, c, d, e, f, g, h] = (1u64 << FEATURE_NAMES).to_ne_bytes();
    let [first, second] = [[a, b, c, d], [e, f, g, h]].map(u32::from_ne_bytes);
    // SAFETY: `struct ethtool_sset_info` has four words, and then one for each bit of its mask.
    let [_, _, _, _, count, ..] =
        unsafe { query(interface, &[GET_STRING_COUNTS, 0, first, second]) }?;
    features_if_they_fit(interface, count)
}

/// `count` is the kernel's own number of features, which is fixed when the kernel is built.
fn features_if_they_fit(interface: &str, count: u32) -> io::Result<Vec<Feature>> {
    if !(1..=MAX_FEATURES).contains(&(count as usize)) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    // SAFETY: `struct ethtool_gstrings` has three words and `count` names, which fit as just checked.
    let names = unsafe { query(interface, &[GET_STRINGS, FEATURE_NAMES, count]) }?;
    // SAFETY: `struct ethtool_gfeatures` has two words, and four for each block of 32 features.
    let blocks = unsafe { query(interface, &[GET_FEATURES, count.div_ceil(32)]) }?;
    let feature = |index: usize| {
        let name = text(&names[3 + index * WORDS_PER_NAME..][..WORDS_PER_NAME]);
        // A block has a word each for available, requested, active and never changed.
        let has = |field: usize| blocks[2 + index / 32 * 4 + field] & (1 << (index % 32)) != 0;
        Feature { name, is_changeable: has(0), is_active: has(2) }
    };
    Ok((0..count as usize).map(feature).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loopback_interface_names_its_features() {
        let features = features("lo").unwrap();
        let loopback = features.iter().find(|feature| feature.name == "loopback").unwrap();
        assert!(loopback.is_active && !loopback.is_changeable);
    }

    #[test]
    fn names_that_might_not_fit_are_not_asked_for() {
        for count in [0, MAX_FEATURES as u32 + 1] {
            let error = features_if_they_fit("lo", count).err().unwrap();
            assert_eq!(error.kind(), io::ErrorKind::Unsupported);
        }
    }
}
