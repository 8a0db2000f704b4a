//! `loop-protect`: an SDP that comes back to the controller that has rewritten it passes unchanged.

use tidegate_sdp::Description;

use super::super::negotiation::digest;
use crate::pdfe::Pdfe;
use crate::spec::SessionRecord;

/// rtpengine's name for it, which scripts look for.
const MARK: &str = "rtpengine";

/// The session's id, and a digest of its key so that another controller's ids are not mistaken for
/// ours. Unlike a number for the process, it outlasts a restart.
fn token(record: &SessionRecord) -> String {
    format!("{:x}-{:x}", record.id, digest(&record.key))
}

pub(super) fn mark(sdp: &mut Description<'_>, record: &SessionRecord) {
    sdp.session.add_attribute(format_args!("{MARK}:{}", token(record)));
}

/// Some endpoints copy unknown attributes into their answer, so the SDP must still have a port of
/// the session that it names.
pub(in super::super) fn has_been_here(sdp: &[u8], pdfe: &Pdfe) -> bool {
    let sdp = Description::parse(sdp);
    let ports = || sdp.media.iter().filter_map(|section| section.media_line().ok()?.port);
    sdp.session.attributes(MARK).any(|found| {
        let id = found.split('-').next().and_then(|id| u64::from_str_radix(id, 16).ok());
        let session = id.and_then(|id| pdfe.sessions.get(&id));
        session.filter(|session| token(&session.record) == found).is_some_and(|session| {
            let ends = session.record.spec.media.iter().flat_map(|media| &media.ends);
            ends.filter_map(|end| end.local).any(|own| ports().any(|port| port == own.port()))
        })
    })
}
